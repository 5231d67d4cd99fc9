"""Commands for one key. They travel on the input, so that they have a place in its order."""

from typing import Any, Literal

from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError
from driftline.formats.columns import KEY_NAMES
from driftline.formats.times import format_time
from driftline.runtime.alerts.alerter import Alert
from driftline.runtime.processing.pipeline import Pipeline
from driftline.settings import Settings, setting


class Control(Settings):
    driftline: Literal["reset", "set"] = setting(..., "`reset` also returns the key to its prior.")
    params: dict[str, Any] | None = setting(None, "Replaces the key's own parameters; {} drops them.")
    time: Any = setting(None, "Ignored.")


def checked_control(pipeline: Pipeline, key: str, message: dict[str, Any], key_field: str | None) -> Control:
    """Raises ConfigError."""
    control = Control.parse(
        {name: value for name, value in message.items() if name not in (key_field, *KEY_NAMES)}
    )
    if control.driftline == "set" and control.params is None:
        raise ConfigError("params: is required")
    after, table = pipeline.variant(key, control.params or {}) or pipeline.model, pipeline.table
    if control.driftline == "set" and key in table.rows and table.heads["started"][table.rows[key]]:
        before = pipeline.variant(key, table.parameters.get(table.rows[key], {})) or pipeline.model
        for name in after.state_settings:
            if getattr(before, name) != getattr(after, name):
                raise ConfigError(
                    f"params.{name}: would change what this key's state means; send it with `reset`"
                )
    return control


def apply_command(pipeline: Pipeline, row: int, control: Control) -> list[Alert]:
    """Apply a command to the key in `row`. Returns a `cleared` for each episode that a reset closes."""
    table, alerts = pipeline.table, []
    if control.params is not None:
        pipeline.set_parameters(row, control.params)
    if control.driftline == "reset":
        # Dated by the key's last observation, not the clock, so that any run gives the same alert.
        steps, time = int(table.heads["steps"][row]), int(table.heads["time"][row])
        when = steps if time == NO_TIME else format_time(time)
        key, latches = table.keys[row], table.latches[row]
        alerts = pipeline.alerter.close_episodes(key, latches, when, "the key was reset")
        table.reset(row)
    return alerts
