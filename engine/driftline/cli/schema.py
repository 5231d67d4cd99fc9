"""`driftline schema`."""

import json
from typing import Annotated, Literal

from driftline.cli import options
from driftline.cli.options import argument
from driftline.errors import ConfigError

Subject = Literal["config", "estimates", "alerts"]


def schema(
    of: Annotated[Subject, argument("WHAT", "config, estimates or alerts.")],
    model: Annotated[str | None, argument("[MODEL]", "List this model's outputs too.")] = None,
    set: options.Set = None,
) -> None:
    """Print the JSON Schema of the config, of estimates or of alerts.

    \b
      driftline schema config > driftline.schema.json
      driftline schema estimates glucose --set unit=mmol/L
    """
    if of == "config" and model:
        raise ConfigError("the config's schema covers every model, so name none")
    if set and not model:
        raise ConfigError("--set needs a MODEL")
    print(schema_text(of, model, options.typed_pairs("--set", set)), end="")


def schema_text(of: Subject, name: str | None = None, parameters: dict[str, object] | None = None) -> str:
    from driftline.cli.reference.config_schema import config_schema
    from driftline.formats.wire.schemas import message_schema
    from driftline.models import create_model

    model = create_model(name, parameters or {}) if name else None
    found = config_schema() if of == "config" else message_schema(of.removesuffix("s"), model)
    return json.dumps(found, indent=2) + "\n"
