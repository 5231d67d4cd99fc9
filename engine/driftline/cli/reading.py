"""The file that a command reads, and the model that it runs."""

import contextlib
import functools
import itertools
import shutil
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from driftline.cli.options import typed_pairs
from driftline.cli.terminal import one_bar, printable
from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.files.reader import as_records, names_no_zone, read_rows, stated_parameters
from driftline.formats.files.text import STANDARD_INPUT, TextSource
from driftline.formats.records import Fields, Observations, Problem
from driftline.formats.wire.decode import Decoder, check_input_names
from driftline.models import model_class
from driftline.offline.series import Progress, Source
from driftline.runtime.config.parameter_file import load_model
from driftline.runtime.processing.pipeline import KeyParameters

BATCH_ROWS = 4096
SHOWN_REJECTIONS = 20  # of each kind
IF_LATE = ". Sort each key's rows oldest first, or give --reorder-window; at a clock change, --timezone"
NO_COMMANDS = Problem("bad_control", "commands act only on a live filter")


class InputFile(Source):
    """A command's FILE. Its bad rows, and the progress of work on it, go to standard error."""

    def __init__(self, path: str, fields: Fields) -> None:
        self.path, self.fields = path, fields
        self.name = "standard input" if path == STANDARD_INPUT else path
        self.rejected = Counter[str]()
        self.reject = self._report

    def model(
        self, name: str, settings: list[str] | None, params: Path | None
    ) -> tuple[Model, KeyParameters]:
        """The model as the user set it, and otherwise in the unit and range that the file states."""
        kind = model_class(name)
        given = typed_pairs("--set", settings)
        stated = {} if params else stated_parameters(self.path, self.fields, kind, given.get("unit"))
        return load_model(kind, stated | given, params, timezone=self.fields.timezone)

    def clock(self, model: Model) -> str:
        """What to call the times, if not by their zone. A monitor's, may be whatever its clock showed."""
        if self.fields.timezone != "UTC" or model.area != "Health":
            return ""
        if not Path(self.path).is_file():
            return "device's clock, or UTC if the times name a zone"
        return "device's clock" if names_no_zone(self.path, self.fields, model) else "UTC"

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[TextSource, Callable[..., None]]]:
        """With a bar that follows the reader, which may go through a large file before it gives any row."""
        done = threading.Event()
        with TextSource(self.path) as text, one_bar("Reading", text.size or None) as update:
            text.name = self.name

            def follow() -> None:
                while not done.wait(0.1):
                    update(completed=text.bytes_read)

            threading.Thread(target=follow, daemon=True).start()
            try:
                yield text, update
            finally:
                done.set()

    @contextlib.contextmanager
    def rereadable(self) -> Iterator[None]:
        """For several models in turn. Each bad row is reported once, and a pipe is copied to a file."""
        self.reject = functools.cache(self.reject)
        with contextlib.ExitStack() as stack:
            if self.path == STANDARD_INPUT or Path(self.path).is_fifo():
                copy = stack.enter_context(tempfile.NamedTemporaryFile())
                with sys.stdin.buffer if self.path == STANDARD_INPUT else Path(self.path).open("rb") as pipe:
                    shutil.copyfileobj(pipe, copy)
                copy.flush()
                self.path = copy.name
            yield

    def observations(self, model: Model, fields: Fields) -> list[Observations]:
        check_input_names(model, fields)
        decoder, batches = Decoder(model, fields.after_renaming(), "json"), []
        with self.opened() as (text, _):
            rows = read_rows(text, fields, model)
            while batch := list(itertools.islice(rows, BATCH_ROWS)):
                records = as_records(batch)
                observations, problems = decoder.decode(records)
                problems |= dict.fromkeys(observations.controls, NO_COMMANDS)
                for position, problem in sorted(problems.items()):
                    self.reject(records.offsets[position], problem)
                observations.index = np.asarray(records.offsets)[observations.index]
                batches.append(observations)
        return batches

    @contextlib.contextmanager
    def progress(self, description: str, total: int) -> Iterator[Progress]:
        with one_bar(description, total) as update:
            yield lambda count: update(advance=count)

    def _report(self, line: int, problem: Problem) -> None:
        self.rejected[problem.reason] += 1
        if self.rejected[problem.reason] <= SHOWN_REJECTIONS:
            print(f"{self.name}, line {line}: {printable(problem.detail)}", file=sys.stderr)

    def finish(self, any_used: bool = True, verb: str = "used") -> None:
        """Count the bad rows, and fail if there were no others."""
        if self.rejected:
            kinds = ", ".join(f"{count:,} {reason}" for reason, count in self.rejected.most_common())
            hint = IF_LATE if "late" in self.rejected else ""
            print(f"rejected {self.rejected.total():,} of the rows: {kinds}{hint}", file=sys.stderr)
        if not any_used:
            raise InputError(f"no row of {self.name} could be {verb}")
