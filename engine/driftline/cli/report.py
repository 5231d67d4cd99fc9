"""`driftline report`."""

import sys
from pathlib import Path
from typing import Annotated

from driftline.cli import options
from driftline.cli.options import flag
from driftline.errors import ConfigError, InputError

FORMATS = {".html": "html", ".htm": "html", ".png": "png", ".pdf": "pdf"}


@options.reads_a_file
def report(
    source: options.Source,
    output: Annotated[str, flag("FILE", "Write to this .html, .png or .pdf file.", "--output", "-o")],
    parameters: options.Set = None,
    person: Annotated[
        list[str] | None, flag("KEY", "Report on this key; repeat for more. Unset: all.")
    ] = None,
    span: Annotated[str, flag("FROM..TO", "Use only these times. Either end is optional.")] = "..",
) -> None:
    """Summarise a glucose monitor's file as the consensus report. Not a medical device.

    Gives each person's time in ranges, GMI, variability, percentiles by time of day, episodes and
    daily traces. --set takes the settings of `glucose`, such as its unit and levels.

    \b
      driftline report clarity.csv -o report.html
    """
    from driftline.cli.output import check_targets, listed, need_matplotlib
    from driftline.declare.stepping import NO_TIME
    from driftline.models.health.glucose import Glucose
    from driftline.offline.glucose_profile import profile_of, sensor_readings
    from driftline.plotting.recording import MOST_KEYS, Span
    from driftline.settings import zone_named

    if (format := FORMATS.get(Path(output).suffix.lower())) is None:
        raise ConfigError(f"-o {output}: end the name with .html, .png or .pdf")
    need_matplotlib("report")
    check_targets([], output, source.path)
    zone, profiles = zone_named(source.fields.timezone), []
    start, end = Span(span, zone, "--span").bounds(timed=True)
    if not start <= end:
        raise ConfigError(f"--span takes two times in order, as 2024-03-01..2024-03-15, not {span!r}")
    with source.rereadable():
        model, _ = source.model("glucose", parameters, None)
        assert isinstance(model, Glucose)
        everyone, clock = {each.key: each for each in source.series(model)}, source.clock(model)
    if unknown := [key for key in person or () if key not in everyone]:
        raise InputError(f"--person: there is no {listed(unknown)}; the keys are {listed([*everyone][:10])}")
    for key in dict.fromkeys(person or everyone):
        times, readings = sensor_readings(model, everyone[key], source.reject)
        if NO_TIME in times:
            raise InputError(f"{source.name} has readings with no time; name the column with --time")
        if (kept := (start <= times) & (times <= end)).any():
            profiles.append(profile_of(key, model, times[kept], readings[kept], zone))
        else:
            within = "" if span == ".." else " within --span"
            print(f"warning: {listed([key])} has no sensor readings{within}", file=sys.stderr)
    source.finish(bool(profiles))
    if format == "png" and len(profiles) > MOST_KEYS:
        raise ConfigError(f"a .png holds at most {MOST_KEYS} people; choose with --person, or write a .pdf")
    if clock == "UTC":
        print("warning: the times of day are UTC; for the wearer's own, give --timezone", file=sys.stderr)
    from driftline.plotting.report import render

    Path(output).write_bytes(render(profiles, format, clock or source.fields.timezone))
