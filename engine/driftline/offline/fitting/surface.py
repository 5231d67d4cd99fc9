"""Response surface methodology (Box and Wilson 1951), to maximise a noisy log-likelihood.

Each round evaluates a design of centre points and points on an ellipsoid, and fits a quadratic to
all nearby values by least squares. The centre takes a Newton step within that trust region, and the
ellipsoid takes the Hessian's shape, at a size where the fall in likelihood exceeds the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from driftline.numerics.jit import Array
from driftline.offline.fitting.likelihood import Objective, Progress
from driftline.offline.fitting.peak import Peak, axis_probes, settle_on_bounds

ROUNDS = 50
SETTLED_ROUNDS = 4  # rounds with little predicted gain that end the search; they also measure the Hessian
SMALL_GAIN = 0.25
FIRST_RADIUS, LARGEST_RADIUS = 0.25, 1.0  # the ellipsoid's semi-axes, in coordinates
STRIDES = np.array([0.25, 0.5, 1, 2, 4, 8])
LONGEST_MOVE = 1.0  # a longer step can strand the search on a plateau
PROBES = np.array([-12, -7, -3, 3, 7, 12])
REPEATS = 8
CENTRE_SCATTER = 0.25  # as a share of the design's axes
ROUGH_REACH = 0.1
ROUGH_MARGIN = 2  # steps do not average out as noise does, so the ellipsoid must span many


class Quadratic(NamedTuple):
    """slope·u − ½·Σ curvature·u², where point = centre + axes·u."""

    axes: Array
    slope: Array
    curvature: Array


def maximise(
    objective: Objective, point: Array, rounds: int | None, rng: np.random.Generator, progress: Progress
) -> Peak:
    size, settled = len(point), 0
    axes, points, values = FIRST_RADIUS * np.eye(size), np.zeros((0, size)), np.zeros(0)
    variance = math.nan
    for number in range(rounds or ROUNDS):
        progress("Searching", 1 - (1 - settled / SETTLED_ROUNDS) * 0.85**number)
        centre = np.tile(point, (REPEATS, 1))
        here = objective(centre)
        latest = float(np.var(here[np.isfinite(here)], ddof=1)) if np.isfinite(here).sum() > 1 else 1.0
        if np.isfinite(here[0]) and (here == here[0]).all():
            latest = ROUGH_MARGIN**2 * _roughness(objective, point)
            # Exact repeats would share one step's error, which the regression would take for curvature.
            centre += CENTRE_SCATTER * rng.standard_normal(centre.shape) @ axes.T
            here = objective(centre)
        variance = (variance + latest) / 2 if settled else latest
        noise = math.sqrt(variance)
        target = max(1.5 * noise, 0.3)  # curvature
        design = point + _sphere(size, rng) @ axes.T
        points = np.vstack([points, centre, design])
        values = np.concatenate([values, here, objective(design)])
        if (fitted := _regress(points, values, point, axes)) is None:
            axes, settled = axes / 2, 0
            continue
        step = fitted.slope / np.maximum(fitted.curvature, target / 4)
        step *= min(1, 2 * math.sqrt(size) / (np.linalg.norm(step) + 1e-300))
        gain, move = fitted.slope @ step - fitted.curvature.clip(0) @ step**2 / 2, fitted.axes @ step
        if gain > 1 + 2 * noise:  # clear of the noise, so worth a line search
            strides = np.unique(STRIDES.clip(max=LONGEST_MOVE / np.abs(move).max()))
            tried = objective(point + np.outer(strides, move))
            move *= strides[tried.argmax()] if tried.max() > here.mean() else 0
        point = point + move
        stretch = np.sqrt(target / np.maximum(fitted.curvature, 1e-9)).clip(0.3, 1.5)
        directions, lengths, _ = np.linalg.svd(fitted.axes * stretch)
        axes = directions * lengths.clip(max=LARGEST_RADIUS)
        is_flat = gain < SMALL_GAIN * max(1, noise) and stretch.min() > 0.5
        settled = settled + 1 if is_flat else max(settled - 1, 0)
        if settled == SETTLED_ROUNDS:
            probes = axis_probes(point, PROBES)
            if (tried := objective(probes)).max() < here.mean() + 1 + 4 * noise:
                break
            point, axes, settled = probes[tried.argmax()], FIRST_RADIUS * np.eye(size), 0
    progress("Measuring the peak", 1)
    information = np.full((size, size), np.nan)
    if fitted := _regress(points, values, point, axes):
        inverse = np.linalg.inv(fitted.axes)
        information = inverse.T * fitted.curvature @ inverse
    floor = objective(point[None])[0] - 2 - 5 * noise
    point, inner, idle = settle_on_bounds(
        lambda each: _averaged(objective, each, floor), point, 0.1 + noise / 4
    )
    return Peak(point, information[np.ix_(inner, inner)], inner, idle, settled == SETTLED_ROUNDS)


def _roughness(objective: Objective, point: Array) -> float:
    """The residual variance of a deterministic objective about a parabola, along a short line.

    A filter that sets outliers aside has small steps in its likelihood, which act as noise does.
    """
    offsets = ROUGH_REACH * np.linspace(-1, 1, REPEATS + 2)
    values = objective(point + offsets[:, None] / math.sqrt(len(point)))
    if not np.isfinite(values).all():
        return 0.0
    return float(np.var(values - np.polynomial.Polynomial.fit(offsets, values, 2)(offsets), ddof=3))


def _sphere(size: int, rng: np.random.Generator) -> Array:
    """Opposite pairs of points at radius √size, about twice as many as a quadratic has terms."""
    frames = [
        np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(max(size // 2 + 2, 6 // size))
    ]
    return math.sqrt(size) * np.vstack([*frames, *np.negative(frames)])


def _regress(points: Array, values: Array, centre: Array, axes: Array) -> Quadratic | None:
    """The least-squares quadratic through the points near `centre`; None if too few have a value."""
    size, (i, j) = len(centre), np.triu_indices(len(centre))
    u = np.linalg.solve(axes, (points - centre).T).T
    near = np.isfinite(values) & (np.sum(u * u, axis=1) < 2.25 * size)
    terms = np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j]])[near]
    if len(terms) < 1.3 * terms.shape[1]:
        return None
    coefficients, upper = np.linalg.lstsq(terms, values[near] - values[near].max())[0], np.zeros((size, size))
    upper[i, j] = coefficients[1 + size :]
    curvature, turn = np.linalg.eigh(-upper - upper.T)
    return Quadratic(axes @ turn, coefficients[1 : 1 + size] @ turn, curvature)


def _averaged(objective: Objective, points: Array, floor: float) -> Array:
    """The mean of repeated runs at each point, or only its first run if that is below `floor`."""
    values = objective(points)
    for i in np.flatnonzero(values > floor):
        values[i] = objective(np.tile(points[i], (2 * REPEATS, 1))).mean()
    return values
