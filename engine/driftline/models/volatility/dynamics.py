"""The particle loops of the volatility model.

A particle is its log variance `h` and the standardised return `shock` that it last saw, both
(n,) float32. `theta` holds μ, φ, σ, ρ and drift: (5, n) per particle, or a tuple for all.
"""

import functools
import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick, returns
from driftline.filters import particle
from driftline.numerics.distributions import LOG_2PI, deviate_with_tail, normal_logpdf
from driftline.numerics.elementary import HALF, ONE, Float, clamp, exp32, log32, max32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.random import fill_normal, uniform
from driftline.numerics.resampling import gather

Theta = Array | tuple[Float, ...]

PARAMETERS = 5
MU, PHI, SIGMA, RHO, DRIFT = range(PARAMETERS)
# Purposes of random draws. LEARNING and the numbers after it belong to the learners.
SELECT, MOVE, UNSEEN_SHOCK, START, LEARNING = range(5)

WILD = 8.0  # a return is learned from as at most this many of the highest particle's deviations
WILD_PATIENCE = 3  # this many in a row mean a new scale, and the key starts again
STALE_AFTER = 3  # zero returns in a row; more would drive h towards −∞
LARGEST_SHOCK = f32(6)
H_LIMIT = f32(60)
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
SPREADS = np.linspace(0, 4, 81)


