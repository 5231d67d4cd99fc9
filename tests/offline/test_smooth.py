import contextlib
import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from driftline import ConfigError, Filter, InputError, smooth
from driftline.declare.smoothing import Learned, Smoother
from driftline.models import create_model
from driftline.models.custom.linear import TREND, TWO_SENSORS
from driftline.offline import traces
from driftline.offline.smooth import _final, at_final
from support.examples import EXAMPLES, outputs_of, rows_of, simulated_table

KNOWN = {"obs_var": 4.0, "level_var": 0.25}
VOLATILITY = {"learning": "none", "particles": 1024, "long_run_volatility": 0.01, "rho": -0.5}


def smoother_of(model):
    with contextlib.suppress(ConfigError):
        return model.smoother()


SMOOTHABLE = {label: model for label, model in EXAMPLES.items() if isinstance(smoother_of(model), Smoother)}
LEARNING = {label: model for label, model in EXAMPLES.items() if isinstance(smoother_of(model), Learned)}


def walk(steps, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(np.cumsum(rng.normal(0, 0.5, steps)), 2)


def minutes(offsets):
    return np.datetime64("2020-01-01", "us") + (np.asarray(offsets) * 60e6).astype("m8[us]")


def conditioned(moves, noises, h, r, mean, cov, y):
    """Means and deviations (T, n) from the joint normal of all states and readings."""
    steps, n = len(y), len(mean)
    reach = np.eye(steps * n)
    for t, f in enumerate(moves, 1):
        reach[t * n : (t + 1) * n, : t * n] = f @ reach[(t - 1) * n : t * n, : t * n]
    prior, joint = reach[:, :n] @ mean, reach @ linalg.block_diag(cov, *noises) @ reach.T
    seen = np.isfinite(y.ravel())
    design, noise = np.kron(np.eye(steps), h)[seen], np.kron(np.eye(steps), r)[np.ix_(seen, seen)]
    gain = np.linalg.solve(design @ joint @ design.T + noise, design @ joint).T
    means, variances = (
        prior + gain @ (y.ravel()[seen] - design @ prior),
        np.diag(joint - gain @ design @ joint),
    )
    return means.reshape(steps, n), np.sqrt(variances.clip(0)).reshape(steps, n)


def states_of(result, prefix=""):
    return (np.column_stack([result[f"{prefix}state_{i}{end}"] for i in (1, 2)]) for end in ("", "_sd"))


def test_level_matches_statsmodels_with_missing_readings():
    y = walk(200)
    y[[5, 6, 90, 199]] = np.nan
    oracle = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    oracle.ssm.tolerance = 0  # or it freezes its gain once that has nearly converged
    oracle = oracle.smooth([4.0, 0.25])
    ours = smooth("level", y, **KNOWN)
    np.testing.assert_allclose(ours["level"], oracle.smoothed_state[0], rtol=1e-8)
    np.testing.assert_allclose(ours["level_sd"] ** 2, oracle.smoothed_state_cov[0, 0], rtol=1e-8)


def test_level_that_learns_is_smoothed_at_its_final_parameters():
    y = walk(300)
    live, ours = Filter("level").run(y), smooth("level", y)
    final = {name: live[name][-1] for name in KNOWN}
    assert {name: ours[name][0] for name in KNOWN} == final
    np.testing.assert_array_equal(ours["level"], smooth("level", y, **final)["level"])


def test_a_level_too_short_to_learn_from_stops_no_other_key():
    ours = smooth("level", {"key": ["a", *"b" * 50], "value": walk(51)})
    assert [(each.row, "too few" in each.detail) for each in ours.rejected] == [(0, True)]
    assert ours.rows.tolist() == list(range(1, 51))
    with pytest.raises(InputError, match="too few distinct readings to learn obs_var"):
        smooth("level", [1.0, 1.0])


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), rank=st.integers(1, 2), start=st.integers(0, 2), noisy=st.booleans())
def test_linear_matches_direct_conditioning_when_covariances_are_singular(seed, rank, start, noisy):
    rng = np.random.default_rng(seed)
    f, h, mean = rng.normal(size=(2, 2)), rng.normal(size=(1, 2)), rng.normal(size=2)
    f *= 0.95 / np.abs(np.linalg.eigvals(f)).max()
    q, cov = (root @ root.T for root in (rng.normal(size=(2, rank)), rng.normal(size=(2, start))))
    r, y = (
        [[float(noisy or start == 0)]],
        np.where(rng.random((12, 1)) < 0.3, np.nan, rng.normal(size=(12, 1))),
    )
    system = {"transition": f, "observation": h, "state_cov": q, "obs_cov": r}
    ours = smooth("linear", y, **system, initial_mean=mean, initial_cov=cov)
    for found, expected in zip(
        states_of(ours), conditioned([f] * 11, [q] * 11, h, r, mean, cov, y), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "system",
    [TREND, {"transition": [[0.6, 1], [0, 0]], "state_cov": [[1, 0.5], [0.5, 0.25]], "obs_cov": 0}],
    ids=["trend", "arma"],
)
def test_linear_matches_statsmodels_from_a_vague_start(system):
    y, system = walk(150), TREND | system
    y[[100, 101]] = np.nan
    oracle, model = sm.tsa.statespace.MLEModel(y, k_states=2, tolerance=0), create_model("linear", system)
    for name, matrix in zip(("transition", "design", "state_cov", "obs_cov"), model._system(), strict=True):
        oracle[name] = matrix
    oracle["selection"] = np.eye(2)
    oracle.ssm.initialize_diffuse()
    expected, (means, sds) = oracle.smooth([]), states_of(smooth(model, y))
    np.testing.assert_allclose(means, expected.smoothed_state.T, atol=1e-4)
    rtol = 1e-5 if system["obs_cov"] else 1e-3  # without noise, variances shrink until rounding shows
    np.testing.assert_allclose(sds**2, np.diagonal(expected.smoothed_state_cov), rtol=rtol, atol=1e-5)


