"""The regime chain under rational expectations, over any interval, and its on-line learning.

Surviving leads to exploding (with probability `share`) or to collapsing; exploding leads only to
collapsing, and collapsing only to surviving. Two regimes is share = 0, and one is stay = 1.
The constraint Σ π·slope = 1/ψ, with π the long-run probabilities, fixes the fastest slope.

Learning is on-line EM (Cappé 2011): expected counts and sums, from filtered probabilities, are
added to priors at the given values, and fade slowly.
"""

import math

from driftline.filters.discrete import belief
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers, layout_of

NAMES = ("surviving", "exploding", "collapsing")
COLUMNS = tuple(f"regime_{name}" for name in NAMES)
COUNT = 3
SURVIVING, EXPLODING, COLLAPSING = range(COUNT)

EACH = ("f8", (COUNT,))
PARAMETERS = layout_of({"stay": EACH, "long_run": EACH, "slopes": EACH, "noise": EACH})
INTERVAL = layout_of({"chain": ("f8", (COUNT, COUNT)), "slopes": EACH, "variances": EACH})
EVIDENCE = layout_of(
    {"readings": "f8", "sizes": "f8", "time": EACH, "exits": EACH, "count": EACH, "squares": EACH}
    | {"collapse_weight": "f8", "collapse_sum": "f8"}
)

MEMORY_QUARTERS = 800.0
PRIOR_READINGS = 4.0  # for the common scale of the noise, which differs widely between assets
PRIOR_COUNT = 40.0  # for each regime's noise about that scale
PRIOR_EXITS = 5.0
PRIOR_LOG_LOSS_SD = 0.25
LARGEST_SIZE = 4.0  # of one move, in typical moves
MEAN_ABS_NORMAL = math.sqrt(2 / math.pi)


@kernel
def solve(c: Record, stay: Array, collapse_slope: float, long_run: Array, slopes: Array) -> None:
    """Write the long-run probabilities and the rational slopes, each (3,)."""
    leaving = 1 - stay[SURVIVING]
    exploding, collapsing = leaving * c.share / (1 - stay[EXPLODING]), leaving / (1 - stay[COLLAPSING])
    long_run[SURVIVING], long_run[EXPLODING], long_run[COLLAPSING] = 1.0, exploding, collapsing
    belief.normalise(long_run)
    shortfall = collapsing * (c.growth - collapse_slope)
    slopes[SURVIVING] = c.growth + (0.0 if exploding > 0 else shortfall)
    slopes[EXPLODING] = c.growth + (shortfall / exploding if exploding > 0 else 0.0)
    slopes[COLLAPSING] = collapse_slope
    for s in range(COUNT):
        slopes[s] = slopes[s] if math.isnan(c.slopes[s]) else c.slopes[s]


@kernel
def _scale(evidence: Record) -> float:
    return float(max((PRIOR_READINGS + evidence.sizes) / (PRIOR_READINGS + evidence.readings), 0.05))


@kernel
def estimate(c: Record, evidence: Record, now: Record) -> None:
    """now ← the parameters per quarter. With no evidence, they are exactly those given."""
    scale = _scale(evidence)
    for s in range(COUNT):
        count = square = 0.0
        for other in range(COUNT):
            if c.noise_group[other] == c.noise_group[s]:
                count += evidence.count[other]
                square += evidence.squares[other]
        now.noise[s] = math.sqrt((PRIOR_COUNT * (scale * c.noise[s]) ** 2 + square) / (PRIOR_COUNT + count))
        leaving = (PRIOR_EXITS + evidence.exits[s]) / (PRIOR_EXITS / (1 - c.stay[s]) + evidence.time[s])
        now.stay[s] = 1.0 if c.stay[s] == 1 else 1 - min(leaving, max(0.99, 1 - c.stay[s]))
    solve(c, now.stay, _collapse_slope(c, evidence), now.long_run, now.slopes)


