"""The contract that every registered model keeps. There are no exemptions."""

import json
from zlib import crc32

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline import Filter
from driftline.formats.records import Records
from driftline.formats.wire.encode import ENCODERS
from driftline.runtime.config.plan import PipelineConfig, Plan
from driftline.runtime.processing import stepper
from driftline.runtime.processing.task import Task
from support.examples import EXAMPLES, outputs_of, rows_of, simulated_table, times_for

KEYS, STEPS = 4, 150
ROWS = KEYS * STEPS

pytestmark = pytest.mark.parametrize("model", EXAMPLES.values(), ids=EXAMPLES)


def eager_rules(model, table):
    """A rule that fires often, so that comparing alerts compares something."""
    return {
        "odd": {
            "output": "loglik",
            "below": float(np.nanmedian(Filter(model).run(table)["loglik"])),
            "warmup": 3,
        }
    }


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, ROWS), min_size=1, max_size=6))
def test_batch_splits_and_restarts_change_nothing(model, cuts):
    table = simulated_table(model, KEYS, STEPS)
    rules = eager_rules(model, table)
    whole, parts, snapshot = Filter(model, rules=rules).run(table), [], Filter(model).snapshot()
    for rows in np.split(np.arange(ROWS), sorted(cuts)):
        restarted = Filter(model, rules=rules)
        restarted.restore(snapshot)
        assert crc32(restarted.snapshot()) == crc32(snapshot)  # a diff of the bytes would take minutes
        parts.append(restarted.run(rows_of(table, rows)))
        snapshot = restarted.snapshot()
    np.testing.assert_array_equal(outputs_of(*parts), outputs_of(whole))
    assert [alert for part in parts for alert in part.alerts] == whole.alerts != []


def test_threads_and_other_keys_change_nothing(model, monkeypatch):
    table = simulated_table(model, KEYS, STEPS)
    alone = Filter(model, threads=1).run(rows_of(table, table["key"] == "k2"))
    single = Filter(model, threads=1).run(table)
    monkeypatch.setattr(stepper, "GROUP_FROM_STATE_BYTES", 0)
    monkeypatch.setattr(stepper, "THREAD_FROM_BATCH_BYTES", 0)
    np.testing.assert_array_equal(outputs_of(Filter(model, threads=3).run(table)), outputs_of(single))
    np.testing.assert_array_equal(outputs_of(alone), outputs_of(single)[single["key"] == "k2"])


def test_an_estimate_never_uses_a_later_reading(model):
    table, other = simulated_table(model, 1, STEPS), simulated_table(model, 1, STEPS, seed=1)
    changed = {name: np.concatenate([table[name][:100], other[name][100:]]) for name in table}
    first, second = (outputs_of(Filter(model).run(each)) for each in (table, changed))
    np.testing.assert_array_equal(first[:100], second[:100])
    assert not np.array_equal(first[100:], second[100:], equal_nan=True)


def test_missing_inputs_are_predicted_through(model):
    table = simulated_table(model, 1, STEPS)
    gaps = [0, 1, 60, 61, 62, 100]
    for name in set(model.input_columns) & table.keys():
        table[name][gaps] = np.nan
    result = Filter(model).run(table)
    assert not result.rejected
    assert np.isnan(result["loglik"][gaps]).all()
    assert np.isfinite(result["loglik"][110:]).mean() > 0.9
    for name in model.simulate(10, np.random.default_rng(0)).truth:
        assert np.isfinite(result[name][60:]).all(), name


@pytest.mark.parametrize("extreme", [1e100, -1e100, 1e9, 1e-300, 0.0])
def test_extreme_readings_publish_no_nan_and_the_key_carries_on(model, extreme):
    table = simulated_table(model, 1, STEPS)
    for name in set(model.input_columns) & table.keys():
        table[name][[2, 50, 70, 71, 72, 73]] = extreme
    result = Filter(model).run(table)
    assert not np.isinf(outputs_of(result)).any()
    for name in ["loglik", *model.simulate(10, np.random.default_rng(0)).truth]:
        assert np.isfinite(result[name][-30:]).mean() > 0.9, name
    last = {name: table[name][-1] for name in set(model.input_columns) & table.keys()}
    json.loads(ENCODERS["json"](dict(Filter(model).update(**last))), parse_constant=pytest.fail)


def test_repeated_times_and_a_gap_of_centuries_are_survived(model):
    table = simulated_table(model, 1, STEPS)
    table["time"][40:45] = table["time"][40]
    table["time"][80:] += np.timedelta64(300 * 365, "D")
    result = Filter(model).run(table)
    assert {rejection.row for rejection in result.rejected} <= set(range(41, 45))
    assert np.isfinite(result["loglik"][-30:]).mean() > 0.9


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


def test_state_does_not_grow(model):
    table, live = (
        simulated_table(model, 1, 2000),
        Filter(model, rules={name: {"enabled": False} for name in model.alerts()}),
    )
    live.run(rows_of(table, slice(300)))
    early = len(live.snapshot())
    live.run(rows_of(table, slice(300, None)))
    assert len(live.snapshot()) <= early + 4  # counters may take more bytes


def test_intervals_are_calibrated_on_the_simulator(model):
    rng, steps, inside = np.random.default_rng(7), 500, {}
    for series in range(80):
        simulation = model.simulate(steps, rng)
        result = Filter(model).run(
            simulation.readings | {"time": times_for(model, steps), "key": [str(series)] * steps}
        )
        for name, truth in simulation.truth.items():
            held = np.abs(result[name] - truth[result.rows]) <= 1.645 * result[f"{name}_sd"]
            inside.setdefault(name, []).append(held[100:].mean())
    assert inside
    for name, shares in inside.items():
        assert 0.84 < np.mean(shares) < 0.96, name


def test_the_declaration_is_complete(model):
    outputs = model.output_columns
    assert len(set(outputs)) == len(outputs)
    assert not set(outputs) & {
        "key",
        "time",
        "id",
        "episode",
        "type",
        "state",
        "severity",
        "message",
        "threshold",
    }
    assert all(field.description for field in type(model).model_fields.values())
    assert all({rule.output, *rule.include} <= set(outputs) for rule in model.alerts().values())
