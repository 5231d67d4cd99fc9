"""Algorithm 5 of Wang (2018): wait for enough of a new sensor's data, fit, filter, refit.

The fit is by maximum likelihood on a window of the sensor's latest rows, so memory is constant.
Its likelihood merges paths (Kim 1994), which makes it smooth without the thesis's reweighting.
The live estimate is the thesis's mixture Kalman filter with a look-ahead of four.
"""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.filters.mixture import mixture_kalman
from driftline.learning.pattern_search import maximise
from driftline.models.health.glucose import feed, regimes
from driftline.models.health.glucose.regimes import COORDINATES, CUE, PATH, REGIMES
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector, fill

WINDOW = 960  # rows: a three-day sensor's readings and fingersticks
PATHS, LOOKAHEAD = 24, 4
FIRST_SWEEPS, LATER_SWEEPS = 30, 2
FIRST_STRIDE = 0.02  # of each coordinate's range
LEAST_SPREAD = 300.0  # (mg/dL·days)²: what the bounds on α1 are worth, when all ages are alike

STATE = (
    {"feed": feed.FEED, "window": (CUE, (WINDOW,))}
    | {"mixture": mixture_kalman.mixture_layout(PATH, CUE, PATHS, LOOKAHEAD)}
    | dict.fromkeys(("point", "strides"), ("f8", (COORDINATES,)))
    | dict.fromkeys(("rows", "readings", "sticks", "fitted_at", "draws"), "i8")
    | dict.fromkeys(("step_time", "isig", "log_ratios"), "f8")
    | {"leverage": ("f8", (3,))}  # Σ fingerstick²·age^k, for k = 0, 1, 2
)
WORK = {
    "system": regimes.SYSTEM,
    "tree": mixture_kalman.workspace(PATH, PATHS, REGIMES, LOOKAHEAD),
    "merged": mixture_kalman.mixture_layout(PATH, CUE, REGIMES),
    "merged_tree": mixture_kalman.workspace(PATH, REGIMES, REGIMES),
}


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    status, isig, stick = feed.screen(c, state.feed, reading.isig, True, reading.fingerstick)
    if status != OK:
        return status
    has_glucose = not (math.isnan(reading.glucose) and math.isnan(reading.flag))
    if c.refuses_glucose and has_glucose and math.isnan(isig) and math.isnan(stick):
        return feed.NEEDS_CURRENT
    if feed.advance(c, state.feed, tick, isig, reading.sensor) != feed.SAME_SENSOR or tick.first:
        copy_vector(c.start, state.point)
        state.rows = state.readings = state.sticks = state.fitted_at = 0
        state.log_ratios = 0.0
        fill(state.leverage, 0.0)
    if feed.silence(state.feed) < feed.WARM_UP_GAP:
        if not _filter(c, state, work, tick, isig, stick * c.unit, out):
            return BROKEN
        _refit_if_due(c, state, work, isig, stick * c.unit)
    feed.finish(c, state.feed, math.nan if math.isnan(isig) else out.glucose / c.unit, stick, out)
    return OK


@kernel
def _filter(
    c: Record, state: Record, work: Record, tick: Tick, isig: float, stick: float, out: Record
) -> bool:
    """Step to the present and absorb the row, the fingerstick last. False if the numbers broke."""
    regimes.unpack(state.point, work.system)
    elapsed, kind = state.feed.clock - state.step_time, regimes.RESTART
    if state.rows == 0 or elapsed > feed.WARM_UP_GAP:
        state.step_time, steps = state.feed.clock, 1
    else:
        steps = round(elapsed / regimes.STEP)
        kind = regimes.NEXT_STEP if steps > 0 else regimes.SAME_STEP
        state.step_time += steps * regimes.STEP
    loglik = 0.0
    for left in range(max(steps, 1), 0, -1):
        loglik += _push(c, state, work, tick, kind, isig if left == 1 else math.nan, math.nan)
    if math.isfinite(loglik + isig):
        paths, weights = mixture_kalman.leaves(work.tree)
        out.residual = regimes.residual(paths, weights, state.window[(state.rows - 1) % WINDOW], work.system)
    if not math.isnan(stick):
        if state.fitted_at:
            _publish(c, state, work, out)
            out.glucose_before = out.glucose
        loglik += _push(c, state, work, tick, regimes.SAME_STEP, math.nan, stick) + math.log(c.unit)
    if state.fitted_at:
        _publish(c, state, work, out)
    if not (math.isnan(isig) and math.isnan(stick)):
        out.loglik = loglik
    out.sensor_age = feed.sensor_age(state.feed)
    return math.isfinite(loglik)


