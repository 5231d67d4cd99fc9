"""Tables of symmetric laws, for loops in which each particle has its own weight of tail.

    normal     variance 1
    student    Student's t with ν = 2 + exp(shape) degrees of freedom
    stable     E exp(iuZ) = exp(−|u|^α), with α = 1 + 1/(1 + exp(−shape))

A table holds logs over (shape, log |z|). There a power-law tail is a straight line, so carrying
on the last segment gives the tail.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from driftline.numerics.distributions import LOG_2PI, student_log_constant
from driftline.numerics.elementary import ONE, Float, clamp, exp32
from driftline.numerics.jit import Array, inline_kernel

FAMILIES = ("normal", "student", "stable")
NORMAL, STUDENT, STABLE = range(3)
SHAPES = np.linspace(-2.4, 4.8, 37)  # ν from 2.1 to 123, α from 1.08 to 1.99
LOG_SIZES = np.linspace(-7, 5, 385)
ROWS, NODES = len(SHAPES), len(LOG_SIZES)
LOWEST_SHAPE, HIGHEST_SHAPE, SHAPE_STEP = f32(SHAPES[0]), f32(SHAPES[-1]), f32(SHAPES[1] - SHAPES[0])
LOWEST_SIZE, SIZE_STEP = f32(LOG_SIZES[0]), f32(LOG_SIZES[1] - LOG_SIZES[0])
SERIES_FROM = 12.0  # beyond this |z| a stable density has no trace of its normal core


def shape_of(family: int, index: float) -> float:
    """The shape for an index, which is ν or α."""
    return math.log(index - 2 if family == STUDENT else (index - 1) / (2 - index))


@inline_kernel
def index_of(family: int, shape: Float) -> Float:
    growth = exp32(shape)
    return f32(2) + growth if family == STUDENT else ONE + growth / (ONE + growth)


def _student(z: Array) -> Array:
    dof = 2 + np.exp(SHAPES)[:, None]
    return np.vectorize(student_log_constant)(dof) - (dof + 1) / 2 * np.log1p(z * z / dof)


def _stable(z: Array) -> Array:
    """Near 0, (1/π)∫cos(uz)·exp(−u^α)du, with u = v³ to smooth the cusp. Far out, Bergström's series."""
    alpha, near = 1 + 1 / (1 + np.exp(-SHAPES))[:, None], z < SERIES_FROM
    v = (np.arange(300) + 0.5) / 100
    core = (0.03 * v * v * np.exp(-(v ** (3 * alpha)))) @ np.cos(np.outer(v**3, z[near]))
    gamma, far = np.vectorize(math.gamma), -(z[~near] ** -alpha)
    terms = (
        gamma(alpha * k + 1) / gamma(k + 1) * np.sin(k * np.pi * alpha / 2) * far**k for k in range(1, 9)
    )
    return np.log(np.hstack([core, -sum(terms) / z[~near]]) / np.pi)


def _beyond(log_integrand: Array) -> Array:
    """Its log integral over |Z| > z, taking it as a power of z between nodes and beyond the last."""
    height = log_integrand + LOG_SIZES + math.log(2)
    rise = np.diff(height)
    pieces = height[..., :-1] + np.log(np.expm1(rise) / rise * SIZE_STEP)
    rest = height[..., -1:] - np.log(-rise[..., -1:] / SIZE_STEP)
    sums = np.logaddexp.accumulate(np.concatenate([rest, pieces[..., ::-1]], axis=-1), axis=-1)
    return sums[..., ::-1]


def _tables() -> list[Array]:
    z = np.exp(LOG_SIZES)
    log_density = np.array([np.tile(-0.5 * (LOG_2PI + z * z), (ROWS, 1)), _student(z), _stable(z)])
    tables = log_density, np.minimum(_beyond(log_density), 0), _beyond(log_density + LOG_SIZES)
    return [table.astype(f32).ravel() for table in tables]


LOG_DENSITY, LOG_TWO_TAILS, LOG_TAIL_SIZE = _tables()  # the last two: P(|Z| > z) and E[|Z|; |Z| > z]


@inline_kernel
def look_up(table: Array, family: int, shape: Float, log_size: Float) -> Float:
    """Interpolate one of those tables at log |z|, in float32."""
    down = clamp((shape - LOWEST_SHAPE) * (ONE / SHAPE_STEP), f32(0), f32(ROWS - 1))
    along = clamp((log_size - LOWEST_SIZE) * (ONE / SIZE_STEP), f32(0), f32(1e6))
    row, node = np.floor(min(down, f32(ROWS - 2))), np.floor(min(along, f32(NODES - 2)))
    at = np.uint64(np.uint32(i32((f32(family * ROWS) + row) * f32(NODES) + node)))
    a, b = table[at], table[at + np.uint64(1)]
    c, d = table[at + np.uint64(NODES)], table[at + np.uint64(NODES + 1)]
    upper, lower = a + (along - node) * (b - a), c + (along - node) * (d - c)
    return upper + (down - row) * (lower - upper)


def sample(family: int, index: float, count: int, rng: np.random.Generator) -> Array:
    """Stable draws follow Chambers, Mallows and Stuck (1976)."""
    if family != STABLE:
        return rng.standard_t(index, count) if family == STUDENT else rng.standard_normal(count)
    angle, wait = rng.uniform(-np.pi / 2, np.pi / 2, count), rng.exponential(size=count)
    stretch = (np.cos((1 - index) * angle) / wait) ** (1 / index - 1)
    return np.sin(index * angle) / np.cos(angle) ** (1 / index) * stretch
