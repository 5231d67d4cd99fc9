"""The step of the frailty model."""

import math

from driftline.declare import OK, RESTARTED, Tick
from driftline.filters.discrete import belief, fixed_grid
from driftline.guards.checks import extend, must_restart
from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import copy_vector, dot, fill

SEED_DEFAULTS = 5  # that set a base rate, before the filter starts
MEMORY = 1000  # periods over which it is then averaged
EDGE = 0.9  # a period with F this near the last node counts as an outlier towards a restart
PRIOR_INFORMATION, SPREAD_MEMORY = 2.0, 200  # for a learned variance of F's move; the memory is in periods
NARROWEST, WIDEST = 1 / 64, 4.0  # that variance, over the one it starts from
LEAP = 1e-6  # the chance that F is then drawn afresh, so that a calm book's sudden crisis is followed at once
LARGEST, SMALLEST_EXPOSURE, LARGEST_EFFECT = 1e15, 1e-15, 100.0
COVARIATES = 2  # the place of the first among the inputs
BAD_DEFAULTS, BAD_EXPOSURE, BAD_COVARIATES, NO_COVARIATE = 1, 2, 3, 4
REFUSALS = {
    BAD_DEFAULTS: f"defaults should be a whole number from 0 to {LARGEST:g}",
    BAD_EXPOSURE: f"exposure should be {SMALLEST_EXPOSURE:g} to {LARGEST:g}, or 0 with no defaults",
    BAD_COVARIATES: f"covariates times coefficients should add up to within ±{LARGEST_EFFECT:g}",
}


@kernel
def _learn_spread(c: Record, state: Record) -> None:
    """A Fisher-scoring step in the log of F's added variance, taking F's densities as normal."""
    mean, sd = belief.moments(state.masses, c.frailty)
    variance = max(state.predicted[1] ** 2, state.added)
    share, gain = state.added / variance, max(1 - sd * sd / variance, 0.0)
    score = share * (min((mean - state.predicted[0]) ** 2 / variance, 16.0) - gain) / 2
    state.information += (share * gain) ** 2 / 2 - state.information / SPREAD_MEMORY
    added = state.added * math.exp(min(score / (PRIOR_INFORMATION + state.information), 1.0))
    state.added = min(max(added, NARROWEST * c.added), WIDEST * c.added)


@kernel
def _predict(c: Record, state: Record, work: Record, steps: float) -> None:
    """A base rate that is learned first takes its share of the last period's frailty."""
    shift = 0.0
    if state.usual and c.learns_spread:
        _learn_spread(c, state)
    if state.usual and not c.base_rate:
        frailty = dot(state.masses, c.frailty)
        state.wild = extend(state.wild, abs(frailty) > EDGE * c.frailty[-1])
        shift = frailty / min(state.periods, MEMORY)
        state.base_rate *= math.exp(shift)
        state.periods += 1
    decay, growth = fixed_grid.over(c.persistence, steps)
    fixed_grid.set_transition(work, decay, -decay * shift / c.spacing, growth * state.added / c.spacing**2)
    fixed_grid.predict(state.masses, work, state.masses)
    for i in range(fixed_grid.NODES if c.learns_spread else 0):
        state.masses[i] += LEAP * (c.start[i] - state.masses[i])
    state.defaults = state.usual = 0.0


@kernel
def _thinned(c: Record, defaults: float, usual: float) -> tuple[float, float, float]:
    """A count that would pin F between two nodes is weighed as a smaller one, at the same rate.

    Returns that count, its mean if F were 0, and the part of its log density that is free of F.
    """
    share = min(c.most_defaults / defaults, 1.0)
    count, usual = share * defaults, share * usual
    return count, usual, count * math.log(usual) - math.lgamma(count + 1) + math.log(share) if usual else 0.0


@kernel
def _residual(c: Record, masses: Array, defaults: float, usual: float) -> float:
    """The mid-p quantile residual: half of this count's own probability goes to each tail."""
    count, usual, _ = _thinned(c, defaults, usual)
    below = above = 0.0
    for i in range(fixed_grid.NODES):
        if masses[i] <= fixed_grid.NEGLIGIBLE:
            continue
        mean = usual * c.ratios[i]
        if count:
            below, above = belief.add_tails(
                below, above, masses[i], belief.poisson_deviate(count + 0.5, mean)
            )
        else:
            below += masses[i] * math.exp(-mean) / 2
    return deviate_between(below, above if count else 1 - below)


