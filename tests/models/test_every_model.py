"""The contract that every registered model keeps. There are no exemptions."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline.formats.records import Records
from driftline.runtime.config.plan import PipelineConfig, Plan
from driftline.runtime.processing import stepper
from driftline.runtime.processing.task import Task
from driftline.testing import CHECKS, check_model, contract
from support.examples import EXAMPLES


@pytest.fixture(scope="module", params=EXAMPLES)
def model(request):
    """Of module scope, so that a model's checks run together and share one simulation."""
    return EXAMPLES[request.param]


@pytest.mark.parametrize("check", CHECKS)
def test_the_shipped_check(model, check):
    check_model(model, check)


def test_the_simulator_gives_a_truth_to_judge_by(model):
    assert model.simulate(10, np.random.default_rng(0)).truth


@settings(max_examples=3)
@given(cuts=st.lists(st.integers(0, contract.KEYS * contract.STEPS), min_size=1, max_size=6))
def test_any_batch_splits_and_restarts_change_nothing(model, cuts):
    contract.restarts(model, tuple(cuts))


def test_threads_change_nothing_even_on_a_small_state(model, monkeypatch):
    monkeypatch.setattr(stepper, "GROUP_FROM_STATE_BYTES", 0)
    monkeypatch.setattr(stepper, "THREAD_FROM_BATCH_BYTES", 0)
    check_model(model, "independent_keys")


ODD = st.one_of(
    st.floats(),
    st.floats(0, 500),
    st.integers(-(2**63), 2**64 - 1),
    st.sampled_from([None, True, "Low", "", b"x", [], [1.0, None], [[1e300]], {"a": 1}]),
)


@settings(max_examples=25)
@given(data=st.data())
def test_no_record_or_command_can_stop_a_partition(model, data):
    times = st.integers(-(6 * 10**10), 10**9) | st.integers(0, 10**4) | ODD
    reading = st.fixed_dictionaries({}, optional={"time": times} | dict.fromkeys(model.input_columns, ODD))
    parameters = st.dictionaries(st.sampled_from(sorted(type(model).model_fields)), ODD, max_size=2)
    command = st.fixed_dictionaries({"driftline": st.sampled_from(["set", "reset", 1]), "params": parameters})
    messages = data.draw(st.lists(reading | reading | command, min_size=10, max_size=25))
    config = PipelineConfig(name="p", model=model.name, input="t")
    task = Task(Plan(config, model, model.alerts()), config.fields, "msgpack", "json")
    outputs = task.process(
        Records([b"k"] * len(messages), list(map(msgpack.packb, messages)), range(len(messages)))
    )
    readings = {i for i, message in enumerate(messages) if "driftline" not in message}
    assert len(outputs.estimates.values) == len(readings - {letter.offset for letter in outputs.dead_letters})
    restored = Task(Plan(config, model, model.alerts()), config.fields, "msgpack", "json")
    restored.journal.load(task.journal.changes())
    restored.journal.loaded()
