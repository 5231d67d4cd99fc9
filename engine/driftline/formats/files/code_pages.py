"""Text that is not UTF-8, in a file that names no encoding."""

import re
from collections.abc import Iterator

from driftline.formats.files.context import FileContext, how_to_set

UNDECODED = re.compile("[\udc80-\udcff]+")
SYMBOLS = "\xa0€£°µ–—‘’“”®™²³"
NAME_IT = how_to_set("encoding", "NAME") + ", such as cp1250, cp1251 or gbk"

Line = tuple[int, bytes, str]  # number, original, text


def numbered_lines(context: FileContext) -> Iterator[Line]:
    for number, text in enumerate(context.source.lines(encoding=context.fields.encoding), 1):
        original = text.rstrip("\r\n").encode(errors="surrogateescape")
        if not text.isascii() and UNDECODED.search(text) and (western := _as_western(text)):
            context.note(number, f"this is not UTF-8, so it is read as cp1252; if that is wrong, {NAME_IT}")
            yield number, original, western
        else:
            yield number, original, text


def _as_western(text: str) -> str | None:
    """Western text has an accent here and there in a word. Other scripts have whole runs of high bytes."""
    pieces, end = [], 0
    for run in UNDECODED.finditer(text):
        decoded = run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        neighbours = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        accents = decoded.isalpha() and len(decoded) <= 2 and re.search("[A-Za-z]", neighbours)
        if not accents and decoded.strip(SYMBOLS):
            return None
        pieces += [text[end : run.start()], decoded]
        end = run.end()
    return "".join(pieces) + text[end:]
