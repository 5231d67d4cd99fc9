"""The step of the common-factor volatility model."""

import math

from driftline.declare import OK, RESTARTED, Tick
from driftline.families import annual, hidden_scale, logistic, returns, trading
from driftline.filters.discrete import belief, fixed_grid
from driftline.guards.checks import is_outlier, is_stuck
from driftline.numerics.distributions import deviate_between, student_as_normal
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import cholesky, copy_vector, dot, fill

SHRINK = 0.999  # of learned correlations, so that two copies of one series do not make them singular
PRIOR_STEPS = 10  # that the seed and zero correlation are worth, beside one for each series


@kernel
def _correlation(c: Record, state: Record, j: int, k: int) -> float:
    """For k < j."""
    return float(SHRINK * state.correlation[j, k] if c.learns_correlation else c.correlation[j, k])


@kernel
def _as_normal(c: Record, z: float) -> float:
    """The normal deviate that is as rare as a shock of z standard deviations."""
    return math.copysign(student_as_normal(z * math.sqrt(c.dof / (c.dof - 2)), c.dof), z)


@kernel
def _residual(c: Record, masses: Array, j: int, error: float) -> float:
    """Of series j, by three-point Gauss-Hermite quadrature over its log deviation."""
    mean, sd = belief.moments(masses, c.log_deviations[j])
    below = above = 0.0
    for point, weight in ((-math.sqrt(3), 1.0), (0.0, 4.0), (math.sqrt(3), 1.0)):
        z = _as_normal(c, error / math.exp(mean + point * sd))
        below, above = belief.add_tails(below, above, weight, z)
    return deviate_between(below, above)


@kernel
def _read(
    c: Record, state: Record, work: Record, j: int, quote: float, tick: Tick, out: Record
) -> tuple[float, int]:
    """work.errors[j] ← series j's return in floors, or NaN. Returns the log of that unit, and a status."""
    feed, work.errors[j] = state.feeds[j], math.nan
    work.quote.price, work.quote.log_return = (math.nan, quote) if c.log_returns else (quote, math.nan)
    _, value, span = trading.next_move(c, feed, state.markets[j], work.quote, tick)
    if math.isnan(value) or is_stuck(c, feed.zeros):
        return 0.0, OK
    expected = belief.moments(state.masses, c.deviations[j])[0]
    if not feed.running:
        if not (c.floors[j] or feed.count >= returns.SEED_RETURNS):
            returns.note_scale(feed, value, span)
            return 0.0, OK
        state.floors[j] = math.sqrt(feed.mean_square) / expected
        for k in range(len(state.floors)):
            state.correlation[j, k] = state.correlation[k, j] = 0.0
    feed.running += 1
    state.floors[j] = c.floors[j] or state.floors[j]
    unit = state.floors[j] * math.sqrt(span)
    size = min(abs(value) / unit, 1e100)
    work.errors[j] = math.copysign(size, value)
    surprise = _as_normal(c, size / expected)
    out.surprise = out.surprise if out.surprise > surprise else surprise
    if math.isnan(out.residual):
        out.residual = _residual(c, state.masses, j, work.errors[j])
    outlier = is_outlier(c, size, expected)
    return math.log(unit), OK if c.floors[j] else hidden_scale.check_scale(c, feed, outlier, size)


@kernel
def _observe(c: Record, state: Record, work: Record, seen: int) -> float:
    """Weigh by the t density of the `seen` errors. work.squares ← z'R⁻¹z, for z = errors/deviations."""
    errors, lower, white = work.errors, work.lower, work.white
    for j in range(len(errors)):
        lower[j, j] = 1.0
        for k in range(j):
            lower[j, k] = 0.0 if math.isnan(errors[j] + errors[k]) else _correlation(c, state, j, k)
    cholesky(lower)
    fill(work.squares, 0.0)
    fill(work.scores, 0.0)
    half = (c.dof + seen) / 2
    constant = math.lgamma(half) - math.lgamma(c.dof / 2) - seen / 2 * math.log((c.dof - 2) * math.pi)
    for j in range(len(errors)):
        if math.isnan(errors[j]):
            continue
        constant -= math.log(lower[j, j])
        for i in range(fixed_grid.NODES):
            white[j, i] = errors[j] / c.deviations[j, i]
        for k in range(j):
            if lower[j, k]:
                for i in range(fixed_grid.NODES):
                    white[j, i] -= lower[j, k] * white[k, i]
        for i in range(fixed_grid.NODES):
            white[j, i] /= lower[j, j]
            work.squares[i] += white[j, i] ** 2
            work.scores[i] -= c.log_deviations[j, i]
    for i in range(fixed_grid.NODES):
        held = state.masses[i] > 0
        work.scores[i] -= half * math.log(1 + work.squares[i] / (c.dof - 2)) if held else math.nan
    return float(constant + belief.update(state.masses, work.scores))


