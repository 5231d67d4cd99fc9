"""Exports from Dexcom Clarity, LibreView and CareLink, known by their headings in several languages."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from driftline.formats.columns import DEFAULT_KEY, find_key, plain
from driftline.formats.files.context import Cells, FileContext, Raw
from driftline.formats.files.date_parser import date_with_clock
from driftline.formats.records import Problem
from driftline.models.health.glucose import MG_PER_UNIT, converted
from driftline.models.health.glucose.feed import METER_FLOOR

# Patterns for headings, as `plain` writes them.
UNIT = r".*(mg[/_]dl|mmol[/_]l)(?!/|_min)"
CLARITY_TIME = r".*\(\w{4}_\w\w_\w\w.?\w\w:mm:ss\)|timestamp$"
CLARITY_KIND = r"event_type|ereignis(art|typ)|tipo_d[ei]_evento|type_d.[ée]v[ée]nement|händelsetyp"
LIBRE_KIND = r"record_?type|aufzeichnungstyp|art_des_eintrags|tipo_d[ei]_regist|type_d.enregistrement"
LIBRE_KIND += r"|gegevenstype|registrer?ingstype?|posttyp|typ_(zapisu|rekordu|záznamu)|tietuetyyppi"
LIBRE_GLUCOSE = r"(?=.*(hist[oó]r|verlauf|storic|tidigare|geschied))" + UNIT
LIBRE_TIME = r".*(time_?stamp|zeitstempel|horodat|tiempo|tempor|tijd|tids|aikaleima|czas|hora)"
CARELINK_GLUCOSE = r"(?=.*(sensor|capteur))(?=.*(gl[uy][ck]|glic))(?!.*([ck]alib|talon))" + UNIT
CARELINK_METER = r"(bg_reading|bz_messwert|lectura_(de_)?gs|mesure_de_glyc)" + UNIT
DATE, CLOCK = r"(date|datum|fecha|data|dato)$", r"(time|(uhr)?zeit|hora|heure|ora|tijd|tid)$"

PILE = 3  # equal readings that show a limit
NOT_FROM_THE_SENSOR = re.compile(r"[ck]alib|talon|taratur|al[ae]r[tm]|warn|meter|finger|\bbg\b|blood|^[1-9]")
OUT_OF_RANGE = {
    "Low": re.compile("low|lo|niedrig|bas|basse|bajo|baja|basso|baixo|laag|låg|lågt|lav"),
    "High": re.compile("high|hi|hoch|haut|haute|élevé|élevée|alto|alta|hoog|hög|högt|høy"),
}


@dataclass(frozen=True)
class Export:
    """The maker, the unit, and positions in the header."""

    maker: str
    unit: str
    glucose: int
    time: int
    date: int | None = None  # where `time` holds the time of day alone
    kind: int | None = None  # tells sensor readings from calibrations, scans and alert settings
    key: int | None = None
    isig: int | None = None
    meter: int | None = None


def recognise(header: list[str], context: FileContext) -> Export | None:
    names = [plain(name) for name in header]

    def at(*patterns: str) -> int | None:
        return next((i for each in patterns for i, name in enumerate(names) if re.match(each, name)), None)

    if (glucose := at(UNIT)) is None:
        return None
    date = kind = None
    if (sensor := at(CARELINK_GLUCOSE)) is not None:
        maker = "Medtronic"
        glucose, date, time = sensor, at(DATE), at(CLOCK, "timestamp")
    elif (historic := at(LIBRE_GLUCOSE)) is not None or at(LIBRE_KIND) is not None:
        maker = "Abbott"
        glucose = glucose if historic is None else historic
        kind, time = at(LIBRE_KIND), at(LIBRE_TIME, CLOCK)
    else:
        maker = "Dexcom"
        kind, time = at(CLARITY_KIND), at(CLARITY_TIME)
        if kind is None and time is not None:
            if names[time] == "timestamp" or at("ind|índ") is None:
                return None
            kind = time + 1  # a language that is not listed
    if time is None:
        return None
    unit = "mmol/L" if "mmol" in names[glucose] else "mg/dL"
    key = find_key(header, context.fields, context.source.name)
    return Export(maker, unit, glucose, time, date, kind, key, at(".*isig"), at(CARELINK_METER))


def export_rows(rows: Iterator[Cells], export: Export, context: FileContext) -> Iterator[Raw]:
    """The sensor's readings in the model's unit. A model of raw current gets that and the meter's too."""
    unit = getattr(context.model, "unit", export.unit)
    wants_raw = context.model is not None and bool(context.model.inputs()[0].scored_as)
    for line, original, cells in rows:
        if isinstance(cells, Problem):
            yield None, None, cells, line, original
            continue
        lower = original.lower()
        if (b"mg/dl" in lower or b"mmol/l" in lower) and (
            section := recognise(list(map(str, cells)), context)
        ):
            export = section
            continue
        time, kind = _text(cells, export.time), _text(cells, export.kind).lower()
        if NOT_FROM_THE_SENSOR.search(kind) or not (time or kind in ("egv", "0") or export.kind is None):
            continue
        texts = {"glucose": _text(cells, export.glucose)}
        if wants_raw:
            texts |= {"fingerstick": _text(cells, export.meter), "isig": _text(cells, export.isig)}
        values = {name: _value(name, text, export.unit, unit) for name, text in texts.items() if text}
        if values:
            key = DEFAULT_KEY if export.key is None else _text(cells, export.key)
            problem = next((each for each in values.values() if isinstance(each, Problem)), None)
            yield key, date_with_clock(_text(cells, export.date), time), problem or values, line, original


def _text(cells: list[Any], at: int | None) -> str:
    return "" if at is None or at >= len(cells) or cells[at] is None else str(cells[at]).strip()


def _value(name: str, text: str, written_in: str, wanted: str) -> float | str | Problem:
    try:
        number = float(text.replace(",", "."))  # none of these reaches a thousand
    except ValueError:
        return next((word for word, forms in OUT_OF_RANGE.items() if forms.fullmatch(text.lower())), text)
    if name == "isig":
        return number
    if number * MG_PER_UNIT[written_in] < METER_FLOOR:
        return Problem("bad_value", f"{text} {written_in} is an error code, not a reading")
    return converted(number, written_in, wanted)


def sensor_range(export: Export, rows: Iterator[Raw], unit: str) -> dict[str, float]:
    """The settings, in `unit`, for an end of the range that is not the usual one. `rows` are in mg/dL.

    A maker's sensors differ by model and country, and no export says how. Readings pile up at a limit.
    """
    if export.maker not in ("Abbott", "Medtronic"):
        return {}
    cells = (values.get("glucose") for _, _, values, _, _ in rows if isinstance(values, dict))
    counts = Counter(round(cell) for cell in cells if isinstance(cell, int | float) and math.isfinite(cell))

    def stops_at(limit: int, end: Any) -> bool:
        return counts[limit] >= PILE and end(counts) == limit

    if export.maker == "Abbott":
        return {} if stops_at(400, max) else {"sensor_max": round(500 / MG_PER_UNIT[unit], 1)}
    return {"sensor_min": round(50 / MG_PER_UNIT[unit], 1)} if stops_at(50, min) else {}
