"""Hamilton's (1989) filter, in place on the probabilities (k,) of a finite Markov chain's states."""

import bisect
import math

import numpy as np

from driftline.filters.mixture.mixture_kalman import stationary
from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import copy_vector


def simulate_chain(chain: Array, steps: int, rng: np.random.Generator) -> Array:
    """A path (steps,) of the chain (k, k), whose first state is drawn from the long-run probabilities."""
    edges = np.vstack([chain, stationary(chain)])[:, :-1].cumsum(axis=1).tolist()
    path = [len(chain)]
    for draw in rng.random(steps).tolist():
        path.append(bisect.bisect_left(edges[path[-1]], draw))
    return np.array(path[1:], int)


@kernel
def predict(probabilities: Array, chain: Array, spare: Array) -> None:
    """p ← P'p, where chain (k, k) holds P[i, j] = Pr(next j | now i); spare is (k,)."""
    copy_vector(probabilities, spare)
    for j in range(len(spare)):
        probabilities[j] = 0.0
        for i in range(len(spare)):
            probabilities[j] += spare[i] * chain[i, j]


@kernel
def update(probabilities: Array, log_densities: Array) -> float:
    """p ← p·f / Σp·f, for log f (k,), where NaN counts as −inf. Returns log Σp·f.

    If no state can explain the reading, that is −inf and p stays as it was.
    """
    top, total = -math.inf, 0.0
    for i in range(len(probabilities)):
        if probabilities[i] > 0 and log_densities[i] > top:
            top = log_densities[i]
    if not math.isfinite(top):
        return -math.inf
    for i in range(len(probabilities)):
        probabilities[i] *= math.exp(log_densities[i] - top) if log_densities[i] <= top else 0.0
        total += probabilities[i]
    for i in range(len(probabilities)):
        probabilities[i] /= total
    return top + math.log(total)
