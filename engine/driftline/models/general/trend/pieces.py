"""Two-phase regression (Hinkley 1969): least squares with one change, from running sums.

t and y (n,) are indexed by age. A change at `age` puts that reading and the newer ones in the new piece.
"""

import math
from typing import NamedTuple

from driftline.numerics.jit import Array, inline_kernel, kernel

# Two levels; two parallel lines; two lines that meet; any two lines.
STEP, SHIFT, BEND, BREAK = range(4)
SUMS = 5  # of t, y, t², ty and y²


class Moments(NamedTuple):
    """Of a stretch of readings: their number, their means, and the sums of products about those."""

    n: int
    t: float
    y: float
    tt: float
    ty: float
    yy: float


class Split(NamedTuple):
    """The old and the new line, each as its value at t = 0 and its slope, and the squared error."""

    old: tuple[float, float]
    new: tuple[float, float]
    squares: float


@kernel
def accumulate(t: Array, y: Array, sums: Array) -> None:
    """sums (n + 1, SUMS) ← in row i, the sums over the i newest readings."""
    total = (0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(len(t) + 1):
        for k in range(SUMS):
            sums[i, k] = total[k]
        if i < len(t):
            a, b = t[i], y[i]
            total = (total[0] + a, total[1] + b, total[2] + a * a, total[3] + a * b, total[4] + b * b)


@kernel
def moments(sums: Array, start: int, stop: int) -> Moments:
    n = stop - start
    t, y = (sums[stop, 0] - sums[start, 0]) / n, (sums[stop, 1] - sums[start, 1]) / n
    tt = max(sums[stop, 2] - sums[start, 2] - n * t * t, 1e-9)  # readings may share a time
    ty = sums[stop, 3] - sums[start, 3] - n * t * y
    return Moments(n, t, y, tt, ty, sums[stop, 4] - sums[start, 4] - n * y * y)


@inline_kernel
def line_squares(whole: Moments) -> float:
    """The squared error of one line."""
    return whole.yy - whole.ty / whole.tt * whole.ty


@kernel
def parabola_squares(t: Array, y: Array, whole: Moments) -> float:
    """The squared error of one parabola: the line's, less what t² explains once made orthogonal to it."""
    qt = qq = qy = 0.0
    for i in range(whole.n):
        q = (t[i] - whole.t) ** 2 - whole.tt / whole.n
        qt += q * (t[i] - whole.t)
        qq += q * q
        qy += q * (y[i] - whole.y)
    qq -= qt / whole.tt * qt
    qy -= qt / whole.tt * whole.ty
    return line_squares(whole) - (qy / qq * qy if qq > 0 else 0.0)


@kernel
def split(t: Array, sums: Array, n: int, age: int, shape: int) -> Split:
    """The fit of this shape to the n newest readings."""
    old, new = moments(sums, age + 1, n), moments(sums, 0, age + 1)
    old_y, new_y = old.y, new.y
    old_slope = new_slope = 0.0 if shape == STEP else (old.ty + new.ty) / (old.tt + new.tt)
    if shape >= BEND:
        old_slope, new_slope = old.ty / old.tt, new.ty / new.tt
    squares = old.yy + new.yy - old_slope * old.ty - new_slope * new.ty
    if shape == BEND:  # a Lagrange multiplier closes the gap at the old piece's last reading
        u, v = t[age + 1] - old.t, t[age + 1] - new.t
        gap = new_y + new_slope * v - old_y - old_slope * u
        pull = gap / (1 / old.n + 1 / new.n + u * u / old.tt + v * v / new.tt)
        squares += gap * pull
        old_y += pull / old.n
        new_y -= pull / new.n
        old_slope += pull * u / old.tt
        new_slope -= pull * v / new.tt
    return Split((old_y - old_slope * old.t, old_slope), (new_y - new_slope * new.t, new_slope), squares)


@kernel
def residuals(t: Array, y: Array, age: int, fit: Split) -> tuple[float, float, float]:
    """Their sum of squares, their mean square in the new piece, and their autocorrelation at lag 1."""
    squares = new_squares = products = last = 0.0
    for i in range(len(t)):
        level, slope = fit.new if i <= age else fit.old
        error = y[i] - level - slope * t[i]
        squares += error * error
        products += error * last
        last = error
        if i == age:
            new_squares = squares
    correlation = products / squares
    return squares, new_squares / (age + 1), correlation if math.isfinite(correlation) else 0.0
