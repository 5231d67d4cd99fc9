import numpy as np
import pytest

from driftline import ConfigError, Filter, fit
from driftline.filters.gaussian import harmonic
from driftline.models.general.seasonal import Seasonal, timing
from driftline.runtime.config.parameter_file import ParameterFile, load_model
from support.examples import outputs_of
from support.results import raised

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


def covariance(t, phi):
    """Of the pattern and of the noise at these hours, in shocks, with the priors written out."""
    both, apart = np.minimum.outer(t, t), np.abs(np.subtract.outer(t, t))
    wander = 1 / (1 + ((1 - phi) * WEEK) ** 2)
    pattern = 1e8 + wander * both + (1000 / WEEK) ** 2 * np.outer(t, t)
    pattern += wander / (4 * WEEK) ** 2 * both**2 * (both / 3 + apart / 2)
    waves = [(DAY, k) for k in range(1, 11)] + [(WEEK, k) for k in range(1, 31) if k % 7]
    for period, k in waves:
        frequency = 2 * np.pi * k / period
        spectrum = 1 / abs(1 - phi * np.exp(1j * frequency)) ** 2
        pattern += ((100 / k) ** 2 + 2 * spectrum / (4 * WEEK) ** 2 * both) * np.cos(frequency * apart)
    return pattern, phi**apart / (1 - phi**2)


