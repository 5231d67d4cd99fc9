"""When a key's next readings fall: its spacing, and the calendar that its recent times keep to."""

import calendar
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np

from driftline.errors import InputError
from driftline.formats.times import EPOCH, LATEST, MICROSECOND, parse_time
from driftline.learning.spacing import ROUND
from driftline.numerics.jit import Array
from driftline.settings import SECONDS

HOUR, DAY, MONTH = (int(SECONDS[unit]) * 10**6 for unit in ("h", "d", "mo"))
UNITS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": 60 * 10**6, "second": 10**6}
NEAR = 0.1  # two spacings that differ by less than this share are taken for one
TOO_FAR = "its forecast would pass the year 9999"

DayOfMonth = Callable[[int, int], date]  # of a year and a month


@dataclass(frozen=True)
class Calendar:
    description: str
    gap: int  # the usual one, in microseconds
    _time: Callable[[int], int] | None  # so many steps after the last reading; None if gaps are equal
    _last: int

    def next_times(self, count: int) -> Array:
        """Raises InputError."""
        if self._last + count * self.gap > LATEST:
            raise InputError(TOO_FAR)
        if self._time is None:
            return self._last + self.gap * np.arange(1, count + 1)
        try:
            return np.array([self._time(ahead) for ahead in range(1, count + 1)])
        except (OverflowError, ValueError):
            raise InputError(TOO_FAR) from None


def calendar_of(times: Array, zone: tzinfo, step: int | None) -> Calendar:
    """`times` are distinct and in order. A model's `step` wins over their gaps, unless the two are near.

    Raises InputError.
    """
    gap, last = _spacing(np.diff(times), step), int(times[-1])
    if gap > HOUR:
        clocks = _on_best_clock(times.tolist(), zone, gap)
        if found := _monthly(clocks, gap) or _by_wall_clock(clocks, gap):
            description, moment = found
            if (own := clocks[-1].tzinfo) is not UTC:
                description += f" in {own}"
            return Calendar(description, gap, lambda ahead: parse_time(moment(ahead)), last)
    return Calendar(_duration(gap), gap, None, last)


def _spacing(gaps: Array, step: int | None) -> int:
    if not len(gaps):
        if step is None:
            raise InputError("its spacing is unknown until it has readings at two times; or set `step`")
        return step
    median = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    steady = 2 * np.count_nonzero(gaps == median) > len(gaps)
    if step is not None:
        return median if steady and abs(median / step - 1) < NEAR and len(gaps) > 2 else step
    # Clocks jitter, and months and local days differ in length.
    near = (round(1e6 * usual) for usual in ROUND if abs(median / (1e6 * usual) - 1) < NEAR)
    if steady and (len(gaps) > 2 or abs(median - DAY) != HOUR):
        return median
    return next(
        near,
        round(median / DAY) * DAY if median > DAY and min(median % DAY, -median % DAY) <= HOUR else median,
    )


def _on_best_clock(times: list[int], zone: tzinfo, gap: int) -> list[datetime]:
    """In `zone`, unless the times keep to UTC's clock better, as stamps at its midnight do."""

    def fit(clocks: list[datetime]) -> tuple[int, bool]:
        since_midnight = [each - each.replace(hour=0, minute=0, second=0, microsecond=0) for each in clocks]
        phases = [each // MICROSECOND % min(gap, DAY) for each in since_midnight]
        return phases.count(phases[-1]), phases[-1] == 0

    moments = [EPOCH + time * MICROSECOND for time in times]
    try:
        return max([each.astimezone(zone) for each in moments], moments, key=fit)
    except OverflowError:
        return moments


def _monthly(clocks: Sequence[datetime], gap: int) -> tuple[str, Callable[[int], datetime]] | None:
    """Every so many months, on the day of the month that most of the readings keep to."""
    months, last = round(gap / MONTH), clocks[-1]
    if not months or abs(gap - months * MONTH) > NEAR * MONTH:
        return None
    days = [each.day for each in clocks]
    usual = max(reversed(days), key=days.count)
    choices: dict[str, DayOfMonth] = {
        "the last day": lambda year, month: _day(year, month, 31),
        f"day {usual}": lambda year, month: _day(year, month, usual),
        "the last weekday": lambda year, month: _weekday(_day(year, month, 31), 0, "backward"),
        "the first weekday": lambda year, month: _weekday(_day(year, month, 1), 0, "forward"),
    }
    fits = {
        name: sum(day(each.year, each.month) == each.date() for each in clocks)
        for name, day in choices.items()
    }
    best = max(fits, key=fits.__getitem__)
    if gap % MONTH and 3 * fits[best] < 2 * len(clocks):
        return None  # such as every 4 weeks

    def moment(ahead: int) -> datetime:
        year, month = divmod(12 * last.year + last.month - 1 + ahead * months, 12)
        return datetime.combine(choices[best](year, month + 1), last.timetz())

    every = _counted(months // 12, "year") if months % 12 == 0 else _counted(months, "month")
    return f"{every}, on {best} of the month", moment


def _by_wall_clock(clocks: Sequence[datetime], gap: int) -> tuple[str, Callable[[int], datetime]] | None:
    """Weekdays; or whole days, or whole parts of one, where clocks may change."""
    last, days = clocks[-1], sorted({each.date() for each in clocks})
    spans_a_weekend = days[0].isocalendar()[:2] != days[-1].isocalendar()[:2]
    daily = len(days) > 2 and np.median(np.diff([day.toordinal() for day in days])) < 3
    if gap == DAY and daily and spans_a_weekend and all(day.weekday() < calendar.SATURDAY for day in days):
        return "1 day, on weekdays only", lambda ahead: datetime.combine(
            _weekday(last.date(), ahead, "forward"), last.timetz()
        )
    if last.tzinfo is not UTC and (gap % DAY == 0 or DAY % gap == 0):
        return _duration(gap), lambda ahead: last + timedelta(microseconds=ahead * gap)
    return None


def _day(year: int, month: int, day: int) -> date:
    return date(year, month, min(day, calendar.monthrange(year, month)[1]))


def _weekday(start: date, ahead: int, roll: str) -> date:
    return date.fromisoformat(str(np.busday_offset(start, ahead, roll)))  # type: ignore[call-overload]


def _duration(gap: int) -> str:
    unit = next((name for name, length in UNITS.items() if gap % length == 0), "second")
    return _counted(gap / UNITS[unit], unit)


def _counted(number: float, unit: str) -> str:
    return f"{number:.10g} {unit}{'s' * (number != 1)}"
