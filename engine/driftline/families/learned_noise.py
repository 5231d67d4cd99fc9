"""A state-space model's noise variances, by recursive maximum likelihood (Ljung and Söderström 1983).

    I ← (1 − 1/memory)·I + ss'        log variances ← log variances + (I + ridge)⁻¹·s

The score s is the slope of the newest reading's log density. It comes by finite differences, from
probes: a small filter for each variance, with that one raised by NUDGE, and one with none raised.
The model's step runs untouched, on a copy of its constants. Correlations stay as given, and so do zeros.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from driftline.declare import BROKEN, Kernel, Tick
from driftline.declare.covariates import readings_of
from driftline.guards.checks import extend
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers, layout_of, record_holding
from driftline.numerics.matrices import cholesky, cholesky_solve, copy_matrix, dot, fill

NUDGE = 1e-4
FIRST_WINDOW, WINDOW_GROWTH = 10.0, 0.25  # early scores come from poor variances, and fade sooner
FIRST_INFORMATION = 4.0
FIRST_TIE = 1e4  # information on the given ratios within a covariance, so that its scale is found first
FAINT = 1.0  # information below which a variance is slow to fall, since no score would bring it back
RIDGE = 0.01  # small, since the score all but vanishes where one variance is far too low beside another
LARGEST_SCORE = 10.0  # that of a reading 4.6 deviations out
INFORMING_SCORE = 2.0  # a larger one adds no more to I, or variances that are too low would rise slowly
LARGEST_MOVE = 0.3
RECENT, LOPSIDED = 50.0, 0.6  # readings; and their scores' mean over root mean square, six times its error
LEFT_BEHIND = 0.03  # of the largest, each over its given value: the least variance to begin again from
STUCK = 4  # repeats, after which a coarse or stuck sensor would teach that there is no noise
FURTHEST = 1e12  # from the given variance, as a ratio


@inline_kernel
def _nothing(c: Record, work: Record) -> None:
    pass


def with_learned_noise(
    live: Kernel,
    probe: Kernel,
    numbers: Mapping[str, Array],
    memory: float,
    refresh: Callable[..., None] = _nothing,
) -> Kernel:
    """`live`, with learned covariances among its constants. `probe` takes those too, and sets `loglik`.

    `numbers` has an entry for each covariance (…, n, n) to learn: the numbers (…, n) of the variances on
    its diagonal. `refresh(constants, work)` then renews what derives from them. The output `noise` gets
    the diagonals of the constants `q` and `r`; the first entry is `q`, or what `refresh` makes it from.
    """
    given, size = record_holding(live.constants), 1 + max(int(each.max()) for each in numbers.values())
    places: Array = np.zeros(1, given.dtype)  # each constant's place in `as_numbers`
    places.view("f8")[:] = np.arange(given.itemsize // 8)
    starts, shown, entries = np.zeros(size), np.zeros(size, int), []
    information = (FIRST_INFORMATION + FIRST_TIE) * np.eye(size)
    for (name, which), published in zip(numbers.items(), "qr", strict=True):
        # Backwards, so that of the variances that share a number the first stands for them all.
        starts[which[..., ::-1]] = np.einsum("...ii->...i", given[name][0]).clip(0)[..., ::-1]
        shown[which[..., ::-1]] = np.einsum("...ii->...i", places[published][0])[..., ::-1]
        tied = np.unique(which[starts[which] > 0])
        information[np.ix_(tied, tied)] -= FIRST_TIE / max(len(tied), 1)
        entry = np.broadcast_arrays(places[name][0].astype(int), which[..., None], which[..., None, :])
        entries.append(np.reshape(entry, (3, -1)).T)
    constants = {
        "given": given,
        "starts": starts,
        "shown": shown,
        "information": information,
        "entries": np.vstack(entries),
        "meaning": 1 + int(digest([each.tolist() for each in numbers.values()]), 16) // 4,
        "memory": float(memory),
    }
    vector, matrix = ("f8", (size,)), ("f8", (size, size))
    learner: dict[str, Any] = {"meaning": "i8", "variances": vector, "information": matrix}
    learner |= dict.fromkeys(("count", "recent_mean", "recent_square", "last"), "f8") | {"repeats": "i8"}
    learner |= {"probes": (layout_of(probe.state), (size + 1,))}
    work = {"constants": (given.dtype, (1,)), "live": layout_of(live.work), "probe": layout_of(probe.work)}
    work |= {
        "roots": vector,
        "logliks": ("f8", (size + 1,)),
        "scores": vector,
        "moves": vector,
        "lower": matrix,
    }
    step = _around(live.step, probe.step, refresh)
    return Kernel(step, constants, {**live.state, "noise": layout_of(learner)}, work)


@functools.cache
def _around(
    live: Callable[..., int], probe: Callable[..., int], refresh: Callable[..., None]
) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        learner, constants = state.noise, work.constants[0]
        first = learner.meaning != c.meaning  # also where stored state numbered its variances otherwise
        if first:
            fill(as_numbers(learner), 0.0)
            learner.meaning = c.meaning
        for i in range(len(learner.probes)):
            _install(c, learner.variances, i, work)
            refresh(constants, work.probe)
            own_tick = Tick(first, tick.step, tick.dt, tick.time, tick.stream)
            if probe(constants, learner.probes[i], work.probe, reading, own_tick, out) == BROKEN:
                return BROKEN
            work.logliks[i] = out.loglik
            fill(as_numbers(out), math.nan)
        status = live(constants, state, work.live, reading, tick, out)
        for i in range(len(c.shown)):
            out.noise[i] = as_numbers(constants)[c.shown[i]]
        if math.isfinite(out.loglik) and not _is_stuck(learner, readings_of(reading)):
            _climb(c, learner, work)
        return status

    return kernel(step)


@kernel
def _is_stuck(learner: Record, values: Array) -> bool:
    total = 0.0
    for value in values:
        if not math.isnan(value):
            total = math.pi / 4 * total + value  # weighted, so that moves cannot cancel
    learner.repeats = extend(learner.repeats, total == learner.last)
    learner.last = total
    return bool(learner.repeats >= STUCK)


@kernel
def _install(c: Record, variances: Array, nudged: int, work: Record) -> None:
    """work.constants ← the given ones, with each covariance rescaled to the variances (size,)."""
    for i in range(len(variances)):
        variances[i] = min(max(variances[i] or c.starts[i], c.starts[i] / FURTHEST), c.starts[i] * FURTHEST)
        ratio = variances[i] / c.starts[i] if c.starts[i] else 1.0
        work.roots[i] = math.sqrt(ratio * (1 + NUDGE * (i == nudged)))
    work.constants[0] = c.given[0]
    numbers = as_numbers(work.constants[0])
    for entry in c.entries:
        numbers[entry[0]] *= work.roots[entry[1]] * work.roots[entry[2]]


@kernel
def _scale_is_wrong(learner: Record, score: float) -> bool:
    """A running t test of the score for the variances' common scale. If it fails, steps grow large again."""
    learner.recent_mean += (score - learner.recent_mean) / RECENT
    learner.recent_square += (score * score - learner.recent_square) / RECENT
    return bool(learner.recent_mean**2 > LOPSIDED**2 * learner.recent_square)


