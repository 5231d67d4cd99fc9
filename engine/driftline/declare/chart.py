"""What a model declares so that `--plot` and the console can draw it.

    def chart(self):
        return [Panel("Level", readings=["value"], estimates=["level"], forecasts={"forecast": 1})]

Units come from the outputs. NAME has a 90% band if there is an output NAME_sd, or NAME_lo and NAME_hi.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.errors import ConfigError
from driftline.numerics.jit import Array

if TYPE_CHECKING:
    from driftline.declare.model import Model

BAND_SDS = 1.645  # either side of the mean, for 90%
MOST_PANELS = 6


@dataclass(frozen=True)
class Panel:
    """Columns that share a vertical axis."""

    title: str
    readings: Sequence[str] = ()  # inputs, drawn as dots
    estimates: Sequence[str] = ()  # outputs, drawn as lines
    forecasts: Mapping[str, int | timedelta] = field(default_factory=dict)  # how far ahead: steps, or a time
    probabilities: Sequence[str] = ()  # outputs from 0 to 1
    derived: Sequence[str] = ()  # outputs that restate the readings, as returns do prices; drawn as dots
    guides: Sequence[float] = ()  # levels to mark with a line
    log: bool = False


def describe_chart(model: "Model", outputs: Collection[str] | None = None) -> list[dict[str, Any]]:
    """The model's panels as plain data, keeping only `outputs` if they are given.

    A panel has `title`, `unit`, `scale` (linear, log or probability), `guides` and `series`. A series has:

        role           reading, estimate, forecast or probability
        source, column where its numbers are: an `input` or an `output`, and the name of that
        sd             the output that gives its band, as ± BAND_SDS of these; or None
        low, high      the outputs that are the edges of its band; or None
        ahead_steps    draw it this many steps after its own row;
        ahead_seconds  which is this long, or None if each observation is one step
    """
    panels = model.chart() or _guessed_panels(model)
    for panel in panels:
        _check(model, panel)
    if getattr(model, "transform", None) == "rate" and "rate" in model.output_columns:
        panels = [_with_rate(panel) for panel in panels]
    kept = model.output_columns if outputs is None else outputs
    described = (_describe(model, panel, kept) for panel in panels)
    return [panel for panel in described if panel["series"]][:MOST_PANELS]


def state_panels(
    readings: Sequence[str],
    states: int,
    forecasts: Sequence[str],
    ahead: int,
    observation: Array | None = None,
) -> list[Panel]:
    """For a vector model's first few readings and states. A state that is read as it is joins its reading."""
    rows = np.zeros((len(readings), states)) if observation is None else observation
    panels, joined = [], set()
    for reading, forecast, row in list(zip(readings, forecasts, rows, strict=True))[:2]:
        read = [f"state_{row.argmax() + 1}"] if np.count_nonzero(row) == 1 == row.max() else []
        panels.append(Panel(reading, [reading], read, {forecast: ahead}))
        joined.update(read)
    others = [name for i in range(states) if (name := f"state_{i + 1}") not in joined]
    return panels + [Panel(name, estimates=[name]) for name in others[:3]]


def _guessed_panels(model: "Model") -> list[Panel]:
    """Each input with the estimates in its unit, then other estimates, then any output named p_NAME."""
    units = {name: each.unit for each in model.outputs() if not each.is_time for name in each.columns}
    chances = [name for name in units if name.startswith("p_")]
    plain = [name for name in units if name not in chances]
    estimates = [name for name in plain if any(_band(name, units).values())] or plain
    panels = []
    for each in [each for each in model.inputs() if not each.is_label][:2]:
        alike = [name for name in estimates if units[name] in (each.name, each.unit or None)][:2]
        panels.append(Panel(each.name, each.columns[:3], alike))
        estimates = [name for name in estimates if name not in alike]
    panels += [Panel(name, estimates=[name]) for name in estimates[:3]]
    return [*panels, Panel("Probability", probabilities=chances)]


def _with_rate(panel: Panel) -> Panel:
    """The estimates are of a counter's rate, so that is drawn in place of the counter."""
    return replace(panel, readings=(), derived=["rate"]) if "value" in panel.readings else panel


def _check(model: "Model", panel: Panel) -> None:
    outputs = (*panel.estimates, *panel.forecasts, *panel.probabilities, *panel.derived)
    unknown = (set(panel.readings) - set(model.input_columns)) | (set(outputs) - set(model.output_columns))
    if unknown:
        raise ConfigError(f"{model.name}: its chart names {min(unknown)!r}, which the model does not declare")


def _band(name: str, outputs: Collection[str]) -> dict[str, str | None]:
    if f"{name}_lo" in outputs and f"{name}_hi" in outputs:
        return {"sd": None, "low": f"{name}_lo", "high": f"{name}_hi"}
    return {"sd": f"{name}_sd" if f"{name}_sd" in outputs else None, "low": None, "high": None}


def _describe(model: "Model", panel: Panel, outputs: Collection[str]) -> dict[str, Any]:
    def series(role: str, source: str, name: str, ahead: int | timedelta = 0) -> dict[str, Any]:
        seconds: float | None
        if isinstance(ahead, timedelta):
            steps, seconds = ahead / model.step if model.step else 0, ahead.total_seconds()
        else:
            steps, seconds = ahead, ahead * model.step.total_seconds() if model.step else None
        return (
            {"role": role, "source": source, "column": name}
            | _band(name, outputs if role in ("estimate", "forecast") else ())
            | {"ahead_steps": steps, "ahead_seconds": seconds}
        )

    drawn = [
        *(series("reading", "input", name) for name in panel.readings),
        *(series("reading", "output" if name in outputs else "input", name) for name in panel.derived),
        *(series("estimate", "output", name) for name in panel.estimates),
        *(series("forecast", "output", name, ahead) for name, ahead in panel.forecasts.items()),
        *(series("probability", "output", name) for name in panel.probabilities),
    ]
    present = {"input": model.input_columns, "output": outputs}
    drawn = [each for each in drawn if each["column"] in present[each["source"]]]
    declared = {name: each.unit for each in (*model.inputs(), *model.outputs()) for name in each.columns}
    # A unit such as "value" only points at an input.
    units = (unit for each in drawn if (unit := declared.get(each["column"])) and unit not in declared)
    return {
        "title": panel.title,
        "unit": next(units, ""),
        "scale": "probability" if panel.probabilities else "log" if panel.log else "linear",
        "guides": list(panel.guides),
        "series": drawn,
    }
