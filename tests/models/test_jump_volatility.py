import numpy as np
import pytest
from scipy import optimize, stats

from driftline import Filter
from driftline.models import create_model

TRUTH = {"long_run_volatility": 0.02, "persistence": 0.9, "vol_of_vol": 0.2, "rho": -0.6, "drift": 0.001}
TRUTH |= {"jump_rate": 0.05, "jump_mean": -2.0, "jump_sd": 3.0, "variance_jump": 1.0}


def simulated_returns(steps, seed=0, **changes):
    model = create_model("jump_volatility", TRUTH | changes)
    return np.diff(np.log(model.simulate(steps + 1, np.random.default_rng(seed)).readings["price"]))


def grid_filter(returns):
    """On cells of V/θ, by conditioning the joint normal of return and move: loglik, p_jump, volatility."""
    edges = np.arange(0.0, 14, 0.02) + 0.01
    v, rows = edges - 0.01, []
    v[0] = 0.01  # the floor
    lift = np.diff(stats.expon.cdf(edges), prepend=0)
    predicted = (np.abs(v - 1) < 1e-9).astype(float)
    for y in (returns - 0.001) / 0.02:
        joint, following = [], np.zeros_like(v)
        for jump, chance in enumerate((0.95, 0.05)):
            error, total = y + 2 * jump, v + 9 * jump
            joint.append(chance * predicted * stats.norm.pdf(error, 0, np.sqrt(total)))
            covariance = -0.6 * 0.2 * v
            mean, sd = (
                1 + 0.9 * (v - 1) + covariance / total * error,
                np.sqrt(0.04 * v - covariance**2 / total),
            )
            moved = np.diff(stats.norm.cdf(edges[:, None], mean, sd), axis=0, prepend=0) @ joint[-1]
            following += np.convolve(moved, lift)[: len(v)] if jump else moved
        mass, predicted = np.sum(joint), following / following.sum()
        rows.append((np.log(mass / 0.02), joint[1].sum() / mass, 0.02 * np.sum(joint * np.sqrt(v)) / mass))
    return np.array(rows).T


def test_likelihood_jumps_and_volatility_match_a_dense_grid():
    returns, runs = simulated_returns(60, seed=1), 100
    loglik, p_jump, volatility = grid_filter(returns)
    assert p_jump.max() > 0.9
    table = {"key": np.repeat(np.arange(runs), 60), "log_return": np.tile(returns, runs)}
    result = Filter("jump_volatility", **TRUTH, learning="none").run(table)
    for name, expected, within in (
        ("loglik", loglik, 0.01),
        ("p_jump", p_jump, 0.005),
        ("volatility", volatility, 1e-4),
    ):
        np.testing.assert_allclose(result[name].reshape(runs, 60).mean(axis=0), expected, atol=within)


def test_a_constant_variance_gives_the_exact_mixture():
    still = {"vol_of_vol": 0.0, "variance_jump": 0.0}
    returns = simulated_returns(200, **still)
    result = Filter("jump_volatility", **TRUTH | still, learning="none").run({"log_return": returns})
    calm, rough = stats.norm(0.001, 0.02), stats.norm(0.001 - 0.04, 0.02 * np.sqrt(10))

    def below(x):
        return 0.95 * calm.cdf(x) + 0.05 * rough.cdf(x)

    np.testing.assert_allclose(
        result["loglik"], np.log(0.95 * calm.pdf(returns) + 0.05 * rough.pdf(returns)), atol=1e-4
    )
    np.testing.assert_allclose(result["residual"][1:], stats.norm.ppf(below(returns[1:])), atol=1e-3)
    np.testing.assert_allclose(
        result["forecast_q01"], optimize.brentq(lambda x: below(x) - 0.01, -1, 0), rtol=0.003
    )


def test_the_parameters_are_learned():
    table = {"log_return": simulated_returns(12_000)}
    result = Filter("jump_volatility").run(table)
    known = Filter("jump_volatility", **TRUTH, learning="none").run(table)
    assert (known["loglik"] - result["loglik"])[4000:].mean() < 0.01
    for name in ("jump_rate", "jump_mean", "rho"):
        assert result[name][4000:].mean() == pytest.approx(TRUTH[name], rel=0.4), name


def test_a_planted_jump_raises_one_alert():
    returns = simulated_returns(400, jump_rate=0)
    returns[300] = -0.25
    alerts = Filter("jump_volatility").run({"log_return": returns}).alerts
    assert [a["time"] for a in alerts if (a["type"], a["state"]) == ("jump", "raised")] == [300]
