"""A smoother for each family of filters. All take the transition from the filters' own `laws.move`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from driftline.declare import Kernel
from driftline.declare.clock import START
from driftline.declare.smoothing import (
    Clouds,
    Smoother,
    Trace,
    gaussian_smoother,
    moving_clouds,
    particle_smoother,
    with_sds,
)
from driftline.filters.discrete import discrete_smoother
from driftline.filters.gaussian import nonlinear_kalman
from driftline.filters.gaussian.kalman import predict_covariance
from driftline.models.custom.nonlinear.laws import move
from driftline.numerics.jit import Array, compile_entry
from driftline.numerics.layout import aligned_zeros, layout_of, record_holding
from driftline.numerics.matrices import copy_matrix, multiply


def _moves(constants: Array, works: Array, points: Array, t: Array, means: Array, sds: Array) -> None:
    """The law of step t[row] from each of points (T, N, n)."""
    laws = works[0].laws
    laws.elapsed = 1
    for row in range(len(points)):
        for i in range(points.shape[1]):
            move(points[row, i], t[row], (constants[0], laws), means[row, i], sds[row, i])


def _lines(
    constants: Array, works: Array, means: Array, covs: Array, now: Array, steps: Array, f: Array, q: Array
) -> None:
    """Predict means (T, n) and covs through steps (T,), and add each line to f and q (T, n, n)."""
    c, work = constants[0], works[0]
    line, work.laws.elapsed = work.move, 1
    for row in range(len(means)):
        for t in range(now[row] + 1, now[row] + steps[row] + 1):
            nonlinear_kalman.linearise(move, t, (c, work.laws), means[row], covs[row], line, c.sigma_points)
            nonlinear_kalman.predict(means[row], covs[row], line)
            predict_covariance(q[row], line.slope, line.noise, line.kalman)
            multiply(line.slope, f[row], line.kalman.product)
            copy_matrix(line.kalman.product, f[row])


@functools.cache
def _compiled(function: Callable[..., None], *layouts: np.dtype) -> Any:
    return compile_entry(function, list(map(str, layouts)))


def _bound(function: Callable[..., None], kernel: Kernel, *work: str) -> Callable[..., None]:
    constants = record_holding(kernel.constants)
    works = aligned_zeros(1, layout_of({name: kernel.work[name] for name in work}))
    return functools.partial(_compiled(function, constants.dtype, works.dtype), constants, works)


def _law(kernel: Kernel) -> Callable[[Array, Array], tuple[Array, Array]]:
    moves = _bound(_moves, kernel, "laws")

    def law(points: Array, t: Array) -> tuple[Array, Array]:
        means, sds = np.zeros((2, *points.shape))
        moves(np.array(points, order="C"), np.array(t), means, sds)
        return means, sds

    return law


def for_gaussian(kernel: Kernel, names: Sequence[str]) -> Smoother:
    """The extended or unscented smoother (Särkkä 2008): the Kalman smoother along the filter's lines."""
    lines, identity = _bound(_lines, kernel, "laws", "move"), np.eye(len(names))

    def linearise(trace: Trace, means: Array, covs: Array) -> tuple[Array, Array, Array]:
        aheads, steps = means.copy(), trace.whole_steps()
        f, q = identity * (steps != START)[:, None, None], np.zeros(covs.shape)
        lines(aheads, covs.copy(), trace.states["clock"]["t"].copy(), steps, f, q)
        return aheads, f, q

    return gaussian_smoother(dict(zip(names, identity, strict=True)), linearise)


def for_particles(kernel: Kernel, names: Sequence[str]) -> Smoother:
    law = _law(kernel)

    def by_component(points: Array, t: int) -> tuple[Array, Array]:
        means, sds = law(points.T[None], np.array([t]))
        return means[0].T, sds[0].T

    def clouds(trace: Trace) -> Clouds:
        points = trace.states["points"].swapaxes(1, 2)
        return moving_clouds(trace, points, by_component, points)

    return particle_smoother(names, clouds)


def for_grid(kernel: Kernel, names: Sequence[str]) -> Smoother:
    law = _law(kernel)

    def step_back(nodes: Array, filtered: Array, now: int, steps: int, later: tuple[Array, Array]) -> Array:
        stages: list[tuple[Array, Array, Array, Array]] = []
        for t in range(now + 1, now + steps + 1):
            if stages:
                nodes, filtered = discrete_smoother.predicted(*stages[-1][1:])
            means, sds = law(nodes[None, :, None], np.array([t]))
            stages.append((nodes, filtered, means.ravel(), sds.ravel()))
        for own, held, means, sds in reversed(stages):
            later = (
                own,
                discrete_smoother.reversal(held, discrete_smoother.normal_moves(means, sds, later[0]))
                @ later[1],
            )
        return later[1]

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        nodes, smoothed = trace.states["grid"]["nodes"][:, :, 0].copy(), trace.states["grid"]["masses"].copy()
        now, steps = trace.states["clock"]["t"], trace.whole_steps()
        for row in reversed(range(len(nodes))):
            if later and steps[row] == 0:
                nodes[row], smoothed[row] = later
            elif later and steps[row] != START:
                smoothed[row] = step_back(nodes[row], smoothed[row], now[row], steps[row], later)
            later = nodes[row], smoothed[row]
        return discrete_smoother.moments(nodes, smoothed), later

    return Smoother(with_sds(names), back)