@kernel
def _gain(c: Record, state: Record, feed: Record) -> float:
    """The first steps lean on the seed, so count for less."""
    return float(1 / min(feed.running / 2 + PRIOR_STEPS + len(state.floors), c.memory))


@kernel
def _learn(c: Record, state: Record, work: Record, seen: int) -> None:
    """On-line EM: R ← (1 − g)·R + g·u·zz', with u = (dof + seen)/(dof − 2 + z'R⁻¹z).

    The floors take R's diagonal. Each series has its own gain g, which is 0 where it is missing. Every floor
    also takes a share of whatever lasts in the factor, which EM alone would need thousands of steps to move.
    """
    shocks, kept = work.errors, work.kept
    for j in range(len(shocks)):
        gain, square = 0.0, 0.0
        if not math.isnan(shocks[j]):
            gain = _gain(c, state, state.feeds[j])
            for i in range(fixed_grid.NODES):
                weight = state.masses[i] * (c.dof + seen) / (c.dof - 2 + work.squares[i])
                square += weight * (shocks[j] / c.deviations[j, i]) ** 2
            square = min(square, c.outlier_limit**2)
        growth = 1 + gain * (square - 1)
        kept[j] = math.sqrt((1 - gain) / growth)
        shocks[j] = math.copysign(math.sqrt(gain * square / growth), shocks[j]) if gain else 0.0
        excess = dot(state.masses, c.deviations[j]) / c.mean_deviations[j] - 1
        floor = state.floors[j] * math.sqrt(growth) * (1 + excess * _gain(c, state, state.whole))
        state.floors[j] = c.floors[j] or max(floor, hidden_scale.SMALLEST)
        for k in range(j):
            state.correlation[j, k] = kept[j] * kept[k] * state.correlation[j, k] + shocks[j] * shocks[k]


@kernel
def _publish(c: Record, state: Record, out: Record) -> None:
    """The mean return and correlation are over the series that have started."""
    out.factor, out.factor_sd = belief.moments(state.masses, c.factor)
    started, variance, correlations = 0, 0.0, 0.0
    for j in range(len(state.floors)):
        if state.feeds[j].running:
            mean, sd = belief.moments(state.masses, c.deviations[j])
            if not c.floors[j]:  # the variance of a learned floor's log is about half the gain
                sd = math.sqrt(sd * sd + mean * mean * _gain(c, state, state.feeds[j]) / 2)
            out.volatilities[j], out.spreads[j] = state.floors[j] * mean, state.floors[j] * sd
            started, variance = started + 1, variance + out.volatilities[j] ** 2
            for k in range(j):
                if state.feeds[k].running:
                    correlation = _correlation(c, state, j, k)
                    correlations += correlation
                    variance += 2 * correlation * out.volatilities[j] * out.volatilities[k]
    if started:
        out.volatility = math.sqrt(variance) / started
        out.volatility_ratio = returns.ratio_to_usual(state.whole, out.volatility)
        out.annualised_volatility = annual.annualised(state.markets[0].calendar, out.volatility)
        out.correlation = 2 * correlations / (started * (started - 1))


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    if tick.first:
        copy_vector(c.start, state.masses)
    elif tick.dt > 0:
        decay, variance = fixed_grid.over(c.persistence, tick.dt)
        fixed_grid.set_transition(work.lattice, decay, 0.0, variance / logistic.SPACING**2)
        fixed_grid.predict(state.masses, work.lattice, state.masses)
    seen, log_units, restarted = 0, 0.0, False
    for j in range(len(state.floors)):
        log_unit, status = _read(c, state, work, j, reading.quotes[j], tick, out)
        log_units += log_unit
        restarted |= status == RESTARTED
        seen += not math.isnan(work.errors[j])
    if seen:
        out.loglik = _observe(c, state, work, seen) - log_units
        _learn(c, state, work, seen)
    _publish(c, state, out)
    return RESTARTED if restarted else OK
