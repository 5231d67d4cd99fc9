"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import re
from collections.abc import Iterable
from typing import Any

from driftline.formats.files.context import AmbiguousError, FileContext, how_to_set

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
SPACES = " '’\xa0\u202f\u2009"
CURRENCY = "$€£¥"
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    apart = f"[{thousands}{SPACES}]"
    whole = rf"[1-9]\d{{0,2}}(?:{apart}\d{{2,3}})*{apart}\d{{3}}|\d*"  # pairs, as in India
    return re.compile(rf"([+-]?(?:{whole}))(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


FORMS = {".": _form(".", ","), ",": _form(",", ".")}
MARKS = {"point": ".", "comma": ","}


class NumberParser:
    """Reads a file's numbers. Only one like 1,234 or 1.234 depends on the others."""

    def __init__(self, context: FileContext) -> None:
        self._context, self._given = context, MARKS.get(context.fields.decimal or "")
        self._seen: set[str] = set()  # the decimal marks of numbers that can be read only one way
        self._unclear: dict[str, tuple[int, str]] = {}  # the first of the others, by separator
        self._plain = self._given == "."  # whether float() alone is right, and has nothing to teach

    def learn(self, cells: Iterable[Any], line: int) -> None:
        for cell in cells:
            if type(cell) is str and ("," in cell or ("." in cell and "." not in self._seen)):
                if either := EITHER.fullmatch(_bare(cell)):
                    self._unclear.setdefault(either[1], (line, cell))
                elif "," not in self._seen or "." in cell:
                    self.read(cell)

    def doubt(self) -> tuple[int, AmbiguousError] | None:
        """The first number that is ambiguous even after `learn` has seen them all, with its line."""
        for line, cell in self._unclear.values():
            try:
                self.read(cell)
            except AmbiguousError as error:
                return line, error
        return None

    def read(self, cell: Any) -> Any:
        """A number where the cell is one. Other text is left for the decoder to refuse."""
        if type(cell) is not str:
            return cell
        if self._plain or "." not in cell:
            try:
                if "_" not in cell and (number := float(cell)) == number:
                    return number
            except ValueError:
                pass
        if (cell := cell.strip()).lower() in MISSING:
            return None
        text = _bare(cell)
        if not self._given and (either := EITHER.fullmatch(text)):
            return _number(text, self._mark_of(cell, either[1]))
        for mark in self._given or ".,":
            if (value := _number(text, mark)) is not None:
                if not self._given and mark not in self._seen and ("." in text or "," in text):
                    self._seen.add(mark)
                    self._plain = self._mark() == "."
                return value
        return cell

    def _mark(self) -> str | None:
        if len(self._seen) == 1:
            return next(iter(self._seen))
        return None if self._context.has_semicolons else "."

    def _mark_of(self, cell: str, separator: str) -> str:
        if (mark := self._mark()) and (len(self._seen) == 1 or separator == "."):
            return mark
        doubt = f"may have a decimal mark or a thousands separator; {how_to_set('decimal', *MARKS)}"
        raise AmbiguousError("bad_value", cell, doubt)


def _bare(cell: str) -> str:
    """Without a currency sign, and with a plain minus."""
    text = cell.strip().replace("−", "-")
    if text[:1] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    sign = "-" if text[:1] == "-" else ""
    return sign + text.removeprefix(sign).strip(CURRENCY).strip()


def _number(text: str, mark: str) -> float | None:
    if not (parts := FORMS[mark].fullmatch(text)):
        return None
    try:
        return float(f"{re.sub(f'[.,{SPACES}]', '', parts[1])}.{parts[2] or ''}{parts[3] or ''}")
    except ValueError:
        return None
