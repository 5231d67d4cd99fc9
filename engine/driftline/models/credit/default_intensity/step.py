"""One row: the silence since the last, then its defaults, then its entries and exits."""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.filters.discrete import belief, markov_poisson
from driftline.models.credit.default_intensity import em
from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector
from driftline.numerics.random import uniform

NOT_A_COUNT, TOO_FEW_ALIVE = 1, 2
MOST_NAMES = 10**9
ON_SCHEDULE = 0.1  # a row this near to one step after the last is a period's count, not a default's own time


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    watched = False  # a row without any input says nothing, not even that no name defaulted
    for n in range(len(state.alive)):
        for count in (reading.defaults[n], reading.entries[n], reading.exits[n], reading.names[n]):
            if not math.isnan(count):
                if not 0 <= count <= MOST_NAMES or count != int(count):
                    return NOT_A_COUNT
                watched = True
        work.at_risk[n] = _given_or(reading.names[n], state.alive[n])
        work.defaults[n] = _given_or(reading.defaults[n], 0.0)
        joined = _given_or(reading.entries[n], 0.0) - _given_or(reading.exits[n], 0.0)
        if work.defaults[n] > work.at_risk[n] + min(joined, 0.0):
            return TOO_FEW_ALIVE
    for n in range(len(state.alive)):
        joined = _given_or(reading.entries[n], 0.0) - _given_or(reading.exits[n], 0.0)
        state.alive[n] = out.alive[n] = work.at_risk[n] - work.defaults[n] + joined
        work.at_risk[n] *= watched
    em.maximise(c, state.sums, work)
    if tick.first:  # it starts the clock
        copy_vector(c.start, state.regimes)
    else:
        loglik = _absorb(c, state, work, tick, out)
        if not math.isfinite(loglik):
            return BROKEN
        out.loglik, out.residual = (loglik, out.residual) if watched else (math.nan, math.nan)
    _publish(c, state, work, out)
    return OK


@kernel
def _given_or(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value


@kernel
def _set_intensities(names: Array, work: Record) -> None:
    for i in range(len(work.intensities)):
        work.intensities[i] = 0.0
        for n in range(len(names)):
            work.intensities[i] += names[n] * work.rates[n, i]


@kernel
def _residual(p: Array, work: Record, defaults: float, silence: float, years: float, tick: Tick) -> float:
    """The randomised quantile residual (Dunn and Smyth 1996): a random share of the count's own
    probability goes to each tail. `silence` is the probability of no default.

    A lone default at its own time is judged by the wait for it. For larger counts, a change of regime
    is taken to fall half way through the period.
    """
    share, below, above = uniform(tick.stream, tick.step, 0), 0.0, 0.0
    if defaults == 1 and abs(tick.dt - 1) > ON_SCHEDULE:
        share = 0.0
    _set_intensities(work.at_risk, work)
    for count, weight in ((defaults, 1 - share), (defaults + 1, share)):
        if count < 2:
            below, above = below + weight * count * silence, above + weight * (1 - count * silence)
            continue
        for i in range(len(p)):
            leaves = -math.expm1(work.generator[i, i] * years)
            for j in range(len(p)):
                chance = 1 - leaves if i == j else -leaves * work.generator[i, j] / work.generator[i, i]
                z = belief.poisson_deviate(count, years * (work.intensities[i] + work.intensities[j]) / 2)
                below, above = belief.add_tails(below, above, weight * p[i] * chance, z)
    return deviate_between(below, above)


@kernel
def _absorb(c: Record, state: Record, work: Record, tick: Tick, out: Record) -> float:
    """Returns the log density of just these names defaulting just now.

    Elliott and Siu's gauge transformation is not used: as printed it lacks a factor, and it overflows.
    """
    p, chain = state.regimes, work.chain
    years, defaults = tick.dt * c.years, 0.0
    for n in range(len(work.defaults)):
        defaults += work.defaults[n]
    # Were all put at the end, the best story would be a calm period and a last-moment switch.
    earlier = 1 - 1 / defaults if defaults > 1 and years > 0 else 0.0
    for n in range(len(work.defaults)):
        work.spread[n] = earlier * work.defaults[n] / years if earlier else 0.0
        work.at_risk[n] -= earlier * work.defaults[n] / 2
        work.defaults[n] *= 1 - earlier
    _set_intensities(work.at_risk, work)
    weight, odd = em.judge(work.intensities, work.cases, years, defaults, c.outlier_limit)
    for i in range(len(p)):
        work.scores[i] = 0.0
        for n in range(len(work.defaults)):
            work.scores[i] += work.defaults[n] * math.log(work.rates[n, i])
            work.intensities[i] -= work.spread[n] * math.log(work.rates[n, i])
            if c.learning and odd:
                count = work.defaults[n] + work.spread[n] * years
                expected = work.at_risk[n] * work.rates[n, i] * years
                work.intensities[i] -= em.allowance(count, expected, work.cases[n, i]) / years
    quiet = markov_poisson.silence(p, work.generator, work.intensities, years, chain)
    if years > 0:
        out.residual = _residual(p, work, defaults, min(math.exp(quiet), 1.0), years, tick)
    if c.learning:
        fading = math.exp(-years / c.memory) / markov_poisson.mass(p, chain)
        for r in range(len(state.sums)):
            for i in range(len(p)):
                markov_poisson.carry(state.sums[r, i], fading, chain)
        em.note_silence(state, years, quiet, weight, work)
    markov_poisson.carry(p, 1 / markov_poisson.mass(p, chain), chain)
    struck = belief.update(p, work.scores)
    if c.learning:
        em.note_defaults(state, struck, weight, work)
    return quiet + struck


@kernel
def _publish(c: Record, state: Record, work: Record, out: Record) -> None:
    """With the parameters that scored this row."""
    p = state.regimes
    _set_intensities(state.alive, work)
    out.intensity, between = belief.moments(p, work.intensities)
    variance, worst = between**2, 0.0
    for i in range(len(p)):
        out.regimes[i], out.durations[i] = p[i], -1 / work.generator[i, i]
        severity = 0.0
        for n in range(len(state.alive)):
            out.rates[n * len(p) + i] = work.rates[n, i]
            severity += work.rates[n, i]
            variance += c.learning * p[i] * (state.alive[n] * work.rates[n, i]) ** 2 / work.cases[n, i]
        if severity >= worst:
            worst, out.p_bad = severity, p[i]
    out.intensity_sd = math.sqrt(variance)
    quiet = markov_poisson.silence(p, work.generator, work.intensities, c.outlook, work.chain)
    out.survival = min(math.exp(quiet), 1.0)
    for n in range(len(state.alive)):
        quiet = markov_poisson.silence(p, work.generator, work.rates[n], c.outlook, work.chain)
        out.p_default[n] = max(-math.expm1(quiet), 0.0)
