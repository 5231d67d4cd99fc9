import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from driftline import ConfigError, Filter, InputError, compare
from driftline.offline.diagnostics import anderson_darling, describe_residuals, standard_error
from support.examples import EXAMPLES, simulated_table

TRUE = {"model": "level", "obs_var": 4.0, "level_var": 0.1}
CANDIDATES = {"too sure": TRUE | {"obs_var": 1.0}, "true": TRUE, "learned": {"model": "level"}}


def test_the_true_level_wins_and_only_it_has_normal_residuals():
    ranking = {
        row["candidate"]: row for row in compare(CANDIDATES, simulated_table(EXAMPLES["level-1"], 3, 800))
    }
    true, sure = ranking["true"], ranking["too sure"]
    assert list(ranking) == ["true", "learned", "too sure"]
    assert (true["gap"], true["gap_se"]) == (0, 0)
    assert sure["gap"] < -5 * sure["gap_se"] < 0
    assert true["coverage_90"] == pytest.approx(0.9, abs=0.02)
    assert sure["coverage_90"] < 0.7
    for test in ("cramer_von_mises_p", "anderson_darling_p"):
        assert sure[test] < 1e-6 < 1e-4 < true[test]  # a p-value is uniform under the truth


def test_level_scores_are_of_the_rows_that_all_scored_after_the_warmup():
    y = simulated_table(EXAMPLES["level-1"], 1, 100)["value"]
    y[50] = np.nan
    known, learned = (Filter(EXAMPLES[label]).run(y)["loglik"] for label in ("level-1", "level-0"))
    rows = np.flatnonzero(np.isfinite(known + learned))[7:]
    assert np.isfinite(known).sum() > np.isfinite(learned).sum()
    ranking = {row["candidate"]: row for row in compare(CANDIDATES, y, warmup=7)}
    assert ranking["true"]["rows"] == len(rows)
    assert ranking["true"]["log_score"] == pytest.approx(known[rows].mean())
    assert ranking["learned"]["log_score"] == pytest.approx(learned[rows].mean())


def test_a_price_is_not_ranked_against_the_volatility_of_its_return():
    candidates = {"walk": {"model": "level"}, "volatility": EXAMPLES["volatility-2"]}
    prices = simulated_table(EXAMPLES["volatility-2"], 1, 600)["price"]
    with pytest.raises(ConfigError, match="'walk' scores value and 'volatility' scores log_return"):
        compare(candidates, {"price": prices}, map={"value": "price"})
    returns = {"price": prices, "value": np.diff(np.log(prices), prepend=np.nan)}
    assert [row["candidate"] for row in compare(candidates, returns)] == ["volatility", "walk"]


def test_mistakes_with_level_candidates_are_named():
    with pytest.raises(InputError, match="0 rows were scored by every candidate"):
        compare(CANDIDATES, [1.0, 2.0, 4.0])
    with pytest.raises(ConfigError, match="no candidate has an input 'valeu'"):
        compare(["level"], {"x": [1.0]}, map={"valeu": "x"})
    with pytest.warns(UserWarning, match="row 0: value should be a number"):
        compare(["level"], ["oops", *np.sin(np.arange(60))])


@given(seed=st.integers(0, 10**6), size=st.integers(10, 300))
def test_the_standard_error_is_newey_and_wests(seed, size):
    values = np.convolve(np.random.default_rng(seed).normal(size=size + 4), np.ones(5), "valid")
    options = {"maxlags": int(np.ceil(1.3 * np.sqrt(size) * size / size)) - 1, "use_correction": False}
    expected = sm.OLS(values, np.ones(size)).fit(cov_type="HAC", cov_kwds=options).bse[0]
    assert standard_error(values, np.arange(size), size) == pytest.approx(expected)
    # A second key that only repeats the first adds no evidence.
    assert standard_error(np.tile(values, 2), np.tile(np.arange(size), 2), size) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1.0, 1.2, 1.35])
def test_anderson_darling_matches_scipys_simulation(scale):
    z = scale * np.random.default_rng(3).normal(size=100)
    expected = stats.goodness_of_fit(
        stats.norm, z, known_params={"loc": 0, "scale": 1}, n_mc_samples=4999, rng=0
    )
    statistic, p = anderson_darling(z)
    assert statistic == pytest.approx(expected.statistic)
    assert p == pytest.approx(expected.pvalue, abs=4 * np.sqrt(p * (1 - p) / 4999))


@given(st.lists(st.floats(-1e100, 1e100) | st.just(np.nan), max_size=40))
@pytest.mark.filterwarnings("ignore")
def test_any_residuals_give_probabilities_or_nothing(residuals):
    described = describe_residuals(np.array(residuals))
    for name, value in described.items():
        assert value is None or not name.endswith("_p") or 0 <= value <= 1, name