@kernel
def _begin(c: Record, learner: Record, roots: Array) -> None:
    """Forget the information, but keep the variances as a start. roots (size,) is √(each over the given)."""
    learner.count = learner.recent_mean = learner.recent_square = largest = 0.0
    copy_matrix(c.information, learner.information)
    for i in range(len(roots)):
        largest = max(largest, roots[i] if c.starts[i] else 0.0)
    for i in range(len(roots)):
        learner.variances[i] = max(learner.variances[i], LEFT_BEHIND * largest**2 * c.starts[i])


@kernel
def _climb(c: Record, learner: Record, work: Record) -> None:
    """One damped Gauss-Newton step, from work.logliks (size + 1,)."""
    scores, information = work.scores, learner.information
    largest = total = 0.0
    for i in range(len(scores)):
        scores[i] = (work.logliks[i] - work.logliks[-1]) / NUDGE
        largest, total = max(largest, abs(scores[i])), total + scores[i]
    if not math.isfinite(total):
        return
    if _scale_is_wrong(learner, min(max(total, -LARGEST_SCORE), LARGEST_SCORE)) or not learner.count:
        _begin(c, learner, work.roots)
    learner.count += 1
    keep = 1 - 1 / min(FIRST_WINDOW + WINDOW_GROWTH * learner.count, c.memory)
    share = min(INFORMING_SCORE / largest, 1.0)
    for i in range(len(scores)):
        for j in range(i + 1):
            information[i, j] = keep * information[i, j] + (share * scores[i]) * (share * scores[j])
    for i in range(len(scores)):
        scores[i] *= min(LARGEST_SCORE / largest, 1.0)
    fill(work.moves, 0.0)
    for _ in range(2):  # the first pass shows which faint variances would fall, and the second holds them
        copy_matrix(information, work.lower)
        for i in range(len(scores)):
            work.lower[i, i] += FAINT if work.moves[i] < 0 and information[i, i] < FAINT else RIDGE
            work.moves[i] = scores[i]
        cholesky(work.lower)
        cholesky_solve(work.lower, work.moves)
    share = min(LARGEST_MOVE / math.sqrt(dot(work.moves, work.moves)), 1.0)
    for i in range(len(scores)):
        learner.variances[i] *= math.exp(share * work.moves[i])
