"""The state space models of Wang (2018), in steps of five minutes.

    isig = (α0 + α1·age)·BG + N(0, σ2²)        fingerstick = BG + N(0, σ1²)
    BG' = μ[s] + β·BG + N(0, σb²[s])           s: stable → rising → falling → stable

Three regimes are model (5.7). Model (5.4) is the same with a chain that never leaves the first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from driftline.filters.discrete import belief
from driftline.filters.gaussian import kalman
from driftline.filters.mixture import mixture_kalman
from driftline.models.health.glucose.feed import DAY, HORIZONS, Z90
from driftline.models.health.glucose.warning import HIGHEST_BAR
from driftline.numerics.distributions import deviate_between, normal_cdf, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of

STEP = 5.0  # minutes
REGIMES = 3
CENTRE, VAGUE_SD = 150.0, 80.0  # mg/dL; glucose when nothing is known


class Table(NamedTuple):
    alpha0: float
    alpha1: float
    stick_var: float
    current_var: float
    beta: float
    mu: tuple[float, ...]
    state_var: tuple[float, ...]
    stay: tuple[float, ...]


# Tables 5.3.1 and 5.3.2. The first prints σb where it means σb².
TABLES = {
    "kalman": Table(0.213, -9.472e-5, 5.097, 3.365, 0.985, (2.903,) * 3, (20.25,) * 3, (1.0,) * 3),
    "three_regime": Table(
        *(0.202, -5.618e-5, 5.535, 3.423, 0.982),
        mu=(3.096, 7.617, -5.860),
        state_var=(10.467, 11.157, 12.112),
        stay=(0.9268, 0.9251, 0.8402),
    ),
}

# Fitted coordinates: log α0, α1/α0 per day, log variances, β, the mean move from CENTRE, P(stay).
LOG_ALPHA, DECAY, LOG_STICK_VAR, LOG_CURRENT_VAR, BETA, MOVE, LOG_STATE_VAR, STAY = 0, 1, 2, 3, 4, 5, 8, 11
COORDINATES = 14
# On a few hours of data the likelihood drives some variance to zero, unless it has a floor.
BOUNDS = (
    *((-6.0, 2.0), (-0.3, 0.3), (1.4, 9.0), (-5.0, 5.0), (0.8, 0.9999)),
    *((-4.0, 4.0), (0.0, 15.0), (-15.0, 0.0)),
    *((1.0, 7.0),) * 3,
    *((0.5, 0.995),) * 3,
)

PATH = mixture_kalman.path_layout(1)
CUE = layout_of(dict.fromkeys(("age", "isig", "stick"), "f4") | {"kind": "i4"})
NEXT_STEP, SAME_STEP, RESTART = range(3)
SYSTEM = layout_of(
    dict.fromkeys(("alpha", "decay", "stick_var", "current_var", "beta"), "f8")
    | dict.fromkeys(("mu", "state_var", "log_start"), ("f8", (REGIMES,)))
    | dict.fromkeys(("chain", "log_chain"), ("f8", (REGIMES, REGIMES)))
    | {"h": ("f8", (1,)), "moments": ("f8", (2, REGIMES, 3))}
)


def constants(variant: str) -> dict[str, Any]:
    table, bounds = TABLES[variant], np.array(BOUNDS)
    start = np.r_[
        math.log(table.alpha0),
        table.alpha1 / table.alpha0 * DAY / STEP,
        np.log([table.stick_var, table.current_var]),
        table.beta,
        np.array(table.mu) - (1 - table.beta) * CENTRE,
        np.log(table.state_var),
        table.stay,
    ]
    if variant == "kalman":
        unused = [MOVE + 1, MOVE + 2, *range(LOG_STATE_VAR + 1, COORDINATES)]
        bounds[unused] = start[unused, None]
    return {"start": start, "bounds": bounds, "switches": variant != "kalman"}


@kernel
def unpack(point: Array, system: Record) -> None:
    """system ← the model at point (COORDINATES,). The first regime is drawn from the long run."""
    system.alpha, system.decay, system.beta = math.exp(point[LOG_ALPHA]), point[DECAY], point[BETA]
    system.stick_var, system.current_var = math.exp(point[LOG_STICK_VAR]), math.exp(point[LOG_CURRENT_VAR])
    cycle = 0.0
    for s in range(REGIMES):
        cycle += 1 / (1 - point[STAY + s])
    for s in range(REGIMES):
        stay = point[STAY + s]
        system.mu[s] = point[MOVE + s] + (1 - system.beta) * CENTRE
        system.state_var[s] = math.exp(point[LOG_STATE_VAR + s])
        system.log_start[s] = -math.log((1 - stay) * cycle) if stay < 1 else 0.0 if s == 0 else -math.inf
        for to in range(REGIMES):
            chance = stay if to == s else 1 - stay if to == (s + 1) % REGIMES else 0.0
            system.chain[s, to], system.log_chain[s, to] = chance, math.log(chance) if chance else -math.inf


@kernel
def extend(path: Record, regime: int, cue: Record, system: Record) -> float:
    """One Kalman step under `regime`: mean (1,), cov (1, 1)."""
    if cue.kind == RESTART:
        score = system.log_start[regime]
        path.mean[0], path.cov[0, 0] = CENTRE, VAGUE_SD**2
    elif cue.kind == SAME_STEP:
        score = 0.0 if regime == path.regime else -math.inf
    else:
        score = system.log_chain[path.regime, regime]
        path.mean[0] = system.mu[regime] + system.beta * path.mean[0]
        path.cov[0, 0] = system.beta**2 * path.cov[0, 0] + system.state_var[regime]
    if score == -math.inf:
        return -math.inf
    if not math.isnan(cue.isig):
        score += _absorb(path, _sensitivity(system, cue), system.current_var, cue.isig)
    if not math.isnan(cue.stick):
        score += _absorb(path, 1.0, system.stick_var, cue.stick)
    return float(score)


@kernel
def _sensitivity(system: Record, cue: Record) -> float:
    """The straight line would reach zero on a sensor worn long enough."""
    return float(system.alpha * max(1 + system.decay * cue.age, 0.1))


@kernel
def _absorb(path: Record, slope: float, noise: float, y: float) -> float:
    error = y - slope * path.mean[0]
    gain, path.cov[0, 0], variance = kalman.univariate_gain(path.cov[0, 0], noise, slope)
    path.mean[0] += gain * error
    return normal_logpdf(error, variance)


@kernel
def residual(paths: Array, weights: Array, cue: Record, system: Record) -> float:
    """Of the current that the paths have just absorbed. They keep no forecast, so the update is undone."""
    slope, below, above = _sensitivity(system, cue), 0.0, 0.0
    for i in range(len(paths)):
        if weights[i] > 0:
            left = 1 - slope**2 * paths[i].cov[0, 0] / system.current_var  # 1 − slope·gain
            error, variance = (cue.isig - slope * paths[i].mean[0]) / left, system.current_var / left
            prior = weights[i] * math.exp(min(-normal_logpdf(error, variance), 600.0))
            below, above = belief.add_tails(below, above, prior, error / math.sqrt(variance))
    return deviate_between(below, above)


@kernel
def publish(c: Record, paths: Array, weights: Array, system: Record, doubt: float, out: Record) -> None:
    """Estimates, and forecasts by carrying E[1, BG, BG²; regime] (3, 3) through the chain.

    Unlike (5.8), the variance includes the spread between regimes, and α's error: its relative
    variance is `doubt` times that of a fingerstick about the filter's estimate.
    """
    system.h[0] = 1.0
    out.glucose, variance = mixture_kalman.moments(paths, weights, system.h)
    unsure = doubt * (variance + system.stick_var)
    out.glucose_sd = math.sqrt(variance + unsure * out.glucose**2)
    if c.switches:
        mixture_kalman.regime_probabilities(paths, weights, out.regimes)
    now, then = system.moments[0], system.moments[1]
    for s in range(REGIMES):
        now[s, 0] = now[s, 1] = now[s, 2] = 0.0
    for i in range(len(paths)):
        if weights[i] > 0:
            s, mean = paths[i].regime, paths[i].mean[0]
            now[s, 0] += weights[i]
            now[s, 1] += weights[i] * mean
            now[s, 2] += weights[i] * (paths[i].cov[0, 0] + mean**2)
    out.p_low_30 = out.p_high_30 = 0.0
    horizon = 0
    for ahead in range(1, round(HORIZONS[-1] / STEP) + 1):
        mean, variance = _carry(system, now, then)
        sd = math.sqrt(variance + unsure * mean**2)
        now, then = then, now
        if ahead == 1:
            out.rate = (mean - out.glucose) / STEP
        if ahead * STEP == HORIZONS[horizon]:
            out.forecast[horizon] = max(mean, 0.0)
            out.forecast_lo[horizon] = max(mean - Z90 * sd, 0.0)
            out.forecast_hi[horizon] = max(mean + Z90 * sd, 0.0)
            chance = normal_cdf((c.low * c.unit - mean) / sd)
            if horizon == 0:
                out.low_warning = chance / HIGHEST_BAR
            if HORIZONS[horizon] <= 30:
                out.p_low_30 = max(out.p_low_30, chance)
                out.p_high_30 = max(out.p_high_30, normal_cdf((mean - c.high * c.unit) / sd))
            horizon += 1


@kernel
def _carry(system: Record, now: Array, then: Array) -> tuple[float, float]:
    mean = square = 0.0
    for to in range(REGIMES):
        mass = first = second = 0.0
        for s in range(REGIMES):
            mass += system.chain[s, to] * now[s, 0]
            first += system.chain[s, to] * now[s, 1]
            second += system.chain[s, to] * now[s, 2]
        mu, beta = system.mu[to], system.beta
        then[to, 0], then[to, 1] = mass, mu * mass + beta * first
        then[to, 2] = (mu**2 + system.state_var[to]) * mass + 2 * mu * beta * first + beta**2 * second
        mean, square = mean + then[to, 1], square + then[to, 2]
    return mean, square - mean**2
