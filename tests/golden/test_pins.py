"""Today's numbers, to notice a change by accident. After one on purpose: `python -m golden.make --renew`."""

import json
import os

import msgpack
import pytest

from golden.make import PINS, next_estimate, todays_snapshot
from support.examples import EXAMPLES


@pytest.mark.skipif(bool(os.environ.get("DRIFTLINE_TEST_SEED")), reason="a pin holds for one random stream")
@pytest.mark.parametrize("label", EXAMPLES)
def test_a_step_from_a_stored_state_gives_the_pinned_numbers(label):
    path = todays_snapshot(label)
    estimate = next_estimate(msgpack.unpackb(path.read_bytes()))
    # Another processor rounds float32 sums differently, which can move a resampled particle.
    for name, pinned in json.loads(PINS.read_text())[path.name].items():
        close = pytest.approx(pinned, rel=0.02, abs=1e-4) if isinstance(pinned, float) else pinned
        assert estimate[name] == close, name
