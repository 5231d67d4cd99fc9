"""The console, in Chromium."""

import os

import pytest

from support.browser import Browser, find_chromium
from support.commands import wait_for
from support.served import Served, posts_config

HOT = 'rules.hot = { output = "level", above = 50, warmup = 0 }'
MARKUP = '<img src=x onerror="document.title=1"> a/../b & 温度 #' + "w" * 150

pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("there is no chromium on PATH")
    with Browser(tmp_path_factory.mktemp("profile")) as running:
        yield running


def dots(browser):
    return browser.evaluate("document.querySelector('.dots.reading')?.getAttribute('d') ?? ''").count("M")


def test_finding_a_key_and_watching_it(browser, tmp_path):
    with Served(posts_config(tmp_path, HOT)) as served:
        browser.requests.clear()
        browser.resize(1280, 800)
        browser.call("Page.navigate", url=served.address)
        browser.wait_texts("#keys-note", ["No keys yet."])
        served.post([{"key": "!first", "value": 1}, {"key": MARKUP, "value": 99}])
        browser.wait_texts("#keys bdi, #alerts bdi", ["!first", MARKUP, MARKUP])
        browser.wait_texts(
            "#pipelines td:nth-child(n+3), #holding", ["0", "2", "This worker holds every key."]
        )

        browser.click("#search")
        browser.call("Input.insertText", text="温度")
        browser.wait_texts("#keys bdi", [MARKUP])
        browser.click("#keys a")
        browser.wait_texts("#key, #key-alerts .badge, #keys a:focus bdi", [MARKUP, MARKUP, "hot"])
        served.post([{"value": 99 + n % 3} for n in range(20)], key=MARKUP)
        wait_for(lambda: dots(browser) == 20, 30)
        shown = dict(zip(browser.texts("dt"), browser.texts("dd"), strict=True))
        level = served.get("estimate", key=MARKUP)["estimate"]["level"]
        assert float(shown["level"]) == pytest.approx(level, rel=1e-4)
        assert browser.evaluate("document.querySelector('.band.c0').getBBox().height") > 10
        assert browser.evaluate("[document.title, document.images.length]") == ["Driftline", 1]

        browser.resize(360, 740)
        wait_for(lambda: browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), 30)

        served.host.partition_count = 4
        browser.evaluate("location.hash = 'pipeline=p&key=far'")
        browser.wait_texts("#key-note", ["This worker does not hold the key; ask the other workers."])
        assert "Of 4 partitions, this worker holds partition 0." in browser.texts("#holding")[0]
    wait_for(lambda: browser.texts("#connection")[0].startswith("Not updating"), 30)
    assert browser.errors == []
    assert {url[: len(served.address)] for url in browser.requests} == {served.address}


def test_a_token_is_the_password_and_the_page_runs_no_other_script(browser, tmp_path):
    (tmp_path / "token").write_text("open:sesame")
    path = posts_config(tmp_path, http='token = { file = "token" }')
    with Served(path, {"Authorization": "Bearer open:sesame"}) as served:
        served.post({"key": "private", "value": 1})
        browser.call("Page.navigate", url=served.address)
        wait_for(lambda: "give the token as the password" in "".join(browser.texts("body")), 30)
        browser.password, browser.prompts = "open:sesame", 0
        browser.call("Page.navigate", url=served.address)
        browser.wait_texts("#key", ["private"])
        assert browser.prompts == 1
        with pytest.raises(AssertionError, match="TrustedHTML"):
            browser.evaluate("document.body.innerHTML = '<b>'")
        browser.call("Page.navigate", url="about:blank")
        browser.errors.clear()
