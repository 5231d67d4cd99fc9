"""The volatility model's equations, for the particle driver.

A particle is its log variance `h` and the standardised return `shock` that it last saw, both
(n,) float32. `theta` holds μ, φ, σ, ρ, drift and skew: (6, n) per particle, or a tuple for all.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families import particle_volatility as shared
from driftline.families.particle_volatility import Move
from driftline.filters.particle import driver, smc
from driftline.guards import checks
from driftline.learning.parameters import value_of
from driftline.models.volatility.volatility import forecast
from driftline.numerics import skewed
from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.elementary import HALF, ONE, Float, clamp, exp32, exp32_within, log32, max32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal

Theta = Array | tuple[Float, ...]

PARAMETERS = 6
MU, PHI, SIGMA, RHO, DRIFT, SKEW = range(PARAMETERS)
# Purposes of random draws. LEARNING and the numbers after it belong to the learners.
MOVE, UNSEEN_SHOCK, START, LEARNING = range(1, 5)

LARGEST_SHOCK = f32(6)
H_LIMIT = f32(60)


@kernel
def _start(c: Record, state: Record, work: Record, theta: Theta, y: Move, tick: Tick, out: Record) -> None:
    fill_normal(state.h, tick.stream, tick.step, START)
    fill_normal(state.shock, tick.stream, tick.step, UNSEEN_SHOCK)
    centre, spread = f32(shared.centre(c, state.feed)), f32(c.stationary_sd)
    for i in range(len(state.h)):
        state.h[i] = centre + spread * state.h[i]


@inline_kernel
def _particles(state: Record, work: Record) -> tuple[Array, Array]:
    return state.h, state.shock


@inline_kernel
def _expected(theta: Theta, i: int, h: float, shock: float) -> float:
    mu, leverage = value_of(theta, MU, i), value_of(theta, SIGMA, i) * value_of(theta, RHO, i)
    return mu + value_of(theta, PHI, i) * (h - mu) + leverage * shock


@inline_kernel
def _free_variance(theta: Theta, i: int) -> Float:
    sigma, rho = value_of(theta, SIGMA, i), value_of(theta, RHO, i)
    return sigma * sigma * (ONE - rho * rho)


@kernel
def look_ahead(
    c: Record, state: Record, work: Record, theta: Theta, y: Move, tick: Tick, out: Record
) -> bool:
    """The square root of g at the expected h: g itself is too sharp, and starves the filter."""
    value, span = y
    if not c.auxiliary or math.isnan(value):
        return False
    scaled = f32(clamp(value / math.sqrt(span), -1e15, 1e15))
    for i in range(len(state.h)):
        h = _expected(theta, i, state.h[i], state.shock[i])
        z = scaled * exp32(-HALF * h)
        work.cloud.score[i] = f32(-0.25) * (h + min(z * z, f32(16)))
    return True


@kernel
def _stretch(theta: Theta, dt: float, over: Array) -> None:
    """over ← the parameters of one move that lasts dt steps: φ^dt, σ²(1 − φ^2dt)/(1 − φ²)."""
    for i in range(over.shape[1]):
        phi = value_of(theta, PHI, i)
        exponent = f32(min(dt, 1e9)) * log32(phi)
        decay = exp32(exponent)
        lost = ONE - decay * decay if exponent < f32(-1e-3) else f32(-2) * exponent
        growth = np.sqrt(lost / (ONE - phi * phi))
        over[MU, i], over[PHI, i], over[SIGMA, i] = (
            value_of(theta, MU, i),
            decay,
            value_of(theta, SIGMA, i) * growth,
        )
        # The last shock acts once, in the first step, and then fades like any other.
        over[RHO, i] = value_of(theta, RHO, i) * min(ONE, decay / (phi * growth))


@kernel
def _move(h: Array, shock: Array, theta: Theta, noise: Array) -> None:
    for i in range(len(h)):
        free = np.sqrt(_free_variance(theta, i))
        h[i] = clamp(_expected(theta, i, h[i], shock[i]) + free * noise[i], -H_LIMIT, H_LIMIT)


@kernel
def move(c: Record, state: Record, work: Record, theta: Theta, y: Move, tick: Tick, out: Record) -> None:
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
def predict(state: Record, work: Record, theta: Array, dt: float) -> None:
    """work.mean and work.variance ← those of the h that `move` would draw, for dt > 0."""
    if dt != 1:
        _stretch(theta, dt, work.over)
    over = theta if dt == 1 else work.over
    for i in range(len(state.h)):
        work.mean[i], work.variance[i] = (
            _expected(over, i, state.h[i], state.shock[i]),
            _free_variance(over, i),
        )


@kernel
def _exact_loglik(state: Record, theta: Theta, value: float, span: float) -> float:
    """The slow way, in float64, for a return that `_observe` will not take at face value."""
    total = -math.inf
    for i in range(len(state.h)):
        error, variance = value - value_of(theta, DRIFT, i) * span, math.exp(float(state.h[i])) * span
        density = skewed.logpdf(error, variance, value_of(theta, SKEW, i))
        total = np.logaddexp(total, state.cloud.log_weights[i] + density)
    return total


@kernel
def _deviations(h: Array, out: Array) -> None:
    for i in range(len(h)):
        out[i] = exp32_within(HALF * h[i])


@kernel
def _score(
    h: Array, deviation: Array, theta: Theta, scaled: Float, root: Float, score: Array, shock: Array
) -> None:
    for i in range(len(h)):
        z = clamp((scaled - value_of(theta, DRIFT, i) * root) / deviation[i], f32(-1e4), f32(1e4))
        score[i] = skewed.log_shape(z, value_of(theta, SKEW, i)) - HALF * h[i]
        shock[i] = clamp(z, -LARGEST_SHOCK, LARGEST_SHOCK)


@kernel
def _observe(c: Record, state: Record, work: Record, theta: Theta, y: Move, tick: Tick, out: Record) -> float:
    """Score value = drift·span + √(exp(h)·span)·ε. An outlier is cut back, but `loglik` is its own."""
    (value, span), feed, deviation = y, state.feed, work.values[0]
    root = math.sqrt(span)
    _deviations(state.h, deviation)
    if not shared.teaches(c, feed, value):
        out.loglik = math.nan if math.isnan(value) else _exact_loglik(state, theta, value, span)
        if tick.dt > 0:
            fill_normal(state.shock, tick.stream, tick.step, UNSEEN_SHOCK)
        fill(work.cloud.score, 0.0)
        return math.nan
    # Any one particle settles it for most returns, and spares the search for the highest.
    highest = max32(deviation) if checks.is_outlier(c, value / root, deviation[0]) else deviation[0]
    limit = c.outlier_limit * highest + abs(value_of(theta, DRIFT, 0)) * root
    feed.wild = checks.extend(feed.wild, abs(value) / root > limit)
    if feed.wild:
        out.loglik = _exact_loglik(state, theta, value, span)
    scaled = f32(clamp(value / root, -limit, limit))
    _score(state.h, deviation, theta, scaled, f32(root), work.cloud.score, state.shock)
    return math.nan if feed.wild else -0.5 * LOG_2PI - math.log(root)


@summing_kernel
def _next_h(state: Record, theta: Theta, weights: Array, expected: Array) -> tuple[float, float, float]:
    """expected ← each particle's next h. Returns the variance to add to that, the mean drift and skew."""
    variance, drift, skew = f32(0), f32(0), f32(0)
    for i in range(len(weights)):
        expected[i] = _expected(theta, i, state.h[i], state.shock[i])
        variance += weights[i] * _free_variance(theta, i)
        drift += weights[i] * value_of(theta, DRIFT, i)
        skew += weights[i] * value_of(theta, SKEW, i)
    return float(variance), float(drift), float(skew)


@kernel
def publish(c: Record, state: Record, work: Record, theta: Theta, y: Move, tick: Tick, out: Record) -> None:
    weights, values = work.cloud.weights, work.cloud.spare
    if not tick.first:
        forecast.judge(c, state, work, y, tick, out)
    shared.publish(state, work.values[0], weights, out)
    added, state.next_drift, state.next_skew = _next_h(state, theta, weights, values)
    state.next_h, sd = smc.moments(values, weights)
    state.next_h_sd = math.sqrt(sd * sd + added)
    forecast.publish(c, state, out)


EQUATIONS = driver.Equations(
    _particles, move, _observe, publish, _start, look_ahead=look_ahead, purposes=LEARNING
)
