"""One view of a key, plain or logarithmic: its experts' forecast, the law of its errors, and its incidents.

An error far beyond any that the key makes again and again begins an incident. The experts step over it as
if it were missing, so it never becomes part of a cycle, while the forecast follows it by an offset.
An incident that outlasts half a cycle is a new level.
"""

import math

import numpy as np

from driftline.filters.gaussian import kalman
from driftline.learning import error_law, least_squares, peaks, scale
from driftline.models.general.metric import experts
from driftline.models.general.metric.timing import cycle_steps
from driftline.numerics.distributions import normal_cdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import dot

SCALE_MEMORY = 50.0  # readings
FIRST_ERRORS = 3  # before which there is no scale
PARTS, PART_PRIOR, PART_CYCLES = 24, 8.0, 20.0  # the scale has a factor for each part of the short cycle
WILD_RATIO, WILD_DEVIATIONS = 2.0, 6.0  # times the familiar largest error, and the usual one
LEAST_PATIENCE = 4.0  # steps
LINE_DOUBT = 10.0  # how far the variance about the line grows, when it is carried as far as it was fitted
DIFFUSE, EFFECT_MEMORY = 1e8, 1000.0


def layout(covariates: int) -> np.dtype:
    numbers = (
        "origin",
        "least",
        "evidence",
        "offset",
        "away",
        "missed",
        "growth",
        "carried",
        "summed_growth",
    )
    effects = [(name, "f8", (covariates,)) for name in ("effects", "centres")]
    return np.dtype(
        [("panel", experts.PANEL), ("law", error_law.LAW), ("largest", peaks.PEAKS), ("scale", scale.SCALE)]
        + [
            ("departures", scale.SCALE),
            ("parts", scale.SCALE, (PARTS,)),
            *effects,
            ("effect_cov", "f8", (covariates, covariates)),
        ]
        + [(name, "f8") for name in numbers]
    )


def work_layout(covariates: int) -> np.dtype:
    """`base` is what the experts leave out. `variance` is one step's, and `total` this forecast's."""
    numbers = [
        (name, "f8") for name in ("base", "mean", "variance", "total", "doubt", "log_density", "deviate")
    ]
    vectors = [(name, "f8", (covariates,)) for name in ("news", "spread")]
    return np.dtype(
        [("guess", experts.GUESS), ("law", error_law.LAW_WORK), ("part", "i8"), *numbers, *vectors]
    )


@kernel
def start(view: Record, clock: Record, x: float, covariates: Array) -> None:
    view.origin = x
    experts.start(view.panel, clock)
    least_squares.reset(view.effect_cov, DIFFUSE)
    for j in range(len(covariates)):
        view.centres[j] = covariates[j]


@kernel
def predict(view: Record, clock: Record, position: float, dt: float, covariates: Array, work: Record) -> None:
    """Fill `work` for a reading dt steps on. Its variances are infinite until there is a scale."""
    experts.predict(view.panel, clock, position, dt, work.guess)
    work.base = view.origin + dot(view.effects, covariates)
    work.mean = work.base + work.guess.mean + (view.offset if view.away > 1 else 0.0)
    work.part = int((position + 0.25) / clock.short % 1 * PARTS) % PARTS if clock.short else 0
    work.variance = work.total = math.inf
    if view.scale.dof > FIRST_ERRORS:
        work.variance = work.total = max(scale.variance(view.scale) * _factor(view, work.part), view.least)
        if view.missed:
            _accumulate(view, clock, work)
    for j in range(len(covariates)):
        work.news[j] = covariates[j] - view.centres[j]
    work.doubt = kalman.project(view.effect_cov, work.news, work.spread)


@kernel
def _factor(view: Record, part: int) -> float:
    return float((view.parts[part].squares + PART_PRIOR) / (view.parts[part].dof + PART_PRIOR))


@kernel
def _accumulate(view: Record, clock: Record, work: Record) -> None:
    """Add the shocks of the steps that were missed."""
    cycles = math.floor(view.missed / cycle_steps(clock)) if clock.short else 0
    growth = (1 + view.growth) * (1 + cycles * experts.repetition(view.panel) ** 2) - 1
    shock = max(scale.variance(view.scale), view.least)
    work.total += growth * (shock + work.variance) / 2 + experts.disagreement(view.panel, work.guess)
    # The experts are chosen for the next step. Days ahead, the line and cycles alone may be the surer guide.
    usual = scale.variance(view.departures) * (1 + LINE_DOUBT * view.missed / view.panel.cycles.line.count)
    usual = max(usual, work.variance)
    share = 1 / (1 + (usual / work.total) ** 3)
    if clock.long and share > 0:
        work.mean += share * (work.guess.usual - work.guess.mean)
        work.total += share * (usual - work.total)


