"""The step of the frailty model."""

import math

from driftline.declare import OK, Tick
from driftline.filters import hamilton, lattice
from driftline.numerics.distributions import deviate_between, normal_cdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import copy_vector, dot, fill

SEED_DEFAULTS = 5  # that set a base rate, before the filter starts
MEMORY = 1000  # periods over which it is then averaged
EDGE, PATIENCE = 0.9, 3  # F this near the last node for so many periods means a new base rate
LARGEST, SMALLEST_EXPOSURE, LARGEST_EFFECT = 1e15, 1e-15, 100.0
COVARIATES = 2  # the place of the first among the inputs
BAD_DEFAULTS, BAD_EXPOSURE, BAD_COVARIATES, NO_COVARIATE = 1, 2, 3, 4


@kernel
def _predict(c: Record, state: Record, work: Record, steps: float) -> None:
    """A base rate that is learned first takes its share of the last period's frailty."""
    shift = 0.0
    if state.scored and not c.base_rate:
        frailty = dot(state.masses, c.frailty)
        state.wild = state.wild + 1 if abs(frailty) > EDGE * c.frailty[-1] else 0
        shift = frailty / min(state.periods, MEMORY)
        state.base_rate *= math.exp(shift)
        state.periods += 1
    decay, growth = lattice.over(c.persistence, steps)
    lattice.aim(work, decay, -decay * shift / c.spacing, growth * c.added)
    lattice.predict(state.masses, work, state.masses)
    state.scored = 0


@kernel
def _observe(c: Record, masses: Array, scores: Array, defaults: float, usual: float, out: Record) -> None:
    """Weigh by Poisson(defaults; usual·exp(F)). The residual counts half of this count's own probability."""
    # A count that would pin F between two nodes is weighed as a smaller one, at the same rate.
    share = min(c.most_defaults / defaults, 1.0)
    count, usual = share * defaults, share * usual
    shape, below, above = count + 0.5, 0.0, 0.0
    for i in range(lattice.NODES):
        mean = usual * c.ratios[i]
        scores[i] = count * c.frailty[i] - mean
        if masses[i] > lattice.NEGLIGIBLE:
            if count:  # Wilson and Hilferty's (1931) approximation
                z = 3 * math.sqrt(shape) * (1 - 1 / (9 * shape) - (mean / shape) ** (1 / 3))
                tail, low = normal_cdf(-abs(z)), z < 0
            else:
                tail, low = math.exp(-mean) / 2, True
            below += masses[i] * (tail if low else 1 - tail)
            above += masses[i] * (1 - tail if low else tail)
    out.residual = deviate_between(below, above)
    out.surprise = abs(out.residual)
    constant = count * math.log(usual) - math.lgamma(count + 1) + math.log(share)
    out.loglik = hamilton.update(masses, scores) + constant


@kernel
def _publish(c: Record, masses: Array, rate: float, exposure: float, out: Record) -> None:
    out.frailty, out.frailty_sd = lattice.moments(masses, c.frailty)
    mean, sd = lattice.moments(masses, c.ratios)
    out.default_rate, out.default_rate_sd = rate * mean, rate * sd
    mean, sd = lattice.moments(masses, c.next_ratios)
    out.forecast = exposure * rate * mean
    variance = sd * sd + c.next_excess * (mean * mean + sd * sd)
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
    if seen:
        _observe(c, state.masses, work.scores, defaults, state.base_rate * weight, out)
        state.scored += 1
    _publish(c, state.masses, state.base_rate * math.exp(effect), exposure, out)
    if state.wild >= PATIENCE:
        state.seed_defaults, state.seed_exposure, state.periods, state.wild, state.scored = 0.0, 0.0, 0, 0, 0
    return OK
