import itertools
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from driftline import ConfigError, Filter, smooth
from driftline.models import create_model
from support.sampling import assert_mean

PSI, DRIFT, AR, DIVIDEND_SD = 0.99, 0.004, [0.3, -0.1], 0.03
GIVEN = {
    "psi": PSI,
    "dividend_drift": DRIFT,
    "dividend_ar": AR,
    "dividend_sd": DIVIDEND_SD,
    "collapse_slope": 0.5,
}
# Each variant's settings, and its chain written out by hand.
VARIANTS = {
    "one_regime": ({"noise": [0.08]}, [[1.0]]),
    "two_regimes": ({"noise": [0.06, 0.15], "stay": [0.95, 0.4]}, [[0.95, 0.05], [0.6, 0.4]]),
    "three_regimes_v1": (
        {"noise": [0.07], "stay": [0.9, 0.8, 0.3]},
        [[0.9, 0.1, 0], [0, 0.8, 0.2], [0.7, 0, 0.3]],
    ),
    "three_regimes_v2": (
        {"noise": [0.06, 0.08, 0.15], "stay": [0.9, 0.8, 0.3], "exploding_share": 0.6},
        [[0.9, 0.06, 0.04], [0, 0.8, 0.2], [0.7, 0, 0.3]],
    ),
}


def grid_filter(readings, chain, noise):
    """Exact: the first bubble fixes all later ones, so cross a grid of it with Hamilton's filter."""
    chain = np.array(chain)
    long_run = np.linalg.matrix_power(chain, 1000)[0]
    slopes = np.array([1 / PSI, 0, 0.5] if len(chain) == 3 else [0, 0.5][: len(chain)], float)
    fastest = len(chain) // 3
    slopes[fastest] = (1 / PSI - long_run @ slopes) / long_run[fastest]
    a = np.array([AR, [1, 0]])
    m = a[0] @ np.linalg.inv(np.eye(2) - a) @ (np.eye(2) - (1 - PSI) * np.linalg.inv(np.eye(2) - PSI * a))
    dp, dd = np.diff(np.log(readings["price"])), np.diff(np.log(readings["dividend"]))
    bubble = np.linspace(-9, 9, 4001)[:, None]
    joint, rows = stats.norm.pdf(bubble) * long_run, []
    joint /= joint.sum()
    for t in range(2, len(dp)):
        change = dp[t] - dd[t] - m @ [dd[t] - dd[t - 1], dd[t - 1] - dd[t - 2]]
        joint = joint @ chain * stats.norm.pdf(change, (slopes - 1) * bubble, noise)
        loglik = np.log(joint.sum()) + stats.norm.logpdf(dd[t], DRIFT + AR @ dd[[t - 1, t - 2]], DIVIDEND_SD)
        joint, bubble = joint / joint.sum(), bubble + change
        mean = (joint * bubble).sum()
        sd, exploding = (
            np.sqrt((joint * (bubble - mean) ** 2).sum()),
            (joint * (bubble > 0))[:, fastest].sum(),
        )
        rows.append((loglik, mean, sd, joint[:, -1].sum(), exploding * fastest))
    return np.array(rows).T


@pytest.mark.parametrize("variant", VARIANTS)
# Each bound is about four standard errors above the mean gap of eight series, for the hardest variant.
@pytest.mark.parametrize(
    ("method", "bound"), [("fearnhead_clifford", 0.004), ("mixture_kalman", 0.01), ("merge", 0.15)]
)
def test_it_matches_a_grid_crossed_with_hamiltons_filter(variant, method, bound):
    settings, chain = VARIANTS[variant]
    model = create_model(
        "bubble", GIVEN | settings | {"variant": variant, "learning": False, "method": method, "paths": 5000}
    )
    rng, gaps = np.random.default_rng(3), []
    while len(gaps) < (1 if variant == "one_regime" else 8):
        simulation = model.simulate(60, rng)
        if np.abs(np.diff(simulation.truth["bubble"])).max() < 2.9:  # the filter takes over 3 for bad data
            exact, ours = (
                grid_filter(simulation.readings, chain, settings["noise"]),
                Filter(model).run(simulation.readings),
            )
            exact[3] *= len(chain) > 1
            names = ("loglik", "bubble", "bubble_sd", "regime_collapsing", "p_explosion")
            gaps.append(np.sqrt(np.mean(([ours[name][3:] for name in names] - exact) ** 2, axis=1)))
    np.testing.assert_array_less(np.mean(gaps, axis=0), 1e-6 if variant == "one_regime" else bound)


def simulated(steps, seed=0, **truth):
    return create_model("bubble", truth).simulate(steps, np.random.default_rng(seed)).readings


