import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

from driftline import ConfigError, Filter, fit
from driftline.models.rates.nelson_siegel import NelsonSiegel

MONTHS = np.array(NelsonSiegel().maturities)
NAMES = NelsonSiegel().input_columns
TEN_YEARS = NAMES.index("m120")
# Table 3.4.2 of Wang (2018), which gives no noise.
SIMULATED = {
    "decay": 0.039,
    "chain": [[0.922, 0.078], [0.066, 0.934]],
    "persistence": [0.957, 0.969, 0.901],
    "drift": [[0.1969, -0.0651, -0.0158], [0.4924, -0.1628, -0.0396]],
    "volatility": [[0.2569, 0.2214, 0.6686], [0.4382, 0.498, 1.3387]],
    "noise_sd": 0.1,
    "misfit_persistence": 0,
}
# His Table 3.4.3, and the single regime before it.
FITTED = SIMULATED | {
    "chain": [[0.9278, 0.0722], [0.1284, 0.8716]],
    "persistence": [0.9962, 0.9506, 0.9217],
    "drift": [[-0.0837, -0.4378, -0.9348], [0.2346, 0.1636, 0.7466]],
    "volatility": [[0.2024, 0.2917, 0.9936], [0.3591, 0.3144, 1.2078]],
}
SINGLE = SIMULATED | {
    "regimes": 1,
    "persistence": [0.9909, 0.9648, 0.9136],
    "drift": [[0.0385, -0.081, -0.0763]],
    "volatility": [[0.287, 0.3858, 1.1036]],
}


def simulated(steps, seed=0, **parameters):
    readings = NelsonSiegel(**parameters).simulate(steps, np.random.default_rng(seed)).readings
    return np.column_stack(list(readings.values()))


def design(decay):
    fade = np.exp(-decay * MONTHS)
    return np.column_stack([MONTHS**0, (1 - fade) / (decay * MONTHS), (1 - fade) / (decay * MONTHS) - fade])


def given_path(yields, path, p):
    """From the joint normal of all curves: the log density of all but the first, and the last factors."""
    steps, phi = len(yields), np.diag(p["persistence"])
    powers = [
        [np.linalg.matrix_power(phi, abs(t - s)) * (s <= t) for s in range(steps + 1)]
        for t in range(1, steps + 1)
    ]
    reach = np.block(powers)
    mean = reach @ np.concatenate([[5, -1.5, 0], *np.array(p["drift"])[path]])
    cov = reach @ np.diag(np.concatenate([[100] * 3, *np.array(p["volatility"])[path]]) ** 2) @ reach.T
    seen = np.isfinite(yields.ravel())
    h = np.kron(np.eye(steps), design(p["decay"]))[seen]
    root = linalg.cholesky(h @ cov @ h.T + p["noise_sd"] ** 2 * np.eye(seen.sum()), lower=True)
    error = yields.ravel()[seen] - h @ mean
    terms = stats.norm.logpdf(linalg.solve_triangular(root, error, lower=True)) - np.log(np.diag(root))
    return terms[seen[: len(MONTHS)].sum() :].sum(), (
        mean + cov @ h.T @ linalg.cho_solve((root, True), error)
    )[-3:]


def last_factors(result):
    return [result[name][-1] for name in ("level", "slope", "curvature")]


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), missing=st.floats(0, 0.9))
def test_one_regime_is_the_joint_normal_whatever_is_missing(seed, missing):
    yields = simulated(6, seed, **SINGLE)
    yields[1:][np.random.default_rng(seed).random((5, len(MONTHS))) < missing] = np.nan
    loglik, factors = given_path(yields, [0] * 6, SINGLE)
    result = Filter("nelson_siegel", **SINGLE).run(yields)
    assert np.nansum(result["loglik"]) == pytest.approx(loglik, abs=1e-5)
    assert last_factors(result) == pytest.approx(factors, abs=1e-5)


