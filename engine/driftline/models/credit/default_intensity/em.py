"""On-line EM. Each statistic is a vector over the present regime, which moves as the probabilities do.

sums[r, i, now] is the expectation, jointly with being in regime `now`, of this in regime i:

    r = i                    years
    other r < k              moves to regime r; Elliott and Siu weigh them by the rate of the opposite move
    r = k + c                name-years at risk in class c; they divide by all years, alive or not
    r = k + classes + c      defaults in class c
"""

import math

from driftline.filters.discrete import markov_poisson
from driftline.numerics.jit import Array, Record, kernel

PRIOR_DEFAULTS = 2.0  # what each given rate is worth
PRIOR_SPELLS = 3.0  # and each given duration
WOBBLE = 0.15  # the share by which a rate may stray within a regime, however large the portfolio
SETTLED = 20.0  # defaults on which a rate rests
ODD = 3.5  # a row this many deviations from every regime gets the `allowance`


def shape(classes: int, regimes: int) -> tuple[int, int, int]:
    return regimes + 2 * classes, regimes, regimes


@kernel
def _total(sums: Array, r: int, i: int) -> float:
    total = 0.0
    for now in range(len(sums[r, i])):
        total += sums[r, i, now]
    return total


@kernel
def maximise(c: Record, sums: Array, work: Record) -> None:
    """work.generator and work.rates ← events over time at risk, with the settings as a prior.

    A class's prior is scaled to all its defaults, so a regime not yet seen keeps its ratio to the others.
    work.cases ← how many defaults each rate rests on.
    """
    classes, k = c.rates.shape
    for i in range(k):
        prior_years = -PRIOR_SPELLS / c.generator[i, i]
        years, work.generator[i, i] = prior_years + _total(sums, i, i), 0.0
        for j in range(k):
            if j != i:
                work.generator[i, j] = (prior_years * c.generator[i, j] + _total(sums, j, i)) / years
                work.generator[i, i] -= work.generator[i, j]
    for n in range(classes):
        seen = expected = PRIOR_DEFAULTS
        for i in range(k):
            seen += _total(sums, k + classes + n, i)
            expected += _total(sums, k + n, i) * c.rates[n, i]
        for i in range(k):
            prior_years = PRIOR_DEFAULTS * expected / (seen * c.rates[n, i])
            work.cases[n, i] = PRIOR_DEFAULTS + _total(sums, k + classes + n, i)
            work.rates[n, i] = work.cases[n, i] / (prior_years + _total(sums, k + n, i))


@kernel
def judge(
    intensities: Array, cases: Array, years: float, defaults: float, limit: float
) -> tuple[float, bool]:
    """A row's weight, which falls beyond `limit` deviations from every regime, and whether it is odd.

    Twice the root of a Poisson count has a deviation near 1. A count below every regime's is not odd, or
    one late report would make the usual regime the bad one. Nor are the first defaults.
    """
    nearest, lowest, odd = math.inf, math.inf, False
    for n in range(len(cases)):
        for count in cases[n]:
            odd = odd or count > SETTLED
    for intensity in intensities:
        mean = intensity * years
        square = 4 * (math.sqrt(defaults) - math.sqrt(mean)) ** 2
        nearest, lowest = min(nearest, square), min(lowest, mean)
        odd = odd and square > ODD**2 * (1 + WOBBLE**2 * mean)
    return min(limit**2 / nearest, 1.0), odd and 0 < lowest < defaults


@kernel
def allowance(defaults: float, expected: float, cases: float) -> float:
    """The log of a count's negative binomial probability over its Poisson one, by Stirling's formula.

    A rate that rests on few cases may be far out. Taken as known, a regime that starts far from the
    data would never be visited, and so never be learned.
    """
    gain = (cases + defaults) * math.log1p(max((defaults - expected) / (cases + expected), -1 + 1e-15))
    return gain - defaults + expected - math.log1p(defaults / cases) / 2


@kernel
def note_silence(state: Record, years: float, log_chance: float, weight: float, work: Record) -> None:
    """Add the time, moves and spread defaults between two rows, from the probabilities at the first."""
    k = len(state.regimes)
    for now in range(k):
        factor = weight * math.exp(
            markov_poisson.sojourns(state.regimes, now, years, work.chain) - log_chance
        )
        for i in range(k):
            for j in range(k):
                rate = 1.0 if i == j else work.generator[i, j]
                state.sums[j, i, now] += factor * rate * work.chain.flow[j, k + i]
            for n in range(len(work.at_risk)):
                time_in = factor * work.chain.flow[i, k + i]
                state.sums[k + n, i, now] += time_in * work.at_risk[n]
                state.sums[k + len(work.at_risk) + n, i, now] += time_in * work.spread[n]


@kernel
def note_defaults(state: Record, loglik: float, weight: float, work: Record) -> None:
    """Weigh the sums as the defaults have just weighed the probabilities, and count them."""
    classes, k = work.rates.shape
    for now in range(k):
        factor = math.exp(work.scores[now] - loglik) if state.regimes[now] > 0 else 0.0
        for r in range(len(state.sums)):
            for i in range(k):
                state.sums[r, i, now] *= factor
        for n in range(classes):
            state.sums[k + classes + n, now, now] += weight * work.defaults[n] * state.regimes[now]