def test_a_price_index_deflates_and_a_missing_dividend_carries_forward():
    readings, index = simulated(80), np.exp(np.cumsum(np.random.default_rng(1).normal(0.01, 0.01, 80)))
    nominal = readings["dividend"][::4].repeat(4)
    real = Filter("bubble").run({"price": readings["price"] / index, "dividend": nominal / index})
    sparse = np.where(np.arange(80) % 4, np.nan, nominal)
    deflated = Filter("bubble").run({"price": readings["price"], "dividend": sparse, "price_index": index})
    np.testing.assert_allclose(deflated["bubble"], real["bubble"], atol=1e-8)


def test_a_rally_is_never_a_collapse():
    readings = simulated(3000, variant="two_regimes", preset="wang_2018")
    result, rose = Filter("bubble").run(readings), np.diff(readings["price"], prepend=0) > 0
    assert (result["regime_collapsing"][rose] > 0.9).any()
    assert np.nanmax(result["p_collapse"][rose]) == 0
    assert np.nanmax(result["p_collapse"]) > 0.9


def test_learning_finds_a_noisier_asset():
    truth = {"noise": [0.24, 0.18, 0.6]}
    readings = simulated(1500, **truth)
    learned, fixed, known = (
        Filter("bubble", **each).run(readings)
        for each in ({}, {"learning": False}, truth | {"learning": False})
    )
    assert learned["noise"][-1] == pytest.approx(0.24, rel=0.15)
    assert np.nanmean(learned["loglik"]) > np.nanmean(known["loglik"]) - 0.06 > np.nanmean(fixed["loglik"])


def test_learning_moves_the_collapse_slope_towards_the_truth():
    truth = {"variant": "two_regimes", "collapse_slope": 0.5, "stay": [0.95, 0.3], "noise": 0.07}
    start = {"variant": "two_regimes", "preset": "wang_2018", "collapse_slope": 0.8}
    runs = [Filter("bubble", **start).run(simulated(3000, seed, **truth)) for seed in range(15)]
    # Over half way, against a firm prior. One series may have few large collapses.
    assert np.median([run["collapse_slope"][-1] for run in runs]) < 0.65


@pytest.mark.parametrize(("step", "freq"), [("1mo", "MS"), ("1y", "YS")])
def test_only_elapsed_time_matters_once_step_is_set(step, freq):
    noises = []
    for seed in range(15):
        table = simulated(150, seed, step=step) | {"time": pd.date_range("1850", periods=150, freq=freq)}
        own, quarterly = (Filter("bubble", step=each).run(table) for each in (step, "1q"))
        np.testing.assert_allclose(own["loglik"], quarterly["loglik"], rtol=1e-6)
        noises.append(own["noise"][-1])
    assert np.median(noises) == pytest.approx(0.078, rel=0.3)


def test_large_evans_bursts_are_seen():
    model, rng, seen = create_model("bubble", {"simulator": "evans"}), np.random.default_rng(0), []
    for _ in range(100):
        simulation = model.simulate(100, rng)
        large = (simulation.truth["p_collapse"] == 1) & (
            np.diff(simulation.truth["bubble"], prepend=0) < -0.6
        )
        seen += (Filter(model).run(simulation.readings)["p_collapse"][large] > 0.5).tolist()
    assert len(seen) > 20
    assert np.mean(seen) > 0.85


def test_a_list_of_the_wrong_length_is_refused():
    with pytest.raises(ConfigError, match="stay: should have 3 numbers, not 2"):
        Filter("bubble", stay=[0.9, 0.5])


