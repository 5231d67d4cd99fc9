"""Forecasts over HTTP, from a key's live state."""

import numpy as np
import pandas as pd

from driftline import Filter
from support.served import Client, Served, posts_config

READINGS = pd.DataFrame({"time": pd.bdate_range(end="2024-03-08", periods=15), "value": np.arange(15.0)})
MESSAGES = [{"key": "a", "time": str(time), "value": value} for time, value in READINGS.to_numpy()]


def test_it_equals_the_python_api_changes_nothing_and_outlives_a_restart(tmp_path):
    live, path = Filter("level", obs_var=1.0, level_var=0.1), posts_config(tmp_path)
    live.run(READINGS)
    expected = live.forecast(3, interval=80)
    with Served(path) as served:
        served.post(MESSAGES[:-1])
        served.get("forecast", key="a", horizon=50)
        served.post(MESSAGES[-1:])
        reply = served.get("forecast", key="a", horizon=3, interval=80)
    assert (reply["key"], reply["spacing"], reply["interval"]) == ("a", "1 day, on weekdays only", 80)
    assert [point["time"] for point in reply["points"]] == [
        f"2024-03-{day}T00:00:00Z" for day in (11, 12, 13)
    ]
    for name in ("forecast", "lo", "hi"):
        assert [point[name] for point in reply["points"]] == expected[name].tolist()
    with Served(path) as served:
        assert served.get("forecast", key="a", horizon=3, interval=80) == reply


def test_refusals_say_why(tmp_path):
    (tmp_path / "token").write_text("a-long-enough-token")
    path = posts_config(tmp_path, http='token = { file = "token" }')
    with Served(path, {"Authorization": "Bearer a-long-enough-token"}) as served:
        served.post([*MESSAGES, MESSAGES[0] | {"key": "new"}])
        assert Client(served.address).ask("forecast", key="a", horizon=3)[0] == 401
        for query, status, why in (
            ({"key": "a"}, 400, "horizon: should be a whole number"),
            ({"key": "a", "horizon": 10_001}, 400, "from 1 to 10,000"),
            ({"key": "a", "horizon": 3, "interval": "nan"}, 400, "interval: should be"),
            ({"key": "b", "horizon": 3}, 404, "no such key"),
            ({"key": "new", "horizon": 3}, 409, "spacing is unknown"),
        ):
            found, body = served.ask("forecast", **query)
            assert found == status and why in body["error"], body