@pytest.mark.parametrize("table", [SIMULATED, FITTED])
def test_two_regimes_stay_close_to_the_sum_over_all_paths(table):
    yields, chain = simulated(6, **table), np.array(table["chain"])
    paths = np.array(list(itertools.product((0, 1), repeat=6)))
    logliks, factors = zip(*(given_path(yields, path, table) for path in paths), strict=True)
    shares = chain[[1, 0], [0, 1]] / (chain[0, 1] + chain[1, 0])
    weights = logliks + np.log(shares[paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    result = Filter("nelson_siegel", **table).run(yields)
    assert np.nansum(result["loglik"]) == pytest.approx(special.logsumexp(weights), abs=0.02)
    assert result["p_volatile"][-1] == pytest.approx(special.softmax(weights) @ paths[:, -1], abs=0.005)
    assert last_factors(result) == pytest.approx(special.softmax(weights) @ factors, abs=0.005)


def test_a_lasting_misfit_is_the_last_least_squares_residual():
    yields, h, lasting = simulated(6), design(0.039), SINGLE | {"misfit_persistence": 0.8, "horizon": 3}
    misfits = yields - yields @ h @ np.linalg.pinv(h)
    loglik, factors = given_path(yields - 0.8 * np.vstack([0 * MONTHS, misfits[:-1]]), [0] * 6, SINGLE)
    result = Filter("nelson_siegel", **lasting).run(yields)
    assert np.nansum(result["loglik"]) == pytest.approx(loglik, abs=1e-5)
    for _ in range(3):
        factors = SINGLE["drift"][0] + SINGLE["persistence"] * factors
    forecasts = [result[f"forecast_{name}"][-1] for name in NAMES]
    assert forecasts == pytest.approx(h @ factors + 0.8**3 * misfits[-1], abs=1e-5)


@pytest.mark.parametrize("size", [0.02, 0.5])
def test_defaults_suit_daily_and_monthly_moves_in_a_few_columns_after_a_stuck_feed(size):
    yields = simulated(900, volatility=size * np.outer([1, 2], [1, 1, 2]), noise_sd=size / 3)
    yields[100:400] = yields[100]
    result = Filter("nelson_siegel").run({NAMES[j]: yields[:, j] for j in (2, 6, 10, 14, TEN_YEARS)})
    errors = (yields[1:, TEN_YEARS] - result["forecast_m120"][:-1]) / result["forecast_m120_sd"][:-1]
    assert 0.8 < errors[400:].std() < 1.25


def test_fractions_give_the_same_estimates_and_alerts():
    yields = simulated(300, volatility=[[0.02, 0.03, 0.04], [0.04, 0.06, 0.08]])
    yields += np.outer(8 * np.sin(np.arange(300) / 40), design(0.0609)[:, 1])  # it inverts, and recovers
    percent, fraction = (Filter("nelson_siegel").run(each) for each in (yields, yields / 100))
    for name in ("level", "level_sd", "forecast_m120_sd"):
        np.testing.assert_allclose(100 * fraction[name], percent[name], rtol=1e-6)
    ours, expected = ([(a["type"], a["state"], a["time"]) for a in r.alerts] for r in (fraction, percent))
    assert ours == expected
    assert ("inversion", "cleared") in {each[:2] for each in ours}


def test_each_alert_fires_when_it_should():
    rng, h = np.random.default_rng(0), design(0.0609)
    moves = rng.normal(0, 0.01, (200, 3)) * np.where(np.arange(200) < 170, 1, 4)[:, None]
    moves[:, 1] += 0.005
    yields = (np.array([4, -0.7, 0]) + moves.cumsum(axis=0)) @ h.T + rng.normal(0, 0.005, (200, len(h)))
    yields[60, 10] += 0.3
    alerts = Filter("nelson_siegel").run(yields).alerts
    first = {each["type"]: each["time"] for each in reversed(alerts)}
    assert first["outlier"] == 60
    assert abs(first["inversion"] - np.argmax(yields[:, TEN_YEARS] < yields[:, 2])) <= 10
    assert any(each["type"] == "volatile" and 170 <= each["time"] < 180 for each in alerts)


def test_fit_recovers_the_decay_and_the_noise():
    unknown = ("decay", "noise_sd", "volatility")
    held = {name: value for name, value in SIMULATED.items() if name not in unknown}
    curves = dict(zip(NAMES[::3], simulated(200, **SIMULATED).T[::3], strict=True))
    found = fit("nelson_siegel", curves, params=held)
    assert found.converged
    truth = {f"volatility.{s}.{i}": sd for (s, i), sd in np.ndenumerate(SIMULATED["volatility"])}
    for name, value in (truth | {"decay": 0.039, "noise_sd": 0.1}).items():
        assert abs(found.estimates[name] - value) < 4 * found.standard_errors[name] < value, name


def test_basis_points_are_refused():
    (rejection,) = Filter("nelson_siegel").run({"m3": [5.0, 510, 5.1]}).rejected
    assert rejection.row == 1 and "percent" in str(rejection)


@pytest.mark.parametrize(
    "bad",
    [{"maturities": [6, 3]}, {"persistence": [1, 1, 2]}, {"volatility": [[1, 1, 0]] * 2}, {"drift": [0] * 3}],
)
def test_senseless_settings_are_named(bad):
    with pytest.raises(ConfigError, match=f"{next(iter(bad))}: "):
        Filter("nelson_siegel", **bad)
