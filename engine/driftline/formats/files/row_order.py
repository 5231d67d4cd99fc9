"""Putting a file's rows oldest first, and placing local times around a clock change."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

from driftline.formats.files.context import UNTIMED, FileContext, Raw, how_to_set
from driftline.formats.files.spool import Spool, sort
from driftline.formats.records import Problem
from driftline.formats.times import EPOCH, MICROSECOND, parse_time
from driftline.settings import zone_named

NAIVE_EPOCH = EPOCH.replace(tzinfo=None)
HOUR = timedelta(hours=1)
WHICH_HOUR = f"write its UTC offset, or {how_to_set('repeated_hour', 'first', 'second')}"
WHICH_ZONE = how_to_set("timezone", "ZONE")


class RowOrder:
    """`observe` may be shown a whole file first. Otherwise rows are judged by those before them."""

    def __init__(self, context: FileContext) -> None:
        self._context, self._zone = context, zone_named(context.fields.timezone)
        self._keys: dict[Any, list[Any]] = {}  # the last time, and counts of steps forward and back
        self._last_repeated: dict[tuple[Any, date], datetime] = {}
        self._repeated_steps = Counter[tuple[Any, date, int]]()  # by direction: -1, 0 or 1
        self._newest_first: set[Any] = set()
        self._observed = 0

    def observe(self, key: Any, time: Any) -> None:
        self._observed += 1
        steps = self._keys.get(key)
        if (
            steps
            and type(time) is type(steps[0])
            and steps[0] < time
            and (type(time) is not str or time < ":")
        ):
            steps[0] = time  # the usual case, where even text compares rightly if it starts with a digit
            steps[1] += 1
        elif (now := self._position(time)) is None:
            return
        elif steps is None:
            self._keys[key] = [time, 0, 0]
        elif (before := self._position(steps[0])) is not None and now != before:
            steps[0] = time
            steps[1 if now > before else 2] += 1
        if self._zone is not UTC and (local := _unclear(time, self._zone)):
            if last := self._last_repeated.get((key, local.date())):
                self._repeated_steps[key, local.date(), (local > last) - (local < last)] += 1
            self._last_repeated[key, local.date()] = local

    def arranged(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        self._newest_first = {key for key, (_, forward, back) in self._keys.items() if back > 2 * forward}
        if self._newest_first:
            self._newest_first |= {key for key, (_, *steps) in self._keys.items() if not any(steps)}
            rows = self._reversed(rows)
        if self._zone is not UTC:
            rows = self._zoned(rows)
        elif self._context.is_export:
            rows = self._noting_clock_changes(rows)
        if self._context.is_export and self._observed:
            rows = self._context.source.tracking(sort(rows, self._sort_key), self._observed)
        return rows

    def _position(self, time: Any) -> timedelta | None:
        """Since 1970, by the clock on the wall if the time has no offset."""
        try:
            moment = datetime.fromisoformat(time)
            return moment - (EPOCH if moment.tzinfo else NAIVE_EPOCH)
        except (TypeError, ValueError):
            try:
                unit = self._context.fields.time_unit
                return None if time is UNTIMED else parse_time(time, UTC, unit) * MICROSECOND
            except (TypeError, ValueError, OverflowError):
                return None

    def _sort_key(self, row: Raw) -> float:
        try:
            return parse_time(row[1], self._zone, self._context.fields.time_unit)
        except (TypeError, ValueError, OverflowError):
            return float("-inf")

    def _reversed(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        held = Spool[Raw]()
        for row in rows:
            if not isinstance(row[2], Problem) and row[0] in self._newest_first:
                held.append(row)
            else:
                yield row
        yield from self._context.source.tracking(reversed(held), self._observed)

    def _zoned(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        """A repeated hour is settled by order if a key's time steps back in it exactly once."""
        passing: dict[Any, tuple[datetime, int]] = {}  # each key's last time in such an hour, and its fold
        chosen, zone = self._context.fields.repeated_hour, self._zone
        for key, time, values, line, original in rows:
            local = None if isinstance(values, Problem) else _unclear(time, zone)
            if local is None:
                if passing and "fingerstick" not in values and passing.pop(key, (None, 1))[1] == 0:
                    self._note_single_pass(line)
            elif local.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).replace(tzinfo=None) != local:
                values = Problem("bad_time", f"clocks in {zone} skipped {time}; if it is right, {WHICH_ZONE}")
            elif self._observed and self._steps_back(key, local.date()) != 1:
                if chosen:
                    time = local.replace(tzinfo=zone, fold=int(chosen == "second")).isoformat()
                else:
                    values = Problem("bad_time", f"clocks in {zone} showed {time} twice; {WHICH_HOUR}")
            else:
                before, fold = passing.get(key, (None, 0))
                if before is None or before.date() != local.date():
                    fold = int(chosen == "second" and not self._observed)
                elif local <= before:
                    fold = 1
                passing[key], time = (local, fold), local.replace(tzinfo=zone, fold=fold).isoformat()
            yield key, time, values, line, original

    def _steps_back(self, key: Any, day: date) -> int:
        back = 1 if key in self._newest_first else -1
        return self._repeated_steps[key, day, back] + self._repeated_steps[key, day, 0]

    def _note_single_pass(self, line: int) -> None:
        if not (self._observed or self._context.fields.repeated_hour):
            text = (
                f"the hour before this came twice, and was taken as the first; if that is wrong, {WHICH_HOUR}"
            )
            self._context.note(line, text)

    def _noting_clock_changes(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        """Sorting an export would otherwise shuffle two passes through an hour together, unremarked."""
        before, usual = None, timedelta(0)
        for row in rows:
            is_local = isinstance(row[1], str) and not row[1].endswith("Z") and "glucose" in row[2]
            if is_local and (now := self._position(row[1])):
                gap, before = now - (before or now), now
                # Some exports come already shuffled. Their readings then crowd, early on a Sunday.
                moment = NAIVE_EPOCH + now
                crowded = usual and gap <= usual / 2 and moment.isoweekday() == 7 and moment.hour < 4
                if crowded or HOUR / 2 < -gap <= HOUR:
                    self._context.note(row[3], f"readings overlap here; if the clocks changed, {WHICH_ZONE}")
                usual = min(usual or gap, gap) if HOUR / 14 < gap < HOUR / 3 else usual
            yield row


def _unclear(time: Any, zone: tzinfo) -> datetime | None:
    """The time, if it has no offset and the zone's clocks skipped or repeated it. A bare date never is."""
    try:
        local = datetime.fromisoformat(time)
    except (TypeError, ValueError):
        return None
    if local.tzinfo or len(time) <= len("2024-01-31"):
        return None
    return local if zone.utcoffset(local) != zone.utcoffset(local.replace(fold=1)) else None
