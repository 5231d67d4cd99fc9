import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline import ConfigError, Filter
from driftline.models import create_model
from driftline.runtime.alerts.alerter import resolve_rules


def watching(**rule):
    """With no noise, `level` is the reading itself."""
    rules = {"outlier": {"enabled": False}, "hot": {"output": "level", "warmup": 0} | rule}
    return Filter("level", obs_var=0, level_var=1, rules=rules)


def flips(values, times=None, **rule):
    """A picture of the alerts: R where raised, c where cleared."""
    result = watching(**rule).run({"value": values} | ({"time": times} if times else {}))
    published = [f"{time.astype('M8[s]')}Z" if times else time for time in result["time"]]
    marks = {alert["time"]: "R" if alert["state"] == "raised" else "c" for alert in result.alerts}
    return "".join(marks.get(time, ".") for time in published)


@pytest.mark.parametrize(
    ("rule", "values", "picture"),
    [
        ({"above": 5}, [0, 5, 6, 9, 5, 6], "..R.cR"),
        ({"below": 5}, [9, 4, 3, 5, 4], ".R.cR"),
        ({"above": 5, "clear": 2}, [6, 4, 6, 3, 2, 4, 6], "R...c.R"),
        ({"above": 5, "min_duration": 3}, [6, 6, 0, 6, 6, 6, 6, 0], ".....R.c"),
        ({"above": 5, "cooldown": 2}, [6, 0, 6, 6, 6, 0, 6, 0], "Rc..Rc.."),
        ({"above": 5, "warmup": 3}, [6, 6, 6, 6, 6, 6], "....R."),
    ],
)
def test_rules(rule, values, picture):
    assert flips(values, **rule) == picture


def test_durations_follow_event_time():
    assert flips([6, 6, 6, 6], [0, 10, 59, 60], above=5, min_duration="1m") == "...R"
    assert flips([6, 0, 6, 6], [0, 10, 69, 70], above=5, cooldown="1m") == "Rc.R"


@given(
    values=st.lists(st.integers(0, 9), min_size=1, max_size=60),
    wait=st.integers(0, 3),
    rest=st.integers(0, 3),
)
def test_each_episode_is_raised_once_then_cleared_once(values, wait, rest):
    alerts = watching(above=6, clear=3, min_duration=wait, cooldown=rest).run(values).alerts
    assert all(a["state"] == "raised" and values[a["time"]] > 6 for a in alerts[::2])
    assert all(a["state"] == "cleared" and values[a["time"]] <= 3 for a in alerts[1::2])
    assert all(a["episode"] == b["episode"] for a, b in zip(alerts[::2], alerts[1::2], strict=False))
    assert len({alert["id"] for alert in alerts}) == len(alerts)


def test_an_alert_says_what_fired_it():
    live = watching(above=5, severity="critical", message="Too hot", include=["level_sd"])
    (alert,) = live.update(7.5, key="oven", time="1969-07-20T20:17:40Z").alerts
    assert {name: alert[name] for name in alert.keys() - {"id", "episode"}} == {
        "key": "oven",
        "time": "1969-07-20T20:17:40Z",
        "type": "hot",
        "state": "raised",
        "severity": "critical",
        "message": "Too hot: level is 7.5, above 5",
        "threshold": 5,
        "level": 7.5,
        "level_sd": 0,
    }


def test_changing_a_threshold_keeps_the_open_episode():
    before, after = watching(above=5), watching(above=8)
    (raised,) = before.update(9).alerts
    after.restore(before.snapshot())
    assert after.update(9).alerts == []
    assert [(a["state"], a["episode"]) for a in after.update(7).alerts] == [("cleared", raised["episode"])]


def test_a_moved_threshold_takes_its_clear_level_along():
    rule = resolve_rules(create_model("level", {}), {"outlier": {"above": 2}})["outlier"]
    assert (rule.above, rule.clear, rule.output) == (2, 1.5, "surprise")


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"outliers": {"above": 3}}, "did you mean 'outlier'"),
        ({"outlier": {"abov": 3}}, "outlier.abov: unknown setting; did you mean 'above'"),
        ({"x": {"output": "levl", "above": 3}}, "no output 'levl'; did you mean 'level'"),
        ({"x": {"output": "level"}}, "exactly one of"),
        ({"outlier": {"clear": 9}}, "must not be above"),
        ({"outlier": {"cooldown": "soon"}}, "cooldown: should be a duration"),
    ],
)
def test_bad_rules_are_refused(rules, words):
    with pytest.raises(ConfigError, match=words):
        Filter("level", rules=rules)
