"""The catalogue of models.

Each folder here is an area. Each module or folder in an area defines one `Model` subclass, named
like itself. Other packages add theirs under the entry point group `driftline.models`. Only the
one asked for is imported.
"""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from driftline.declare.model import AREAS, Model
from driftline.errors import ConfigError
from driftline.settings import suggest

ENTRY_POINT_GROUP = "driftline.models"


@functools.cache
def _built_in() -> dict[str, str]:
    """The module of each model, by name."""
    return {
        model.name: f"{__name__}.{area.name}.{model.name}"
        for area in pkgutil.iter_modules(__path__)
        for model in pkgutil.iter_modules([str(Path(__file__).parent / area.name)])
    }


def model_names() -> list[str]:
    return sorted(_built_in().keys() | entry_points(group=ENTRY_POINT_GROUP).names)


def model_class(name: str) -> type[Model]:
    found: type[Model]
    if name in _built_in():
        members = vars(importlib.import_module(_built_in()[name])).values()
        classes = (member for member in members if isinstance(member, type) and issubclass(member, Model))
        return next(found for found in classes if getattr(found, "name", None) == name)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        found = entry.load()
        return found
    raise ConfigError(f"there is no model {name!r}; {suggest(name, model_names())}")


def models_by_area() -> dict[str, list[type[Model]]]:
    areas: dict[str, list[type[Model]]] = {area: [] for area in AREAS}
    for kind in map(model_class, model_names()):
        areas.setdefault(kind.area, []).append(kind)
    return {area: kinds for area, kinds in areas.items() if kinds}


def create_model(name: str, parameters: Mapping[str, Any], where: str = "", folder: Path = Path()) -> Model:
    return model_class(name).parse(parameters, where or name, folder)