@kernel
def score(view: Record, work: Record, x: float) -> None:
    """work.log_density and work.deviate ← those of x, or NaN if there is no scale."""
    if work.total == math.inf:
        work.log_density = work.deviate = math.nan
        return
    sd = math.sqrt(work.total * (1 + work.doubt))
    log_density, work.deviate = error_law.score(view.law, work.law, (x - work.mean) / sd)
    work.log_density = log_density - math.log(sd)


@kernel
def learn(view: Record, clock: Record, dt: float, work: Record, x: float) -> None:
    """Take the reading x, after `predict` and `score`."""
    error = x - work.mean
    if work.total < math.inf:
        error_law.learn(view.law, work.law, error)
        square = error * error / (1 + work.doubt) * work.variance / work.total
        factor = _factor(view, work.part)
        if clock.short:
            memory = PART_CYCLES * max(cycle_steps(clock) / PARTS, 1.0)
            scale.learn(view.parts[work.part], square * factor / work.variance, factor, 1.0, memory)
        scale.learn(view.scale, square / factor, work.variance / factor, 1.0, SCALE_MEMORY)
    else:
        scale.learn(view.scale, error * error / (1 + work.doubt), math.nan, 1.0, SCALE_MEMORY)
    is_wild = _is_wild(view, clock, work, x - work.base - work.guess.mean)
    if not is_wild:
        _learn_effects(view, work, x - work.base - work.guess.mean)
    gap = x - work.base - work.guess.mean
    peaks.note(view.largest, min(abs(gap), abs(error)))
    if is_wild:
        experts.skip(view.panel, clock, dt, work.guess)
        view.offset = gap
        view.away += 1
        if view.away >= max(cycle_steps(clock) / 2, LEAST_PATIENCE):
            view.origin += gap
            view.away = 0.0
    else:
        view.away = 0.0
        square, memory = (x - work.base - work.guess.usual) ** 2, max(3 * cycle_steps(clock), SCALE_MEMORY)
        scale.learn(view.departures, square, math.nan, 1.0, memory)
        experts.learn(view.panel, clock, dt, work.guess, x - work.base, work.total)
    resume(view)


@kernel
def resume(view: Record) -> None:
    view.missed = view.growth = view.carried = view.summed_growth = 0.0


@kernel
def _is_wild(view: Record, clock: Record, work: Record, gap: float) -> bool:
    """In the first two cycles an error that lasts may be the pattern itself, so only a lone one is wild."""
    if not view.largest.closed or (view.away and clock.position < 2 * clock.short):
        return False
    limit = WILD_RATIO * view.largest.familiar
    if view.away and clock.position < clock.long + clock.short:  # a first weekend, perhaps
        limit = max(limit, WILD_RATIO * max(view.panel.reverting.reach, abs(view.origin)))
    if not view.away and work.total < math.inf:
        limit = max(limit, WILD_DEVIATIONS * math.sqrt(work.total))
    return bool(abs(gap) > limit * math.sqrt(1 + work.doubt) and work.doubt < 1)


@kernel
def _learn_effects(view: Record, work: Record, error: float) -> None:
    """Recursive prediction error: regress it on what the level has not followed of each covariate."""
    if not len(view.effects):
        return
    gain = dot(view.panel.weights[: experts.SMOOTHERS], experts.GAIN)
    gain += view.panel.weights[experts.REVERTING] * view.panel.reverting.weights[0]
    gain += view.panel.weights[experts.REPEATING] * view.panel.repeating.weights[0]
    move = error / (1 + work.doubt)
    view.origin -= move * dot(work.spread, view.centres)
    work.base += move * work.doubt
    kalman.correct(view.effects, view.effect_cov, work.spread, move, 1 / (1 + work.doubt))
    for j in range(len(view.effects)):
        view.centres[j] += min(max(gain, experts.GAIN[0]), 1.0) * work.news[j]
        view.effect_cov[j, j] = min(view.effect_cov[j, j] * (1 + 1 / EFFECT_MEMORY), DIFFUSE)


@kernel
def skip(view: Record, clock: Record, dt: float, work: Record) -> None:
    """Step over dt missing readings, after `predict`. The variance grows by the squared impulse response."""
    response = experts.skip(view.panel, clock, dt, work.guess)
    view.missed += dt
    view.growth += dt * response * response
    view.carried += dt * response
    view.summed_growth += dt * (1 + view.carried) ** 2


@kernel
def band(view: Record, work: Record, deviations: float) -> tuple[float, float]:
    """A band as likely as so many normal deviations. The shocks of missed steps count as normal."""
    low, high = error_law.band(view.law, work.law, normal_cdf(-deviations))
    sd, missed = math.sqrt(work.variance), deviations * math.sqrt(max(work.total - work.variance, 0.0))
    return (
        work.mean + sd * max(low, 0.0) - math.hypot(sd * min(low, 0.0), missed),
        work.mean + sd * min(high, 0.0) + math.hypot(sd * max(high, 0.0), missed),
    )
