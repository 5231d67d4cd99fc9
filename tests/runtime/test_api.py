import doctest

import numpy as np
import pandas as pd
import pytest

from driftline import Filter, InputError, api


def test_the_docstring_examples():
    outcome = doctest.testmod(api)
    assert outcome.attempted and not outcome.failed


def test_one_at_a_time_equals_a_data_frame():
    frame = pd.DataFrame(
        {"site": list("abab"), "Temp": [1, 5, 2, 6]}, pd.date_range("2020", periods=4, tz="Asia/Tokyo")
    )
    together = Filter("level").run(frame, key="site", map={"value": "temp"}).to_pandas()
    live = Filter("level")
    singly = [live.update(row.Temp, key=row.site, time=row.Index) for row in frame.itertuples()]
    assert [each["level"] for each in singly] == together.level.tolist()
    assert singly[0]["time"] == "2019-12-31T15:00:00Z"
    assert together.time[0] == pd.Timestamp("2019-12-31 15:00")
    assert singly[0]["loglik"] is None


def test_bad_rows_are_listed_and_leave_no_trace():
    table = {"value": [1, "two", np.inf, 2, 9, 3], "time": [1, 2, 3, 4, 0, 5]}
    result = Filter("level").run(table)
    assert [(each.row, each.reason) for each in result.rejected] == [
        (1, "bad_value"),
        (2, "bad_value"),
        (4, "late"),
    ]
    assert result.rows.tolist() == [0, 3, 5]
    np.testing.assert_array_equal(result["level"], Filter("level").run([1, 2, 3])["level"])


def test_a_bad_single_observation_raises():
    with pytest.raises(InputError, match="price should be above 0, not -1"):
        Filter("volatility").update(-1)


def test_a_missing_column_lists_those_found():
    with pytest.raises(InputError, match="its columns are 'a', 'b'"):
        Filter("level").run({"a": [1], "b": [2]})
