"""Forecast combination: simple filters, weighted by their recent squared errors (Bates and Granger 1969).

The smoothers are steady-state Kalman filters of a level, one for each gain, trend and choice of seasons.
Two autoregressions join them: one on departures from the usual, and one on changes since the last cycle.
"""

import math

import numpy as np

from driftline.learning import autoregression
from driftline.learning.autoregression import RECENT
from driftline.models.general.metric import cycles
from driftline.models.general.metric.timing import cycle_steps
from driftline.numerics.elementary import exp32, log32
from driftline.numerics.jit import Record, kernel, summing_kernel
from driftline.numerics.matrices import dot, fill

FLAT, LINE, LOCAL = range(3)  # no trend, the long-run line's, or a damped one of its own
_grid = np.meshgrid(
    range(cycles.SEASONS), (FLAT, LINE, LOCAL), (0.02, 0.08, 0.2, 0.4, 0.7, 1.0), indexing="ij"
)
SEASON, _TREND, GAIN = (each.ravel() for each in _grid)
ON_LINE = 1.0 * (_TREND == LINE)
TREND_GAIN = GAIN**2 / 5 * (_TREND == LOCAL)
FADE = GAIN / 10  # of a local trend, in each step

SMOOTHERS = len(GAIN)
REVERTING, REPEATING, EXPERTS = SMOOTHERS, SMOOTHERS + 1, SMOOTHERS + 2
PRIOR = np.r_[np.ones(SMOOTHERS), SMOOTHERS / 8, SMOOTHERS / 4]
TEMPER = 0.25  # the likelihood's power: no expert is the true model, and a blend beats the best
LEAST_MEMORY, MOST_MEMORY = 100.0, 600.0  # readings; within these, two short cycles
LARGEST_SQUARE = 64.0  # in variances

# The further features of REPEATING: its departures so many cycles and slots ago, and last the profile's.
LAGS = np.array(
    [(1, -1), (1, 0), (1, 1), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0), (6, 1), (7, -1), (7, 0), (7, 1)]
)
FEATURES = RECENT + len(LAGS) + 1
SLOW_SEASONAL = int(np.argmax(SEASON == cycles.SEASONS - 1))

PANEL = np.dtype(
    [("cycles", cycles.CYCLES)]
    + [(name, "f8", (SMOOTHERS,)) for name in ("levels", "trends", "responses", "trend_responses")]
    + [(name, "f8", (EXPERTS,)) for name in ("squares", "weights")]
    + [("reverting", autoregression.layout(RECENT)), ("repeating", autoregression.layout(FEATURES))]
    + [(name, "f8") for name in ("count", "dof")]
)
# What `predict` leaves for `learn` or `skip`.
GUESS = np.dtype(
    [("each", "f8", (EXPERTS,)), ("seasons", "f8", (cycles.SEASONS,)), ("recent", "f8", (RECENT,))]
    + [(name, "f8", (FEATURES,)) for name in ("features", "spread")]
    + [(name, "f8") for name in ("mean", "usual", "last_cycle")]
)


@kernel
def start(panel: Record, clock: Record) -> None:
    """At a first reading of 0."""
    cycles.start(panel.cycles)
    autoregression.start(panel.reverting)
    autoregression.start(panel.repeating)
    fill(panel.weights[:SMOOTHERS], 1 / SMOOTHERS)
    cycles.record(panel.cycles, clock, 0.0)
    panel.cycles.line.count = panel.count = 1.0


@kernel
def predict(panel: Record, clock: Record, position: float, dt: float, guess: Record) -> None:
    """Each expert's forecast, and their mean, for a reading dt steps on. The panel is not changed."""
    cycles.fill_seasons(panel.cycles, clock, position, guess.seasons)
    for k in range(SMOOTHERS):
        guess.each[k] = panel.levels[k] + _rise(panel, k, dt) + guess.seasons[SEASON[k]]
    guess.usual = cycles.usual(panel.cycles, guess.seasons, dt)
    guess.each[REVERTING] = guess.usual + autoregression.predict(panel.reverting, guess.recent)
    guess.last_cycle = cycles.past(panel.cycles, position - clock.short) if clock.short else math.nan
    if math.isnan(guess.last_cycle):
        guess.each[REPEATING] = dot(panel.weights[:REPEATING], guess.each) / panel.weights[:REPEATING].sum()
    else:
        for j in range(len(LAGS)):
            then = position - LAGS[j, 0] * clock.short - LAGS[j, 1]
            change = cycles.past(panel.cycles, then) - cycles.past(panel.cycles, then - clock.short)
            guess.features[RECENT + j] = 0.0 if math.isnan(change) else change
        guess.features[FEATURES - 1] = guess.each[SLOW_SEASONAL] - guess.last_cycle
        guess.each[REPEATING] = guess.last_cycle + autoregression.predict(panel.repeating, guess.features)
    guess.mean = dot(panel.weights, guess.each)


