"""Observations by HTTP POST."""

import gzip
import http.client
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline import Filter
from driftline.errors import ConfigError, StateError
from driftline.runtime.config.plan import load_config
from driftline.service import posts
from driftline.service.replies import RefusedError
from driftline_connectors.local.store import Store
from support.commands import Daemon, json_lines, wait_for
from support.served import Client, Served, posts_config


def published(folder, what="estimates"):
    return json_lines((folder / f"p.{what}.jsonl").read_text())


def test_every_shape_of_body_gives_the_same_estimates(tmp_path):
    readings = [{"time": 10**9 + n, "value": n * n} for n in range(3)]
    lines = "\r\n\r\n".join(map(json.dumps, readings))
    with Served(posts_config(tmp_path)) as served:
        for reading in readings:
            assert served.post(reading | {"key": "one"}) == (200, {"messages": 1, "refused": []})
            served.post(msgpack.packb(reading), "application/msgpack", key="one packed")
        served.post(json.dumps(readings, indent=2).encode("utf-8-sig"), key="list")
        served.post(msgpack.packb(readings), "application/msgpack", key="packed")
        served.post(lines.encode(), "application/x-ndjson", key="lines")
        served.post(gzip.compress(lines.encode()), headers={"Content-Encoding": "gzip"}, key="zipped")
        assert served.post([]) == (200, {"messages": 0, "refused": []})
    levels = {}
    for estimate in published(tmp_path):
        levels.setdefault(estimate["key"], []).append(estimate["level"])
    expected = Filter("level", obs_var=1.0, level_var=0.1).run([0.0, 1.0, 4.0])["level"].tolist()
    assert levels == dict.fromkeys(["one", "one packed", "list", "packed", "lines", "zipped"], expected)


def test_the_reply_says_what_was_refused_and_the_rest_is_used(tmp_path):
    lines = [
        "{oops",
        '{"key": "a", "time": 2000000, "value": 1}',
        '{"key": "a", "time": 1000000, "value": 1}',
        '{"value": 1}',
        '{"key": "b", "value": "high"}',
        json.dumps({"key": "b", "value": 1, "note": "x" * 70_000}),
        '{"key": "b", "value": 2}',
    ]
    with Served(posts_config(tmp_path)) as served:
        served.post({"key": "earlier", "value": 1})
        status, reply = served.post("\n".join(lines).encode())
    assert (status, reply["messages"], len(published(tmp_path))) == (200, 7, 3)
    reasons = {each["index"]: each["reason"] for each in reply["refused"]}
    assert reasons == {0: "undecodable", 2: "late", 3: "bad_key", 4: "bad_value", 5: "too_large"}
    letters = published(tmp_path, "dead-letters")
    assert [(each["original"], each["detail"]) for each in letters] == [
        (lines[each["index"]], each["detail"]) for each in reply["refused"]
    ]


def test_a_list_is_used_in_time_order_unless_it_holds_a_command(tmp_path):
    def reading(second, value):
        return {"time": 10**9 + second, "value": value}

    with Served(posts_config(tmp_path)) as served:
        reply = served.post([reading(3, 3), reading(2, "bad"), reading(1, 1)], key="a")[1]
        assert [each["index"] for each in reply["refused"]] == [1]
        served.post([reading(5, 5), {"driftline": "reset"}, reading(4, 40)], key="a")
    levels = [each["level"] for each in published(tmp_path)]
    assert (len(levels), levels[0], levels[-1]) == (4, 1, 40)


def test_a_message_can_nest_and_hold_many_observations(tmp_path):
    fields = 'key = "device.id"\neach = "readings"\nmap.value = "v.x"\ntime = "$timestamp"'
    message = {"device": {"id": "d"}, "readings": [{"v": {"x": 7}}, {"v": {"x": "bad"}}, {"v": {"x": 7}}]}
    with Served(posts_config(tmp_path, fields)) as served:
        reply = served.post(msgpack.packb([message, message]), "application/msgpack")[1]
    assert [(each["index"], each["reason"]) for each in reply["refused"]] == [
        (0, "bad_value"),
        (1, "bad_value"),
    ]
    assert [(each["key"], each["level"]) for each in published(tmp_path)] == [("d", 7)] * 4


