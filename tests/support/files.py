"""Reading a file as the commands do, without running a model."""

from driftline.formats.files.reader import as_records, read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields
from driftline.formats.times import format_time
from driftline.formats.wire.decode import Decoder
from driftline.models import create_model


def decoded(folder, content, model="level", params=None, live=False, **settings):
    """(key, UTC time, first input) for each good row, and (line, detail) for each bad one."""
    path, fields, model = folder / "table", Fields(**settings), create_model(model, params or {})
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    records = as_records(list(read_rows(TextSource(str(path), follow=live, wait=False), fields, model)))
    good, problems = Decoder(model, fields.after_renaming(), "json").decode(records)
    times = [format_time(time)[:-1] if time > -(2**62) else None for time in good.times.tolist()]
    bad = sorted((records.offsets[i], problem.detail) for i, problem in problems.items())
    return list(zip(good.keys, times, good.values[:, 0].tolist(), strict=True)), bad
