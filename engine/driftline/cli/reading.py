"""Reading a whole file, for the commands that work offline."""

from typing import TYPE_CHECKING

from driftline.cli.terminal import Rejections
from driftline.errors import InputError

if TYPE_CHECKING:
    from driftline.declare import Model
    from driftline.formats.records import Fields
    from driftline.offline.series import Series


def load_series(file: str, fields: "Fields", model: "Model") -> list["Series"]:
    """A series per key, and at least one. Bad rows are reported on standard error and skipped."""
    from driftline.formats.decode import check_input_names
    from driftline.formats.text import TextSource
    from driftline.offline.series import read_series

    check_input_names(model, fields)
    with TextSource(file) as source:
        rejections = Rejections(source.name)
        series = read_series(source, fields, model, rejections.add)
    rejections.summarise()
    if not series:
        raise InputError(
            f"no row of {source.name} could be used" if rejections.counts else f"{source.name} has no rows"
        )
    return series