@pytest.fixture
def shiller(data):
    table = pd.read_csv(data / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    return table[(table.date.dt.month % 3 == 0) & (table.date.dt.year <= 2017)]


REAL = {"price": "real_price", "dividend": "real_dividend"}


@pytest.mark.parametrize(
    ("variant", "exact"), [("one_regime", 1681.8), ("two_regimes", 1724.1), ("three_regimes_v2", 1734.0)]
)
def test_the_thesis_values_give_the_exact_log_likelihoods(shiller, variant, exact):
    result = Filter("bubble", variant=variant, preset="wang_2018", learning=False).run(shiller, map=REAL)
    assert np.nansum(result["loglik"]) == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("columns", [REAL, {"price_index": "cpi"}])
@pytest.mark.parametrize("step", [None, "1q"])
def test_the_defaults_find_the_great_crashes(shiller, columns, step):
    alerts = Filter("bubble", step=step).run(shiller, map=columns).alerts
    raised = {a["time"][:10] for a in alerts if (a["type"], a["state"]) == ("collapse", "raised")}
    assert {"1929-12-01", "1987-12-01", "2008-12-01"} <= raised
    assert len(raised) <= 15
    assert not raised & set(shiller.date[shiller.real_price.diff() > 0].astype(str))


def test_the_smoother_gives_the_exact_values_on_shillers_history(shiller):
    settings = {"variant": "two_regimes", "preset": "wang_2018", "learning": False}
    found = smooth("bubble", shiller, map=REAL, **settings)
    bubble, collapsing = (pd.Series(found[name], shiller.date) for name in ("bubble", "regime_collapsing"))
    assert (bubble.iloc[0], found["bubble_sd"][0]) == pytest.approx((-0.2183, 0.0535), abs=0.002)
    assert bubble[["1929-09-01", "2000-03-01"]].tolist() == pytest.approx([0.3555, 1.312], abs=0.002)
    dates = ["1929-12-01", "1974-09-01", "2008-12-01"]
    assert collapsing[dates].tolist() == pytest.approx([0.996, 0.2469, 0.9601], abs=0.002)


@pytest.mark.parametrize("anchor", [False, True])
def test_the_smoother_matches_a_sum_over_every_path_of_regimes(anchor):
    settings, chain = VARIANTS["two_regimes"]
    settings = GIVEN | settings | {"variant": "two_regimes", "slopes": [1.03, 0.5], "learning": False}
    readings = {"price": np.exp([0, 0, 0, 0.3, 0.38, 0.42, 0.2, 0.1, 0.12, 0.2]), "dividend": np.ones(10)}
    filtered = Filter("bubble", anchor=anchor, **settings).run(readings)
    changes = np.diff(np.log(readings["price"]))[2:]
    known = filtered["bubble"][2:-1] if anchor else changes.cumsum() - changes
    # The doubt about the bubbles before each change: the norm's, or that of the first bubble.
    sds, lags = filtered["bubble_sd"][3:], abs(np.subtract.outer(range(7), range(7)))
    doubt = np.outer(sds, sds) * np.exp(-lags / 100) if anchor else 1.0
    paths, chain = np.array(list(itertools.product(range(2), repeat=len(changes)))), np.array(chain)
    weights = np.linalg.matrix_power(chain, 1000)[0][paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(1)
    loadings, noises = np.array([0.03, -0.5])[paths], np.array(settings["noise"])[paths]
    for i, (h, noise) in enumerate(zip(loadings, noises, strict=True)):
        cov = np.diag(noise**2) + np.outer(h, h) * doubt
        weights[i] *= stats.multivariate_normal.pdf(changes, h * known, cov)
    found = smooth("bubble", readings, anchor=anchor, **settings)
    np.testing.assert_allclose(found["regime_collapsing"][3:], weights @ paths / weights.sum(), atol=1e-3)


@pytest.mark.parametrize(
    "settings", [{}, {"variant": "two_regimes", "preset": "wang_2018", "learning": False}]
)
def test_hindsight_improves_the_level(settings):
    model, rng, gains = create_model("bubble", settings), np.random.default_rng(0), []
    for _ in range(40):
        drawn = model.simulate(200, rng)
        live, whole = Filter(model).run(drawn.readings), smooth(model, drawn.readings)
        errors = [np.mean(abs(each["bubble"] - drawn.truth["bubble"])) for each in (live, whole)]
        gains.append(errors[0] - errors[1])
    assert np.mean(gains) > 2 * stats.sem(gains)


def test_liu_west_learns_the_noise_and_the_collapse_slope():
    truth = {"noise": [0.2, 0.2, 0.4], "collapse_slope": 0.6, "anchor": True}
    truth["initial_sd"] = 0  # an error in the norm would flatten the slope that is seen
    live = Filter("bubble", learning="liu_west", paths=200)
    runs = [live.run(simulated(800, seed, **truth) | {"key": [f"k{seed}"] * 800}) for seed in range(12)]
    assert_mean([run["noise"][-1] for run in runs], 0.2, bias=0.01)
    slopes = [run["collapse_slope"][-1] for run in runs]
    assert np.mean(slopes) + 3 * stats.sem(slopes) < 0.88  # where it started
    assert_mean(slopes, 0.6, bias=0.1)  # some hundred quarters of collapse leave the prior a say


@pytest.mark.parametrize(("freq", "kept"), [("QS", True), ("D", False)])
def test_a_key_of_the_first_release_keeps_its_level_and_starts_its_test(freq, kept):
    golden = msgpack.unpackb((Path(__file__).parents[1] / "golden/snapshot-v1-bubble-0.msgpack").read_bytes())
    live, stored = Filter("bubble"), golden["estimate"]
    live.restore(golden["snapshot"])
    prices = golden["reading"]["price"] * np.exp(0.001 * np.sin(np.arange(400)))
    readings = {"price": prices, "dividend": np.full(400, golden["reading"]["dividend"])}
    result = live.run(readings | {"time": pd.date_range("1900", periods=400, freq=freq)})
    assert result["bubble"][0] == pytest.approx(stored["bubble"], abs=0.1)
    assert result["bubble_sd"][0] == pytest.approx(stored["bubble_sd"], abs=0.05)
    assert result["noise"][0] == pytest.approx(stored["noise"], rel=0.1)
    # What was learned from days taken for quarters is dropped.
    assert (result["collapse_slope"][2] == pytest.approx(0.88, abs=1e-4)) != kept
    assert np.isfinite(result["bsadf"][-1])
