"""What the commands that read a file share."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from driftline.cli import options
from driftline.cli.terminal import Rejections, progress_bar
from driftline.errors import InputError

if TYPE_CHECKING:
    from driftline.declare import Model
    from driftline.formats.files.text import TextSource
    from driftline.formats.records import Fields
    from driftline.offline.series import Series
    from driftline.runtime.processing.pipeline import KeyParameters


def model_for(
    file: str, fields: "Fields", name: str, settings: list[str] | None, params: Path | None = None
) -> tuple["Model", "KeyParameters"]:
    """The model as the user set it, and otherwise in the unit that the file states."""
    from driftline.formats.files.tables import stated_parameters
    from driftline.models import model_class
    from driftline.runtime.config.parameter_file import load_model

    kind = model_class(name)
    stated = {} if params else stated_parameters(file, fields, kind)
    return load_model(kind, stated | options.typed_pairs("--set", settings), params)


@contextlib.contextmanager
def showing_progress(source: "TextSource") -> Iterator[None]:
    """A bar that follows the reader, which may go through a large file before it gives any row."""
    done = threading.Event()
    with progress_bar() as progress:
        bar = progress.add_task("Reading", total=source.size or None)

        def follow() -> None:
            while not done.wait(0.1):
                progress.update(bar, completed=source.bytes_read)

        threading.Thread(target=follow, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def load_series(file: str, fields: "Fields", model: "Model") -> list["Series"]:
    """A series per key, and at least one. Bad rows are reported on standard error and skipped."""
    from driftline.formats.files.text import TextSource
    from driftline.formats.wire.decode import check_input_names
    from driftline.offline.series import read_series

    check_input_names(model, fields)
    with TextSource(file) as source, showing_progress(source):
        rejections = Rejections(source.name)
        series = read_series(source, fields, model, rejections.add)
    rejections.summarise()
    if not series:
        raise InputError(
            f"no row of {source.name} could be used" if rejections.counts else f"{source.name} has no rows"
        )
    return series
