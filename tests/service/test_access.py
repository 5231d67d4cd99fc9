"""The HTTP guard. Whatever host it is configured for, it is served on loopback."""

import asyncio
import base64

import pytest
from aiohttp import test_utils, web

from driftline.runtime.config.plan import HttpConfig
from driftline.service.access import guard

BEARER = {"Authorization": "Bearer open-sesame"}


def status(config, path="/data", headers=None, method="GET"):
    async def served(_):
        return web.Response()

    async def ask():
        app = web.Application(middlewares=[guard(config)])
        app.add_routes(web.route("*", each, served) for each in ("/data", "/metrics", "/healthz", "/readyz"))
        async with test_utils.TestClient(test_utils.TestServer(app, host="127.0.0.1")) as client:
            return (await client.request(method, path, headers=headers)).status

    return asyncio.run(ask())


@pytest.fixture
def with_token(tmp_path):
    (tmp_path / "token").write_text("open-sesame\n")
    return lambda host: HttpConfig.parse({"host": host, "token": {"file": "token"}}, folder=tmp_path)


@pytest.mark.parametrize("path", ["/metrics", "/healthz", "/readyz"])
def test_probes_and_metrics_are_always_open(with_token, path):
    for config in (HttpConfig(), HttpConfig(host="0.0.0.0"), with_token("0.0.0.0")):
        assert status(config, path, {"Host": "pod.example"}) == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_off_loopback_all_else_is_closed_without_a_token(host):
    for path in ("/data", "/unrouted", "/metrics/more"):
        assert status(HttpConfig(host=host), path, BEARER) == 403


@pytest.mark.parametrize("host", ["0.0.0.0", "127.0.0.1"])
def test_a_token_that_is_set_is_required(with_token, host):
    config = with_token(host)
    assert status(config, headers=BEARER | {"Host": "pod.example"}) == 200
    assert status(config) == status(config, "/unrouted") == 401
    for wrong in ("Bearer", "Bearer open", "Bearer open-sesame2", "Basic open-sesame", "Bearer sésame"):
        assert status(config, headers={"Authorization": wrong}) == 401


def test_a_browser_gives_the_token_as_a_password_which_only_reads(with_token):
    def basic(credentials):
        return {"Authorization": f"Basic {base64.b64encode(credentials).decode()}"}

    config = with_token("0.0.0.0")
    assert status(config, headers=basic(b"anyone:open-sesame")) == 200
    assert status(config, headers=BEARER, method="POST") == 200
    assert status(config, headers=basic(b"anyone:open-sesame"), method="POST") == 401
    for wrong in (b"open-sesame", b"open-sesame:", b":open", b":\xff"):
        assert status(config, headers=basic(wrong)) == 401


def test_a_token_can_be_replaced_and_a_lost_one_opens_nothing(with_token):
    config = with_token("0.0.0.0")
    config.token.file.write_text("new")
    assert status(config, headers=BEARER) == 401
    assert status(config, headers={"Authorization": "Bearer new"}) == 200
    for blank in ("", " \n"):
        config.token.file.write_text(blank)
        assert status(config, headers={"Authorization": "Bearer "}) == 503


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, 200),
        ({"Host": "localhost:9464", "Origin": "http://localhost:9464"}, 200),
        ({"Host": "[::1]:9464"}, 200),
        ({"Host": "rebound.example:9464"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_on_loopback_only_local_names_are_served(headers, expected):
    assert status(HttpConfig(), headers=headers) == expected
