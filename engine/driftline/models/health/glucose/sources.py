"""Several uploaders or sensors in one feed, brought to a common level.

    reading = glucose + offset[source] + noise

Interleaved, their disagreement would pass for a steep trend. A feed seldom names its sources, but each
speaks at multiples of five minutes, so a reading goes to the one that it best matches in phase and
value (nearest-neighbour association). A sensor that speaks every minute is five sources that agree.
"""

import math

from driftline.models.health.glucose.features import SPACING
from driftline.models.health.glucose.feed import FRESH, STALE
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

MOST = 12
PERIOD, JITTER, SLACK = 5.0, 0.3, 1.05  # minutes; times may be rounded to the minute
NOISE, WANDER = 2.0, 1.0  # mg/dL, and mg/dL a minute: the error of carrying the last reading forward
JUMP = 3.0  # of those errors, which only another source explains
WIDEST = 40.0  # mg/dL
LEAST_GAIN = 0.1
PROVEN = 3  # lessons, after which a source is still expected when it has missed some turns
CENTRING = 60.0  # minutes in which the common level moves to the sources' mean: too slowly to be a trend

SOURCE = layout_of(dict.fromkeys(("heard", "offset", "lessons"), "f8"))
SOURCES = layout_of(
    {"each": (SOURCE, (MOST,)), "count": "i8", "spread": "f8"}
    | {"time": "f8", "value": "f8", "was_due": "i8"}  # of the last reading
)


@kernel
def align(sources: Record, now: float, value: float, rate: float, is_exact: bool) -> float:
    """`value` less its source's offset, in mg/dL. `spread` becomes the offsets' mean square."""
    elapsed = now - sources.time
    _centre(sources, now, -math.expm1(-elapsed / CENTRING))
    surprise, sd = value - sources.value - rate * elapsed, NOISE + WANDER * elapsed
    k = _nearest(sources, now, surprise, sd)
    source = sources.each[k if k >= 0 else _vacancy(sources)]
    # Only a reading that was due is a yardstick: scans keep no time, and come when glucose is moving.
    overlaps = is_exact and sources.was_due and elapsed < SPACING
    if k < 0:
        source.offset = source.lessons = 0.0
    is_jump = source.lessons == 0 and overlaps and JUMP * sd < abs(surprise) < WIDEST
    aligned = max(value - (surprise if is_jump else source.offset), value / 2)
    if k >= 0 and overlaps:
        source.lessons += 1
        gain = 1.0 if is_jump else max(1 / (1 + source.lessons), LEAST_GAIN)
        source.offset += gain * (surprise - source.offset)
        source.offset = min(max(source.offset, -WIDEST), WIDEST)
    source.heard = sources.time = now
    sources.value, sources.was_due = aligned, k >= 0 or sources.count == 1
    return float(aligned)


@kernel
def _centre(sources: Record, now: float, share: float) -> None:
    """Move the mean offset of the live sources this `share` of the way to 0."""
    live = total = square = 0.0
    for k in range(sources.count):
        if now - sources.each[k].heard <= STALE:
            live += 1
            total += sources.each[k].offset
            square += sources.each[k].offset ** 2
    sources.spread = square / max(live, 1.0)
    for k in range(sources.count):
        sources.each[k].offset -= share * total / max(live, 1.0)


@kernel
def _nearest(sources: Record, now: float, surprise: float, sd: float) -> int:
    """The live source that best explains a reading, or −1 if none is due."""
    best, least = -1, math.inf
    for k in range(sources.count):
        age = now - sources.each[k].heard
        longest = STALE if sources.each[k].lessons >= PROVEN else FRESH
        phase = abs(age - PERIOD * max(round(min(age, longest) / PERIOD), 1))
        cost = (phase / JITTER) ** 2 + ((surprise - sources.each[k].offset) / sd) ** 2
        is_due = phase <= JITTER or (phase <= SLACK and cost < (SLACK / JITTER) ** 2 + JUMP**2)
        if is_due and cost < least:
            best, least = k, cost
    return best


@kernel
def _vacancy(sources: Record) -> int:
    """The place of the longest silent source, if that has gone or there is no other."""
    oldest = 0
    for k in range(sources.count):
        if sources.each[k].heard < sources.each[oldest].heard:
            oldest = k
    if sources.count == MOST or sources.time - sources.each[oldest].heard > STALE:
        return oldest
    sources.count += 1
    return int(sources.count - 1)
