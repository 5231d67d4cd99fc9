"""The forward-only E-step for a hidden Markov chain (Xi and Mamon 2013, Proposition 9.1).

For n statistics that add up along the hidden path, sums (k, n) holds E[statistic · 1(state is i)]
given the readings so far. Its total over the k states is what a forward-backward pass would give.
Beside Hamilton's filter, a step is `carry`, `condition`, and adding what the reading contributes.
"""

from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import copy_matrix, fill


@kernel
def carry(sums: Array, chain: Array, keep: float, spare: Array) -> None:
    """S ← keep·P'S, for chain (k, k); spare is (k, n)."""
    copy_matrix(sums, spare)
    for j in range(len(sums)):
        fill(sums[j], 0.0)
        for i in range(len(sums)):
            share = keep * chain[i, j]
            for n in range(sums.shape[1] if share else 0):
                sums[j, n] += share * spare[i, n]


@kernel
def condition(sums: Array, before: Array, after: Array) -> None:
    """Reweigh sums by a reading that took the states' probabilities (k,) from `before` to `after`."""
    for i in range(len(sums)):
        ratio = after[i] / before[i] if before[i] > 1e-300 else 0.0
        for n in range(sums.shape[1]):
            sums[i, n] *= ratio


@kernel
def total(sums: Array, out: Array) -> None:
    """out (n,) ← each statistic's expectation."""
    fill(out, 0.0)
    for i in range(len(sums)):
        for n in range(len(out)):
            out[n] += sums[i, n]
