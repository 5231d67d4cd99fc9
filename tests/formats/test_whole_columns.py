"""The quick ways through a whole column agree with the careful ways through its cells."""

from datetime import UTC, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline import Filter
from driftline.formats import times

ZONES = st.sampled_from([UTC, timezone(timedelta(hours=5, minutes=30)), None])
TEXT = st.datetimes(timezones=ZONES).map(lambda time: time.isoformat())
NEAR_BOUNDS = st.builds(
    lambda power, gap: 10**power + gap, st.sampled_from([9, 11, 12, 14, 17, 19]), st.integers(-2, 2)
)


@given(
    cells=st.lists(NEAR_BOUNDS | st.integers(-(10**12), 10**12), min_size=1, max_size=3)
    | st.lists(TEXT, min_size=1, max_size=3),
    unit=st.sampled_from(["auto", "auto", "s", "ms", "us", "ns", "year"]),
)
def test_times_parsed_together_are_those_parsed_singly(cells, unit):
    if (together := times.parse_alike(cells, unit)) is not None:
        assert together.tolist() == [times.parse_time(cell, unit=unit) for cell in cells]


@pytest.mark.parametrize(
    "cells",
    [[1_700_000_000_000, 1_700_000_000_001], ["2023-11-14T22:13:20Z", "2023-11-14T23:13:20.001+01:00"]],
)
def test_usual_times_take_the_quick_way(cells):
    assert times.parse_alike(cells, "auto").tolist() == [1_700_000_000_000_000, 1_700_000_000_001_000]


@given(
    st.lists(
        st.integers(times.EARLIEST, times.LATEST) | st.integers(-9, 9).map(lambda n: n * 500_000), max_size=5
    )
)
def test_times_written_together_are_those_written_singly(moments):
    assert times.format_times(np.array(moments, np.int64)) == list(map(times.format_time, moments))


@given(st.lists(st.integers(-3, 6), min_size=1, max_size=30))
def test_numbered_keys_are_the_keys_that_spell_them(keys):
    values = np.where(np.arange(len(keys)) == 4, np.inf, np.sin(np.arange(len(keys))))
    by_number, by_name = Filter("level", obs_var=1, level_var=1), Filter("level", obs_var=1, level_var=1)
    for live in (by_number, by_name):
        live.update(1.0, key="2")
    quick = by_number.run({"key": np.array(keys), "value": values})
    careful = by_name.run({"key": list(map(str, keys)), "value": values})
    np.testing.assert_equal(quick.estimates, careful.estimates)