def test_linear_in_uneven_time_matches_direct_conditioning():
    rng = np.random.default_rng(1)
    gaps, y = (
        rng.choice([0, 0.25, 1, 7.5], 19),
        np.where(rng.random((20, 2)) < 0.3, np.nan, walk(40).reshape(20, 2)),
    )
    moves = [np.array([[1, t], [0, 1]]) for t in gaps]
    noises = [0.1 * np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]]) + np.diag([t, 0]) for t in (1, *gaps)]
    system = TREND | TWO_SENSORS | {"state_cov": noises[0], "initial_mean": [1, 0], "initial_cov": [9, 1]}
    ours = smooth("linear", {"value": y, "time": minutes(np.cumsum([0, *gaps]))}, **system)
    expected = conditioned(
        moves, noises[1:], system["observation"], system["obs_cov"], [1, 0], np.diag([9, 1]), y
    )
    np.testing.assert_allclose(list(states_of(ours)), expected, rtol=1e-7, atol=1e-9)


def test_a_linear_filter_that_broke_is_smoothed_in_two_parts():
    system, y = TREND | {"transition": [[1e40, 0], [0, 1]]}, walk(40)
    y[15:19] = np.nan
    (broke,) = np.flatnonzero(np.isnan(Filter("linear", **system).run(y)["state_1"]))
    parts = [smooth("linear", part, **system) for part in (y, y[:broke], y[broke + 1 :])]
    np.testing.assert_array_equal(np.delete(outputs_of(parts[0]), broke, 0), outputs_of(*parts[1:]))
    assert np.isnan(parts[0]["state_1"][broke])


def normal(x, mean, sd):
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / sd  # up to a constant, and far quicker than scipy's


