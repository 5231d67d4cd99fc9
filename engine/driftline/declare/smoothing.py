"""What a model declares so that `driftline smooth` can estimate its past from a whole series.

    def smoother(self):
        return kalman_smoother(f, q, {"level": [1, 0], "slope": [0, 1]})

The model's own step runs forwards and leaves a trace of its states. A smoother walks that trace
backwards, a stretch at a time, so that no long series has to be held whole.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from driftline.declare import clock
from driftline.filters.discrete import discrete_smoother
from driftline.filters.gaussian import rts
from driftline.filters.particle import backward_sampling
from driftline.numerics.jit import Array

PARTICLES_PER_PATH = 4
FEWEST_PATHS = 64


@dataclass(frozen=True)
class Trace:
    """What the filter held after each of T consecutive observations of one key."""

    states: Array  # (T,) of the kernel's state record
    outputs: dict[str, Array]  # (T,) by column
    readings: dict[str, Array]
    spans: Array  # (T,) steps to the next observation; 0 after the last
    stream: int  # as in `Tick`, and
    step: int  # its `step` at the first of them

    def whole_steps(self) -> Array:
        """For a state with a `clock`: what `clock.whole_steps` returns at each next observation."""
        steps = np.floor(self.states["clock"]["remainder"] + self.spans + 0.5)
        return np.where(self.spans > clock.LONGEST_GAP, clock.START, steps).astype(np.int64)


@dataclass(frozen=True)
class Smoother:
    """`back(trace, later)` returns the columns, each (T,), and a `later` for the stretch before.

    `later` is whatever it likes to carry, and None for the last stretch of a series.
    """

    columns: Sequence[str]
    back: Callable[[Trace, Any], tuple[Sequence[Array], Any]]
    whole: bool = False  # it makes a forward pass of its own, and so needs all the states at once


@dataclass(frozen=True)
class Learned:
    """In place of a smoother: set these parameters to the last outputs of the same names, and ask again."""

    parameters: Sequence[str]
    fixed: Mapping[str, Any] = field(default_factory=dict)  # settings that turn on-line learning off
    table: str = ""  # the setting that holds the parameters by name, if they are not settings themselves


def with_sds(names: Sequence[str]) -> list[str]:
    return [column for name in names for column in (name, f"{name}_sd")]


def stored_moments(trace: Trace) -> tuple[Array, Array]:
    return trace.states["mean"], trace.states["cov"]


def gaussian_smoother(
    outputs: Mapping[str, ArrayLike],
    linearise: Callable[[Trace, Array, Array], tuple[Array, Array, Array]],
    moments: Callable[[Trace], tuple[Array, Array]] = stored_moments,
) -> Smoother:
    """For a filter with means (T, n) and covs (T, n, n). Each output is a row (n,) times the state.

    `linearise(trace, means, covs)` gives each row's predicted mean, F and Q towards the next.
    """
    rows = np.array(list(outputs.values()), float)

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        means, covs = map(np.array, moments(trace))
        linked = len(means) - (later is None)
        aheads, f, q = (each[:linked] for each in linearise(trace, means, covs))
        later = later or (means[-1], covs[-1])
        means[:linked], covs[:linked] = rts.smooth(means[:linked], covs[:linked], aheads, f, q, later)
        sds = np.sqrt(np.einsum("ki,tij,kj->kt", rows, covs, rows).clip(0))
        return [each for pair in zip(rows @ means.T, sds, strict=True) for each in pair], (means[0], covs[0])

    return Smoother(with_sds(list(outputs)), back)


def kalman_smoother(
    f: ArrayLike,
    q: ArrayLike,
    outputs: Mapping[str, ArrayLike],
    *,
    continuous: bool = False,
    moments: Callable[[Trace], tuple[Array, Array]] = stored_moments,
) -> Smoother:
    """For x' = f·x + N(0, q). If `continuous`, those are a drift and a diffusion in continuous time."""
    move, noise = np.array(f, float), np.array(q, float)

    def linearise(trace: Trace, means: Array, covs: Array) -> tuple[Array, Array, Array]:
        if continuous:
            moves, noises = rts.over_spans(move, noise, trace.spans)
        else:
            moves, noises = np.broadcast_to(move, covs.shape), np.broadcast_to(noise, covs.shape)
        return np.einsum("tij,tj->ti", moves, means), moves, noises

    return gaussian_smoother(outputs, linearise, moments)


def chain_smoother(chain: Array, regimes: Sequence[str], outputs: Mapping[str, Array]) -> Smoother:
    """For a state with a `clock` and probabilities `regimes` (k,). An output has a value per regime."""

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        filtered = trace.states["regimes"]
        steps, which = np.unique(trace.whole_steps(), return_inverse=True)
        moves = [np.ones_like(chain) if n == clock.START else np.linalg.matrix_power(chain, n) for n in steps]
        reversals = discrete_smoother.reversal(filtered, np.log(moves)[which])
        smoothed = discrete_smoother.backward(filtered, reversals.__getitem__, later)
        columns = list(smoothed.T.clip(0, 1))
        for values in outputs.values():
            columns += discrete_smoother.moments(values, smoothed)
        return columns, smoothed[0]

    return Smoother([*regimes, *with_sds(list(outputs))], back)


@dataclass(frozen=True)
class Clouds:
    """T rows of N particles in d dimensions, each of which moves by independent normal steps."""

    log_weights: Array  # (T, N)
    points: Array  # (T, d, N)
    centres: Array  # (T, d, N) the mean of each particle's next state
    sds: Array  # (T, d, N or 1) its standard deviation; infinite where it does not depend on the particle
    values: Array  # (T, outputs, N) what to publish; NaN in rows before the particles start


def moving_clouds(
    trace: Trace, points: Array, law: Callable[[Array, int], tuple[Array, Array]], values: Array
) -> Clouds:
    """For a state with a `clock`. `law(points, t)` gives the means and deviations (d, N) of a move to step t.

    Across a gap each particle moves blindly, and only its last move is weighed.
    """
    centres, sds, now = np.array(points), np.zeros(points.shape), trace.states["clock"]["t"]
    for row, steps in enumerate(trace.whole_steps().tolist()):
        if steps == clock.START:
            sds[row] = np.inf
        elif steps:
            centres[row], sds[row] = law(points[row], now[row] + 1)
        for t in range(now[row] + 2, now[row] + steps + 1):
            noise = np.random.default_rng([trace.stream, trace.step + row, t]).standard_normal(sds[row].shape)
            centres[row], sds[row] = law(centres[row] + sds[row] * noise, t)
    return Clouds(trace.states["cloud"]["log_weights"], points, centres, sds, values)


def particle_smoother(outputs: Sequence[str], clouds: Callable[[Trace], Clouds]) -> Smoother:
    def back(trace: Trace, paths: Any) -> tuple[Sequence[Array], Any]:
        c = clouds(trace)
        sds, (_, dimensions, particles) = np.array(c.sds, float), c.points.shape
        if paths is None:
            paths = np.zeros((max(particles // PARTICLES_PER_PATH, FEWEST_PATHS), dimensions))
            sds[-1] = np.inf
        chosen = backward_sampling.simulate(
            c.log_weights, c.points, c.centres, sds, paths, trace.stream, trace.step
        )
        drawn = np.take_along_axis(c.values, chosen[:, None], axis=2).astype(float).swapaxes(0, 1)
        return [each for values in drawn for each in (values.mean(axis=1), values.std(axis=1))], paths

    return Smoother(with_sds(outputs), back)
