"""Which changes the trend model announces, and how it reads awkward sensors."""

import numpy as np
import pandas as pd
import pytest

from driftline import Filter
from driftline.errors import ConfigError
from driftline.models.general.trend import pieces, recent
from driftline.numerics.layout import aligned_zeros

T = np.arange(300)


def noise(seed=0, steps=300):
    return np.random.default_rng(seed).normal(size=steps)


def announced(values, **settings):
    """Each change's date, and the readings that it took to announce."""
    run = Filter("trend", **settings).run(values)
    rows = np.flatnonzero(run["change"] == 1)
    assert np.all(run["p_change"][rows] >= settings.get("confidence", 0.9))
    return {int(run["change_time"][row]): int(row - run["change_time"][row]) for row in rows}


@pytest.mark.parametrize("shape", range(4))
def test_the_pieces_agree_with_least_squares(shape):
    n, age = 30, 11
    t, y = -np.cumsum(np.random.default_rng(0).uniform(0.5, 3, n)), noise(steps=n).cumsum()
    new, sums = np.arange(n) <= age, np.zeros((n + 1, pieces.SUMS))
    added = [[new], [t, new], [t, new * (t - t[age + 1])], [t, new, new * t]][shape]
    design = np.column_stack([np.ones(n), *added])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, y)
    pieces.accumulate(t, y, sums)
    fit = pieces.split(t, sums, n, age, shape)
    fitted = np.where(new, fit.new[0] + fit.new[1] * t, fit.old[0] + fit.old[1] * t)
    assert fitted == pytest.approx(design @ coefficients)
    assert [fit.squares, pieces.residuals(t, y, age, fit)[0]] == pytest.approx([squares] * 2)
    parabola = pieces.parabola_squares(t, y, pieces.moments(sums, 0, n))
    assert parabola == pytest.approx(np.polyfit(t, y, 2, full=True)[1][0])


def test_a_season_is_taken_out_across_a_missing_reading():
    window, work = (
        aligned_zeros(1, kind).view(np.recarray)[0] for kind in (recent.RECENT, recent.workspace())
    )
    slots = np.delete(T[:141], 70)[::-1]
    window["count"] = len(slots)
    window.slots[:140] = window.clock[:140] = slots
    window.values[:140] = 0.3 * slots + noise(steps=7)[slots % 7]
    assert recent.adjust(window, work) == 7
    assert np.ptp(work.y[:140] - 0.3 * slots) < 1e-9


def test_small_bends_in_smooth_growth_are_probable_but_do_not_matter():
    y = np.cumsum(1 + 0.1 * (T // 60 % 2)) + 0.01 * noise()
    assert len(announced(y, min_size=0)) >= 4
    assert announced(y) == {}


def test_a_stop_in_smooth_growth_matters():
    y = np.cumsum((1 + 0.1 * (T // 60 % 2)) * (T < 200)) + 0.01 * noise()
    assert list(announced(y)) == [200]


def test_jumps_that_recur_stop_being_announced():
    y = 0.9 ** (T % 20) + 0.01 * noise()
    assert sum(date > 100 for date in announced(y, min_size=0)) >= 9
    assert not [date for date in announced(y) if date > 100]


def test_a_shift_under_a_season_is_announced_within_a_cycle():
    season = 4 * np.sin(np.pi * T / 6) + 3 * (T % 12 == 11)
    found = [announced(season + noise(seed) - 4 * (T >= 200)) for seed in range(5)]
    assert all(any(abs(date - 200) <= 2 and delay <= 12 for date, delay in each.items()) for each in found)
    assert sum(map(len, found)) <= 6


def test_p_change_falls_once_a_shift_is_announced_ahead_of_the_filter():
    y = np.tile([1.0, 1, -1, -1], 75) + 2 * (T >= 200)
    ((date, delay),) = announced(y).items()
    assert delay < announced(y, min_size=0).popitem()[1]
    assert Filter("trend").run(y)["p_change"][date + delay + 1 :].max() < 0.5


def test_a_huge_change_does_not_hide_the_next():
    assert list(announced(noise() + 1e4 * (T >= 100) + 10 * (T >= 200))) == [100, 200]


def test_a_jump_on_a_steep_ramp_is_announced_at_once():
    assert announced(noise() + 3 * T + 15 * (T >= 200)) == {200: 2}


def test_a_larger_min_size_waits_for_more():
    y = noise() + 6 * (T >= 200)
    assert announced(y)[200] < announced(y, min_size=10)[200]
    assert announced(y, min_size=100) == {}


def test_min_size_is_refused_for_parabolas():
    with pytest.raises(ConfigError, match="min_size"):
        Filter("trend", order=3, min_size=1)


@pytest.mark.parametrize(("tread", "flicker"), [(3, 0), (10, 0.1), (50, 0), (50, 0.05), (100, 0.3)])
@pytest.mark.parametrize("tick", [0.1, -8])
def test_a_quantised_ramp_is_a_ramp(tread, flicker, tick):
    run = Filter("trend").run(20 + tick * np.round(np.arange(2000) / tread + flicker * noise(steps=2000)))
    assert run["change"].sum() <= 2
    assert np.median(run["slope"]) == pytest.approx(tick / tread, rel=0.2)


def test_a_coarse_sensor_still_shows_a_jump_and_a_switch_every_flip():
    assert [date for date in announced(np.round(T / 20 + 4 * (T >= 200))) if date > 50] == [200]
    assert list(announced(5.0 * (T // 100 % 2))) == [100, 200]


@pytest.mark.parametrize("at", [0, 1, 4])
@pytest.mark.parametrize("size", [-5, 64, 1e9])
def test_a_wild_early_reading_is_forgotten(at, size):
    y = 21 + 0.1 * noise() + size * (at == T) + 3 * (T >= 250)
    assert list(announced(y)) == [250]
    assert Filter("trend").run(y)["forecast_sd"][100] < 0.2


def test_a_wild_first_reading_before_a_flat_line_is_forgotten():
    assert list(announced(21.0 + 64 * (T == 0) + (T >= 200))) == [200]


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("size", [250, -1e9])
def test_a_spike_on_a_flat_line_leaves_no_trace(width, size):
    y = size * np.isin(T, range(100, 100 + width)) + 0.5 * (T >= 200)
    run = Filter("trend").run(y)
    assert abs(run["residual"][100]) > 3
    assert np.all(run["trend"][101 + width : 200] == 0)
    assert run["trend"][-1] == pytest.approx(0.5, abs=0.01)
    assert list(announced(y)) == [200]


def test_the_nile_is_announced_within_ten_years(data):
    ((date, delay),) = announced(pd.read_csv(data / "macro/nile.csv").volume.to_numpy(float)).items()
    assert date == 28 and delay <= 10