@kernel
def _observe(c: Record, state: Record, scores: Array, defaults: float, usual: float) -> float:
    """Weigh by Poisson(defaults; usual·exp(F)), and return the log density.

    That is the density of the period's new total over that of its old one, times the binomial chance
    of this row's part. So only totals are thinned, however many rows they come in.
    """
    total, whole = state.defaults + defaults, state.usual + usual
    old_count, old_mean, old_constant = _thinned(c, state.defaults, state.usual)
    count, mean, constant = _thinned(c, total, whole)
    for i in range(fixed_grid.NODES):
        scores[i] = (count - old_count) * c.frailty[i] - (mean - old_mean) * c.ratios[i]
    if state.usual:
        constant += math.lgamma(total + 1) - math.lgamma(state.defaults + 1) - math.lgamma(defaults + 1)
        constant += defaults * math.log(usual / whole) + state.defaults * math.log(state.usual / whole)
    state.defaults, state.usual = total, whole
    return float(belief.update(state.masses, scores) + constant - old_constant)


@kernel
def _publish(c: Record, state: Record, rate: float, exposure: float, out: Record) -> None:
    masses, unweighed = state.masses, state.defaults - c.most_defaults
    out.frailty, out.frailty_sd = belief.moments(masses, c.frailty)
    mean, sd = belief.moments(masses, c.ratios)
    if unweighed > 0:  # the defaults that were thinned out measure F with variance 1/unweighed
        kept = 1 / (1 + unweighed * out.frailty_sd**2)
        out.frailty += (1 - kept) * (math.log(state.defaults / state.usual) - out.frailty)
        out.frailty_sd *= math.sqrt(kept)
        mean = math.exp(out.frailty + out.frailty_sd**2 / 2)
        sd = mean * out.frailty_sd
    out.default_rate, out.default_rate_sd = rate * mean, rate * sd
    mean, sd = belief.moments(masses, c.next_ratios)
    out.spread = math.sqrt(state.added / (1 - c.persistence**2))
    rate *= math.exp(state.added / 2)
    out.forecast = exposure * rate * mean
    variance = sd * sd + math.expm1(state.added) * (mean * mean + sd * sd)
    out.forecast_sd = math.sqrt(out.forecast + (exposure * rate) ** 2 * variance)
    # 1 − E exp(−λ), for a gamma law with the next intensity's mean and variance.
    out.p_default = -math.expm1(-mean * mean / variance * math.log1p(rate * variance / mean))


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    given, row, defaults, effect = as_numbers(reading), work.row, reading.defaults, 0.0
    if tick.first:
        fill(row, math.nan)
        row[1] = 1.0
    else:
        copy_vector(state.last, row)
    for i in range(1, len(row)):
        row[i] = row[i] if math.isnan(given[i]) else given[i]
        effect += c.coefficients[i] * row[i]
    exposure = row[1]
    if defaults < 0 or defaults > LARGEST or defaults % 1 > 0:
        return BAD_DEFAULTS
    if not (SMALLEST_EXPOSURE <= exposure <= LARGEST or (exposure == 0 and not defaults > 0)):
        return BAD_EXPOSURE
    if abs(effect) > LARGEST_EFFECT:
        return BAD_COVARIATES
    if math.isnan(effect) and not math.isnan(defaults):
        return NO_COVARIATE
    copy_vector(row, state.last)
    weight = exposure * math.exp(effect)
    seen = weight > 0 and not math.isnan(defaults)

    if not (c.learns_spread and state.added):
        state.added = c.added
    if not state.periods:
        if not (c.base_rate or (state.seed_defaults >= SEED_DEFAULTS and tick.dt > 0)):
            if seen:
                state.seed_defaults += defaults
                state.seed_exposure += weight
            return OK
        state.base_rate, state.periods = state.seed_defaults / state.seed_exposure, 1
        copy_vector(c.start, state.masses)
    elif tick.dt > 0:
        _predict(c, state, work.lattice, tick.dt)
    state.base_rate = c.base_rate or state.base_rate
    if not state.usual:
        state.predicted[0], state.predicted[1] = belief.moments(state.masses, c.frailty)
    if seen:
        out.residual = _residual(c, state.masses, defaults, state.base_rate * weight)
        out.surprise = abs(out.residual)
        out.loglik = _observe(c, state, work.scores, defaults, state.base_rate * weight)
    _publish(c, state, state.base_rate * math.exp(effect), exposure, out)
    if must_restart(c, state.wild):
        state.seed_defaults = state.seed_exposure = state.defaults = state.usual = 0.0
        state.periods = state.wild = 0
        return RESTARTED
    return OK
