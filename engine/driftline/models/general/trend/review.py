"""Which changes to announce: those that matter in size, as well as being probable.

The filter marks each probable change, however small. A mark is announced once two pieces that part there
fit the readings since the last announcement far better than one curve does, by the standard of the key's
own recent movement. The same fit finds the modest shifts that the filter takes for correlated noise.
"""

import math

import numpy as np

from driftline.models.general.trend import pieces, recent
from driftline.models.general.trend.changes import YOUNGEST
from driftline.models.general.trend.paths import HISTORY
from driftline.models.general.trend.pieces import BEND, BREAK, SHIFT, STEP
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

SHORTEST = YOUNGEST + 1  # readings in a piece
COEFFICIENT = 6.0  # what one more costs, in −2·log likelihood: about log n, as in Schwarz's criterion
BIAS = 6.0  # fitting the pieces lowers their residuals' autocorrelation φ by about this × (1 + φ)/n
ROUNDING = 1e-12  # of a sum of squares

# The yardstick for size: the noise's variance, and these shares of the recent variance.
SWING_SHARE = 1 / 3  # of that about a straight line, season included
DRIFT_SHARE = 1 / 30  # of that along the line
PLAIN = 5.0  # but at most so many long-run variances, or one huge change would hide the next
SLIGHT = 0.25  # that limit needs a departure of this share of what the old piece would have moved
HABIT, HABIT_SPAN = 0.02, 100  # so many marks a reading, over at least so many readings, double it
ANNOUNCED = -1.0  # in place of a mark's probability; it then counts half towards a habit

# A shift that the filter has not marked must be plain to see.
STEADY_FOR = 20  # readings before it
WHITE = 0.4  # the most autocorrelation that it may leave
MARGIN = 5.0  # its lead over a parabola, in long-run variances

# `since` counts the readings from the last change announced, and `resting` is as in the ledger.
REVIEW = layout_of({"since": "i8", "resting": "i8", "recent": recent.RECENT})


def workspace() -> np.dtype:
    """`swing`, `drift` and `season` part the variance of the recent readings. The caller sets `least_…`."""
    return layout_of(
        dict.fromkeys(("period", "swing", "drift", "season", "marks", "least_variance", "least_change"), "f8")
        | {"recent": recent.workspace(), "sums": ("f8", (recent.WIDTH + 1, pieces.SUMS))}
    )


@kernel
def add(review: Record, work: Record, cue: Record, noise: float) -> None:
    recent.add(review.recent, work.recent, cue.y, cue, noise)
    review.since = min(review.since + 1, review.recent.count)


@kernel
def choose(c: Record, review: Record, work: Record) -> tuple[int, float, bool]:
    """The age of the change to announce now, or −1; its probability; and whether it was marked."""
    rested, review.resting = not review.resting, False
    if not rested or review.since < 2 * SHORTEST:
        return -1, 0.0, False
    _survey(review.recent, work)
    window = review.recent
    # A stray reading may be the start of a jump, which the filter is about to mark and date exactly.
    may_search = c.jumps and window.values[0] == window.raw[0] and window.values[1] == window.raw[1]
    for marked in (True, False):
        age, shape = _best_split(review, work, marked)
        if age >= 0 and (marked or may_search):
            probability = _judge(c, review, work, age, shape, marked)
            if probability > 0:
                note(review, age)
                return age, probability, marked
    return -1, 0.0, False


@kernel
def note(review: Record, age: int) -> None:
    """An announcement: later changes are judged against the piece that it began."""
    review.recent.marks[age] = ANNOUNCED
    review.since = age + 1
    review.resting = True


@kernel
def _survey(window: Record, work: Record) -> None:
    n = window.count
    work.period = recent.adjust(window, work.recent)
    pieces.accumulate(work.recent.t[:n], work.recent.y[:n], work.sums)
    whole = pieces.moments(work.sums, 0, n)
    total = squares = marks = 0.0
    for age in range(n):
        value = window.values[age] - window.values[0]
        total += value
        squares += value * value
        marks += 0.5 if window.marks[age] == ANNOUNCED else window.marks[age] > 0
    work.swing = max(pieces.line_squares(whole), 0.0) / n
    work.drift = whole.yy / n - work.swing
    work.season = max(squares - total * total / n - whole.yy, 0.0) / n if work.period else 0.0
    work.marks = marks


@kernel
def _best_split(review: Record, work: Record, marked: bool) -> tuple[int, int]:
    """The age and shape that fit best: of any shape at a mark, or else a step or shift anywhere."""
    n, best, found = review.since, math.inf, (-1, STEP)
    youngest = YOUNGEST if marked else 2 * YOUNGEST  # the newest readings may yet prove to be stray
    oldest = min(n - (SHORTEST if marked else STEADY_FOR), HISTORY)
    for shape in range(BREAK + 1 if marked else SHIFT + 1):
        penalty = math.exp(COEFFICIENT * ((shape + 1) // 2) / n)
        for age in range(youngest, oldest):
            if not marked or review.recent.marks[age] > 0:
                squares = penalty * pieces.split(work.recent.t, work.sums, n, age, shape).squares
                if squares < best:
                    best, found = squares, (age, shape)
    return found


@kernel
def _judge(c: Record, review: Record, work: Record, age: int, shape: int, marked: bool) -> float:
    """The probability of this change, if it is to be announced; otherwise 0.

    Its size is the squared error that it saves, over one level, line or parabola, according to its shape.
    That must reach min_size·√n yardsticks, for n recent readings, so a smaller change has to last longer.
    """
    n, count = review.since, review.recent.count
    t, y, whole = work.recent.t[:n], work.recent.y[:n], pieces.moments(work.sums, 0, n)
    fit = pieces.split(t, work.sums, n, age, shape)
    departure = abs(fit.new[0] - fit.old[0])
    if departure < work.least_change:
        return 0.0
    squares, new_variance, phi = pieces.residuals(t, y, age, fit)
    smooth = pieces.parabola_squares(t, y, whole)
    unchanged = smooth if shape >= BEND else pieces.line_squares(whole) if shape == SHIFT else whole.yy
    saved = unchanged - squares
    phi = min(max(phi + BIAS * (1 + phi) / n, 0.0), 0.9999)
    inflation = (1 + phi) / (1 - phi)  # from an AR(1)'s variance to its long-run variance
    variance = squares / n + ROUNDING * whole.yy
    yardstick = variance + SWING_SHARE * work.swing + DRIFT_SHARE * work.drift
    if departure > SLIGHT * abs(fit.old[1] * t[age + 1]):
        yardstick = min(yardstick, PLAIN * inflation * variance)
    yardstick += SWING_SHARE * work.season
    yardstick *= 1 + ((work.marks - marked) / max(count, HABIT_SPAN) / HABIT) ** 4
    if not (squares < smooth and saved > c.min_size * math.sqrt(count) * yardstick):
        return 0.0
    if marked:
        return float(review.recent.marks[age])
    # A Wald test. The new piece's own variance counts if it is larger, as when noise grows with the level.
    variance *= n / (n - SHORTEST - n * work.period / count)
    long_run = max(max(variance, new_variance) * inflation, work.least_variance)
    probability = 1 / (1 + (1 + saved / long_run / n) ** (-n / 2) / c.change_rate)
    is_plain = phi <= WHITE and smooth - squares >= MARGIN * long_run
    return float(probability) if is_plain and probability >= c.confidence else 0.0
