"""Hamilton's (1989) filter, in place on the probabilities (k,) of a finite Markov chain's states."""

import math

from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import copy_vector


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
