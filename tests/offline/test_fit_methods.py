"""The parts of a fit that need no kernel, on problems with known answers."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from driftline.offline.fitting import diagnostics, exact, pmcmc, surface, transforms
from driftline.offline.fitting.peak import Peak

SUMMIT = np.array([2.0, -1.0, 0.5])
COVARIANCE = np.array([[4, 1.5, 0], [1.5, 1, 0.1], [0, 0.1, 0.25]]) / 100
STARTS = {
    "numbers": (np.array([3.0, -2.0]), lambda start: transforms.Shifted(start, 0.5, -math.inf, math.inf)),
    "range": (np.array([0.2, 0.9]), lambda start: transforms.Logistic(start, -1, 1)),
    "positive": (np.array(1e-30), lambda start: transforms.Logistic(start, 0, math.inf)),
    "chain": (np.array([[0.7, 0.2, 0.1], [0, 0.4, 0.6], [0, 0, 1]]), transforms.Probabilities),
    "diagonal": (np.array([[2.0, 0, 5]]), transforms.Variances),
    "covariance": (np.array([[4, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 1]]), transforms.Covariance),
}


def quiet(*_):
    pass


def hill(noise, rng):
    """A normal log density, whose exponential is estimated without bias."""

    def objective(points):
        gaps = points - SUMMIT
        heights = -np.sum(gaps * np.linalg.solve(COVARIANCE, gaps.T).T, axis=1) / 2
        return heights + rng.normal(-(noise**2) / 2, noise, len(points))

    return objective


def independent_numbers(kind, value):
    if kind == "chain":
        return np.array([value[0, 0], value[0, 1], value[1, 1]])
    if kind == "covariance":
        sds = np.sqrt(np.diag(value))
        return np.append(sds**2, (value / np.outer(sds, sds))[np.tril_indices(3, -1)])
    return value[value != 0]


@pytest.mark.parametrize("kind", STARTS)
@given(seed=st.integers(0, 2**32))
def test_a_transform_starts_right_stays_valid_and_knows_its_jacobian(kind, seed):
    start, make = STARTS[kind]
    transform, gaps = make(start), []
    assert transform(np.zeros(transform.size)) == pytest.approx(start, rel=1e-7, abs=0)
    for x in np.random.default_rng(seed).normal(size=(2, transform.size)):
        value = transform(x)
        assert ((value == 0) == (start == 0)).all()
        assert kind != "chain" or value.sum(axis=1) == pytest.approx(1)
        assert kind != "covariance" or np.linalg.eigvalsh(value)[0] > 0
        slopes = [
            independent_numbers(kind, transform(x + h)) - independent_numbers(kind, transform(x - h))
            for h in 1e-5 * np.eye(len(x))
        ]
        gaps.append(np.linalg.slogdet(slopes)[1] - transform.log_jacobian(x))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_the_exact_search_tells_a_peak_from_a_ridge_and_a_plain():
    peak = exact.maximise(hill(0, np.random.default_rng(0)), [np.zeros(3)], None, quiet)
    assert peak.converged and peak.is_strict and peak.point == pytest.approx(SUMMIT, abs=1e-4)
    assert np.linalg.inv(peak.information) == pytest.approx(COVARIANCE, abs=1e-6)
    ridge = exact.maximise(lambda x: -((x[:, 0] + x[:, 1] - 1) ** 2), [np.zeros(3)], None, quiet)
    assert not ridge.is_strict and ridge.idle.tolist() == [False, False, True]


@pytest.mark.parametrize("seed", range(5))
def test_the_surface_finds_a_noisy_peak_and_its_width(seed):
    rng, errors = np.random.default_rng(seed), np.sqrt(np.diag(COVARIANCE))
    peak = surface.maximise(hill(1.5, rng), np.zeros(3), None, rng, quiet)
    assert peak.converged and (np.abs(peak.point - SUMMIT) < 0.5 * errors).all()
    assert np.sqrt(np.diag(np.linalg.inv(peak.information))) == pytest.approx(errors, rel=0.3)


def test_a_chain_on_a_noisy_likelihood_has_the_exact_target():
    rng, errors = np.random.default_rng(0), np.sqrt(np.diag(COVARIANCE))
    poor_guess = Peak(SUMMIT + errors, np.diag(errors**-2), np.ones(3, bool), np.zeros(3, bool), True)
    chains, acceptance = pmcmc.sample(hill(1, rng), poor_guess, 3000, rng, quiet)
    assert (np.abs(chains.mean(axis=(0, 1)) - SUMMIT) < 0.1 * errors).all() and 0.2 < acceptance < 0.5
    assert chains.std(axis=(0, 1)) == pytest.approx(errors, rel=0.06)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_effective_size_of_an_autoregression(memory):
    chains = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 10_000)))
    assert diagnostics.effective_size(chains) == pytest.approx(40_000 * (1 - memory) / (1 + memory), rel=0.12)
    assert diagnostics.split_r_hat(chains) < 1.01


def test_r_hat_sees_chains_that_differ_drift_or_stick():
    chains = np.random.default_rng(0).normal(size=(4, 500))
    last = np.array([[0], [0], [0], [1]])
    for spoiled in (
        chains + last,
        chains * (1 + 3 * last),
        chains + np.linspace(0, 2, 500),
        0 * chains + last,
    ):
        assert diagnostics.split_r_hat(spoiled) > 1.05


def test_the_surface_search_sees_past_small_steps_in_a_likelihood():
    def stepped(points):
        ripple = 2 * np.sign(np.sin(97 * points[:, 0] + 61 * points[:, 1]))
        return ripple - 50 * np.sum((points - [1.0, -0.5]) ** 2, axis=1)

    peaks = [
        surface.maximise(stepped, np.zeros(2), None, np.random.default_rng(seed), quiet) for seed in range(40)
    ]
    assert all(peak.converged and peak.point == pytest.approx([1.0, -0.5], abs=0.1) for peak in peaks)
    # Steps of ±2 on a fall of 6, over some 40 points at the centre and 60 around it, leave a standard
    # error of 10% in a curvature, which 80 values measure to 0.8%. Centre points on one step give 17%.
    errors = np.array([np.diag(peak.information) for peak in peaks]) / 100 - 1
    assert np.sqrt(np.mean(errors**2)) < 0.135
