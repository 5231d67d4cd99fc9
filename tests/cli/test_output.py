import csv
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from typer.testing import CliRunner

from driftline.cli.main import app
from driftline.errors import ConfigError, InputError

KNOWN = ["--set", "obs_var=1", "--set", "level_var=1"]
KEYS = ["</svg><script>alert(1)</script>", r"$\frac{$ & =1", "温度\x07", "fourth"]


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def texts(svg):
    return [each.text for each in ElementTree.fromstring(svg).iterfind(".//{*}text")]


@pytest.fixture
def feed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"key": key, "value": 50 if i == 30 else i % 2} for i in range(40) for key in KEYS]
    (tmp_path / "feed.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "feed.jsonl"


@pytest.mark.parametrize(
    "command", ["filter level {} -o", "filter level {} --alerts", "smooth level {} -o", "simulate level -o"]
)
def test_each_format_holds_the_same_table(feed, command):
    for name in ("out.jsonl", "out.CSV", "out.parquet"):
        run(*command.format(feed).split(), name, *KNOWN)
    with Path("out.jsonl").open() as file:
        expected = pd.DataFrame(map(json.loads, file))
    table = pd.read_parquet("out.parquet")
    if "simulate" in command:
        table["time"] = table["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    assert len(expected) >= 8
    for other in (table, pd.read_csv("out.CSV")):
        pd.testing.assert_frame_equal(other, expected, check_dtype=False, rtol=1e-12)


def test_no_alerts_still_make_a_table(feed, tmp_path):
    for name in ("a.csv", "a.parquet"):
        run("filter", "level", feed, *KNOWN, "--rule", "outlier.above=1e9", "--alerts", name)
    (header,) = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == list(pd.read_parquet("a.parquet")) and "surprise" in header


def test_a_page_shows_the_first_keys_as_text(feed, tmp_path):
    said = run("filter", "level", feed, *KNOWN, "--plot", "p.html").stderr
    assert "3 of 4 keys" in said and "--plot-key" in said
    page = (tmp_path / "p.html").read_text()
    assert "<script" not in page and "src=" not in page and 'href="http' not in page
    shown = texts(page[page.index("<svg") : page.index("</html>")])
    assert [each for each in shown if each.startswith("level: ")] == [
        f"level: {key}" for key in (*KEYS[:2], r"温度\x07")
    ]
    assert shown.count("outlier (1)") == 3 and shown.count("step") == 3


@pytest.mark.filterwarnings("error:Glyph")
def test_a_key_and_a_span_can_be_chosen(feed, tmp_path):
    chosen = ["--plot-key", "fourth", "--plot-key", "fifth", "--plot-span", "..20"]
    assert "'fifth'" in run("filter", "level", feed, *KNOWN, "--plot", "p.svg", *chosen).stderr
    shown = texts((tmp_path / "p.svg").read_text())
    assert "level: fourth" in shown and "20" in shown and not {"30", "Alerts"} & set(shown)
    run("smooth", "level", feed, *KNOWN, "--plot", "p.png", "--plot-key", KEYS[2])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"no rows to draw for the key 'x'; the keys are .*'fourth'"):
        run("filter", "level", feed, *KNOWN, "--plot", "p.png", "--plot-key", "x")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--alerts a.xlsx", ".jsonl, .csv or .parquet"),
        ("--alerts old.csv", "used twice"),
        ("--alerts nowhere/a.csv", "cannot write nowhere/a.csv"),
        ("--plot p.jpg", ".png, .svg or .html"),
        ("--plot nowhere/p.png", "cannot write nowhere/p.png"),
        ("--plot p.png --plot-span yesterday..", "--plot-span takes"),
        ("--plot-key a", "need --plot"),
        ("--plot p.png", "pip install matplotlib"),
    ],
)
def test_a_mistake_is_found_before_any_file_is_touched(feed, tmp_path, monkeypatch, flags, words):
    (old := tmp_path / "old.csv").write_text("kept")
    if "matplotlib" in words:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ConfigError, match=words):
        run("filter", "level", feed, "-o", old, *flags.split())
    assert old.read_text() == "kept"
