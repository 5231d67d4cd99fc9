"""`driftline run` against a real broker."""

import json
from types import SimpleNamespace

import msgpack
import pytest

from driftline_connectors.kafka.broker import free_port
from support.commands import Daemon, by_key, driftline, json_lines, wait_for
from support.kafka import read, read_raw, send, write_config


def assert_same_as_filter(broker, topic, folder, *arguments, **options):
    estimates = json_lines(driftline("filter", *arguments, "--alerts", folder / "a.jsonl", **options).stdout)
    alerts = json_lines((folder / "a.jsonl").read_text())
    assert alerts
    assert by_key(read(broker, f"{topic}.estimates", len(estimates))) == by_key(estimates)
    assert by_key(read(broker, f"{topic}.alerts", len(alerts))) == by_key(alerts)


def test_output_equals_filter_across_a_stop_and_a_kill(broker, topic, tmp_path):
    lines = driftline("simulate", "volatility", "--keys", 6, "--steps", 600).stdout.splitlines(keepends=True)
    config = write_config(tmp_path, broker, topic, "volatility")
    for part, ending in (
        (lines[:1200], Daemon.stop),
        (lines[1200:2400], Daemon.kill),
        (lines[2400:], Daemon.stop),
    ):
        driftline("produce", topic, "-", "--brokers", broker.address, input="".join(part))
        with Daemon(config) as daemon:
            daemon.wait_records(1200)
            assert not ending(daemon)
    assert_same_as_filter(broker, topic, tmp_path, "volatility", "-", input="".join(lines))


def test_real_stocks_equal_filter_across_a_restart(data, broker, topic, tmp_path):
    stocks, config = data / "markets/stocks_daily.csv", write_config(tmp_path, broker, topic, "volatility")
    driftline("produce", topic, stocks, "--wide", "price", "--brokers", broker.address)
    with Daemon(config) as daemon:
        daemon.wait_records(20_000)
        assert daemon.stop() == 0
        done = daemon.logged("pipeline finished")[0]["records"]
    assert done < 8313 * 11
    with Daemon(config) as daemon:
        daemon.wait_records(8313 * 11 - done)
    assert_same_as_filter(broker, topic, tmp_path, "volatility", stocks, "--wide", "price")


def test_bad_records_become_dead_letters_and_touch_no_state(broker, topic, tmp_path):
    good = [(b"a", json.dumps({"price": price}).encode()) for price in (10, 11)]
    bad = [
        (b"a", b"\x00\xff", "undecodable"),
        (None, b'{"price": 3}', "bad_key"),
        (b"a", b'{"price": "ten"}', "bad_value"),
        (b"a", b'{"price": 0}', "bad_value"),
        (b"a", b" " * 500_000, "too_large"),
    ]
    send(broker, topic, [good[0], *(each[:2] for each in bad), good[1]], partition=0)
    with Daemon(write_config(tmp_path, broker, topic, "volatility", 'format = "json"')) as daemon:
        daemon.wait_records(7)
        assert daemon.metric("records_rejected_total", reason="bad_value") == 2
    letters = wait_for(lambda: read_raw(broker, f"{topic}.dead-letters"))
    assert [(x.key(), x.value(), dict(x.headers())["reason"].decode()) for x in letters] == bad
    assert [int(dict(x.headers())["offset"]) for x in letters] == [1, 2, 3, 4, 5]
    estimates = json_lines(driftline("tail", f"{topic}.estimates", "--brokers", broker.address).stdout)
    assert [each["time"] for each in estimates] == [0, 1]
    assert estimates[1]["log_return"] == pytest.approx(0.0953, abs=1e-4)
    assert dict(read_raw(broker, f"{topic}.estimates")[0].headers()) == {"schema_version": b"1"}


def test_pipelines_can_be_chained_and_wait_for_their_input(broker, topic, tmp_path):
    second = (
        f'[[pipeline]]\nname = "{topic}2"\nmodel = "level"\ninput = "{topic}.estimates"\nmap.value = "level"'
    )
    with Daemon(write_config(tmp_path, broker, topic, "level", second)) as daemon:
        daemon.wait(lambda: len(daemon.logged("does not exist; waiting")) == 2)
        assert daemon.get("/readyz")[0] == 503
        send(broker, topic, [(b"a", msgpack.packb({"value": x})) for x in (1, 2, 3)])
        daemon.wait_records(6)
        daemon.wait_ready()
        current = json.loads(daemon.get(f"/api/v1/pipelines/{topic}2/estimate?key=a")[1])["estimate"]
        status = json.loads(daemon.get("/api/v1/pipelines")[1])["pipelines"][0]
        assert len(status["partitions"]) == status["partition_count"]
        assert daemon.stop() == 0
    assert read(broker, f"{topic}2.estimates", 3)[2:] == [current]


def test_an_unreachable_broker_gives_one_line_and_retries(tmp_path):
    nobody = SimpleNamespace(address=f"127.0.0.1:{free_port()}")
    with Daemon(write_config(tmp_path, nobody, "t", "level")) as daemon:
        daemon.wait(lambda: daemon.logged(f"cannot reach Kafka at {nobody.address}"))
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        assert "cannot use Kafka at" in driftline("tail", "t", "--brokers", nobody.address, status=1).stderr
        assert daemon.stop() == 0
        assert len([line for line in daemon.logs() if line["level"] != "info"]) == 1


def test_the_demo_through_kafka(broker):
    assert "simulated-sensor-2  outlier" in driftline("demo", "--kafka").stdout
