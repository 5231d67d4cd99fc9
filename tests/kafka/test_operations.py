"""Workers, the clock, state commands and metrics, on a real broker."""

import os

import msgpack
import pytest

from support.commands import Daemon, by_key, driftline, json_lines
from support.kafka import read, send, write_config


@pytest.fixture(scope="module")
def feed():
    text = driftline("simulate", "level", "--keys", 12, "--steps", 100).stdout
    return text.splitlines(keepends=True), by_key(
        json_lines(driftline("filter", "level", "-", input=text).stdout)
    )


def produce(broker, topic, lines, partitions=4):
    driftline(
        "produce", topic, "-", "--brokers", broker.address, "--partitions", partitions, input="".join(lines)
    )


def test_a_partition_kept_through_a_rebalance_is_not_restored_again(broker, topic, tmp_path, feed):
    lines, expected = feed
    config = write_config(tmp_path, broker, topic, "level")
    config.write_text(config.read_text().replace('"3s"', '"20s"'))  # no rebalance but ours, on a busy machine
    produce(broker, topic, lines[:600])
    with Daemon(config) as first:
        first.wait_records(600)
        with Daemon(config) as second:
            second.wait(lambda: len(second.logged("partition live")) == 2)
            produce(broker, topic, lines[600:])
            assert by_key(read(broker, f"{topic}.estimates", 1200)) == expected
            assert len(first.logged("partition live")) == 4
            assert first.metric("keys") + second.metric("keys") == 12
            assert first.metric("interruptions_total") == 0


@pytest.mark.parametrize("guarantee", ["exactly_once", "at_least_once"])
def test_workers_share_the_partitions_and_stop_together(broker, topic, tmp_path, feed, guarantee):
    produce(broker, topic, feed[0])
    config = write_config(tmp_path, broker, topic, "level", kafka=f'guarantee = "{guarantee}"')
    with Daemon(config, "--workers", "2") as daemon:
        daemon.wait(lambda: {line["worker"] for line in daemon.logged("partition live")} == {0, 1})
        assert by_key(read(broker, f"{topic}.estimates", 1200)) == feed[1]
        assert daemon.stop() == 0
        for line in daemon.logged("worker started"):
            with pytest.raises(ProcessLookupError):
                os.kill(line["pid"], 0)


def test_a_backlog_is_not_silence(broker, topic, tmp_path):
    """The quiet key's records are far apart in the log, and the filter is slow between them."""
    quiet, busy = (
        (b"quiet", msgpack.packb({"log_return": 0.01})),
        (b"busy", msgpack.packb({"log_return": -0.01})),
    )
    send(broker, topic, [quiet, *[busy] * 120_000, quiet], partition=0)
    with Daemon(write_config(tmp_path, broker, topic, "volatility", 'silent_after = "300ms"')) as daemon:
        daemon.wait(lambda: daemon.metric("alerts_total", type="silent") >= 2)
        assert daemon.metric("records_in_total") == 120_002
        assert daemon.metric("kernel_duration_seconds_sum") > 0.3
        assert daemon.metric("alerts_total", type="silent", state="cleared") == 0
        assert daemon.metric("filter_ess_ratio_count") > 100_000
        assert daemon.metric("end_to_end_seconds_count") == 120_002


def test_state_is_read_beside_a_daemon_and_moves_to_more_partitions(broker, topic, tmp_path, feed):
    (lines, expected), exported = feed, tmp_path / "keys.jsonl"
    produce(broker, topic, lines[:300], partitions=2)
    old = write_config(tmp_path, broker, topic, "level")
    with Daemon(old) as daemon:
        daemon.wait_records(300)
        produce(broker, topic, lines[300:600])
        estimates = read(broker, f"{topic}.estimates", 600)
        daemon.wait(
            lambda: (
                [x["observations"] for x in json_lines(driftline("state", "list", old).stdout)] == [50] * 12
            )
        )
        driftline("state", "export", old, "-o", exported)
        assert "stop every worker" in driftline("state", "import", old, exported, status=1).stderr
        assert daemon.metric("interruptions_total") == 0
    produce(broker, f"{topic}b", lines[600:], partitions=3)
    new = write_config(tmp_path, broker, f"{topic}b", "level")
    driftline("state", "import", new, exported)
    with Daemon(new) as daemon:
        daemon.wait_records(600)
        calibrated = daemon.metric("filter_surprise_bucket", le="1.645") / daemon.metric(
            "filter_surprise_count"
        )
        assert 0.85 < calibrated < 0.95
        assert "simulated" not in daemon.get("/metrics")[1] + str(daemon.logs())
    assert by_key(estimates + read(broker, f"{topic}b.estimates", 600)) == expected