def on_a_grid(returns, phi=0.97, sigma=0.2, rho=-0.5):
    """The smoothed mean and deviation of volatility, by forward and backward sums."""
    h = np.linspace(-4, 4, 161)
    volatility = 0.01 * np.exp(h / 2)
    likelihoods = np.nan_to_num(stats.norm.pdf(returns[:, None], 0, volatility), nan=1)
    moves = [
        normal(h, phi * h[:, None], sigma)
        if np.isnan(y)
        else normal(h, (phi * h + sigma * rho * y / volatility)[:, None], sigma * np.sqrt(1 - rho**2))
        for y in returns
    ]
    masses, ahead, behind = [], stats.norm.pdf(h, 0, sigma / np.sqrt(1 - phi**2)), np.ones_like(h)
    for likelihood, move in zip(likelihoods, moves, strict=True):
        masses.append(ahead * likelihood / (ahead @ likelihood))
        ahead = masses[-1] @ move
    for t in range(len(returns) - 2, -1, -1):
        behind = moves[t] @ (likelihoods[t + 1] * behind)
        behind /= masses[t] @ behind
        masses[t] = masses[t] * behind
    mean = np.array(masses) @ volatility
    return mean, np.sqrt(np.array(masses) @ volatility**2 - mean**2)


@pytest.fixture(scope="module")
def returns():
    prices = create_model("volatility", VOLATILITY).simulate(401, np.random.default_rng(3)).readings["price"]
    return np.where(np.arange(400) % 50 == 7, np.nan, np.diff(np.log(prices)))


def test_volatility_matches_a_dense_grid(returns):
    table = {"key": np.arange(4).repeat(400), "log_return": np.tile(returns, 4)}
    result, (mean, sd) = smooth("volatility", table, **VOLATILITY), on_a_grid(returns)
    means, sds = (result[name].reshape(4, 400) for name in ("volatility", "volatility_sd"))
    # 256 paths alone leave 0.06 of a deviation; the live estimate is about 0.9 away.
    assert np.sqrt(np.mean(((means - mean) / sd) ** 2)) < 0.12
    assert np.mean(sds / sd) == pytest.approx(1, abs=0.03)
    # Here a genealogy would have collapsed. A deviation from 256 paths errs by 5%, and so four runs by 2.5%.
    assert np.mean(sds[:, :20] / sd[:20]) > 0.9


def test_volatility_over_a_gap_is_as_over_missing_readings(returns):
    system, kept = VOLATILITY | {"step": "1m"}, np.isfinite(returns) & (np.arange(400) % 20 < 14)
    prices = np.exp(np.nancumsum(returns))
    table = {"price": prices, "time": minutes(np.arange(400))}
    whole = smooth("volatility", table | {"price": np.where(kept, prices, np.nan)}, **system)
    gapped = smooth("volatility", rows_of(table, kept), **system)
    gaps = (gapped["volatility"] - whole["volatility"][kept]) / gapped["volatility_sd"]
    assert np.sqrt(np.mean(gaps[1:] ** 2)) < 0.2


def test_volatility_at_a_lag_matches_the_grid_on_the_series_cut_there(returns):
    live, plain = (
        Filter("volatility", **VOLATILITY, lag=lag).run({"log_return": returns}) for lag in (10, 0)
    )
    np.testing.assert_allclose(live["volatility"], plain["volatility"], rtol=1e-5)
    cuts = np.arange(10, 130, 7)
    mean, sd = np.array([np.array(on_a_grid(returns[: t + 1]))[:, t - 10] for t in cuts]).T
    assert np.sqrt(np.mean(((live["delayed_volatility"][cuts] - mean) / sd) ** 2)) < 0.12
    assert np.mean(live["delayed_volatility_sd"][cuts] / sd) == pytest.approx(1, abs=0.05)


def test_volatility_at_a_lag_is_the_same_across_a_restart_and_beside_another_key(returns):
    whole, first, second = (Filter("volatility", **VOLATILITY, lag=10) for _ in range(3))
    table = {"log_return": returns, "key": np.tile(["a", "b"], 200)}
    parts = [first.run(rows_of(table, slice(0, 150, 2)))]
    second.restore(first.snapshot())
    parts.append(second.run(rows_of(table, slice(150, None, 2))))
    np.testing.assert_array_equal(outputs_of(*parts), outputs_of(whole.run(table))[::2])


