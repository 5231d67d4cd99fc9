"""How unlike a key's own past a reading is.

Three memories each give the distance to the nearest earlier case, as a share of the key's range: of the
value; of its shape, as means over 1, 4, 16 and 64 readings; and of its departure from the usual, as means
over 4 and 16. Their mean, in which the shape counts twice, is judged against what is typical of the key.
A record forecast error is novel by itself, as is a record run of equal readings.
"""

import math

import numpy as np

from driftline.learning import peaks, shape_memory
from driftline.models.general.metric.timing import block_steps
from driftline.numerics.jit import Array, Record, kernel

VALUE_UNIT, SHAPE_UNIT, DEPARTURE_UNIT = 0.04, 0.08, 0.06  # of a range: about each one's 1-in-500 distance
SPANS = (1.0, 4.0, 16.0, 64.0)
YOUTH = 8.0  # slots for which a case is too recent to count
ONE_OFF, DWARFING = 3.0, 30.0  # how far a single incident can stretch a range, and what dwarfs one
SETTLED = 12  # blocks, after which it is known what comes again and again
LEAST_SWING = 0.1  # of the value's range; without noise, departures would have none
LEARNING_CYCLES = 2.0
LARGEST_PULL = 2.0  # ranges; a reading moves the means no further, or a wild one would linger in them
FEWEST_TICKS = 25.0  # in the range of a quantised key, so that one more tick is no news

THRESHOLD = 1.6  # the mean distance that is rare, over the typical one and its prior
TYPICAL_PRIOR, TYPICAL_MEMORY, LARGEST_TYPICAL = 0.3, 300.0, 2.0
RECORD_ERROR, RECORD_RUN, SHORTEST_RUN = 2.0, 3.0, 4.0

VALUE, DEPARTURE, ERROR, RUN = 0, 2, 4, 5  # places in `peaks`; the first two are of x, and then of −x
MOST_CASES = 480

NOVELTY = np.dtype(
    [("values", shape_memory.layout(1, 128)), ("shapes", shape_memory.layout(len(SPANS), MOST_CASES))]
    + [("departures", shape_memory.layout(2, 256)), ("peaks", peaks.PEAKS, (RUN + 1,))]
    + [("shape", "f8", (len(SPANS),)), ("departure", "f8", (2,)), ("count", "i8")]
    + [(name, "i8") for name in ("learning_readings", "learning_blocks")]
    + [(name, "f8") for name in ("run", "last", "typical")]
)
SCRATCH = np.dtype([("distances", "f4", (2, MOST_CASES)), ("value", "f8", (1,))])


@kernel
def measure(
    state: Record, clock: Record, work: Record, x: float, departure: float, error: float, tick: float
) -> float:
    """The novelty of x, which is 0 at first; above 1 is rare. `tick` is the step of a quantised key, or 0."""
    state.count += 1
    least = max(FEWEST_TICKS * tick, 1e-12)
    spread = _range(state.peaks, VALUE, least)
    swing = _range(state.peaks, DEPARTURE, max(least, LEAST_SWING * spread))
    _update_means(state, clock, x, departure, LARGEST_PULL * spread)
    youth = max(min(YOUTH / clock.stride, state.count / YOUTH), 1.0)
    now, ages = state.count, (int(youth) + 1, int(min(peaks.BLOCKS * block_steps(clock), 2.0**30)))
    work.value[0] = x
    distance = shape_memory.meet(state.values, work.value, VALUE_UNIT * spread, now, ages, work.distances)
    distance += 2 * shape_memory.meet(
        state.shapes, state.shape, SHAPE_UNIT * spread, now, ages, work.distances
    )
    distance += shape_memory.meet(
        state.departures, state.departure, DEPARTURE_UNIT * swing, now, ages, work.distances
    )
    novelty = distance / 4 / (THRESHOLD * (TYPICAL_PRIOR + state.typical))
    state.typical += (min(distance / 4, LARGEST_TYPICAL) - state.typical) / min(1 + now / 4, TYPICAL_MEMORY)
    novelty = max(novelty, abs(error) / (RECORD_ERROR * max(_largest(state.peaks[ERROR]), least / 10)))
    for place, value in ((VALUE, x), (DEPARTURE, state.departure[0])):
        peaks.note(state.peaks[place], value)
        peaks.note(state.peaks[place + 1], -value)
    peaks.note(state.peaks[ERROR], abs(error))
    return float(novelty)


@kernel
def _range(each: Array, place: int, least: float) -> float:
    high, low = each[place], each[place + 1]
    whole = high.top + low.top
    return float(
        max(min(whole, ONE_OFF * (high.familiar + low.familiar)) if high.closed >= SETTLED else whole, least)
    )


@kernel
def _largest(sizes: Record) -> float:
    return float(min(sizes.top, ONE_OFF * sizes.familiar) if sizes.closed >= SETTLED else sizes.top)


@kernel
def _update_means(state: Record, clock: Record, x: float, departure: float, pull: float) -> None:
    if state.peaks[VALUE].closed < SETTLED:
        pull = math.inf
    slowest = state.shape[len(SPANS) - 1]
    for i in range(len(SPANS)):
        state.shape[i] += (min(max(x, slowest - pull), slowest + pull) - state.shape[i]) / min(
            SPANS[i], state.count
        )
    departure = min(max(departure, -pull), pull)
    state.departure[0] += (departure - state.departure[0]) / SPANS[1]
    state.departure[1] += (departure - state.departure[1]) / SPANS[2] * clock.stride


@kernel
def stillness(state: Record, x: float) -> float:
    """A feed that has stopped moving, beside the longest that it has stood still before."""
    if x != state.last:
        peaks.note(state.peaks[RUN], state.run)
        state.run, state.last = 0.0, x
    state.run += 1
    return float(state.run / (RECORD_RUN * (state.peaks[RUN].top + SHORTEST_RUN)))


@kernel
def close_block(state: Record, clock: Record) -> None:
    """Departures before the short cycle was learned were the model's own, and must not excuse later ones."""
    if clock.position < LEARNING_CYCLES * clock.short:
        state.learning_readings, state.learning_blocks = state.count, state.peaks[DEPARTURE].closed + 1
    elif state.learning_blocks and clock.position > 2 * LEARNING_CYCLES * clock.short:
        shape_memory.forget_before(state.departures, state.learning_readings)
        for each in state.peaks[DEPARTURE : DEPARTURE + 2]:
            peaks.forget_before(each, state.learning_blocks if each.closed < peaks.BLOCKS else 0)
        state.learning_blocks = 0
    peaks.note(state.peaks[RUN], state.run)
    for each in state.peaks:
        peaks.close(each)


@kernel
def is_away(state: Record) -> bool:
    """Whether the key is still further from the usual than it goes again and again."""
    low, high = -state.peaks[DEPARTURE + 1].familiar, state.peaks[DEPARTURE].familiar
    return bool(abs(state.departure[0] - (low + high) / 2) > max(high - low, 1e-12))


@kernel
def dwarfs_range(state: Record, size: float) -> bool:
    """Whether this is far more than the range that the key covers again and again."""
    high, low = state.peaks[VALUE], state.peaks[VALUE + 1]
    return bool(size > DWARFING * (high.familiar + low.familiar) + 1e-9)
