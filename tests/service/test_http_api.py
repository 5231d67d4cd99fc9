"""The JSON API, and the committed state behind it."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from driftline.service import api, recent_estimates
from driftline.service.views import current_estimate
from driftline_connectors.local.store import Store
from support.commands import json_lines, wait_for
from support.served import Served, posts_config
from support.tasks import Partition

HOT = 'rules.hot = { output = "level", above = 50, warmup = 0, severity = "critical" }'
WARM = 'rules.warm = { output = "level", above = 20, warmup = 0 }'
ODD_KEYS = ["a/b", "..", ".", " two  words ", "温度 🌡", "a+b&c=d#e%2F?", "<b>"]
FIXED = {"obs_var": 1.0, "level_var": 0.1}


def published(folder, what="estimates"):
    return json_lines((folder / f"p.{what}.jsonl").read_text())


def test_the_current_estimate_is_the_last_published_even_after_a_restart(tmp_path):
    path = posts_config(tmp_path)
    with Served(path) as served:
        served.post([{"key": key, "value": n * i} for n in range(3) for i, key in enumerate(ODD_KEYS)])
        served.post({"key": "timed", "time": "1960-01-02T03:04:05Z", "value": 1})
        last = {estimate["key"]: estimate for estimate in published(tmp_path)}
        assert {key: served.get("estimate", key=key)["estimate"] for key in [*ODD_KEYS, "timed"]} == last
    with Served(path) as served:
        assert {key: served.get("estimate", key=key)["estimate"] for key in last} == last
        served.post({"key": "..", "driftline": "reset"})
        assert served.get("estimate", key="..") == {
            "key": "..",
            "partition": 0,
            "estimate": None,
            "alerts": [],
        }


def test_a_replay_rebuilds_the_estimate_that_no_snapshot_holds():
    partition = Partition(FIXED).send(("a", {"value": 1})).send(("a", {"value": 5}), ("a", {"value": 9}))
    assert partition.crash().task.journal.replay_from < 3
    assert current_estimate(partition.task.pipeline, 0) == partition.estimates[-1]


def test_nothing_is_shown_or_acknowledged_before_its_commit(tmp_path, monkeypatch):
    release, commit = threading.Event(), Store.commit
    with Served(posts_config(tmp_path, HOT)) as served, ThreadPoolExecutor() as pool:
        served.post({"key": "a", "value": 1})
        monkeypatch.setattr(Store, "commit", lambda *given: release.wait(60) and commit(*given))
        posting = pool.submit(served.post, {"key": "a", "value": 1000})
        try:
            wait_for(lambda: len(published(tmp_path)) == 2)
            with monkeypatch.context() as impatient:
                impatient.setattr(api, "COMMIT_SECONDS", 0.05)
                assert [served.ask(what, key="a")[0] for what in ("estimate", "history", "alerts")] == [
                    503
                ] * 3
            asking = pool.submit(served.get, "estimate", key="a")
            assert not posting.done()
        finally:
            release.set()
        assert asking.result()["estimate"] == published(tmp_path)[1]


def test_a_tick_that_changes_nothing_keeps_no_reader_waiting():
    partition = Partition(FIXED, silent_after="1h").send(("a", {"value": 1}))
    assert not partition.task.tick(0)
    assert partition.task.gate.read(lambda: 1).done()


def test_active_alerts_are_the_open_episodes_worst_and_newest_first(tmp_path):
    path = posts_config(tmp_path, f"{HOT}\n{WARM}")
    with Served(path) as served:
        values = [("old", 30), ("hot", 99), ("cooled", 30), ("new", 30), ("cooled", -99)]
        served.post([{"key": key, "time": 10**9 + i, "value": x} for i, (key, x) in enumerate(values)])
    raised = {(a["key"], a["type"]): a for a in published(tmp_path, "alerts")}
    expected = [
        {name: raised[each][name] for name in ("episode", "key", "time", "type", "severity")}
        for each in [("hot", "hot"), ("new", "warm"), ("hot", "warm"), ("old", "warm")]
    ]
    with Served(path) as served:
        assert served.get("alerts") == {"alerts": expected, "total": 4}
        assert served.get("alerts", limit=2) == {"alerts": expected[:2], "total": 4}
        assert served.get("estimate", key="hot")["alerts"] == expected[::2]


def test_silent_keys_are_active_alerts(tmp_path):
    with Served(posts_config(tmp_path, 'silent_after = "10ms"')) as served:
        served.post({"key": "a", "value": 1})
        (active,) = wait_for(lambda: served.get("alerts")["alerts"])
    assert active.items() <= published(tmp_path, "alerts")[0].items()


def test_history_is_kept_only_for_a_few_watched_keys(tmp_path, monkeypatch):
    with Served(posts_config(tmp_path)) as served:
        served.post(
            [{"key": key, "value": 0} for key in ["a", "a", *map(str, range(recent_estimates.MOST_KEYS))]]
        )
        assert not served.host.recent
        assert served.get("history", key="a")["points"] == [
            {"reading": None, "estimate": published(tmp_path)[1]}
        ]
        served.post([{"key": key, "value": n} for n in range(400) for key in "ab"])
        points = served.get("history", key="a")["points"]
        assert [point["reading"] for point in points] == [{"value": n} for n in range(100, 400)]
        assert [point["estimate"] for point in points] == published(tmp_path)[-600::2]
        for other in range(recent_estimates.MOST_KEYS):
            served.get("history", key=other)
        assert len(served.get("history", key="a")["points"]) == 1
        monkeypatch.setattr(recent_estimates, "EXPIRY_SECONDS", 0)
        served.post({"key": "a", "value": 0})
        assert not served.host.recent


def test_search_status_and_refusals(tmp_path):
    with Served(posts_config(tmp_path)) as served:
        served.post([{"key": key, "value": 1} for key in ["Straße 1", "pump-10", "Pump-11", "pump-1"]])
        assert served.get("keys", search="STRASSE") == {
            "keys": [{"key": "Straße 1", "partition": 0}],
            "more": False,
        }
        found = served.get("keys", search="pump-1", limit=2)
        assert ([each["key"] for each in found["keys"]], found["more"]) == (["pump-1", "pump-10"], True)
        (status,) = json.load(served.request("api/v1/pipelines"))["pipelines"]
        assert (status["records"], status["partitions"]) == (4, [{"partition": 0, "keys": 4, "lag": 0}])
        wait_for(lambda: json.load(served.request("api/v1/pipelines"))["pipelines"][0]["rate"] == 0.4, 9)
        assert served.ask("estimate", key="x") == (
            404,
            {"error": "there is no such key", "partitions_elsewhere": []},
        )
        served.host.partition_count = 3
        assert served.ask("estimate", key="x")[1]["partitions_elsewhere"] == [1, 2]
        assert (
            {served.ask("keys", limit=bad)[0] for bad in (0, 1001, "x", "")}
            == {served.ask("estimate")[0]}
            == {400}
        )
        assert (
            served.request("api/v1/pipelines/q/keys").status
            == served.request("console/__init__.py").status
            == 404
        )


@pytest.mark.parametrize(("text", "turns"), [("nowhere", 10), ("key", 0)])
def test_a_long_search_gives_way_to_other_work(monkeypatch, text, turns):
    monkeypatch.setattr(api, "SEARCH_STRIDE", 10)
    task = Partition(FIXED).task
    task.pipeline.table.rows_for([f"key-{n}" for n in range(100)])

    async def count_turns():
        search, count = asyncio.create_task(api.search_keys([(0, task)], text, 5)), -1
        while not search.done():
            await asyncio.sleep(0)
            count += 1
        return count

    assert asyncio.run(count_turns()) == turns