@pytest.mark.parametrize("label", ["level-3", "linear-2"])
def test_a_kalman_lag_is_the_smoother_on_the_series_cut_there(label):
    model, rng = EXAMPLES[label], np.random.default_rng(2)
    table = simulated_table(model, 1, 30) | {"time": minutes(rng.choice([0, 0.5, 1, 4], 30).cumsum())}
    table[model.input_columns[0]][[0, 9, 10]] = np.nan
    live = Filter(model).run(table)
    plain = Filter(model.name, **model.model_dump(exclude_unset=True, exclude={"lag"})).run(table)
    for name in plain.estimates.keys() - {"key", "time"}:
        np.testing.assert_allclose(live[name], plain[name], rtol=1e-12)
    assert np.isnat(live["delayed_time"][:5]).all()
    np.testing.assert_array_equal(live["delayed_time"][5:], table["time"][:-5])
    for t in range(5, 30):
        cut = smooth(model, rows_of(table, slice(t + 1)))
        for name in model.smoother().columns:
            np.testing.assert_allclose(live[f"delayed_{name}"][t], cut[name][t - 5], rtol=1e-6)


LINEAR_FUNCTIONS = """
def transition(x, p, t): return {move}
def transition_sd(x): return 0.5
def observation(x): return {reading}
def observation_sd(x): return 1.0
"""


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"filter": "ekf"}, 1e-6),
        ({"filter": "ukf"}, 1e-9),
        ({"filter": "grid", "nodes": 64}, 0.01),
        ({"filter": "bootstrap", "particles": 256}, 0.25),
    ],
    ids=["ekf", "ukf", "grid", "bootstrap"],
)
def test_nonlinear_on_linear_functions_with_gaps_matches_direct_conditioning(tmp_path, settings, tolerance):
    n, rng = 1 if settings["filter"] == "grid" else 2, np.random.default_rng(0)
    f, move = (
        (np.array([[0.9]]), "0.9 * x + t")
        if n == 1
        else (np.array([[0.9, 0.3], [0, 0.7]]), "0.9 * x[0] + 0.3 * x[1] + t, 0.7 * x[1]")
    )
    (path := tmp_path / "line.py").write_text(LINEAR_FUNCTIONS.format(move=move, reading="x"))
    gaps = rng.choice([0, 1, 1, 1, 4], 39)
    steps, pushed = np.cumsum([0, *gaps]), np.zeros((gaps.sum() + 1, n))
    for t in range(1, len(pushed)):
        pushed[t] = f @ pushed[t - 1] + t * np.eye(n)[0]
    y = np.where(rng.random((40, n)) < 0.2, np.nan, rng.normal(size=(40, n)))
    powers = [np.linalg.matrix_power(f, k) for k in range(5)]
    noises = [sum((p @ p.T / 4 for p in powers[:gap]), np.zeros((n, n))) for gap in gaps]
    means, sds = conditioned(
        [powers[gap] for gap in gaps], noises, np.eye(n), np.eye(n), np.zeros(n), np.eye(n), y
    )
    system = {"functions": str(path), "initial_mean": [0.0] * n, "initial_sd": 1.0, "step": "1m"}
    ours = smooth("nonlinear", {"value": y + pushed[steps], "time": minutes(steps)}, **system, **settings)
    for i in range(n):
        errors = (ours[f"state_{i + 1}"] - pushed[steps, i] - means[:, i]) / sds[:, i]
        assert np.sqrt(np.mean(errors**2)) < tolerance
        assert np.mean(ours[f"state_{i + 1}_sd"] / sds[:, i]) == pytest.approx(1, abs=tolerance / 3)


def test_nonlinear_particles_refuse_a_state_without_noise():
    with pytest.raises(ConfigError, match="needs a transition_sd above 0"):
        smooth(EXAMPLES["nonlinear-2"], np.zeros((3, 2)))