def test_a_body_that_is_unusable_or_too_big_changes_nothing(tmp_path):
    one, zipped = b'{"key": "a", "value": 1}', {"Content-Encoding": "gzip"}
    with Served(posts_config(tmp_path)) as served:
        for broken in (b"", b"key,value\na,1", b"[\n" + one + b"\n", one[:-1], b"[" * 100_000):
            assert served.post(broken)[0] == 400, broken[:40]
        assert served.post(one, "application/msgpack")[0] == 400
        assert served.post(one, "text/plain")[0] == 415
        assert served.post(gzip.compress(one + b" " * posts.MOST_BYTES), headers=zipped)[0] == 413
        assert served.post((one + b"\n") * (posts.MOST_MESSAGES + 1))[0] == 413
        assert served.post(one, headers={"Origin": "https://elsewhere.example"})[0] == 403
    assert published(tmp_path) == published(tmp_path, "dead-letters") == []


@given(st.binary() | st.text('[]{}",:1 \n').map(str.encode), st.sampled_from(["json", "msgpack"]))
def test_any_body_is_split_or_refused(body, wire):
    try:
        assert all(message in body for message in posts.split(body, wire)[0])
    except RefusedError as refusal:
        assert refusal.reply.status == 400


def test_a_slow_disk_pushes_back_and_each_waiting_post_gets_its_own_reply(tmp_path, monkeypatch):
    release, commit = threading.Event(), Store.commit
    monkeypatch.setattr(posts, "MOST_POSTS", 4)
    with Served(posts_config(tmp_path)) as served, ThreadPoolExecutor(4) as pool:
        monkeypatch.setattr(Store, "commit", lambda *given: release.wait(60) and commit(*given))
        waiting = [pool.submit(served.post, [{"value": 1}] * n + [{}], key=n) for n in range(4)]
        try:
            wait_for(lambda: served.host.posts == 4)
            assert served.post({"key": "extra", "value": 1})[0] == 429
        finally:
            release.set()
        assert [[r["index"] for r in each.result()[1]["refused"]] for each in waiting] == [[0], [1], [2], [3]]
        assert served.ask("estimate", key="extra")[0] == 404


def test_a_failed_commit_is_not_acknowledged_and_its_output_is_taken_back(tmp_path, monkeypatch):
    def fail(*_):
        raise StateError("the disk is full")

    with Served(path := posts_config(tmp_path)) as served, monkeypatch.context() as patch:
        patch.setattr(Store, "commit", fail)
        assert served.post({"key": "a", "value": 1})[0] == 503
        assert len(published(tmp_path)) == 1
    with Served(path) as served:
        assert (served.ask("estimate", key="a")[0], published(tmp_path)) == (404, [])


def test_many_pipelines_leave_threads_for_each_other_and_for_requests(tmp_path, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)  # asyncio's shared pool then has 5 threads
    table = posts_config(tmp_path).read_text().partition("[[pipeline]]")[2]
    others = "".join("[[pipeline]]" + table.replace('"p"', f'"p{n}"') for n in range(5))
    with Served(posts_config(tmp_path, others)) as served:
        wait_for(lambda: served.request("readyz").status == 200, 30)
        assert served.post({"key": "a", "value": 1})[0] == 200


def test_kill_9_loses_no_acknowledged_post_and_a_retry_repeats_nothing(tmp_path):
    path, acknowledged = posts_config(tmp_path, 'duplicates = "reject"'), dict.fromkeys("abc", 0)

    def send(client, key):
        batch = range(acknowledged[key], acknowledged[key] + 5)
        assert client.post([{"time": 10**9 + n, "value": n % 7} for n in batch], key=key)[0] == 200
        acknowledged[key] += 5

    def send_until_killed(client, key):
        with pytest.raises((OSError, http.client.HTTPException)):
            while True:
                send(client, key)

    for goal in (50, 100):
        with ThreadPoolExecutor(3) as pool, Daemon(path) as daemon:
            daemon.wait_ready()
            client = Client(daemon.logged("serving HTTP")[0]["console"])
            senders = [pool.submit(send_until_killed, client, key) for key in acknowledged]
            daemon.wait(lambda goal=goal: min(acknowledged.values()) >= goal)
        assert [each.result() for each in senders] == [None] * 3
    with Served(path) as served:
        for key in acknowledged:
            send(served, key)
    for key, count in acknowledged.items():
        expected = Filter("level", obs_var=1.0, level_var=0.1).run([float(n % 7) for n in range(count)])
        assert [each["level"] for each in published(tmp_path) if each["key"] == key] == expected[
            "level"
        ].tolist()


@pytest.mark.parametrize(
    ("more", "http", "words"),
    [
        ("follow = true", "", "applies to files"),
        ("", "enabled = false", r"posts need \[http\] enabled"),
        ("", 'host = "0.0.0.0"', r"posts need \[http\] token"),
    ],
)
def test_a_config_that_could_take_no_post_is_refused(tmp_path, more, http, words):
    with pytest.raises(ConfigError, match=words):
        load_config(posts_config(tmp_path, more, http))
