"""The short fault drill, and proof that its verifier and its watch on the workers can fail."""

import json
import math
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

import msgpack
import pytest
from confluent_kafka import Producer

from driftline_connectors.kafka.broker import missing_tools
from scripts.fault_drill.cluster import create_topics
from scripts.fault_drill.faults import FULL, QUICK, schedule
from scripts.fault_drill.fleet import DrillError, Fleet
from scripts.fault_drill.pipelines import PARTITIONS
from scripts.fault_drill.reader import read_topic
from scripts.fault_drill.verify import compare
from support.commands import wait_for

A, B, C = ({"key": "k", "time": time, "level": 0.1} for time in range(3))


def test_the_quick_drill_loses_nothing(request):
    if missing_tools():
        request.getfixturevalue("broker")  # which skips or fails
    command = [sys.executable, "-m", "scripts.fault_drill", "--quick", "--json"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    assert (report["lost"], report["duplicated"], report["different"]) == (0, 0, 0)
    assert report["faults_by_kind"] == QUICK
    assert report["faults_with_records_in_flight"] > 0
    assert report["restores"] > 2 * PARTITIONS
    assert min(report["compared"][f"{name}.alerts"] for name in ("kalman", "particle")) > 20


@pytest.mark.parametrize(
    ("found", "flaws"),
    [
        ([A, B, C], {}),
        ([], {"lost": 3}),
        ([A, C], {"lost": 1}),
        ([A, B, B, C], {"duplicated": 1}),
        ([A, A, C], {"lost": 1, "duplicated": 1}),
        ([A, B | {"level": math.nextafter(0.1, 1)}, C], {"different": 1}),
        ([A, C, B], {"different": 1}),
        ([A, B, C, C | {"key": "stray"}], {"different": 1}),
    ],
)
def test_the_verifier_finds_each_flaw(found, flaws):
    assert +compare([A, B, C], found) == flaws


def test_the_verifier_sees_a_committed_repeat_but_not_an_aborted_one(broker, topic):
    create_topics(broker.address, [topic], PARTITIONS)
    producer = Producer({"bootstrap.servers": broker.address, "transactional.id": topic})
    producer.init_transactions(60)
    for messages, end in (([A, B], producer.abort_transaction), ([A, B, B], producer.commit_transaction)):
        producer.begin_transaction()
        for message in messages:
            producer.produce(topic, value=msgpack.packb(message), partition=1)
        producer.flush(60)
        end(60)
    found = wait_for(lambda: read_topic(broker.address, topic))
    assert +compare([A, B, C], found) == {"lost": 1, "duplicated": 1}


def test_a_worker_that_dies_by_itself_ends_the_drill(tmp_path):
    fleet = Fleet(tmp_path / "missing.toml")
    fleet.add()
    fleet.workers[0].process.wait(120)
    with pytest.raises(DrillError, match="exited with 2"):
        fleet.tend()


def test_the_full_schedule_has_200_faults():
    kinds = Counter(kind for burst in schedule(FULL, random.Random(0)) for kind in burst)
    assert kinds == FULL and kinds.total() >= 200
