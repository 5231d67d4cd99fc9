"""A belief as probabilities (k,) of finitely many states: regimes, a grid's nodes, a mixture's parts.

`predict` and `update` make Hamilton's (1989) filter, and `discrete_smoother` is its backward pass.
"""

import bisect
import math

import numpy as np

from driftline.numerics.distributions import normal_cdf
from driftline.numerics.jit import Array, inline_kernel, kernel, summing_kernel
from driftline.numerics.matrices import copy_vector

LEAST_LOG_WEIGHT = -600.0  # below the largest; a floor, so that no outlier rules a state out for good


def stationary(chain: Array) -> Array:
    """The long-run probabilities (k,) of a transition matrix (k, k)."""
    size = len(chain)
    system = np.vstack([chain.T - np.eye(size), np.ones(size)])
    solution = np.linalg.lstsq(system, np.eye(size + 1)[-1])[0].clip(0)
    return np.asarray(solution / solution.sum())


def simulate_chain(chain: Array, steps: int, rng: np.random.Generator) -> Array:
    """A path (steps,) of the chain (k, k), whose first state is drawn from the long-run probabilities."""
    edges = np.vstack([chain, stationary(chain)])[:, :-1].cumsum(axis=1).tolist()
    path = [len(chain)]
    for draw in rng.random(steps).tolist():
        path.append(bisect.bisect_left(edges[path[-1]], draw))
    return np.array(path[1:], int)


@inline_kernel
def predict(probabilities: Array, chain: Array, steps: int, spare: Array) -> None:
    """Chapman-Kolmogorov: p ← P'p, `steps` times. P[i, j] = Pr(next j | now i); spare (k,) is scratch."""
    for _ in range(steps):
        copy_vector(probabilities, spare)
        for j in range(len(spare)):
            probabilities[j] = 0.0
            for i in range(len(spare)):
                probabilities[j] += spare[i] * chain[i, j]


@inline_kernel
def predict_in_time(probability: float, long_run: float, rate: float, dt: float) -> float:
    """A two-state chain in continuous time: one state's probability dt later.

    `rate` is the sum of the rates of leaving each state.
    """
    return probability + math.expm1(-rate * dt) * (probability - long_run)


@kernel
def update(probabilities: Array, log_densities: Array) -> float:
    """Bayes' rule: p ← p·f / Σp·f, for log f (k,), where NaN counts as −inf. Returns log Σp·f.

    If no state can explain the reading, that is −inf and p stays as it was.
    """
    top = -math.inf
    for i in range(len(probabilities)):
        if probabilities[i] > 0 and log_densities[i] > top:
            top = log_densities[i]
    if not math.isfinite(top):
        return -math.inf
    for i in range(len(probabilities)):
        probabilities[i] *= math.exp(log_densities[i] - top) if log_densities[i] <= top else 0.0
    return top + math.log(normalise(probabilities))


@inline_kernel
def normalise(weights: Array) -> float:
    """Divide weights by their sum, in place. Returns that sum."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
    return total


@kernel
def normalise_logs(log_weights: Array, weights: Array) -> float:
    """Softmax: weights ← exp(log_weights) over their sum. Returns its log. The two may be one array."""
    top = -math.inf
    for value in log_weights:
        top = max(top, value)
    for i in range(len(weights)):
        possible = log_weights[i] > -math.inf
        weights[i] = math.exp(max(log_weights[i] - top, LEAST_LOG_WEIGHT)) if possible else 0.0
    return top + math.log(normalise(weights))


@summing_kernel
def moments(probabilities: Array, values: Array) -> tuple[float, float]:
    """The mean and standard deviation of a finite value (k,) for each state, by two passes."""
    mean = variance = 0.0
    for i in range(len(probabilities)):
        mean += probabilities[i] * values[i]
    for i in range(len(probabilities)):
        variance += probabilities[i] * (values[i] - mean) ** 2
    return mean, math.sqrt(variance)


@inline_kernel
def add_normal(
    masses: Array, weight: float, centre: float, variance: float, least: float, mirrors: bool
) -> None:
    """masses (k,) += weight·N(node; centre, variance) at the nodes 0, 1, 2…, wherever that exceeds `least`.

    What falls beyond an end is lost; or with `mirrors`, half a spacing beyond each end, it is folded back.
    The ratios of neighbouring densities are a geometric sequence, so no node costs an exponential.
    """
    size = len(masses)
    nearest = int(min(max(centre + 0.5, 0.0), size - 1.0))
    offset = centre - nearest
    above = below = weight * math.exp(-offset * offset / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    up, down = math.exp((offset - 0.5) / variance), math.exp((-offset - 0.5) / variance)
    decay = up * down if mirrors else math.exp(-1 / variance)  # far off the grid, `up` or `down` overflows
    masses[nearest] += above
    for distance in range(1, size if mirrors else max(nearest + 1, size - nearest)):
        above, below, up, down = above * up, below * down, up * decay, down * decay
        if not above + below >= least:
            break
        high, low = nearest + distance, nearest - distance
        if mirrors:
            high, low = mirrored(high, size), mirrored(low, size)
        if mirrors or high < size:
            masses[np.uint64(high)] += above
        if mirrors or low >= 0:
            masses[np.uint64(low)] += below


@inline_kernel
def mirrored(node: int, size: int) -> int:
    return -1 - node if node < 0 else min(node, 2 * size - 1 - node)


@inline_kernel
def add_tails(below: float, above: float, weight: float, z: float) -> tuple[float, float]:
    """A normal mixture's two tails, with one more part, in which the reading is z deviations high.

    Start both from 0; `deviate_between(below, above)` is then the residual. Weights need not add up to 1.
    """
    tail = weight * normal_cdf(-abs(z))
    return (below + tail, above + (weight - tail)) if z < 0 else (below + (weight - tail), above + tail)


@inline_kernel
def poisson_deviate(count: float, mean: float) -> float:
    """The z with Φ(z) ≈ Pr(Poisson(mean) < count), for `add_tails` (Wilson and Hilferty 1931)."""
    return 3 * math.sqrt(count) * (1 - 1 / (9 * count) - (mean / count) ** (1 / 3))