@kernel
def _publish(c: Record, state: Record, work: Record, out: Record) -> None:
    """α is a line fitted through the fingersticks, so it is less sure the further from their ages."""
    total, centre = state.leverage[0], state.leverage[1] / state.leverage[0]
    spread = max(state.leverage[2] - total * centre**2, 0.0) + LEAST_SPREAD
    doubt = 1 / total + (feed.sensor_age(state.feed) - centre) ** 2 / spread
    # Their noise is fitted to the same n fingersticks, so the line's error is Student's t with n − 2 dof.
    # Its variance is infinite below n = 5, so fewer than six count as six.
    doubt *= 1 + 4 / max(state.sticks - 4, 2)
    paths, weights = mixture_kalman.leaves(work.tree)
    regimes.publish(c, paths, weights, work.system, doubt, out)


@kernel
def _push(c: Record, state: Record, work: Record, tick: Tick, kind: int, isig: float, stick: float) -> float:
    """Add a cue to the window and to the live filter; returns its log predictive density."""
    cue, mixture = state.window[state.rows % WINDOW], state.mixture
    cue.kind, cue.age, cue.isig, cue.stick = kind, feed.sensor_age(state.feed), isig, stick
    if kind == regimes.RESTART:
        mixture.count, mixture.waiting, mixture.log_weights[0] = 1, 0, 0.0
    mixture_kalman.next_cue(mixture)
    mixture.cues[mixture.waiting - 1] = cue
    loglik = mixture_kalman.expand(mixture, work.tree, regimes.extend, work.system)
    if math.isfinite(loglik):
        method = mixture_kalman.MIXTURE_KALMAN if c.switches else mixture_kalman.TOP_K
        mixture_kalman.select(mixture, work.tree, method, tick.stream, state.draws)
    state.rows, state.draws = state.rows + 1, state.draws + 1
    return loglik


@kernel
def window_loglik(point: Array, context: tuple[Record, Record]) -> float:
    """The window's log-likelihood at point (COORDINATES,). Leaves the filter's end in work.merged."""
    state, work = context
    regimes.unpack(point, work.system)
    merged, first, total = work.merged, max(state.rows - WINDOW, 0), 0.0
    merged.count, merged.waiting, merged.log_weights[0] = 1, 0, 0.0
    for row in range(first, state.rows):
        cue = mixture_kalman.next_cue(merged)
        merged.cues[0] = state.window[row % WINDOW]
        if row == first:
            cue.kind = regimes.RESTART
        total += mixture_kalman.expand(merged, work.merged_tree, regimes.extend, work.system)
        if not math.isfinite(total):
            return -math.inf
        mixture_kalman.merge(merged, work.merged_tree)
    return total


@kernel
def _refit_if_due(c: Record, state: Record, work: Record, isig: float, stick: float) -> None:
    if not math.isnan(isig):
        state.readings, state.isig = state.readings + 1, isig
    if not math.isnan(stick) and feed.silence(state.feed) <= feed.FRESH:
        state.sticks += 1
        state.log_ratios += math.log(state.isig / stick)
        for k in range(3):
            state.leverage[k] += stick**2 * feed.sensor_age(state.feed) ** k
    if state.fitted_at:
        if state.readings - state.fitted_at < c.refit_every:
            return
    elif state.readings < c.wait_readings or state.sticks < c.wait_fingersticks:
        return
    else:
        state.point[regimes.LOG_ALPHA] = state.log_ratios / state.sticks
        for i in range(COORDINATES):
            state.strides[i] = FIRST_STRIDE * (c.bounds[i, 1] - c.bounds[i, 0])
    sweeps = LATER_SWEEPS if state.fitted_at else FIRST_SWEEPS
    maximise(window_loglik, state.point, state.strides, c.bounds, sweeps, (state, work))
    state.fitted_at = state.readings
    # The live paths were filtered under the old parameters: carry on from the new ones' instead.
    if math.isfinite(window_loglik(state.point, (state, work))):
        state.mixture.count, state.mixture.waiting = work.merged.count, 0
        for i in range(work.merged.count):
            state.mixture.paths[i] = work.merged.paths[i]
            state.mixture.log_weights[i] = work.merged.log_weights[i]
