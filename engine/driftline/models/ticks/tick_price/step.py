"""One trade. Prices and values are in ticks here."""

import math

from driftline.declare import OK, RESTARTED, Tick
from driftline.filters.discrete import belief
from driftline.filters.gaussian import piecewise
from driftline.guards.checks import extend, is_outlier, is_stuck
from driftline.learning import recursive_ml
from driftline.models.ticks.tick_price.clustering import KINDS, OFF_TICK, staircase
from driftline.numerics.distributions import LOG_2PI, deviate_between
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, dot, fill
from driftline.numerics.random import uniform

# The parameters: log volatility, log noise, and the log odds of each kind of clustering.
VOLATILITY, NOISE, ODDS, PARAMETERS = 0, 1, 2, 2 + KINDS
NEAR = 6  # ticks either side of the price that are summed one by one; beyond them the steps are smoothed
PARTS, BINS = 2, 8  # the value is a mixture, with a normal for each half tick in a cycle of four ticks
SEED_CHANGES = 8
LOST = 0.3  # this share of jumps and wild prices means that what was learned is wrong
SHOCK_DOUBT = 0.05  # what looks like a jump may be a rise in volatility, so each makes that easier to learn
USUAL_TICK = 0.01
MOSTLY = 0.75  # this share of prices between ticks means that the tick is too large
FINEST = 1e6  # prices that are not rounded at all get a tick of about one part in this many
SINGLE = 2e-7  # the relative error of a price that was once a float32
MOST_TICKS = 1e12
TOO_LARGE = 1


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    if reading.price > MOST_TICKS * (c.tick_size or state.tick or USUAL_TICK):
        return TOO_LARGE
    restarted = _choose_tick(c, state, reading.price)
    y = reading.price / state.tick
    state.waited += tick.dt
    seeding = c.needs_seeds and state.seeds < SEED_CHANGES
    if not math.isnan(y):
        place = math.floor(y + 0.5) % c.cycle if _on_tick(c, y) else OFF_TICK
        state.repeats = extend(state.repeats, y == state.last)
        if not state.repeats:
            state.changes += 1
            state.off_tick += ((place == OFF_TICK) - state.off_tick) / min(state.changes, 50)
        if seeding or state.last == 0:
            _seed(c, state, y)
        else:
            restarted |= _trade(c, state, work, y, place, uniform(tick.stream, tick.step, 0), out)
            doubted = not c.tick_size and state.changes <= SEED_CHANGES and state.off_tick > MOSTLY
            out.loglik = math.nan if doubted else out.loglik - math.log(state.tick)  # it would mislead a fit
        state.last = y
    if state.last > 0:
        _unpack(c, state, work, PARAMETERS)
        mean, variance = piecewise.moments(state.mixtures[PARAMETERS])
        out.value, out.tick_size, out.off_tick = mean * state.tick, state.tick, state.off_tick
        if not seeding:
            out.volatility, out.noise = work.values[VOLATILITY], work.values[NOISE]
            out.clustering = 1 - work.chances[KINDS]
            out.value_sd = state.tick * math.sqrt(variance + (out.volatility * mean) ** 2 * state.waited)
    return RESTARTED if restarted else OK


@kernel
def _on_tick(c: Record, y: float) -> bool:
    """A given tick allows for prices printed short; a learned one only for single precision."""
    return y > 0.5 and abs(y - math.floor(y + 0.5)) < (0.01 if c.tick_size else min(SINGLE * y, 0.01))


@kernel
def _choose_tick(c: Record, state: Record, price: float) -> bool:
    """An unset tick shrinks when most prices fall between ticks. True if that starts the filter again."""
    size, before = c.tick_size or state.tick or USUAL_TICK, state.tick
    if not c.tick_size and state.changes >= SEED_CHANGES and state.off_tick > MOSTLY:
        # Going by the larger of two prices, one wild one cannot make it too small.
        larger = max(price, state.last * state.tick)
        while price > 0 and larger < FINEST * size and size > 2e-12 and not _on_tick(c, larger / size):
            size = 10.0 ** round(math.log10(size) - 1)
    if size != state.tick:
        state.tick, state.last, state.changes, state.seeds, state.seed_time = size, 0.0, 0, 0, 0.0
    return bool(before and size != before)


@kernel
def _unpack(c: Record, state: Record, work: Record, nudged: int) -> None:
    """work.values ← exp(parameters); work.chances ← those of each kind of clustering, and then of none."""
    for i in range(PARAMETERS):
        learned = state.ascent.point[0, i] + recursive_ml.NUDGE * (i == nudged)
        work.values[i] = math.exp(learned) if c.learned[i] else c.given[i]
    for kind in range(KINDS + 1):
        work.chances[kind] = work.values[ODDS + kind] if kind < KINDS else 1.0
    belief.normalise(work.chances)


@kernel
def _move_to(state: Record, y: float, noise: float) -> None:
    for i in range(PARAMETERS + 1):
        fill(state.mixtures[i, 0], 1 / BINS)
        fill(state.mixtures[i, 1], y)
        fill(state.mixtures[i, 2], 1 / 12 + noise * (1 + 2 * noise))
    state.waited, state.wild = 0.0, 0


