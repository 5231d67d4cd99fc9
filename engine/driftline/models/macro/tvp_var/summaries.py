"""From the equations' particles to forecasts, coefficients and trends."""

import math

from numpy import float32 as f32

from driftline.declare.clock import LONGEST_GAP
from driftline.filters.mixture import per_particle_kalman
from driftline.filters.particle import smc
from driftline.numerics.elementary import exp32
from driftline.numerics.jit import Array, Record, kernel, summing_kernel
from driftline.numerics.matrices import copy_vector, dot, fill, multiply

SQUARINGS = 14  # of the companion matrix, which give its radius to about four digits
SETTLED = 1e-3  # the most that may be left of a shock by then, for there to be a trend


@kernel
def set_regressors(equations: Array, x: Array) -> None:
    """x (k,) from the lags, with zeros for this step's changes."""
    n = len(equations)
    fill(x, 0.0)
    x[0] = 1.0
    for i in range(n):
        lags = equations[i].lags
        for lag in range(len(lags)):
            x[1 + lag * n + i] = lags[lag] - (lags[0] if lag else 0.0)


@summing_kernel
def _average(values: Array, weights: Array) -> float:
    total = mass = 0.0
    for p in range(len(values)):
        total, mass = total + weights[p] * values[p], mass + weights[p]
    return total / mass


@kernel
def predictive(equation: Record, steps: float, work: Record) -> tuple[float, float]:
    """The mean and variance of the change at work.x, with the noise of so many steps.

    Leaves each particle's own in work.bank, and the weights in work.cloud.
    """
    bank, weights = work.bank, work.cloud.weights
    per_particle_kalman.project(equation.bank, work.x, bank)
    for p in range(len(weights)):
        weights[p] = exp32(equation.cloud.log_weights[p])
        bank.variance[p] = max(bank.variance[p], 0.0) + steps * exp32(f32(2) * equation.h[p])
    mean = _average(bank.mean, weights)
    for p in range(len(weights)):
        bank.gain[p] = bank.variance[p] + (bank.mean[p] - mean) ** 2
    return mean, _average(bank.gain, weights)


@kernel
def publish(equations: Array, work: Record, out: Record) -> None:
    """work.theta (n, k) becomes the reduced form, and work.impact (n, n) the reach of each shock."""
    n, ratio, cloud = len(equations), -math.inf, work.cloud
    m = len(work.x) - n + 1
    set_regressors(equations, work.x)
    gap = math.inf  # steps since any variable was read
    for i in range(n):
        gap = min(gap, equations[i].age) if equations[i].unit > 0 else gap
    for i in range(n):
        equation, theta, impact = equations[i], work.theta[i], work.impact[i]
        fill(theta, 0.0)
        fill(impact, 0.0)
        work.variances[i] = 0.0
        if equation.unit == 0:
            theta[1 + i] = -1.0  # so that it adds no unit root
            continue
        change, work.variances[i] = predictive(equation, equation.age - gap + 1, work)
        if i < n - 1:
            work.x[m + i] = change
        for j in range(len(theta)):
            theta[j] = _average(equation.bank[j], cloud.weights)
        impact[i], variance = 1.0, work.variances[i]
        for earlier in range(i):
            for j in range(m):
                theta[j] += theta[m + earlier] * work.theta[earlier, j]
            for j in range(earlier + 1):
                impact[j] += theta[m + earlier] * work.impact[earlier, j]
        for j in range(i):
            variance += impact[j] ** 2 * work.variances[j]
        out.forecast[i] = equation.origin + equation.unit * (equation.lags[0] + change)
        out.forecast_sd[i] = equation.unit * math.sqrt(variance)
        for p in range(len(cloud.spare)):
            cloud.spare[p] = exp32(equation.h[p])
        size, doubt = smc.moments(cloud.spare, cloud.weights)
        out.volatility[i], out.volatility_sd[i] = equation.unit * size, equation.unit * doubt
        ratio = max(ratio, size / math.exp(equation.usual))
    if ratio > 0:
        out.volatility_ratio = ratio
        _companion(work.theta, work.power)
        for i in range(n):
            if gap and equations[i].unit > 0:
                out.forecast_sd[i] = equations[i].unit * math.sqrt(_variance_over(gap + 1, i, work))
        _publish_coefficients(equations, work.power, out.coefficients)
        out.radius, settles = _settle(work.power, work.product)
        for i in range(n):
            if settles and equations[i].unit > 0:
                out.trend[i] = equations[i].origin + equations[i].unit * work.power[1 + i, 0]


@kernel
def _variance_over(steps: float, i: int, work: Record) -> float:
    """The forecast error variance of variable i: its squared impulse responses, summed over the steps.

    work.power (m, m) is the companion matrix. Beyond LONGEST_GAP steps the sum grows in proportion.
    """
    row, moved, n = work.product[0], work.product[1], len(work.variances)
    fill(row, 0.0)
    row[1 + i] = 1.0
    total, summed = 0.0, int(min(steps, LONGEST_GAP))
    for _ in range(summed):
        for shock in range(n):
            total += dot(row[1 : 1 + n], work.impact[:, shock]) ** 2 * work.variances[shock]
        for j in range(len(row)):
            moved[j] = dot(row, work.power[:, j])
        copy_vector(moved, row)
    return total * steps / summed


@kernel
def _companion(theta: Array, matrix: Array) -> None:
    """matrix (m, m) takes (1, y₋₁, …, y₋lags) one step on."""
    n, m = len(theta), len(matrix)
    for row in range(m):
        fill(matrix[row], 0.0)
        matrix[row, row - n if row > n else row] = 1.0
    for i in range(n):
        for j in range(m):
            matrix[1 + i, j] += theta[i, j]
            if j > n:
                matrix[1 + i, 1 + (j - 1) % n] -= theta[i, j]


@kernel
def _publish_coefficients(equations: Array, matrix: Array, out: Array) -> None:
    """In the readings' own units."""
    n, m = len(equations), len(matrix)
    for i in range(n):
        own = equations[i]
        for j in range(m if own.unit > 0 else 0):
            other = equations[(j - 1) % n]
            if j == 0:
                out[i * m] = own.origin + own.unit * matrix[1 + i, 0]
            elif other.unit > 0:
                out[i * m + j] = matrix[1 + i, j] * own.unit / other.unit
                out[i * m] -= out[i * m + j] * other.origin


@kernel
def _settle(power: Array, product: Array) -> tuple[float, bool]:
    """Square [[1, 0], [c, A]] again and again. Returns ‖Aᵗ‖^(1/t), and whether Aᵗ has died out.

    If so, c has become the trend (I − A)⁻¹c. A is kept at unit size, with its logarithm apart.
    """
    m, log_size = len(power), 0.0
    for _ in range(SQUARINGS):
        power[0, 0] = 0.0
        multiply(power, power, product)
        scale, size = math.exp(log_size), 1e-300
        for i in range(1, m):
            power[i, 0] += scale * product[i, 0]
            for j in range(1, m):
                size += abs(product[i, j])
        for i in range(1, m):
            for j in range(1, m):
                power[i, j] = product[i, j] / size
        log_size = 2 * log_size + math.log(size)
    return math.exp(log_size / 2**SQUARINGS), log_size < math.log(SETTLED)
