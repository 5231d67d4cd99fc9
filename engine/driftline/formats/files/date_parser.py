"""Dates as people write them, turned into the ISO 8601 or the numbers that messages carry."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Any

from driftline.formats.files.context import UNTIMED, AmbiguousError, FileContext, how_to_set
from driftline.formats.files.number_parser import MISSING

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of three letters will do.
MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
FILLER = re.compile(r"st|nd|rd|th|de|of|at|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
CLOCK = re.compile(
    r"(?:^|[t\s,]+)(\d\d?)(?=:|\s*[ap]\.?\s?m)(?::(\d\d)(?::(\d\d)([.,]\d+)?)?)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)
NUMERIC_DATE = re.compile(r"(?<![\d./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
QUARTER = re.compile(r"(?:q([1-4])|([1-4])q)[ /-]?(\d{4})|(\d{4})[ /:-]?q([1-4])")
NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?")
YEAR = re.compile(r"(1[6-9]|20)\d\d")
COMPACT = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[012])[0-3]\d(\d{4}|\d{6})?")
COMPACT_MONTH = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[012])")
RECENT_DAY_NUMBER = re.compile(r"4\d{4}([.,]\d+)?")  # 2009 to 2036
NUMBERED_DATES = {
    r"[1-6]\d{4}([.,]\d+)?": ("a spreadsheet's day number", "spreadsheet"),
    r"(1[6-9]|20)\d\d[.,]\d+": ("a year with a fraction", "year"),
}


def date_with_clock(day: Any, clock: Any) -> Any:
    """Two columns as one time, if the second holds only the time of day."""
    text = "" if clock is None else str(clock).strip()
    # A few digits, as in 0930, must not pass for seconds since 1970.
    if day and (not text or CLOCK.match(text.lower()) or (text.isdigit() and len(text) <= 6)):
        return f"{str(day).strip().removesuffix('T00:00:00')} {text}"
    return clock


class DateParser:
    """Reads a file's times. The first number decides what numbers mean, and any date may decide the order."""

    def __init__(self, context: FileContext) -> None:
        self._context = context
        self._order: str | None = context.fields.date_order
        self._first_number = context.fields.time_unit == "auto"
        self._calendar = False
        self._day = functools.lru_cache(1024)(self._parse_day)

    def settle(self, cells: Iterable[Any]) -> None:
        """Choose day or month first from all of a file's dates, if they agree."""
        orders, next_days, previous = set[str](), {"dmy": 0, "mdy": 0}, dict[str, date]()
        texts = (cell for cell in itertools.chain(self._context.title, cells) if type(cell) is str)
        for found, _ in itertools.groupby(each.groups() for each in map(NUMERIC_DATE.search, texts) if each):
            days = {order: day for order in next_days if (day := _numeric_day(found, order))}
            orders.update(days if len(days) == 1 else ())
            for order in days.keys() & previous.keys():
                next_days[order] += abs(days[order] - previous[order]) == timedelta(days=1)
            previous = days
        if not orders and self._context.is_export:  # a sensor reads through midnight into the next day
            orders = {order for order, count in next_days.items() if count}
        self._order = orders.pop() if len(orders) == 1 else "mixed" if orders else None

    def needs_settling(self, cell: Any) -> bool:
        return not self._order and type(cell) is str and cell[4:5] != "-" and bool(NUMERIC_DATE.search(cell))

    def read(self, cell: Any) -> Any:
        """What cannot be read is left for the decoder to refuse."""
        if type(cell) is not str:
            if cell is UNTIMED or type(cell) not in (int, float):
                return cell
            return self._number(repr(cell)) if self._first_number or self._calendar else cell
        cell = cell.strip()
        if cell[4:5] == "-":
            try:
                datetime.fromisoformat(cell)
                return cell
            except ValueError:
                pass
        if NUMBER.fullmatch(cell):
            return self._number(cell)
        text = cell.lower()
        if text in MISSING:
            return None
        try:
            if not (clock := CLOCK.search(text)):
                return self._day(text)
            return f"{self._day(text[: clock.start()])}T{_iso_clock(*clock.groups())}"
        except ValueError:
            return cell

    def _number(self, cell: str) -> Any:
        digits = re.sub(r"[.,]0*$", "", cell) if not cell.isdigit() else cell
        if self._first_number:
            self._calendar, self._first_number = self._is_calendar(digits), False
        if not self._calendar:
            whole = len(digits) < 25 and digits.lstrip("+-").isdigit()
            return int(digits) if whole else float(cell.replace(",", "."))
        if not digits.isdigit():
            return cell
        if len(digits) == 6:
            return f"{digits[:4]}-{digits[4:]}"
        return f"{digits[:8]}T{digits[8:]}" if len(digits) > 8 else digits.zfill(4)

    def _is_calendar(self, digits: str) -> bool:
        heading = self._context.time_heading
        of_dates = any(word in heading for word in ("date", "datum", "year", "month"))
        for form, (meaning, unit) in NUMBERED_DATES.items():
            if (of_dates or RECENT_DAY_NUMBER.fullmatch(digits)) and re.fullmatch(form, digits):
                doubt = f"looks like {meaning}; {how_to_set('time_unit', unit, 's')}"
                raise AmbiguousError("bad_time", digits, doubt)
        if of_dates and (COMPACT_MONTH.fullmatch(digits) or (heading == "year" and len(digits) <= 4)):
            return True
        return bool(YEAR.fullmatch(digits) or COMPACT.fullmatch(digits))

    def _parse_day(self, text: str) -> str:
        if quarter := QUARTER.fullmatch(text):
            return f"{quarter[3] or quarter[4]}Q{quarter[1] or quarter[2] or quarter[5]}"
        words = [word for word in re.findall(r"\d+|[^\W\d]+", text) if not FILLER.fullmatch(word)]
        numbers = [word for word in words if word.isdigit()]
        names = [word for word in words if not word.isdigit() and word != "m"]  # as in 2024M01
        if max(map(len, numbers), default=0) > 4 or len(names) > 1:
            raise ValueError
        if not names and len(numbers) == 3 and len(numbers[0]) < 4 and self._order != "ymd":
            return self._ordered_day(text)
        if len(numbers) + len(names) == 2 and not any(len(number) == 4 for number in numbers):
            raise ValueError  # Jan-24 may be a day or a month
        if numbers and len(numbers[0]) < 4 and (self._order != "ymd" or len(numbers[-1]) == 4):
            numbers.reverse()
        year, month, *day = numbers[:1] + [_month(name) for name in names] + numbers[1:]
        if len(day) > 1:
            raise ValueError
        return date(_year(year), int(month), int(day[0]) if day else 1).isoformat()

    def _ordered_day(self, text: str) -> str:
        if not (found := NUMERIC_DATE.search(text)):
            raise ValueError
        orders = [self._order] if self._order in ("dmy", "mdy") else ["dmy", "mdy"]
        days = {order: day for order in orders if (day := _numeric_day(found.groups(), order))}
        if len(set(days.values())) > 1:
            if found[2] != "." or self._order:  # nobody writes the month first with dots
                doubt = f"may have the day or the month first; {how_to_set('date_order', 'dmy', 'mdy')}"
                raise AmbiguousError("bad_time", text, doubt)
            del days["mdy"]
        elif len(days) == 1 and not self._order:
            self._order = next(iter(days))
        if not days:
            raise ValueError
        return days.popitem()[1].isoformat()


def _numeric_day(found: tuple[str, ...], order: str) -> date | None:
    first, _, second, year = found
    day, month = (first, second) if order == "dmy" else (second, first)
    with contextlib.suppress(ValueError):
        return date(_year(year), int(month), int(day))
    return None


def _year(digits: str) -> int:
    """Two digits are from 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) > 2 else 1969 + (int(digits) - 69) % 100


def _month(word: str) -> str:
    months = [i for i, names in enumerate(MONTHS, 1) if f" {word}" in f" {names}"]
    if len(word) < 3 or len(months) != 1:
        raise ValueError
    return str(months[0])


def _iso_clock(hour: str, minute: str, second: str, fraction: str, half: str, utc: str, offset: str) -> str:
    hours = int(hour)
    if half:
        if hours > 12:
            raise ValueError
        hours = hours % 12 + 12 * (half == "p")
    zone = offset or ("Z" if utc else "")
    return f"{hours:02}:{minute or '00'}:{second or '00'}{(fraction or '').replace(',', '.')}{zone}"
