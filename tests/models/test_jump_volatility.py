import numpy as np
from scipy import optimize, stats

from driftline import Filter
from driftline.models import create_model
from support.sampling import as_keys, assert_mean, repeated

TRUTH = {"long_run_volatility": 0.02, "persistence": 0.9, "vol_of_vol": 0.2, "rho": -0.6, "drift": 0.001}
TRUTH |= {"jump_rate": 0.05, "jump_mean": -2.0, "jump_sd": 3.0, "variance_jump": 1.0}


def simulated_returns(steps, seed=0, **changes):
    model = create_model("jump_volatility", TRUTH | changes)
    return np.diff(np.log(model.simulate(steps + 1, np.random.default_rng(seed)).readings["price"]))


def grid_filter(returns):
    """On cells of V/θ, by conditioning the joint normal of return and move."""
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
        posterior = np.sum(joint, axis=0) / mass
        root = posterior @ np.sqrt(v)
        sds = 0.02 * np.sqrt([posterior @ v - root**2, predicted @ v + 0.05 * (9 + 0.95 * 4)])
        rows.append((np.log(mass / 0.02), joint[1].sum() / mass, 0.02 * root, *sds))
    names = ("loglik", "p_jump", "volatility", "volatility_sd", "forecast_volatility")
    return dict(zip(names, np.array(rows).T, strict=True))


def test_likelihood_jumps_and_volatility_match_a_dense_grid():
    returns = simulated_returns(60, jump_rate=0)
    returns[30] = -0.15
    exact = grid_filter(returns)
    assert exact["p_jump"][30] > 0.9
    ours = repeated(create_model("jump_volatility", TRUTH | {"learning": "none"}), 100, log_return=returns)
    for name, expected in exact.items():
        # The oracle's cells are 2% of the long-run variance wide.
        assert_mean(ours[name], expected, {"loglik": 0.005, "p_jump": 0.0025}.get(name, 1e-4), name)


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
    returns = [simulated_returns(12_000, seed) for seed in range(24)]
    ours, known = (
        as_keys(create_model("jump_volatility", settings), log_return=returns)
        for settings in ({}, TRUTH | {"learning": "none"})
    )
    assert (known["loglik"] - ours["loglik"])[:, 4000:].mean() < 0.01
    for name, truth in TRUTH.items():
        # `vol_of_vol` is 0.8 of its published deviation low, and the mean of 24 series errs by 0.2.
        sd = ours[f"{name}_sd"][:, 4000:].mean()
        assert abs(ours[name][:, 4000:].mean() - truth) < 1.5 * sd, name
        assert sd < {"drift": 0.001, "persistence": 0.05}.get(name, 0.5 * abs(truth)), name


def test_a_planted_jump_raises_one_alert():
    returns = simulated_returns(400, jump_rate=0, vol_of_vol=0).clip(-0.05, 0.05)
    returns[300] = -0.25
    alerts = Filter("jump_volatility").run({"log_return": returns}).alerts
    assert [a["time"] for a in alerts if (a["type"], a["state"]) == ("jump", "raised")] == [300]
