"""The Kalman smoother (Rauch, Tung and Striebel 1965), over a whole series or a fixed lag.

Given the next state x', later readings say nothing more about x:

    x | x' ~ N(offset + gain·x', rest)

That `link` is itself a linear model that runs backwards, so smoothing is a prediction through it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from driftline.filters.gaussian import continuous, kalman
from driftline.numerics.jit import Array, Record, compile_entry, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import (
    cholesky,
    cholesky_solve,
    copy_matrix,
    copy_vector,
    dot,
    fill,
    multiply,
)


def ring(states: int, lag: int) -> np.dtype:
    """The newest filtered moments, and the links that lead back from them."""
    vector, matrix = ("f8", (states,)), ("f8", (states, states))
    links = layout_of({"offset": vector, "gain": matrix, "rest": matrix})
    return layout_of({"count": "i8", "mean": vector, "cov": matrix, "links": (links, (lag,))})


def workspace(states: int) -> np.dtype:
    vectors = dict.fromkeys(("vector", "mean"), ("f8", (states,)))
    return layout_of(
        vectors | dict.fromkeys(("product", "square", "cov", "f", "q"), ("f8", (states, states)))
    )


@kernel
def _fill_link(link: Record, mean: Array, cov: Array, ahead: Array, f: Array, q: Array, work: Record) -> None:
    """gain = PF'(FPF' + Q)⁻; offset = m − gain·ahead, where ahead (n,) is the predicted mean.

    Any generalised inverse serves where FPF' + Q is singular. rest = (I − gain·F)P(I − gain·F)' +
    gain·Q·gain' in place of the printed difference, which loses every digit under a vague prior.
    """
    n = len(mean)
    copy_matrix(cov, work.square)
    kalman.predict_covariance(work.square, f, q, work)
    cholesky(work.square)
    for i in range(n):
        for j in range(n):
            link.gain[i, j] = dot(cov[i], f[j])
        cholesky_solve(work.square, link.gain[i])
        link.offset[i] = mean[i] - dot(link.gain[i], ahead)
    multiply(link.gain, f, work.square)
    for i in range(n):
        work.square[i, i] -= 1
        fill(link.rest[i], 0.0)
    _add_transformed(work.square, cov, link.rest, work)
    _add_transformed(link.gain, q, link.rest, work)


@kernel
def _add_transformed(a: Array, cov: Array, total: Array, work: Record) -> None:
    """total += A·cov·A'."""
    multiply(a, cov, work.product)
    for i in range(len(a)):
        for j in range(len(a)):
            total[i, j] += dot(work.product[i], a[j])


@inline_kernel
def _step_back(link: Record, work: Record) -> None:
    """work.mean and work.cov ← the smoothed moments one observation earlier."""
    kalman.predict(work.mean, work.cov, link.gain, link.rest, work)
    for i in range(len(work.mean)):
        work.mean[i] += link.offset[i]


@kernel
def look_back(ring: Record, f: Array, q: Array, work: Record) -> bool:
    """Take the filter's moments in work.mean and work.cov, which f and q (n, n) led to.

    Leaves there those of `lag` observations ago, and says whether there have been so many.
    """
    lag = len(ring.links)
    if ring.count:
        for i in range(len(f)):
            work.vector[i] = dot(f[i], ring.mean)
        _fill_link(ring.links[ring.count % lag], ring.mean, ring.cov, work.vector, f, q, work)
    copy_vector(work.mean, ring.mean)
    copy_matrix(work.cov, ring.cov)
    ring.count += 1
    if ring.count <= lag:
        return False
    for age in range(1, lag + 1):
        _step_back(ring.links[(ring.count - age) % lag], work)
    return True


class _Scratch(NamedTuple):
    """Stands in for the records above. Its shapes are not in its type, so all sizes share one kernel."""

    vector: Array
    mean: Array
    offset: Array
    cov: Array
    gain: Array
    rest: Array
    square: Array
    product: Array
    f: Array
    q: Array
    f_term: Array
    q_term: Array


def _scratch(n: int) -> _Scratch:
    return _Scratch(*np.zeros((3, n)), *np.zeros((9, n, n)))


def _sweep(means: Array, covs: Array, aheads: Array, f: Array, q: Array, work: Record) -> None:
    for t in range(len(means) - 1, -1, -1):
        _fill_link(work, means[t], covs[t], aheads[t], f[t], q[t], work)
        _step_back(work, work)
        copy_vector(work.mean, means[t])
        copy_matrix(work.cov, covs[t])


def _discretise(drift: Array, diffusion: Array, spans: Array, f: Array, q: Array, work: Record) -> None:
    for k in range(len(spans)):
        continuous.discretise(drift, diffusion, spans[k], work)
        copy_matrix(work.f, f[k])
        copy_matrix(work.q, q[k])


@functools.cache
def _compiled(function: Any) -> Any:
    return compile_entry(function)


def _own(array: Array) -> Array:
    """A copy of the one type for which the kernels are compiled."""
    return np.array(array, np.float64, order="C")


def over_spans(drift: Array, diffusion: Array, spans: Array) -> tuple[Array, Array]:
    """F and Q (T, n, n) over each of spans (T,), for the dynamics of `continuous`."""
    distinct, which = np.unique(spans, return_inverse=True)
    f, q = np.zeros((2, len(distinct), *drift.shape))
    _compiled(_discretise)(_own(drift), _own(diffusion), _own(distinct), f, q, _scratch(len(drift)))
    return f[which], q[which]


def smooth(
    means: Array, covs: Array, aheads: Array, f: Array, q: Array, later: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Filtered means (T, n) and covs (T, n, n), smoothed.

    Row t leads to the next by f[t] and q[t], with predicted mean aheads[t]. `later` holds the
    smoothed moments of the row after the last.
    """
    means, covs, work = _own(means), _own(covs), _scratch(means.shape[1])
    work.mean[:], work.cov[:] = later
    _compiled(_sweep)(means, covs, _own(aheads), _own(f), _own(q), work)
    return means, covs
