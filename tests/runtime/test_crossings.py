"""Rules with `within`: will the forecast cross a threshold?"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from driftline import ConfigError, Filter
from driftline.runtime.processing.stepper import Stepper
from support.commands import driftline
from support.tasks import Partition

LINE = {
    "transition": [[1, 1], [0, 1]],
    "observation": [[1, 0]],
    "state_cov": [[1e-4, 0], [0, 1e-10]],
    "obs_cov": 0.01,
}
FIXED = {"obs_var": 1.0, "level_var": 1.0}
START, MINUTE = np.datetime64("2024-01-01", "us"), np.timedelta64(1, "m")


def disk(values, **rule):
    """The alerts on a reading a minute, with their times in minutes."""
    rules = {"outlier": {"enabled": False}, "full": {"above": 100, "warmup": 200} | rule}
    times = START + np.arange(len(values)) * MINUTE
    alerts = Filter("linear", **LINE, rules=rules).run({"time": times, "value": values}).alerts
    for alert, name in itertools.product(alerts, ("time", "crossing_time")):
        alert[f"{name}_minute"] = alert[name] and (np.datetime64(alert[name][:-1]) - START) / MINUTE
    return alerts


def test_a_filling_disk_is_announced_in_time_with_its_date_and_cleared_when_it_stops():
    (raised, cleared) = disk(np.minimum(50 + np.arange(6000) / 100, 85), within="2d", clear=95)
    assert 5000 - 2880 <= raised["time_minute"] <= 5000 - 2880 + 2880 / 16 + 1
    assert raised["crossing_time_minute"] == pytest.approx(5000, abs=1)
    assert raised["message"] == f"full: value is expected to be above 100 at {raised['crossing_time']}"
    assert (cleared["state"], cleared["crossing_time"]) == ("cleared", None)
    assert cleared["time_minute"] > 3500


def test_a_near_crossing_does_not_wait_for_the_next_long_look():
    (raised,) = disk(50 + np.arange(400) / 10, within="10d")
    assert raised["time_minute"] <= 500 - 14_400 / 64 + 14_400 / 1024 + 1


def test_a_long_span_costs_a_fixed_number_of_steps_for_each_reading(monkeypatch):
    counts, run = [], Stepper.run
    monkeypatch.setattr(
        Stepper, "run", lambda *given, **more: counts.append(len(given[2])) or run(*given, **more)
    )
    assert not disk(np.zeros(2500), within="7d", warmup=0)
    assert max(counts) >= 7 * 1440 - 1
    assert sum(counts) < 55 * 2500


@pytest.mark.parametrize("probability", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_it_is_raised_just_when_the_most_probable_step_reaches_the_probability(probability, side, sign):
    rules = {"outlier": {"enabled": False}}
    rules["near"] = {side: 10 * sign, "within": 8, "probability": probability, "warmup": 0}
    result = Filter("level", **FIXED, rules=rules).run(sign * (10 - 9 * np.cos(np.arange(200) / 10)))
    sds = np.sqrt(result["level_sd"] ** 2 + 1 + np.arange(1, 9)[:, None])
    likely = stats.norm.sf(10, sign * result["level"], sds).max(axis=0) > probability
    flips = np.flatnonzero(np.diff(likely, prepend=False)).tolist()
    assert len(flips) >= 6
    assert [alert["time"] for alert in result.alerts] == flips


@pytest.mark.parametrize("within", ["10h", 700])
def test_alerts_do_not_depend_on_batches_other_keys_or_crashes(within):
    rng = np.random.default_rng(0)
    rules = {"near": {"above": 60, "within": within, "probability": 0.2, "min_duration": 2, "warmup": 3}}
    minutes = np.arange(400) + rng.choice([0, -1, -9], 400, p=[0.9, 0.05, 0.05])  # some repeated, some late
    records = [
        (key, {"time": 1_700_000_000 + 60 * int(minute), "value": 40 + 50 * np.sin(i / 40).item()})
        for i, minute in enumerate(minutes)
        for key in "ab"
    ]
    whole, pieces = Partition(FIXED, rules).send(*records), Partition(FIXED, rules)
    for start, end in itertools.pairwise([0, *sorted(rng.integers(800, size=12)), 800]):
        pieces.send(*records[start:end]).crash()
    assert sum(alert["type"] == "near" for alert in whole.alerts) >= 4
    assert pieces.alerts == whole.alerts
    assert Partition(FIXED, rules).send(*records[::2]).alerts == [a for a in whole.alerts if a["key"] == "a"]


@pytest.mark.parametrize(
    ("model", "rule", "message"),
    [
        ("cppi", {"within": "1d"}, "cppi has no forecast paths"),
        ("level", {"within": "1d", "output": "surprise"}, "should be one that has a path"),
        ("tvp_var", {"within": 4}, "choose from: forecast_inflation"),
        ("level", {"within": 0}, "longer than zero"),
        ("level", {"within": 10**6}, "at most 100,000 steps"),
        ("level", {"within": 5, "probability": 1}, "probability"),
        ("level", {"output": "level", "probability": 0.9}, "'probability' needs 'within'"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(model, rule, message):
    with pytest.raises(ConfigError, match=message):
        Filter(model, rules={"full": {"above": 1} | rule})


def test_a_table_of_alerts_has_the_time_of_the_crossing(tmp_path):
    flags = ["--set=obs_var=1", "--set=level_var=1", "--rule=full.above=50", "--rule=full.within=5"]
    readings = "value\n" + "\n".join(map(str, range(60)))
    driftline("filter", "level", "-", *flags, "--alerts", tmp_path / "alerts.csv", input=readings)
    assert pd.read_csv(tmp_path / "alerts.csv")[["time", "crossing_time"]].to_numpy().tolist() == [[51, 52]]
