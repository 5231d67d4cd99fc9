"""The volatility model's Liu-West and Storvik filters as plain numba loops.

The same priors, resampling rule and forgetting, in float64 with numba's own random numbers. They
return each step's log-likelihood, volatility and parameter means, but no spreads or forecasts.
"""

import math

import numpy as np
from numba import njit

SHRINKAGE = 0.98


@njit
def weigh(y, h, shock, drift, skew, weights):
    for i in range(len(h)):
        sd, stretch = math.exp(h[i] / 2), math.sqrt(1 + (3 - 8 / math.pi) * skew[i] ** 2)
        shock[i] = (y - drift[i]) / sd
        x = stretch * shock[i] + math.sqrt(8 / math.pi) * skew[i]
        z = x / (1 - skew[i] if x < 0 else 1 + skew[i])
        weights[i] *= stretch / sd * math.exp(-z * z / 2)
        shock[i] = min(max(shock[i], -6), 6)
    total = weights.sum()
    weights /= total
    return math.log(total / math.sqrt(2 * math.pi))


@njit
def resample(weights):
    n, offset = len(weights), np.random.random()
    ancestors, i, reached = np.empty(n, np.int64), 0, weights[0]
    for j in range(n):
        while reached < (j + offset) / n and i < n - 1:
            i += 1
            reached += weights[i]
        ancestors[j] = i
    weights[:] = 1 / n
    return ancestors


@njit
def move(h, shock, theta):
    for i in range(len(h)):
        mu, phi, sigma, rho = theta[i, 0], theta[i, 1], theta[i, 2], theta[i, 3]
        h[i] = (
            mu + phi * (h[i] - mu) + sigma * (rho * shock[i] + math.sqrt(1 - rho * rho) * np.random.randn())
        )


@njit
def summarise(h, theta, weights, row):
    for i in range(len(h)):
        row[1] += weights[i] * math.exp(h[i] / 2)
        for k in range(6):
            row[2 + k] += weights[i] * theta[i, k]


@njit
def constrain(free, unit, theta):
    for i in range(len(free)):
        theta[i, 0], theta[i, 1], theta[i, 2] = (
            free[i, 0],
            1 / (1 + math.exp(-free[i, 1])),
            math.exp(free[i, 2]),
        )
        theta[i, 3], theta[i, 4], theta[i, 5] = math.tanh(free[i, 3]), free[i, 4] * unit, free[i, 5]


@njit
def jitter(free, floors):
    n, k = free.shape
    mean = free.sum(axis=0) / n
    cov = (free - mean).T @ (free - mean) / n
    root = np.linalg.cholesky((1 - SHRINKAGE**2) * cov + np.diag(np.maximum(floors**2 - np.diag(cov), 1e-12)))
    return SHRINKAGE * free + (1 - SHRINKAGE) * mean + np.random.randn(n, k) @ root.T


@njit
def liu_west(returns, n, unit, phi, sigma, spreads, floors):
    np.random.seed(0)
    centres = np.array([2 * math.log(unit), math.log(phi / (1 - phi)), math.log(sigma), 0, 0, 0])
    free, theta = centres + spreads * np.random.randn(n, 6), np.empty((n, 6))
    h, shock = centres[0] + sigma / math.sqrt(1 - phi**2) * np.random.randn(n), np.random.randn(n)
    weights, rows = np.full(n, 1 / n), np.zeros((len(returns), 8))
    constrain(free, unit, theta)
    for t in range(len(returns)):
        if weights @ weights > 2 / n:
            ancestors = resample(weights)
            h, shock, free = h[ancestors], shock[ancestors], jitter(free[ancestors], floors)
            constrain(free, unit, theta)
        move(h, shock, theta)
        rows[t, 0] = weigh(returns[t], h, shock, theta[:, 4], theta[:, 5], weights)
        summarise(h, theta, weights, rows[t])
    return rows


@njit
def draw(s, dof, centre, theta):
    """From one particle's ten sums, by a 3 × 3 Cholesky factor written out."""
    l00 = math.sqrt(s[0])
    l10, l20, w0 = s[1] / l00, s[2] / l00, s[6] / l00
    l11 = math.sqrt(s[3] - l10 * l10)
    l21, w1 = (s[4] - l10 * l20) / l11, (s[7] - l10 * w0) / l11
    l22 = math.sqrt(s[5] - l20 * l20 - l21 * l21)
    w2 = (s[8] - l20 * w0 - l21 * w1) / l22
    tau = math.sqrt((s[9] - w0 * w0 - w1 * w1 - w2 * w2) / np.random.chisquare(dof))
    tied = (w2 + tau * np.random.randn()) / l22
    slope = (w1 + tau * np.random.randn() - l21 * tied) / l11
    intercept = (w0 + tau * np.random.randn() - l10 * slope - l20 * tied) / l00
    pull, sigma = min(max(-slope, 0.001), 0.99), math.sqrt(tied * tied + tau * tau)
    theta[0], theta[1], theta[2], theta[3] = (
        centre + min(max(intercept / pull, -10), 10),
        1 - pull,
        sigma,
        tied / sigma,
    )


@njit
def storvik(returns, n, unit, phi, sigma, prior, dof, memory, lasting):
    np.random.seed(0)
    centre, lasting_dof = 2 * math.log(unit), lasting * dof
    sums, theta = np.zeros((n, 10)) + prior, np.zeros((n, 6))
    h, shock = centre + sigma / math.sqrt(1 - phi**2) * np.random.randn(n), np.random.randn(n)
    weights, rows = np.full(n, 1 / n), np.zeros((len(returns), 8))
    keep, refill = 1 - 1 / memory, lasting * prior / memory
    for t in range(len(returns)):
        for i in range(n):
            draw(sums[i], dof, centre, theta[i])
        if weights @ weights > 2 / n:
            ancestors = resample(weights)
            h, shock, sums, theta = h[ancestors], shock[ancestors], sums[ancestors], theta[ancestors]
        before = h.copy()
        move(h, shock, theta)
        for i in range(n):
            u, v, y = before[i] - centre, shock[i], h[i] - before[i]
            case = (1.0, u, v, u * u, u * v, v * v, y, u * y, v * y, y * y)
            for k in range(10):
                sums[i, k] = keep * sums[i, k] + refill[k] + case[k]
        dof = keep * dof + lasting_dof / memory + 1
        rows[t, 0] = weigh(returns[t], h, shock, theta[:, 4], theta[:, 5], weights)
        summarise(h, theta, weights, rows[t])
    return rows