@kernel
def _rise(panel: Record, k: int, dt: float) -> float:
    """A smoother's trend over dt steps. A local one fades, in a way that needs no power."""
    return float(dt * (ON_LINE[k] * panel.cycles.line.slope + panel.trends[k] / (1 + FADE[k] * (dt - 1))))


@kernel
def _advance(panel: Record, dt: float) -> None:
    panel.cycles.line.age += dt
    for k in range(SMOOTHERS):
        panel.levels[k] += _rise(panel, k, dt)
        panel.trends[k] *= (1 - FADE[k]) / (1 + FADE[k] * (dt - 1))


@kernel
def learn(panel: Record, clock: Record, dt: float, guess: Record, x: float, variance: float) -> None:
    """Take the reading x. `variance` is that of the mean's errors, or infinite while it is unknown."""
    _advance(panel, dt)
    panel.count += 1
    for k in range(SMOOTHERS):
        error = x - guess.each[k]
        panel.levels[k] += max(GAIN[k], 1 / panel.count) * error
        panel.trends[k] += TREND_GAIN[k] * error
        panel.responses[k], panel.trend_responses[k] = GAIN[k], TREND_GAIN[k]
    memory = max(3 * LEAST_MEMORY, 12 * cycle_steps(clock))
    if variance < math.inf:
        autoregression.learn(panel.reverting, guess.recent, guess.spread, x - guess.usual, variance, memory)
    autoregression.observe(panel.reverting, x - guess.usual, memory)
    if not math.isnan(guess.last_cycle):
        if variance < math.inf:
            autoregression.learn(
                panel.repeating, guess.features, guess.spread, x - guess.last_cycle, variance, memory
            )
        autoregression.observe(panel.repeating, x - guess.last_cycle, memory)
    _reweigh(panel, clock, guess, x, variance)
    cycles.fit_line(panel.cycles, clock, guess.seasons, x)
    _record(panel, clock, guess, x)


@kernel
def _record(panel: Record, clock: Record, guess: Record, x: float) -> None:
    """Record x. A first sketch changes the season now, so the levels give way, or forecasts would jump."""
    cycles.record(panel.cycles, clock, x)
    cycles.fill_seasons(panel.cycles, clock, clock.position, guess.spread)
    for k in range(SMOOTHERS):
        panel.levels[k] -= guess.spread[SEASON[k]] - guess.seasons[SEASON[k]]


@summing_kernel
def _reweigh(panel: Record, clock: Record, guess: Record, x: float, variance: float) -> None:
    """weight ∝ prior · (Σ error²)^(−temper·n/2), the marginal likelihood under an unknown scale."""
    kept = 1 - 1 / min(max(2 * cycle_steps(clock), LEAST_MEMORY), MOST_MEMORY)
    panel.dof = kept * panel.dof + 1
    least = math.inf
    for k in range(EXPERTS):
        panel.squares[k] = (
            kept * panel.squares[k] + min((x - guess.each[k]) ** 2, LARGEST_SQUARE * variance) + 1e-30
        )
        least = min(least, panel.squares[k])
    power = np.float32(-0.5 * TEMPER * panel.dof)
    for k in range(EXPERTS):
        ratio = np.float32(min(panel.squares[k] / least, 1e30))
        panel.weights[k] = PRIOR[k] * max(exp32(power * log32(ratio)), 1e-12)
    panel.weights[REPEATING] *= panel.repeating.count > 2 * RECENT
    total = panel.weights.sum()
    for k in range(EXPERTS):
        panel.weights[k] /= total


@kernel
def skip(panel: Record, clock: Record, dt: float, guess: Record) -> float:
    """Step over a missing reading. Returns the share of a shock that the mean carries this far."""
    _advance(panel, dt)
    response = 0.0
    for k in range(SMOOTHERS):
        faded = 1 + FADE[k] * (dt - 1)
        panel.responses[k] += dt * panel.trend_responses[k] / faded
        panel.trend_responses[k] *= (1 - FADE[k]) / faded
        response += panel.weights[k] * panel.responses[k]
    response += panel.weights[REVERTING] * autoregression.skip(
        panel.reverting, guess.each[REVERTING] - guess.usual
    )
    change = guess.each[REPEATING] - guess.last_cycle
    response += panel.weights[REPEATING] * autoregression.skip(panel.repeating, change)
    _record(panel, clock, guess, guess.mean)
    return float(response)


@kernel
def repetition(panel: Record) -> float:
    """The share of a shock that the mean carries to the same phase of the next cycle."""
    weights = panel.repeating.weights
    return float(panel.weights[REPEATING] * min(abs(1 + weights[RECENT + 1] - weights[FEATURES - 1]), 1.5))


@summing_kernel
def disagreement(panel: Record, guess: Record) -> float:
    """The variance of the forecasts among the experts."""
    total = 0.0
    for k in range(EXPERTS):
        total += panel.weights[k] * (guess.each[k] - guess.mean) ** 2
    return total
