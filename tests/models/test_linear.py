import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from driftline import ConfigError, Filter
from driftline.models.custom.linear import TREND, TWO_SENSORS


def covariance(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), state_rank=st.integers(1, 3))
def test_it_matches_statsmodels_with_partly_missing_readings(seed, state_rank):
    rng = np.random.default_rng(seed)
    f, h = rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    f *= 0.95 / np.abs(np.linalg.eigvals(f)).max()
    q, r, mean, cov = (
        covariance(rng, 3, state_rank),
        covariance(rng, 3, 5),
        rng.normal(size=3),
        covariance(rng, 3, 4),
    )
    y = np.where(rng.random((80, 3)) < 0.3, np.nan, rng.normal(size=(80, 3)))
    oracle = MLEModel(y, k_states=3, tolerance=0)
    for name, matrix in {
        "transition": f,
        "design": h,
        "state_cov": q,
        "obs_cov": r,
        "selection": np.eye(3),
    }.items():
        oracle[name] = matrix
    oracle.ssm.initialize_known(mean, cov)
    expected = oracle.filter([])
    matrices = {"transition": f, "observation": h, "state_cov": q, "obs_cov": r}
    ours = Filter("linear", **matrices, initial_mean=mean, initial_cov=cov, horizon=4).run(y)
    close = {"rtol": 1e-8, "atol": 1e-10}
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"]), expected.llf_obs, **close)
    ahead = expected.get_forecast(4)
    for i in range(3):
        np.testing.assert_allclose(ours[f"state_{i + 1}"], expected.filtered_state[i], **close)
        np.testing.assert_allclose(ours[f"state_{i + 1}_sd"] ** 2, expected.filtered_state_cov[i, i], **close)
        np.testing.assert_allclose(ours[f"forecast_{i + 1}"][-1], ahead.predicted_mean[-1, i], **close)
        np.testing.assert_allclose(ours[f"forecast_{i + 1}_sd"][-1], ahead.se_mean[-1, i], **close)
    seen = np.isfinite(y).sum(axis=1)
    statistic = np.nansum(expected.standardized_forecasts_error**2, axis=0)[seen > 0]
    rarity = stats.norm.isf(stats.chi2.sf(statistic, seen[seen > 0]) / 2)
    np.testing.assert_allclose(ours["surprise"][seen > 0], rarity, rtol=1e-5, atol=1e-6)


def test_part_steps_add_up_to_whole_ones():
    y = np.random.default_rng(0).normal(size=(4, 2))
    whole = Filter("linear", **TREND | TWO_SENSORS).run({"value": y, "time": [0, 60, 120, 60_120]})
    padded = np.full((8, 2), np.nan)
    padded[[0, 2, 5, 7]] = y
    parts = Filter("linear", **TREND | TWO_SENSORS).run(
        {"value": padded, "time": [0, 30, 60, 61, 100, 120, 999, 60_120]}
    )
    for name in ("state_1", "state_2", "state_1_sd", "state_2_sd"):
        np.testing.assert_allclose(parts[name][[0, 2, 5, 7]], whole[name], rtol=1e-6)


def test_a_vague_prior_and_a_precise_sensor_stay_sound():
    line = 5 + 0.5 * np.arange(20_000)
    result = Filter(
        "linear", **TREND | {"state_cov": [0, 0], "obs_cov": 1e-12, "initial_cov": [1e12, 1e12]}
    ).run(line)
    assert result["state_1_sd"][0] == pytest.approx(1e-6, rel=1e-3)
    assert (result["state_2_sd"] >= 0).all()
    assert np.isfinite(result["loglik"]).all()
    np.testing.assert_allclose(result["state_2"][2:], 0.5, rtol=1e-6)


def test_the_default_prior_suits_readings_far_from_zero():
    result = Filter("linear", **TREND | {"state_cov": [1e-6, 1e-8], "obs_cov": 1e-4}).run([1e9, 1e9])
    np.testing.assert_allclose(result["state_1"], 1e9, atol=1e-4, rtol=0)


def test_an_overflowing_key_starts_again():
    result = Filter("linear", **TREND | {"transition": [[1e30, 0], [0, 1]]}).run([1.0] + [None] * 8 + [1.0])
    assert np.isnan(result["state_1"]).any()
    assert np.isfinite(result["state_1"][-1])


def test_a_vector_comes_as_a_list_or_by_parts():
    as_list = Filter("linear", **TREND | TWO_SENSORS).update([None, 2.0])
    assert as_list == Filter("linear", **TREND | TWO_SENSORS).update(value_2=2.0)
    assert as_list["state_1"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"state_cov": [[1, 0.5], [0.4, 1]]}, "state_cov: should be symmetric"),
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov: should be positive semi-definite"),
        ({"observation": [[1, 0, 0]]}, "observation: should be 1 × 2, not 1 × 3"),
        ({"obs_cov": 0, "state_cov": [0, 0]}, "obs_cov: some reading has no noise"),
        ({"initial_mean": [1]}, "initial_mean: should have 2 numbers"),
        ({"step": "1s", "state_cov": [0, 1]}, "state_cov: no continuous noise.*try"),
        ({"step": "1s", "transition": [[-1, 0], [0, 1]]}, "transition: a zero or negative eigenvalue"),
    ],
)
def test_bad_matrices_are_refused_by_name(change, words):
    with pytest.raises(ConfigError, match=words):
        Filter("linear", **TREND | change)


def test_exact_readings_are_legal_where_state_noise_reaches_them():
    result = Filter("linear", **TREND | {"obs_cov": 0, "state_cov": [0, 1]}).run([1.0, 3.0, 4.0])
    np.testing.assert_allclose(result["state_1"], [1, 3, 4])


def test_a_remembered_gain_is_never_that_of_another_covariance_or_key():
    """Keys in step share gains, until gaps or their own matrices set them apart."""
    trend = {"transition": [[1, 1], [0, 1]], "observation": [[1, 0]], "state_cov": [0.1, 0.001], "obs_cov": 1}
    rng = np.random.default_rng(0)
    values = np.where(rng.random((400, 3)) < [0, 0.01, 0.2], np.nan, rng.normal(size=(400, 3)))
    live = Filter("linear", **trend, initial_cov=[9, 9])
    live._pipeline.set_parameters(live._pipeline.table.rows_for(["0"])[0], {"obs_cov": 4})
    result = live.run({"key": np.tile([0, 1, 2], 400), "value": values.ravel()})
    f, q = np.array(trend["transition"]), np.diag(trend["state_cov"])
    for key, noise in enumerate([4, 1, 1]):
        mean, cov, rows = np.zeros(2), 9 * np.eye(2), []
        for y in values[:, key]:
            variance, error = cov[0, 0] + noise, y - mean[0]
            if not np.isnan(y):
                mean, cov = mean + cov[0] * error / variance, cov - np.outer(cov[0], cov[0]) / variance
            rows.append(
                (mean[1], cov[1, 1] ** 0.5, -(np.log(2 * np.pi * variance) + error**2 / variance) / 2)
            )
            mean, cov = f @ mean, f @ cov @ f.T + q
        ours = np.column_stack([result[name][key::3] for name in ("state_2", "state_2_sd", "loglik")])
        np.testing.assert_allclose(ours, rows, atol=1e-10)
