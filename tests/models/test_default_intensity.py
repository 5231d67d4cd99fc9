"""Against worked values, and forward-backward sums over fine Euler steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

from driftline import ConfigError, Filter, fit
from driftline.declare import OK, Tick
from driftline.declare.model import LOGLIK, record_of
from driftline.guards.wrapper import guarded_kernel
from driftline.models.credit.default_intensity import SIMULATED_NAMES, DefaultIntensity, em
from driftline.numerics.layout import layout_of, record_holding
from support.examples import simulated_table

MICROSECONDS_A_YEAR = 31557600e6
NAN = np.nan


def at(years):
    return np.datetime64("2000-01-01", "us") + (np.array(years) * MICROSECONDS_A_YEAR).astype("m8[us]")


def simulated(steps, names, seed=0, **parameters):
    """A larger portfolio than the simulator's, on the simulator's regimes."""
    rng = np.random.default_rng(seed)
    rate = DefaultIntensity(**parameters).simulate(steps, rng).truth["intensity"] / SIMULATED_NAMES
    return {"defaults": rng.poisson(names * rate * 7 / 365.25), "names": np.full(steps, names)}, rate


def test_three_defaults_among_fifty_names():
    table = {"time": at([0, 0.4, 0.5, 0.55]), "entries": [50, NAN, NAN, NAN], "defaults": [NAN, 1, 1, 1]}
    result = Filter("default_intensity", learning="none").run(table)
    assert [result["p_regime_1"][-1], result["p_bad"][-1]] == pytest.approx([0.020425, 0.979575], abs=1e-6)
    assert np.nansum(result["loglik"]) == pytest.approx(-10.34722, abs=1e-5)
    assert result["survival"][-1] == pytest.approx(0.10361, abs=1e-5)
    assert result["alive"].tolist() == [50, 49, 48, 47]
    assert [(alert["type"], alert["state"]) for alert in result.alerts] == [("bad_state", "raised")]
    one_name = expm(np.array([[-0.51, 0.5], [1, -1.1]])).sum(axis=1)
    assert result["p_default"][-1] == pytest.approx(1 - one_name @ [0.020425, 0.979575], abs=1e-6)


@settings(max_examples=15)
@given(beats=st.lists(st.floats(0, 3), max_size=8), names=st.integers(1, 10**6))
def test_heartbeats_only_report_a_silence_earlier(beats, names):
    def run(years):
        table = {"time": at(years), "defaults": [0] * (len(years) - 1) + [1], "names": [names] * len(years)}
        result = Filter("default_intensity", learning="none").run(table)
        return result["p_bad"][-1], np.nansum(result["loglik"])

    assert run([0, *sorted(beats), 3]) == pytest.approx(run([0, 3]), rel=1e-7)


def test_a_count_is_close_to_its_defaults_at_even_times():
    live = Filter("default_intensity", learning="none")
    timed = live.run(
        {"time": at(np.arange(41) / 400), "names": [9000] + [NAN] * 40, "defaults": [0] + [1] * 40}
    )
    live = Filter("default_intensity", learning="none")
    counted = live.run({"time": at([0, 0.1]), "names": [9000, NAN], "defaults": [0, 40]})
    assert counted["p_bad"][-1] == pytest.approx(timed["p_bad"][-1], abs=0.1)
    assert counted["loglik"][-1] == pytest.approx(np.nansum(timed["loglik"]), abs=0.3)


def test_silence_is_evidence_but_an_empty_row_is_not():
    table = {"time": at([0, 1, 2]), "entries": [50, NAN, NAN], "defaults": [NAN, NAN, 0]}
    p_bad = Filter("default_intensity").run(table)["p_bad"]
    assert p_bad[1] == pytest.approx(1 / 3) and p_bad[2] < 0.15


def test_classes_regimes_and_em_sums_match_fine_euler_steps(monkeypatch):
    """The step runs uncompiled, since these shapes would need a kernel of their own."""
    rates, chain = np.array([[0.01, 0.05, 0.2], [0.1, 0.2, 0.6]]), [[0, 1, 0], [0.7, 0, 0.3], [0.2, 0.8, 0]]
    model = DefaultIntensity(rates=rates, durations=[2, 1, 0.5], chain=chain, step="1y", memory=1e12)
    monkeypatch.setattr(em, "PRIOR_DEFAULTS", 1e12)  # holds the parameters still
    monkeypatch.setattr(em, "PRIOR_SPELLS", 1e12)
    made, h = guarded_kernel(model), 0.0005
    layouts = map(layout_of, (made.state, made.work))
    layouts = (*layouts, record_of(model.inputs()), record_of((LOGLIK, *model.outputs())))
    state, work, reading, out = (np.zeros(1, layout).view(np.recarray)[0] for layout in layouts)
    c = record_holding(made.constants).view(np.recarray)[0]
    rows = [  # years since the last, defaults, entries, exits
        (0.0, [0, 0], [20, 8], [0, 0]),
        (0.4, [0, 1], [0, 0], [0, 0]),
        (0.3, [0, 0], [0, 3], [3, 0]),
        (0.1, [1, 0], [0, 0], [0, 0]),
        (0.0, [1, 2], [0, 0], [0, 0]),
        (0.5, [0, 0], [0, 0], [0, 0]),
    ]
    loglik, alive, moves, counts = 0.0, np.zeros(2), [], []
    for t, (years, defaults, entries, exits) in enumerate(rows):
        reading.defaults, reading.entries, reading.exits, reading.names = defaults, entries, exits, NAN
        assert made.step(c, state, work, reading, Tick(t == 0, t, years, 0.0, 0), out) == OK
        loglik += out.loglik
        quiet = np.eye(3) + h * (c.generator - np.diag(alive @ rates))
        moves += [quiet] * round(years / h) + [np.diag(np.prod(rates.T**defaults, axis=1))]
        counts += [[h, *(h * alive), 0, 0]] * round(years / h) + [[0, 0, 0, *defaults]]
        alive = alive - defaults + entries - exits

    forward, backward = [c.start], [np.ones(3)]
    for ahead, behind in zip(moves, reversed(moves), strict=True):
        forward.append(forward[-1] @ ahead)
        backward.append(behind @ backward[-1])
    pairs = np.einsum("ti,tij,tj->tij", forward[:-1], moves, backward[-2::-1]) / forward[-1].sum()
    totals, switches = np.einsum("tr,tij->ri", counts, pairs), pairs.sum(axis=0).T
    np.fill_diagonal(switches, totals[0])
    assert loglik == pytest.approx(np.log(forward[-1].sum()), abs=0.01)
    assert out.regimes == pytest.approx(forward[-1] / forward[-1].sum(), abs=1e-3)
    assert out.intensity == pytest.approx(alive @ rates @ out.regimes)
    np.testing.assert_allclose(
        state.sums.sum(axis=2), np.vstack([switches, totals[1:]]), rtol=0.01, atol=1e-3
    )
    assert set(model.simulate(5, np.random.default_rng(0)).readings) == set(model.input_columns)


@pytest.mark.parametrize("rates", [[0.001, 0.006], [0.04, 0.2]])
def test_rates_far_from_the_prior_are_learned_despite_a_wild_row(rates):
    learned, right = [], []
    for seed in range(15):
        table, rate = simulated(2000, 20_000, seed, rates=rates)
        table["defaults"][900], table["names"][1000] = 20_000, 10**9
        result = Filter("default_intensity").run(table)
        learned.append(
            sorted(result[f"rate_regime_{i}"][-1] for i in (1, 2))
        )  # learned regimes have no order
        right.append(np.mean((result["p_bad"] > 0.5) == (rate == rates[1])))
    # One run's lowest rate rests on 500 defaults, and now and then on a slow start. The median is good to 3%.
    assert np.median(learned, axis=0) == pytest.approx(rates, rel=0.15)
    assert np.median(right) > 0.9


def test_a_large_book_finds_a_bad_regime_milder_than_the_prior_despite_a_late_report():
    bad = np.arange(300) % 100 >= 70
    counts = np.random.default_rng(0).poisson(np.where(bad, 0.05, 0.02) * 500_000 * 7 / 365.25)
    counts[30] = 0
    result = Filter("default_intensity").run({"defaults": counts, "names": np.full(300, 500_000)})
    assert np.mean((result["p_bad"] > 0.5) == bad) > 0.97
    assert [result["rate_regime_1"][-1], result["rate_regime_2"][-1]] == pytest.approx([0.02, 0.05], rel=0.1)


@pytest.mark.parametrize(("count", "mean", "cases"), [(0, 5, 2), (300, 1600, 2), (40, 10, 500)])
def test_the_allowance_turns_poisson_into_negative_binomial(count, mean, cases):
    exact = stats.nbinom.logpmf(count, cases, cases / (cases + mean)) - stats.poisson.logpmf(count, mean)
    assert em.allowance(float(count), float(mean), float(cases)) == pytest.approx(exact, abs=0.05)


def assert_standard_normal(residuals):
    z = residuals[np.isfinite(residuals)]
    assert len(z) > 0.9 * len(residuals)
    assert stats.kstest(z, "norm").statistic < 2.3 / np.sqrt(len(z))  # exceeded once in 20,000 samples


@pytest.mark.parametrize("names", [100, 2000, 20_000])
def test_the_residual_of_a_count_is_standard_normal_and_rises_with_it(names):
    table, _ = simulated(5000, names)
    z = Filter("default_intensity", learning="none").run(table)["residual"]
    assert_standard_normal(z)
    rises = np.diff(table["defaults"])
    assert z[1:][rises > 0].mean() > 0 > z[1:][rises < 0].mean()


def test_the_residual_of_a_timed_default_is_standard_normal():
    waits = np.random.default_rng(0).exponential(1 / 5, 5000)
    table = {"time": at(waits.cumsum()), "defaults": np.ones(5000), "names": np.full(5000, 100)}
    z = Filter("default_intensity", rates=[0.05, 0.05], learning="none").run(table)["residual"]
    assert_standard_normal(z)
    assert stats.spearmanr(z[1:], waits[1:]).statistic < -0.99


def test_fit_recovers_simulated_parameters():
    model = DefaultIntensity(rates=[0.1, 1], durations=[0.5, 0.25])
    # Only a change of regime tells of the durations, and 800 steps can hold too few.
    found = fit("default_intensity", simulated_table(model, 1, 3200))
    assert found.converged and found.params["learning"] == "none"
    for (name, estimate), value in zip(found.estimates.items(), [0.1, 1, 0.5, 0.25], strict=True):
        assert abs(estimate - value) < 4 * found.standard_errors[name] < 2 * value, name


def test_senseless_counts_are_refused_and_leave_the_count_alone():
    table = {"entries": [5, 0, 0, 0, 0, 0], "defaults": [0, 6, -1, 0.5, 3, 1], "exits": [0, 0, 0, 0, 3, 1]}
    result = Filter("default_intensity").run(table)
    assert [each.row for each in result.rejected] == [1, 2, 3, 4] and result["alive"].tolist() == [5, 3]


@pytest.mark.parametrize(
    "parameters",
    [{"rates": [0.1]}, {"rates": [0, 0.1]}, {"durations": [1]}, {"durations": [1, 0]}, {"chain": np.eye(2)}],
)
def test_senseless_settings_are_named(parameters):
    with pytest.raises(ConfigError, match=f"{next(iter(parameters))}: should"):
        Filter("default_intensity", **parameters)
