import os
import signal
import uuid
from pathlib import Path

import hypothesis
import numpy as np
import pytest
from hypothesis import settings

from driftline.models import model_names
from driftline.numerics.random import stream_of
from driftline.runtime.state import table
from driftline_connectors.kafka.broker import Broker, missing_tools
from support import commands

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A run in the background ignores Ctrl-C, and so would the commands that the tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Brokers here are short-lived, and Java's optimising compiler would take a third of their time.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")


def reseed(shift):
    """Give every seeded generator and every key's particles other random numbers, in this process only."""
    seeded, patch = np.random.default_rng, pytest.MonkeyPatch()  # which refuses a name that has moved

    def shifted(seed=None):
        is_number = isinstance(seed, int | np.integer | list | tuple)
        return seeded([shift, seed] if is_number else seed)

    patch.setattr(np.random, "default_rng", shifted)
    patch.setattr(table, "stream_of", lambda key, seed: stream_of(key, seed + 1_000_003 * shift))
    patch.setattr(commands, "driftline", lambda *_, **__: pytest.skip("a subprocess is not reseeded"))


# On import, since some test modules simulate their data as they are collected.
if SEED_SHIFT := int(os.environ.get("DRIFTLINE_TEST_SEED") or 0):
    reseed(SEED_SHIFT)


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    if problem := missing_tools():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(problem)
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def topic():
    return f"t{uuid.uuid4().hex[:10]}"


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets that docs/accuracy.md lists."""
    folder = os.environ.get("DRIFTLINE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DRIFTLINE_DATA to a folder with the public data sets")
    return Path(folder).resolve()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # One worker runs the Kafka tests, and so starts the only broker. One runs all of a model's
    # tests, so that its kernels are compiled only once.
    names = model_names()
    for item in items:
        if SEED_SHIFT and hypothesis.is_hypothesis_test(test := getattr(item, "function", None)):
            hypothesis.seed(SEED_SHIFT)(test)
        if "broker" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("kafka"))
        elif model := max((name for name in names if name in item.nodeid), key=len, default=None):
            item.add_marker(pytest.mark.xdist_group(model))
