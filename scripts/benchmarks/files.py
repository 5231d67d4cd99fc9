"""The time and peak memory of reading each kind of file, at two sizes ten times apart.

Run `python -m scripts.benchmarks.files [--rows N] [KIND...]`. It needs Linux, for /proc.
"""

import argparse
import gzip
import json
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

from driftline.formats.files.reader import read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields
from driftline.models import create_model

KEYS = 100
NAMES = ("key", "time", "glucose")

Rows = Iterable[tuple[str, datetime, float]]


def rows(numbers: range) -> Iterator[tuple[str, datetime, float]]:
    for i in numbers:
        yield f"key-{i % KEYS}", datetime(2020, 1, 13) + timedelta(minutes=i), 80 + i % 997 / 8


def write_csv(path: Path, table: Rows) -> None:
    with path.open("w") as file:
        file.write(",".join(NAMES) + "\n")
        file.writelines(f"{key},{when},{value}\n" for key, when, value in table)


def write_export(path: Path, table: Rows) -> None:
    with path.open("w") as file:
        file.write("Date;Time;Sensor Glucose (mg/dL)\n")
        file.writelines(f"{when:%d/%m/%Y;%H:%M};{value:.0f}\n" for _, when, value in table)


def write_json(path: Path, table: Rows) -> None:
    with gzip.open(path, "wt", compresslevel=1) as file:
        for i, row in enumerate(table):
            file.write(("," if i else "[") + json.dumps(dict(zip(NAMES, row, strict=True)), default=str))
        file.write("]")


def write_parquet(path: Path, table: Rows) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    pyarrow.parquet.write_table(pa.table(list(zip(*table, strict=True)), names=NAMES), path)


def write_xlsx(path: Path, table: Rows) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (NAMES, *table):
        sheet.append(row)
    book.save(path)


KINDS: dict[str, tuple[Callable[[Path, Rows], None], int]] = {  # the writer, and the direction
    "csv": (write_csv, 1),
    "newest-first": (write_csv, -1),
    "export": (write_export, -1),
    "json": (write_json, 1),
    "parquet": (write_parquet, 1),
    "xlsx": (write_xlsx, 1),
}


def measure(path: Path) -> tuple[int, float, float]:
    """Rows, CPU seconds and peak MiB."""
    model, started = create_model("glucose", {}), time.process_time()
    count = sum(isinstance(row.message, dict) for row in read_rows(TextSource(str(path)), Fields(), model))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return count, time.process_time() - started, int(peak) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--rows", type=int, default=50_000, help="in the smaller file")
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")  # a fresh process has a peak of its own
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.kinds or KINDS:
            for size in (arguments.rows, 10 * arguments.rows):
                write, direction = KINDS[kind]
                write(path := Path(folder, kind), rows(range(size)[::direction]))
                with context.Pool(1) as pool:
                    count, seconds, peak = pool.apply(measure, [path])
                assert count == size
                print(f"{kind:13}{size:>10,} rows{1e6 * seconds / size:7.1f} µs a row{peak:6.0f} MiB")


if __name__ == "__main__":
    main()