def test_hidden_markov_matches_enumeration_over_gaps():
    chain, means, sds = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([1.0, -1.0]), np.array([1.0, 2.0])
    y, gaps, expected = np.array([0.3, -2, np.nan, 1.5, 4, 0.9]), [1, 3, 0, 1, 2], np.zeros((6, 2))
    for path in map(list, itertools.product((0, 1), repeat=6)):
        moves = [
            np.linalg.matrix_power(chain, gap)[a, b] for gap, a, b in zip(gaps, path, path[1:], strict=False)
        ]
        expected[range(6), path] += (
            (2, 1)[path[0]] * np.prod(moves) * np.nanprod(stats.norm.pdf(y, means[path], sds[path]))
        )
    table = {"value": y, "time": minutes(np.cumsum([0, *gaps]))}
    ours = smooth("hidden_markov", table, chain=chain, means=means, sds=sds, step="1m")
    np.testing.assert_allclose(ours["p_regime_1"], expected[:, 0] / expected.sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(ours["level"], 2 * ours["p_regime_1"] - 1, atol=1e-12)


@pytest.mark.parametrize("label", SMOOTHABLE)
def test_every_smoother_beats_its_filter_whatever_the_memory(label, monkeypatch):
    model, rng, gains = SMOOTHABLE[label], np.random.default_rng(5), []
    for _ in range(30 if model.name == "bubble" else 1):  # one error in its level lasts a whole series
        simulation = model.simulate(400, rng)
        ours, live = smooth(model, simulation.readings), Filter(model).run(simulation.readings)
        truths = simulation.truth.items()
        gains.append([np.mean(((live[k] - x) ** 2 - (ours[k] - x) ** 2)[20:]) for k, x in truths])
    for name, gain in zip(simulation.truth, np.mean(gains, axis=0), strict=True):
        assert gain > 0, name
    monkeypatch.setattr(traces, "REPLAY_BYTES", 0)
    np.testing.assert_allclose(outputs_of(smooth(model, simulation.readings)), outputs_of(ours), rtol=1e-9)


@pytest.mark.parametrize("label", SMOOTHABLE)
def test_every_smoother_survives_hostile_series(label):
    model = SMOOTHABLE[label]
    table = simulated_table(model, 1, 150)
    table["time"][40:45] = table["time"][40]
    table["time"][80:] += np.timedelta64(300 * 365, "D")
    for name in set(model.input_columns) & table.keys():
        table[name][[0, 1, 30]], table[name][[50, 60, 61, 62, 63]] = np.nan, 1e100
    ours = outputs_of(smooth(model, table))
    assert not np.isinf(ours).any()
    assert np.isfinite(ours[-30:]).all()


def test_keys_of_a_level_are_smoothed_apart_and_returned_in_the_order_given():
    table = simulated_table(EXAMPLES["level-1"], 3, 20)
    shuffled = rows_of(table, np.random.default_rng(0).permutation(60))
    ours, own = smooth("level", shuffled, **KNOWN), shuffled["key"] == "k1"
    np.testing.assert_array_equal(ours["time"], shuffled["time"])
    alone = smooth("level", table["value"][1::3], **KNOWN)["level"]
    np.testing.assert_array_equal(ours["level"][own][np.argsort(shuffled["time"][own])], alone)


def test_a_model_without_a_smoother_names_those_with_one():
    with pytest.raises(ConfigError, match=r"glucose has no smoother with these settings; .*level, linear"):
        smooth("glucose", [100.0], variant="kalman")


@pytest.mark.parametrize("label", LEARNING)
def test_every_model_that_learns_has_a_smoother_at_its_final_parameters(label):
    model, plan = LEARNING[label], LEARNING[label].smoother()
    live = Filter(model).run(simulated_table(model, 1, 200))
    final = {name: _final(model, name, outputs_of(live)) for name in plan.parameters}
    assert final == pytest.approx({name: live[name][-1] for name in final}, rel=0.05)
    assert isinstance(at_final(model, plan, final).smoother(), Smoother)
