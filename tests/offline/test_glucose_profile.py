"""The consensus figures, and the report that shows them."""

import re
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from driftline.cli.main import app
from driftline.errors import DriftlineError
from driftline.models.health.glucose import Glucose
from driftline.offline.glucose_profile import CLOCK, PERCENTILES, profile_of

START = np.datetime64("2024-03-01T00:00", "us")
# From iglu-python 0.4.3, the port of iglu (Broll et al. 2021), on `fortnight`.
IGLU = {"mean": 150.2561, "gmi": 6.9041, "cv": 39.2767, "wear": 94.0476}
IGLU_RANGES = [5.4061, 5.0105, 57.1994, 27.7162, 4.6677]
IGLU_EPISODES = {"Very low": 13, "Low": 13, "High": 28, "Very high": 10}


def fortnight():
    n = np.flatnonzero(np.arange(14 * 288) % 1000 < 940)
    y = 150 + 70 * np.sin(n / 45.8) + 45 * np.sin(n / 13.1) + 12 * np.sin(n * 1.3)
    return 5.0 * (n + 1), y.round().clip(40, 400)


def profile(minutes, values, unit="mg/dL", **options):
    times = START.astype(np.int64) + (np.asarray(minutes) * 60e6).astype(np.int64)
    return profile_of("k", Glucose(unit=unit), times, np.asarray(values, float), **options)


def test_the_figures_are_iglus():
    found = profile(*fortnight())
    assert {name: getattr(found, name) for name in IGLU} == pytest.approx(IGLU, abs=1e-4)
    assert list(found.ranges.values()) == pytest.approx(IGLU_RANGES, abs=1e-4)
    assert {name: len(each) for name, each in found.episodes.items()} == IGLU_EPISODES
    assert found.is_enough


def test_percentiles_are_of_the_hour_around_each_time_of_day():
    minutes, y = fortnight()
    for column in (0, 37):
        near = np.sort(y[(minutes - CLOCK[column] + 30) % 1440 < 60])
        ours, ranks = profile(minutes, y).percentiles[:, column], np.array(PERCENTILES) * len(near) // 100
        assert ((near[ranks - 1] <= ours) & (ours <= near[ranks])).all()


@pytest.mark.parametrize(
    ("unit", "values", "gmi"),
    [
        ("mg/dL", [53, 54, 69, 70, 180, 181, 250, 251], 6.6229),
        ("mmol/L", [2.9, 3, 3.8, 3.9, 10, 10.1, 13.9, 14], 6.6253),
    ],
)
def test_each_unit_has_the_consensus_boundaries(unit, values, gmi):
    found = profile(5 * np.arange(8), values, unit)
    assert list(found.ranges.values()) == [12.5, 25, 25, 25, 12.5]
    assert found.gmi == pytest.approx(gmi, abs=1e-4)


def test_time_is_counted_not_rows():
    scans = profile(
        [*range(0, 600, 15), *range(600, 660), *range(660, 1200, 15)], [100] * 40 + [60] * 60 + [100] * 36
    )
    assert (scans.ranges["Low"], scans.wear) == pytest.approx((5, 100))
    two_sensors = profile([*range(0, 1500, 15), *range(1500, 4500, 5)], [200] * 100 + [100] * 600)
    assert (two_sensors.ranges["High"], two_sensors.wear) == pytest.approx((100 / 3, 100))


def test_an_episode_needs_15_minutes_to_start_and_to_end_and_stops_at_a_gap():
    y = [60, 60, 90, 60, 50, 60, 90, 90, 60, 90, 90, 90, 60, 60, 60, 60, 60, 60]
    found = profile(5 * np.arange(18) + 120 * (np.arange(18) >= 15), y).episodes
    starts = START + np.array([15, 60, 195], "m8[m]")
    assert found["Low"] == list(zip(starts, [30, 15, 15], [50, 60, 60], strict=True))
    assert not found["Very low"]


def test_the_time_of_day_follows_the_zone_through_a_clock_change():
    minutes = np.arange(0, 20 * 1440, 15)
    breakfast = minutes % 1440 // 60 == np.where(minutes < 9 * 1440, 13, 12)  # 08:00 in New York
    found = profile(minutes, 100 + 100 * breakfast, zone=ZoneInfo("America/New_York"))
    assert CLOCK[found.percentiles[0] == 200].tolist() == [8 * 60 + 30]


@pytest.fixture
def run(tmp_path):
    def command(content, name, *flags, words=("report",)):
        (source := tmp_path / "trace.csv").write_text(content)
        target = ["-o" if words == ("report",) else "--plot", str(tmp_path / name)]
        app([*words, str(source), *target, *flags], standalone_mode=False)
        return (tmp_path / name).read_bytes()

    return command


PEOPLE = "subject,time,glucose\nsolo,2024-03-01 08:00,Low\n" + "".join(
    f"<script>$x&</script>,2024-03-01 08:{5 * i:02},{value}\n"
    for i, value in enumerate([100, 200, 5.5, 200, 200])
)


def test_the_page_is_self_contained_and_escapes_keys(run, capsys):
    page = run(PEOPLE, "report.html").decode()
    assert "line 5" in capsys.readouterr().err
    assert "<h1>Glucose report: &lt;script&gt;$x&amp;&lt;/script&gt;</h1>" in page
    assert not re.search(r'<script|<link|src=|href="[^#]|url\([^#]|\bnan\b', page)
    for words in ("not a medical device", "Too little data", "Time of day (device's clock)"):
        assert page.count(words) == 2
    assert "<td>Very low</td><td>under 54</td><td>100.0%</td>" in page
    assert "<td>High</td><td>181 to 250</td><td>75.0%</td>" in page
    assert len([ElementTree.fromstring(each) for each in re.findall("<svg.*?</svg>", page, re.DOTALL)]) == 6


def test_a_pdf_has_a_sheet_for_each_person_and_a_png_for_those_chosen(run):
    assert b"/Count 2" in run(PEOPLE, "report.pdf")
    assert run(PEOPLE, "report.png", "--person", "solo").startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (PEOPLE, ["r.txt"], "end the name"),
        (PEOPLE, ["r.html", "--person", "sol"], "there is no 'sol'"),
        (PEOPLE, ["r.html", "--span", "2025-01-01.."], "no row"),
        (PEOPLE, ["r.html", "--span", "March"], "--span takes"),
        ("glucose\n100\n", ["r.html"], "--time"),
    ],
    ids=range(5),
)
def test_what_cannot_be_reported_says_why(run, content, arguments, message):
    with pytest.raises(DriftlineError, match=message):
        run(content, *arguments)


@pytest.mark.parametrize(
    ("time", "flags", "clock"),
    [("", [], "device's clock"), ("Z", [], "UTC"), ("", ["--timezone", "Asia/Tokyo"], "Asia/Tokyo")],
)
def test_a_plot_names_its_clock_and_says_what_it_is_not(run, tmp_path, time, flags, clock):
    content, table = f"time,glucose\n2024-03-01T08:00{time},100\n", str(tmp_path / "out.csv")
    picture = run(content, "plot.svg", "-o", table, *flags, words=("filter", "glucose")).decode()
    assert f"08:00 ({clock})" in picture
    assert "not a medical device" in picture