@kernel
def _seed(c: Record, state: Record, y: float) -> None:
    """Start the parameters from the geometric mean of the first changes."""
    point = state.ascent.point[0]
    if state.last > 0 and not is_stuck(c, state.repeats):
        state.seed_time += min(state.waited, 100.0)
    if state.last > 0 and y != state.last:
        state.seeds += 1
        state.seed_size += (
            math.log(min(abs(y / state.last - 1), 0.05) + 1e-12) - state.seed_size
        ) / state.seeds
    copy_vector(c.start, point)
    if state.seeds:
        point[VOLATILITY] = state.seed_size + 0.5 * math.log(state.seeds / max(state.seed_time, 1e-3))
        point[NOISE] = state.seed_size + math.log(0.3 * max(y, 1.0))
    recursive_ml.begin(state.ascent)
    _move_to(state, y, math.exp(point[NOISE]) if c.learned[NOISE] else c.given[NOISE])


@kernel
def _trade(c: Record, state: Record, work: Record, y: float, place: int, tie: float, out: Record) -> bool:
    """Run the filter, which is the last in the state, and then its nudged copies. True if it is lost.

    A lone outlier is set aside, and a second in a row moves the value to it.
    """
    out.loglik, spread, out.p_jump = _update(c, state, work, y, place, PARAMETERS)
    out.surprise = math.sqrt(max(-2 * out.loglik - LOG_2PI - math.log(spread), 0.0))
    out.residual, wild = _residual(c, work, place, tie), is_outlier(c, out.surprise)
    shock = 1.0 if wild else out.p_jump**4  # only a clear jump counts
    state.lost += (shock - state.lost) / 20
    recursive_ml.doubt(state.ascent, VOLATILITY, SHOCK_DOUBT * shock)
    if wild:
        state.wild += 1
        if state.wild > 1:
            _move_to(state, y, work.values[NOISE])
    else:
        for i in range(PARAMETERS, -1, -1):
            if i < PARAMETERS:
                loglik = _update(c, state, work, y, place, i)[0] if c.learned[i] else out.loglik
                work.ascent.scores[i] = (loglik - out.loglik) / recursive_ml.NUDGE
            if i == PARAMETERS or c.learned[i]:
                copy_matrix(work.bins, state.mixtures[i])
            else:  # ready, should this parameter be unset later
                copy_matrix(state.mixtures[PARAMETERS], state.mixtures[i])
        state.waited, state.wild = 0.0, 0
        if not is_stuck(c, state.repeats):
            recursive_ml.climb(state.ascent, work.ascent, c.fading, c.bounds)
    if state.lost <= LOST:
        return False
    state.lost, state.seeds, state.seed_time = 0.0, 0, 0.0
    return bool(c.needs_seeds)


@kernel
def _residual(c: Record, work: Record, place: int, tie: float) -> float:
    """The randomised quantile residual, Φ⁻¹(P(lower) + tie·P(equal)), from what `_update` left in `work`."""
    below = above = 0.0
    for k in range(BINS + 1):
        weight, mean, sd = work.forecast[k, 0], work.forecast[k, 1], work.forecast[k, 2]
        if weight > 0:
            below, above = belief.add_tails(below, above, weight, (-0.5 - mean) / sd)
    rho = work.values[NOISE] / (1 + work.values[NOISE])
    staircase(rho, work.chances, c.targets[place], tie, True, work.heights)
    rest = dot(work.masses, work.heights)
    return deviate_between(max(below + rest, 0.0), max(above - rest, 0.0))


@kernel
def _update(
    c: Record, state: Record, work: Record, y: float, place: int, i: int
) -> tuple[float, float, float]:
    """work.bins ← filter i's posterior. Returns log P(price), its variance without a jump, and P(jump)."""
    _unpack(c, state, work, i)
    volatility, noise = work.values[VOLATILITY], work.values[NOISE]
    rho, mixture, bins, jump = noise / (1 + noise), state.mixtures[i], work.bins, work.forecast[0]
    staircase(rho, work.chances, c.targets[place], 1.0, False, work.heights)

    mean, variance = piecewise.moments(mixture)
    size = max(mean, 1.0)
    diffusion = size * size * min(volatility * volatility * state.waited, 1.0)
    expected = min(c.jump_rate * state.waited, 1.0)  # time while the market is closed is not full of jumps
    jump[0] = chance = -math.expm1(-expected)
    if chance > 0:  # one normal stands for any number of jumps, from anywhere in the mixture
        count = expected / chance
        added = count * (c.jump_sd**2 + (1 + expected - count) * c.jump_mean**2)
        jump[1] = mean + count * size * c.jump_mean - y
        jump[2] = math.sqrt(variance + diffusion + size * size * added)
    for k in range(BINS):
        normal = work.forecast[k + 1]
        normal[0], normal[1] = (1 - chance) * mixture[0, k], mixture[1, k] - y
        normal[2] = math.sqrt(mixture[2, k] + diffusion)

    first, decay, jumped = int(PARTS * y + 0.5), -math.log(rho), 0.0
    fill(work.masses, 0.0)
    for row in range(3):
        fill(bins[row], 0.0)
    for k in range(BINS + 1):
        if work.forecast[k, 0] > 0:
            piecewise.add_staircase(bins, first, work.forecast[k], work.heights, work.masses, PARTS, decay)
        for part in range(0 if k else BINS):
            jumped += bins[0, part]
    total = piecewise.to_mixture(bins, y)
    return math.log(total), variance + diffusion + 1 / 12 + noise * (1 + 2 * noise), min(jumped / total, 1.0)