@pytest.mark.parametrize("seed", range(3))
def test_in_uneven_time_it_matches_direct_conditioning(seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum([0, *rng.choice([1, 1, 1.5, 7], 300)])
    y = 10 * np.sin(2 * np.pi * t / DAY) + rng.uniform(-1, 1, len(t))
    ours = run({"value": y[:-1], "time": hours(t[:-1])}, persistence=0.6, horizon=5)
    t[-1] = t[-2] + 5
    cov = sum(covariance(t, 0.6))
    assert ours["forecast"][-1] == pytest.approx(
        cov[-1, :-1] @ np.linalg.solve(cov[:-1, :-1], y[:-1]), abs=1e-3
    )


def test_the_deviations_are_those_of_the_errors():
    model, rng, ratios = Seasonal(step="1h", persistence=0.8, horizon=3), np.random.default_rng(0), []
    for _ in range(20):
        y = model.simulate(len(T), rng).readings["value"]
        ours = Filter(model).run(y)
        ahead = (y[3:] - ours["forecast"][:-3]) / ours["forecast_sd"][:-3]
        ratios.append([ahead[AT:].std(), ((y - ours["expected"]) / ours["expected_sd"])[AT:].std()])
    # Each mean is good to 2%. The one-step deviation in place of either would give 1.4 or more.
    assert np.mean(ratios, axis=0) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize(("size", "length"), [(1e9, 1), (10, 1), (-10, 12), (1e9, 12)])
def test_an_anomaly_is_raised_once_and_not_absorbed(size, length):
    y, during = noisy(), slice(AT, AT + length)
    y[during] += size
    y[during.stop] = PATTERN[during.stop]  # the reading that ends an anomaly is not learned from either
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
    rows, departures = 7 * WEEK + np.array([5, 17]), []
    for seed in range(12):
        y = PATTERN + (noisy(seed) - PATTERN) * np.where(T % DAY < 12, 0.3, 3)
        y[rows] = PATTERN[rows] + 7
        departures.append(run(y)["departure"][rows])
    quiet, loud = np.mean(departures, axis=0)  # each ± 0.09
    assert quiet > 4 and loud == pytest.approx(7 / 3, abs=0.4)


@pytest.mark.parametrize(
    "spoilt",
    [
        np.where(T == 0, 1e3, noisy()),
        np.where(T == 7, 1e100, noisy()),
        np.where(abs(T - 20) < 2, 1e3, noisy()),
        np.where((T > 2 * WEEK) & (T < 4 * WEEK), 0, noisy()),
        noisy() + np.where(T < 3 * WEEK, 3 * PATTERN, 0),
        PATTERN + (noisy() - PATTERN) * np.where(T < 3 * WEEK, 0.1, 1),
    ],
    ids=["first", "early", "first day", "stuck", "reshaped", "noisier"],
)
def test_it_recovers_and_is_as_keen_as_before(spoilt):
    ours = run(spoilt + 15 * (T[-10] == T))
    assert [step for step in raised(ours, "anomaly") if step > 6 * WEEK] == [T[-10]]


def test_persistence_is_learned_and_fitted():
    model, rng = Seasonal(step="1h", persistence=0.8), np.random.default_rng(0)
    learned = [run(model.simulate(4000, rng).readings)["persistence"][-1] for _ in range(9)]
    assert np.mean(learned) == pytest.approx(0.8, abs=0.03)  # one run errs by 0.02
    y = model.simulate(1000, rng).readings["value"]
    found = fit("seasonal", y, params={"step": "1h", "trend_memory": 1, "memory": 4})
    # It starts from 0.5. On this stepped likelihood its own standard error is rough; the true one is 0.025.
    assert found.converged and found.params["persistence"] == pytest.approx(0.8, abs=0.1)


def test_durations_survive_a_parameter_file(tmp_path):
    model = Seasonal(step="1h", periods=["1d", 168], patience="6h")
    ParameterFile(model="seasonal", params=dict(model)).write(tmp_path / "p.json")
    assert load_model(Seasonal, {}, tmp_path / "p.json")[0] == model


def test_periods_may_be_steps_or_durations():
    scores = [
        Filter("seasonal", **given).run(noisy()[:99])["loglik"]
        for given in ({"step": "1h"}, {"periods": [24, 168]}, {"step": "1h", "periods": "1d,168"})
    ]
    np.testing.assert_array_equal(scores[1:], scores[:2])


def test_no_wave_is_faster_than_the_readings():
    orders = np.arange(1.0, 11)
    timing.fill_prior(2 * np.pi * orders / 12, orders, 12, prior := np.zeros(23))
    assert np.count_nonzero(prior[harmonic.WAVES :]) == 11


def test_with_nothing_set_it_learns_the_step_despite_jitter_and_a_gap():
    t = np.delete(T, [2, 3]) + np.random.default_rng(0).uniform(0, 0.02, len(T) - 2)
    y, given = noisy()[2:], {"patience": "6h", "horizon": 24}
    y[AT:] += 20
    learned = Filter("seasonal", **given).run({"value": y, "time": hours(t)})
    told = run({"value": y[5:], "time": hours(t[5:])}, **given)
    np.testing.assert_allclose(outputs_of(learned)[5:], outputs_of(told), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("unit", "period", "seconds"), [("D", 7, 86400), ("M", 12, 2629800)])
def test_days_have_a_week_and_months_a_year(unit, period, seconds):
    rng, t = np.random.default_rng(0), np.arange(200)
    shape = rng.uniform(0, 30, period)[t % period]
    times = (np.datetime64("2000-01", unit) + t).astype("M8[us]")
    ours = Filter("seasonal").run({"value": shape + rng.normal(size=200), "time": times})
    assert ours["spacing"][-1] == seconds and np.abs(ours["expected"] - shape)[100:].mean() < 1


def test_a_new_spacing_is_learned_in_time():
    t = np.cumsum(np.where(T < 50, 24, 1))
    assert Filter("seasonal").run({"value": noisy(), "time": hours(t)})["spacing"][[49, -1]].tolist() == [
        86400,
        3600,
    ]


def test_without_times_it_says_what_to_set():
    rejected = Filter("seasonal").run(noisy()[:3]).rejected
    assert len(rejected) == 3 and "set `step`" in str(rejected[0])


def test_a_feed_at_rest_raises_each_move_and_accepts_a_lasting_one():
    y = np.zeros(len(T))
    y[[30, 400, 401]], y[AT:] = [1e9, 1, 2], noisy()[AT:]
    ours = run(y)
    assert raised(ours, "anomaly") == [30, 400, AT] and raised(ours, "level_shift") == [AT + DAY - 1]
    assert np.abs(ours["expected"] - PATTERN)[-DAY:].max() < 3


def test_a_feed_whose_moves_are_common_is_not_at_rest():
    assert 0 < max(raised(run(1.0 * (T % 25 == 24)), "anomaly")) < WEEK


def test_a_long_tail_is_excused_but_not_twice_running():
    departures = []
    for seed in range(16):
        y = PATTERN + np.random.default_rng(seed).exponential(size=len(T))
        y[AT : AT + 2] = PATTERN[AT : AT + 2] + 7
        departures.append(run(y)["departure"][AT : AT + 2])
    # Untempered, two like readings would depart alike. The means are good to 0.17.
    first, second = np.mean(departures, axis=0)
    assert second > 4 and first < second - 0.4


def test_an_incident_in_the_first_cycle_stops_echoing():
    ours = run(noisy() + 50 * (abs(T - 60) < 2) + 10 * (T[-10] == T))
    assert [step for step in raised(ours, "anomaly") if step > 3 * WEEK] == [T[-10]]


def test_an_early_incident_teaches_no_persistence():
    t = np.arange(2000)
    usual = 20 * np.sin(2 * np.pi * t / 288)
    y = usual + np.random.default_rng(0).normal(size=2000) + 40 * (abs(t - 1200) < 15)
    ours = Filter("seasonal", step="5m").run(y)
    assert ours["persistence"][1200:].max() < 0.3 and np.abs(ours["expected"] - usual)[1250:].max() < 5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"periods": "1d,168"}, "periods: a duration beside"),
        ({"periods": 24, "patience": "1h"}, "patience: a duration beside"),
        ({"periods": "1d", "step": "1d"}, "periods: should be from 2"),
        ({"step": "1h", "harmonics": [1, 2, 3]}, "one for each of 2"),
        ({"step": "1m", "harmonics": 200}, "at most 200"),
    ],
)
def test_senseless_settings_are_refused(given, words):
    with pytest.raises(ConfigError, match=words):
        Filter("seasonal", **given)
