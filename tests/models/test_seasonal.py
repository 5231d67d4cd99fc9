import json

import numpy as np
import pytest

from driftline import ConfigError, Filter, fit
from driftline.filters import harmonic
from driftline.models.seasonal import Seasonal
from support.peers import assert_recovered, raised

DAY, WEEK = 24, 168
T = np.arange(8 * WEEK)
PATTERN = 50 + 10 * np.sin(2 * np.pi * T / DAY) + 4 * np.cos(2 * np.pi * T / WEEK)
AT = 5 * WEEK


def noisy(seed=0):
    return PATTERN + np.random.default_rng(seed).normal(size=len(T))


def run(readings, **parameters):
    return Filter("seasonal", step="1h", **parameters).run(readings)


def hours(offsets):
    return np.datetime64("2020-01-01", "us") + (offsets * 3600e6).astype("m8[us]")


def fourier(t):
    cycles = sorted({7 * k for k in range(1, 11)} | set(range(1, 31)))
    angles = np.outer(t, cycles) * 2 * np.pi / WEEK
    return np.column_stack([np.ones(len(t)), t, np.cos(angles), np.sin(angles)])


def test_without_forgetting_it_is_least_squares_on_fourier_terms():
    y, ours = noisy(), run(noisy(), memory=1e6, trend_memory=1e6, persistence=0, horizon=30)
    weights = np.linalg.lstsq(fourier(T), y)[0]
    assert not ours.alerts
    assert ours["trend"][-1] == pytest.approx(weights[0] + weights[1] * T[-1], abs=1e-3)
    assert ours["forecast"][-1] == pytest.approx((fourier(T[-1:] + 30) @ weights)[0], abs=2e-3)
    assert [ours["amplitude_1"][-1], ours["amplitude_2"][-1]] == pytest.approx([10, 4], abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_in_uneven_time_it_matches_direct_conditioning(seed):
    rng, model = np.random.default_rng(seed), Seasonal(step="1h")
    t = np.cumsum([0, *rng.choice([1, 1, 1.5, 7], 300)])
    y = 10 * np.sin(2 * np.pi * t / DAY) + rng.uniform(-1, 1, len(t))
    ours = run({"value": y[:-1], "time": hours(t[:-1])}, persistence=0.6, horizon=5)
    t[-1], frequencies, prior = t[-2] + 5, model._waves()[0], model._prior()
    harmonic.fill_wander(frequencies, 0.6, WEEK, 4 * WEEK, q := np.zeros(len(prior)))
    both, apart = np.minimum.outer(t, t), np.abs(np.subtract.outer(t, t))
    cov = 1e8 + q[1] * both + prior[2] * np.outer(t, t) + q[2] * both**2 * (both / 3 + apart / 2)
    cov += 0.6**apart / (1 - 0.6**2)
    for frequency, start, wander in zip(frequencies, prior[3::2], q[3::2], strict=True):
        cov += (start + wander * both) * np.cos(frequency * apart)
    assert ours["forecast"][-1] == pytest.approx(
        cov[-1, :-1] @ np.linalg.solve(cov[:-1, :-1], y[:-1]), abs=1e-3
    )


@pytest.mark.parametrize(("size", "length"), [(1e9, 1), (10, 1), (-10, 12), (1e9, 12)])
def test_an_anomaly_is_raised_once_and_not_absorbed(size, length):
    y, during = noisy(), slice(AT, AT + length)
    y[during] += size
    ours = run(y)
    y[during] = np.nan
    assert raised(ours, "anomaly") == [AT] and not raised(ours, "level_shift")
    assert (ours["departure"][during] > 4).all()
    np.testing.assert_allclose(ours["expected"][AT:], run(y)["expected"][AT:], atol=0.2)


@pytest.mark.parametrize(("size", "patience", "steps"), [(10, None, 24), (-1e6, "6h", 6)])
def test_a_lasting_shift_is_accepted_and_the_pattern_kept(size, patience, steps):
    ours = run(noisy() + size * (T >= AT), patience=patience)
    assert raised(ours, "anomaly") == [AT] and raised(ours, "level_shift") == [AT + steps - 1]
    assert np.abs(ours["expected"] - PATTERN - size)[AT + 2 * DAY :].max() < 1.5


def test_a_gap_keeps_the_phase():
    kept = (T < AT) | (T > AT + 250)
    ours = run({"value": noisy()[kept], "time": hours(T[kept])})
    assert not ours.alerts and np.abs(ours["expected"] - PATTERN[kept])[AT:].max() < 2


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_readings_changes_nothing(scale):
    np.testing.assert_allclose(run(scale * noisy())["departure"], run(noisy())["departure"], atol=1e-6)


def test_a_quiet_hour_is_judged_by_its_own_noise():
    y = PATTERN + (noisy() - PATTERN) * np.where(T % DAY < 12, 0.3, 3)
    y[7 * WEEK + np.array([5, 17])] += 7
    assert [step for step in raised(run(y), "anomaly") if step > AT] == [7 * WEEK + 5]


@pytest.mark.parametrize(
    "spoilt",
    [
        np.where(T == 0, 1e3, noisy()),
        np.where(T == 7, 1e100, noisy()),
        np.where((T > 2 * WEEK) & (T < 4 * WEEK), 0, noisy()),
        noisy() + np.where(T < 3 * WEEK, 3 * PATTERN, 0),
        PATTERN + (noisy() - PATTERN) * np.where(T < 3 * WEEK, 0.1, 1),
    ],
    ids=["first", "early", "stuck", "reshaped", "noisier"],
)
def test_it_recovers_and_is_as_keen_as_before(spoilt):
    ours = run(spoilt + 15 * (T[-10] == T))
    assert [step for step in raised(ours, "anomaly") if step > 6 * WEEK] == [T[-10]]


def test_persistence_is_learned_and_fitted():
    y = Seasonal(step="1h", persistence=0.8).simulate(1000, np.random.default_rng(0)).readings["value"]
    assert run(y)["persistence"][-1] == pytest.approx(0.8, abs=0.08)
    assert_recovered(
        fit("seasonal", y, params={"step": "1h", "trend_memory": 1, "memory": 4}), {"persistence": 0.8}
    )


def test_durations_survive_being_written_as_json():
    model = Seasonal(step="1h", periods=["1d", 168], patience="6h")
    assert Seasonal(step="1h", **json.loads(model.model_dump_json(exclude={"step"}))) == model


def test_periods_may_be_steps_or_durations_and_no_wave_is_faster_than_the_readings():
    same = [Seasonal(step="1h"), Seasonal(periods=[24, 168]), Seasonal(step="1h", periods="1d,168")]
    assert len({tuple(model._waves()[0]) for model in same}) == 1
    assert np.count_nonzero(Seasonal(step="1mo")._prior()[harmonic.WAVES :]) == 11


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "set `step`"),
        ({"periods": "1d"}, "periods: a duration needs `step`"),
        ({"periods": "1d", "step": "1d"}, "periods: should be from 2"),
        ({"step": "1h", "harmonics": [1, 2, 3]}, "one for each of 2"),
        ({"step": "1m", "harmonics": 200}, "at most 200"),
    ],
)
def test_senseless_settings_are_refused(given, words):
    with pytest.raises(ConfigError, match=words):
        Filter("seasonal", **given)