@kernel
def _collapse_slope(c: Record, evidence: Record) -> float:
    """The posterior mode, by Gauss-Newton, under a log-normal prior on the loss 1 − slope.

    Data show mainly loss × bubble, so a loss that wandered freely would drag the level with it.
    """
    if evidence.collapse_weight == 0:
        return float(c.collapse_slope)
    given, seen = 1 - c.collapse_slope, 1 - evidence.collapse_sum / evidence.collapse_weight
    loss, firmness = given, PRIOR_LOG_LOSS_SD**-2
    for _ in range(10):
        pull = evidence.collapse_weight * loss * (seen - loss) - firmness * math.log(loss / given)
        move = pull / (evidence.collapse_weight * loss * loss + firmness)
        loss = min(loss * math.exp(min(max(move, -1.0), 1.0)), 0.999)
    return float(1 - loss)


@kernel
def over_interval(c: Record, now: Record, quarters: float, over: Record) -> None:
    """over ← the chain, slopes and noise variances across `quarters`; for 1, just those in `now`.

    In a long interval, a collapse that began in it still counts at its end. A passing regime acts
    only for its usual duration, and the bubble survives for the rest.
    """
    for s in range(COUNT):
        for to in range(COUNT):
            over.chain[s, to] = 0.0
        over.chain[s, s] = max(now.stay[s] ** quarters, 1e-6)
        within = min(quarters, 1 / (1 - now.stay[s])) if s != SURVIVING else quarters
        log_slope = within * math.log(now.slopes[s]) + (quarters - within) * math.log(now.slopes[SURVIVING])
        over.slopes[s] = math.exp(min(log_slope, 3.0))
        over.variances[s] = within * now.noise[s] ** 2 + (quarters - within) * now.noise[SURVIVING] ** 2
    leaving = 1 - over.chain[SURVIVING, SURVIVING]
    still_exploding = c.share * now.stay[EXPLODING] ** (max(quarters - 1, 0.0) / 2)
    over.chain[SURVIVING, EXPLODING] = leaving * still_exploding
    over.chain[SURVIVING, COLLAPSING] = leaving * (1 - still_exploding)
    over.chain[EXPLODING, COLLAPSING] = 1 - over.chain[EXPLODING, EXPLODING]
    over.chain[COLLAPSING, SURVIVING] = 1 - over.chain[COLLAPSING, COLLAPSING]


@kernel
def learn(c: Record, evidence: Record, work: Record, change: float, quarters: float) -> None:
    """The E step: add one reading's expected statistics, from the paths that have just absorbed it."""
    paths, weights = mixture_kalman.leaves(work.tree)
    fade, sums = math.exp(-quarters / MEMORY_QUARTERS), as_numbers(evidence)
    now, over, typical = work.now, work.over, 0.0
    for s in range(COUNT):
        typical += MEAN_ABS_NORMAL * now.long_run[s] * c.noise[s] * math.sqrt(quarters)
    size = min(abs(change) / typical, LARGEST_SIZE * _scale(evidence))
    for i in range(len(sums)):
        sums[i] *= fade
    evidence.sizes += size
    evidence.readings += 1
    for k in range(len(paths)):
        if weights[k] > 0:
            path, weight = paths[k], weights[k]
            s, before, spread = path.regime, path.mean[0] - change, path.cov[0, 0]
            square = (change - (over.slopes[s] - 1) * before) ** 2 + (over.slopes[s] - 1) ** 2 * spread
            evidence.count[s] += weight
            evidence.squares[s] += (
                weight * now.noise[s] ** 2 * min(square / over.variances[s], LARGEST_SIZE**2)
            )
            evidence.time[path.previous] += weight * quarters
            evidence.exits[path.previous] += weight * (s != path.previous)
            if s == COLLAPSING and quarters < 1.1:
                # Regress Δb on b; the gap from the present slope, per quarter, is linearised.
                information = weight * (before * before + spread) / over.variances[s]
                gap = (change * before / (before * before + spread + 1e-12) + 1 - over.slopes[s]) / quarters
                evidence.collapse_weight += information * quarters**2
                evidence.collapse_sum += information * quarters**2 * (now.slopes[s] + gap)
