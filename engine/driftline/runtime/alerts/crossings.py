"""Rules with `within`, which watch a key's forecast path: will it cross a threshold in that time?

A look finds the furthest that a quantile of the path gets, and the rule's latch watches that number.
The quantile is beyond the threshold at a step just when the reading there is, with the rule's probability.

Looks are spaced by the key's own clock, so they do not depend on batches or restarts. The whole span is
looked at 16 times in its length, an eighth of it 8 times as often, and a sixty-fourth 64 times as often.
So a step of the clock costs about 48 steps of the model, however long the span is.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from driftline.declare import Model, Rule
from driftline.declare.stepping import NO_TIME, OK, RESTARTED
from driftline.errors import InputError
from driftline.formats.times import format_time
from driftline.numerics.jit import Array
from driftline.runtime.forecasting.paths import LONGEST_HORIZON, Forecaster, Origin, Path
from driftline.runtime.state.table import StateTable
from driftline.settings import microseconds

LOOKS_PER_SPAN = 16
PARTS = (1, 8, 64)  # a look covers the span over one of these

Stepped = tuple[Array, Array, int]  # as `Stepper.run` gives


class Look(NamedTuple):
    furthest: float  # that the quantile gets
    likely_at: str | int | None  # when it is first beyond the threshold
    expected_at: str | int | None  # when the forecast itself is


Looks = dict[tuple[int, str], Look]  # by position in the batch, and alert type


class Lookout:
    """Makes one rule's looks."""

    def __init__(
        self, model: Model, name: str, rule: Rule, forecaster: Callable[[float], Forecaster]
    ) -> None:
        self._name, self._rule = name, rule
        self._warmup = model.warmup() if rule.warmup is None else rule.warmup
        deviate = NormalDist().inv_cdf(rule.probability)
        self._forecaster = forecaster(abs(deviate))
        self._target = [target.output for target in model.targets()].index(rule.output)
        self._edge = 1 if rule.direction * deviate > 0 else 2  # lo or hi
        self._span = microseconds(rule.within) if isinstance(rule.within, timedelta) else 0
        self._steps = span_in_steps(model, rule)
        self._warned = False

    def part_due(self, stream: int, steps: tuple[int, int], times: tuple[int, int]) -> int:
        """The longest look that is due as a key's count and time move between these; 0 if none is."""
        span, clocks = (self._span, times) if self._goes_by(times[1]) else (self._steps, steps)
        # Each key has its own phase, so that their long looks do not all fall at once.
        before, after = ((clock + stream) * LOOKS_PER_SPAN * PARTS[-1] // span for clock in clocks)
        return next((n for n in PARTS if before * n // PARTS[-1] < after * n // PARTS[-1]), 0)

    def look(self, origin: Callable[[], Origin], part: int, time: int, scored: int) -> Look | None:
        """None says nothing: there is no path yet, or a short look saw no crossing."""
        if scored < self._warmup:
            return None
        try:
            if self._goes_by(time):
                path = self._forecaster.path_until(origin(), self._span // part)
            else:
                path = self._forecaster.path(origin(), min(max(self._steps // part, 1), LONGEST_HORIZON))
        except InputError:
            return None
        direction, bands = self._rule.direction, path.bands[:, self._target]
        if not (known := np.isfinite(bands[:, self._edge])).any():
            return None
        if not known[-1] or len(known) == LONGEST_HORIZON:
            self._warn_of_reach(int(known.sum()))
        furthest = direction * float(np.max(direction * bands[known, self._edge]))
        look = Look(furthest, self._first_beyond(path, self._edge), self._first_beyond(path, 0))
        return look if part == 1 or look.likely_at is not None else None

    def _goes_by(self, time: int) -> bool:
        return bool(self._span) and time != NO_TIME

    def _first_beyond(self, path: Path, edge: int) -> str | int | None:
        beyond = self._rule.direction * (path.bands[:, self._target, edge] - self._rule.threshold) > 0
        if not beyond[first := beyond.argmax()]:
            return None
        return int(path.steps[first]) if path.times[first] == NO_TIME else format_time(int(path.times[first]))

    def _warn_of_reach(self, steps: int) -> None:
        if not self._warned:
            self._warned = True
            why = f"the rule {self._name!r} sees only {steps:,} steps ahead, which is short of its `within`"
            logging.getLogger("driftline.alerts").warning(why)


def span_in_steps(model: Model, rule: Rule) -> int:
    """For observations without times, each of which counts as one `step`, or one second."""
    if isinstance(rule.within, timedelta):
        return max(rule.within // (model.step or timedelta(seconds=1)), 1)
    return rule.within or 1


def run_with_looks(
    lookouts: Mapping[str, Lookout],
    table: StateTable,
    batch: tuple[Array, Array, Array],
    step: Callable[..., Stepped],
    origin: Callable[[str], Origin],
) -> tuple[Stepped, Looks]:
    """`step` through the rows, times and values in pieces, stopping wherever a look may be due.

    Between stops the table's counts and times are stale, but no look falls between them and the true ones.
    """
    rows, times, _ = batch
    pieces, looks, start, waiting = [], Looks(), 0, Counter[int]()
    counts, lasts, streams = (table.heads[name] for name in ("steps", "time", "stream"))
    for i, (row, time) in enumerate(zip(rows.tolist(), times.tolist(), strict=True)):
        stream, count, moved = int(streams[row]), int(counts[row]), (int(lasts[row]), time)
        waiting[row] += 1
        if not any(each.part_due(stream, (count, count + waiting[row]), moved) for each in lookouts.values()):
            continue
        pieces.append(step(*(each[start : i + 1] for each in batch)))
        start = i + 1
        waiting.clear()
        steps, scored, status, _ = pieces[-1][1][-1].item()
        for name, lookout in lookouts.items() if RESTARTED <= status <= OK else ():
            part = lookout.part_due(stream, (steps, steps + 1), moved)
            if part and (look := lookout.look(partial(origin, table.keys[row]), part, time, scored)):
                looks[i, name] = look
    outputs, reports, unusual = zip(*pieces, step(*(each[start:] for each in batch)), strict=True)
    return (np.concatenate(outputs), np.concatenate(reports), sum(unusual)), looks


def watched_columns(names: list[str], looks: Looks, size: int) -> Array:
    """(size, rules): what each rule's latch sees; NaN where there was no look."""
    columns = np.full((size, len(names)), math.nan)
    for (i, name), look in looks.items():
        columns[i, names.index(name)] = look.furthest
    return columns


def worded(model: Model, rule: Rule, look: Look, raised: bool) -> str:
    """What follows the opening words of the alert's message."""
    what = next(target.name for target in model.targets() if target.output == rule.output)
    level = f"{'above' if rule.direction > 0 else 'below'} {rule.threshold:g}"
    if not raised:
        return f" (cleared): the probability of {what} being {level} stays under {rule.probability:g}"
    likely = f"reaches {rule.probability:g} at {_when(look.likely_at)}"
    if look.expected_at is None:
        return f": the probability of {what} being {level} {likely}"
    expected = f": {what} is expected to be {level} at {_when(look.expected_at)}"
    return expected if look.expected_at == look.likely_at else f"{expected}; the probability {likely}"


def _when(time: str | int | None) -> str:
    return time if isinstance(time, str) else f"step {time}"
