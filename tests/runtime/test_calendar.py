"""The times of a forecast, against pandas' calendars."""

import numpy as np
import pandas as pd
import pytest

from driftline import InputError
from driftline.runtime.forecasting.calendar import calendar_of
from driftline.runtime.processing.recent import KEPT
from driftline.settings import microseconds, parse_duration, zone_named


def stamps(index):
    return index.as_unit("us").asi8


def following(times, count, zone="UTC", step=None):
    found = calendar_of(times, zone_named(zone), step and microseconds(parse_duration(step)))
    return found.next_times(count).tolist()


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris", "America/New_York"])
@pytest.mark.parametrize(
    "frequency",
    [
        "5min",
        "7min",
        "h",
        "D",
        "2D",
        "B",
        "W-MON",
        "28D",
        "MS",
        "ME",
        "BME",
        "BMS",
        "QS",
        "QE",
        "YS",
        "YE",
        "2YS",
    ],
)
def test_the_times_carry_on_wherever_the_history_ends(frequency, zone):
    index = pd.date_range("1999-03-01", periods=300 if frequency in ("D", "B") else 50, freq=frequency)
    times = stamps(index.tz_localize(zone))
    for end in range(KEPT, len(times) - 20):
        assert following(times[end - KEPT : end], 20, zone) == times[end : end + 20].tolist(), index[end]


@pytest.mark.parametrize(
    ("history", "step", "expected"),
    [
        (["2023-11-30", "2023-12-30", "2024-01-30"], None, ["2024-02-29", "2024-03-30"]),
        (["2023-02-01", "2023-03-01"], None, ["2023-04-01", "2023-05-01"]),
        (["2023-01-01", "2023-02-01", "2023-04-01", "2023-05-01"], None, ["2023-06-01", "2023-07-01"]),
        (["2024-01-31"], "1mo", ["2024-02-29", "2024-03-31"]),
        (["2023-07-01", "2023-10-01"], "1q", ["2024-01-01", "2024-04-01"]),
        (
            ["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09", "2024-01-11"],
            "1d",
            ["2024-01-12", "2024-01-15"],
        ),
        (["2024-01-03", "2024-01-04", "2024-01-05"], None, ["2024-01-06", "2024-01-07"]),
        (["2024-01-01 00:00", "2024-01-01 00:05"], "1h", ["2024-01-01 01:05", "2024-01-01 02:05"]),
    ],
)
def test_short_histories_gaps_and_a_given_step(history, step, expected):
    assert (
        following(stamps(pd.to_datetime(history)), 2, step=step) == stamps(pd.to_datetime(expected)).tolist()
    )


@pytest.mark.parametrize("frequency", ["h", "D"])
def test_times_on_the_utc_clock_ignore_a_local_clock_change(frequency):
    times = stamps(pd.date_range(end="2024-04-01", periods=KEPT + 30, freq=frequency))
    assert following(times[:KEPT], 30, "Europe/Paris") == times[KEPT:].tolist()


def test_a_jittery_clock_gets_a_round_spacing():
    times = np.arange(KEPT) * 300_000_000 + np.random.default_rng(0).integers(0, 3_000_000, KEPT)
    assert calendar_of(times, zone_named("UTC"), None).description == "5 minutes"


def test_what_has_no_answer_is_refused():
    with pytest.raises(InputError, match="spacing is unknown"):
        following(np.array([0]), 1)
    with pytest.raises(InputError, match="year 9999"):
        following(stamps(pd.date_range("2000", periods=5, freq="YS")), 9000)