@functools.cache
def quantile_table() -> Array:
    """log(−q) for the 1% quantile q of exp(s·Z/2)·ε, at each s in SPREADS."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    scales = np.exp(np.outer(SPREADS, nodes) / 2)
    erfc = np.vectorize(math.erfc)
    low, high = np.zeros_like(SPREADS), np.full_like(SPREADS, 8.0)
    for _ in range(20):
        middle = (low + high) / 2
        tail = erfc(np.exp(middle)[:, None] / scales / math.sqrt(2)) @ weights / weights.sum() / 2
        low, high = np.where(tail > 0.01, middle, low), np.where(tail > 0.01, high, middle)
    return low


@kernel
def start(state: Record, centre: float, spread: float, tick: Tick) -> None:
    fill_normal(state.h, tick.stream, tick.step, START)
    fill_normal(state.shock, tick.stream, tick.step, UNSEEN_SHOCK)
    for i in range(len(state.h)):
        state.h[i] = f32(centre) + f32(spread) * state.h[i]
    particle.equalise(state.cloud)


@inline_kernel
def _of(theta: Theta, parameter: int, i: int) -> Float:
    if isinstance(theta, tuple):  # settled at compile time
        return theta[parameter]
    return theta[parameter, i]


@inline_kernel
def _expected(theta: Theta, i: int, h: float, shock: float) -> float:
    mu, leverage = _of(theta, MU, i), _of(theta, SIGMA, i) * _of(theta, RHO, i)
    return mu + _of(theta, PHI, i) * (h - mu) + leverage * shock


@inline_kernel
def _free_variance(theta: Theta, i: int) -> Float:
    sigma, rho = _of(theta, SIGMA, i), _of(theta, RHO, i)
    return sigma * sigma * (ONE - rho * rho)


@kernel
def resample(
    c: Record, state: Record, work: Record, theta: Theta, value: float, span: float, tick: Tick
) -> bool:
    """Resample h and shock if the weights call for it; the caller gathers what else it keeps."""
    cloud, draw = work.cloud, uniform(tick.stream, tick.step, SELECT)
    if c.auxiliary and not math.isnan(value):
        # The square root of g at the expected h: g itself is too sharp, and starves the filter.
        scaled = f32(clamp(value / math.sqrt(span), -1e15, 1e15))
        for i in range(len(state.h)):
            h = _expected(theta, i, state.h[i], state.shock[i])
            z = scaled * exp32(-HALF * h)
            cloud.score[i] = f32(-0.25) * (h + min(z * z, f32(16)))
        chosen = particle.select_ahead(state.cloud, cloud, draw)
    else:
        chosen = particle.select(state.cloud, cloud, draw)
    if chosen:
        gather(state.h, cloud.ancestors, cloud.spare)
        gather(state.shock, cloud.ancestors, cloud.spare)
    return chosen


@kernel
def _stretch(theta: Theta, dt: float, over: Array) -> None:
    """over ← the parameters of one move that lasts dt steps: φ^dt, σ²(1 − φ^2dt)/(1 − φ²)."""
    for i in range(over.shape[1]):
        phi = _of(theta, PHI, i)
        exponent = f32(min(dt, 1e9)) * log32(phi)
        decay = exp32(exponent)
        lost = ONE - decay * decay if exponent < f32(-1e-3) else f32(-2) * exponent
        growth = np.sqrt(lost / (ONE - phi * phi))
        over[MU, i], over[PHI, i], over[SIGMA, i] = _of(theta, MU, i), decay, _of(theta, SIGMA, i) * growth
        # The last shock acts once, in the first step, and then fades like any other.
        over[RHO, i] = _of(theta, RHO, i) * min(ONE, decay / (phi * growth))


@kernel
def _move(h: Array, shock: Array, theta: Theta, noise: Array) -> None:
    for i in range(len(h)):
        free = np.sqrt(_free_variance(theta, i))
        h[i] = clamp(_expected(theta, i, h[i], shock[i]) + free * noise[i], -H_LIMIT, H_LIMIT)


@kernel
def move(state: Record, work: Record, theta: Theta, tick: Tick) -> None:
    """h ← μ + φ(h − μ) + σ(ρ·shock + √(1 − ρ²)·η), over tick.dt steps."""
    if tick.dt == 0:
        return
    fill_normal(work.noise, tick.stream, tick.step, MOVE)
    if tick.dt == 1:
        _move(state.h, state.shock, theta, work.noise)
    else:
        _stretch(theta, tick.dt, work.over)
        _move(state.h, state.shock, work.over, work.noise)


@kernel
def _exact_loglik(state: Record, theta: Theta, value: float, span: float) -> float:
    """The slow way, in float64, for a return that `observe` will not take at face value."""
    total = -math.inf
    for i in range(len(state.h)):
        density = normal_logpdf(value - _of(theta, DRIFT, i) * span, math.exp(float(state.h[i])) * span)
        total = np.logaddexp(total, state.cloud.log_weights[i] + density)
    return total


@kernel
def observe(state: Record, work: Record, theta: Theta, value: float, span: float, tick: Tick) -> float:
    """Weigh the particles by N(value; drift·span, exp(h)·span), and return its log density."""
    h, score, root = state.h, work.cloud.score, math.sqrt(span)
    stale = state.feed.zeros > STALE_AFTER
    if math.isnan(value) or stale:
        loglik = math.nan if math.isnan(value) else _exact_loglik(state, theta, value, span)
        if tick.dt > 0:
            fill_normal(state.shock, tick.stream, tick.step, UNSEEN_SHOCK)
        for i in range(len(h)):
            score[i] = 0
        particle.weigh(state.cloud, work.cloud)
        return loglik
    limit = WILD * math.exp(0.5 * max32(h)) + abs(_of(theta, DRIFT, 0)) * root
    wild = abs(value) / root > limit
    state.feed.wild = state.feed.wild + 1 if wild else 0
    exact = _exact_loglik(state, theta, value, span) if wild else math.nan
    scaled = f32(clamp(value / root, -limit, limit))
    for i in range(len(h)):
        z = clamp((scaled - _of(theta, DRIFT, i) * f32(root)) * exp32(-HALF * h[i]), f32(-1e4), f32(1e4))
        score[i] = -HALF * (h[i] + z * z)
        state.shock[i] = clamp(z, -LARGEST_SHOCK, LARGEST_SHOCK)
    loglik = particle.weigh(state.cloud, work.cloud) - 0.5 * LOG_2PI - math.log(root)
    return exact if wild else loglik


@kernel
def surprise(mean: float, sd: float, value: float) -> float:
    """The normal deviate as rare as |value|, for a return of mean 0 whose h is N(mean, sd²)."""
    tail = 0.0
    for k in range(len(NODES)):
        tail += NODE_WEIGHTS[k] * math.erfc(
            abs(value) * math.exp(-0.5 * (mean + sd * NODES[k])) / math.sqrt(2)
        )
    return deviate_with_tail(math.log(max(tail, 1e-300)))


@summing_kernel
def _look_ahead(state: Record, theta: Theta, weights: Array, expected: Array) -> tuple[float, float]:
    """expected ← each particle's next h. Returns the variance to add to that, and the mean drift."""
    variance, drift = f32(0), f32(0)
    for i in range(len(weights)):
        expected[i] = _expected(theta, i, state.h[i], state.shock[i])
        variance += weights[i] * _free_variance(theta, i)
        drift += weights[i] * _of(theta, DRIFT, i)
    return float(variance), float(drift)


@kernel
def publish(c: Record, state: Record, work: Record, theta: Theta, out: Record) -> None:
    """Summarise the weighted particles. The forecast treats the next h as normal."""
    weights, values = work.cloud.weights, work.cloud.spare
    for i in range(len(values)):
        values[i] = exp32(HALF * state.h[i])
    out.volatility, out.volatility_sd = particle.moments(values, weights)
    out.volatility_ratio = returns.ratio_to_usual(state.feed, out.volatility)
    out.ess = state.cloud.ess
    added, drift = _look_ahead(state, theta, weights, values)
    mean, sd = particle.moments(values, weights)
    variance = sd * sd + added
    position = min(math.sqrt(variance) / SPREADS[1], len(SPREADS) - 1.001)
    below = int(position)
    log_depth = c.quantiles[below] + (position - below) * (c.quantiles[below + 1] - c.quantiles[below])
    state.next_h, state.next_h_sd = mean, math.sqrt(variance)
    out.forecast_volatility = math.exp(mean / 2 + variance / 4)
    out.forecast_q01 = drift - math.exp(mean / 2 + log_depth)
