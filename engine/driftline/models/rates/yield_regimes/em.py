"""What is summed along the hidden path, and the parameters that follow from it (Xi and Mamon 2013).

With k regimes, the statistics are k³ counts of a pair and its next regime, and then Σ1, Σy and Σy²
for each maturity and regime. The M-step follows every curve; the source waits for batches of ten.
"""

import math

from driftline.learning import chain_sums
from driftline.numerics.jit import Array, Record, inline_kernel, kernel

SMALLEST_SD = 0.005  # percent: half the step of quoted yields
FEWEST = 3.0  # readings of a maturity, before it is scored
SPLIT_UNTIL = 10  # curves; so far the regimes are set apart, to break their symmetry
PRIOR_JUMPS = 0.1  # counted for every move, so that none becomes impossible
PRIOR_READINGS = 0.1  # at the overall mean, which a regime that is never visited returns to


@inline_kernel
def place(k: int, maturity: int, regime: int) -> int:
    return k * k * k + 3 * (maturity * k + regime)


@kernel
def count_jumps(sums: Array, pairs: Array, chain: Array, k: int) -> None:
    """Add the move from pairs (k²,) by chain (k², k²) to sums that have just been carried through it."""
    for pair in range(k * k):
        for regime in range(k):
            after = regime * k + pair // k
            sums[after, pair * k + regime] += pairs[pair] * chain[pair, after]


@kernel
def count_curve(sums: Array, pairs: Array, y: Array, k: int) -> None:
    """Credit y (m,) to the newer regime of each pair.

    Xi and Mamon's (9.14) and (9.15) credit the older, against their (9.8), which pulls the means together.
    """
    for j in range(len(y)):
        for pair in range(0 if math.isnan(y[j]) else k * k):
            at = place(k, j, pair // k)
            sums[pair, at] += pairs[pair]
            sums[pair, at + 1] += pairs[pair] * y[j]
            sums[pair, at + 2] += pairs[pair] * y[j] ** 2


@kernel
def maximise(c: Record, state: Record, work: Record) -> None:
    """Fill work.chain, work.means and work.sds with what is given or learned; NaN where neither."""
    k, totals = len(work.regimes), work.totals
    chain_sums.total(state.sums, totals)
    for pair in range(k * k):
        visits = k * PRIOR_JUMPS
        for regime in range(k):
            visits += totals[pair * k + regime]
        for after in range(k * k):
            learned = (totals[pair * k + after // k] + PRIOR_JUMPS) / visits * (after % k == pair // k)
            work.chain[pair, after] = learned if c.learns_chain else c.chain[pair, after]
    for j in range(len(work.means)):
        _estimate(c, state, work, j)


@kernel
def _estimate(c: Record, state: Record, work: Record, j: int) -> None:
    """One maturity's means and sds (k,). A seldom visited regime borrows from the rest, and is wider."""
    k, means, sds, split = len(work.regimes), work.means[j], work.sds[j], state.count < SPLIT_UNTIL
    totals, least = work.totals[place(k, j, 0) :], SMALLEST_SD * state.feed.point
    count = overall = squares = 0.0
    for s in range(k):
        count, overall = count + totals[3 * s], overall + totals[3 * s + 1]
    overall = overall / count if count > FEWEST - 0.9 else math.nan  # fading makes three count for less
    for s in range(k):
        visits, first, second = totals[3 * s], totals[3 * s + 1], totals[3 * s + 2]
        learned = overall if split else (first + PRIOR_READINGS * overall) / (visits + PRIOR_READINGS)
        means[s] = learned if math.isnan(c.means[j, s]) else c.means[j, s]
        sds[s] = second - 2 * means[s] * first + visits * means[s] ** 2
        squares += sds[s]
    within = math.nan if math.isnan(overall) else squares / (count - 1)
    for s in range(k):
        visits, rank = totals[3 * s], s / (k - 1) - 0.5
        variance = (sds[s] + within) / (visits + 1) * (1 + 1 / (visits + 0.25))
        if split and c.differenced:
            variance = within * (1 + 2 / count) * math.exp(2 * rank)
        sds[s] = least if variance < least**2 else math.sqrt(variance)
        sds[s] = sds[s] if math.isnan(c.sds[j, s]) else c.sds[j, s]
        if split and math.isnan(c.means[j, s]):
            means[s] += sds[s] * rank
