"""The catalogue of models.

Each folder here is an area. Each module or folder in an area defines one `Model` subclass, named
like itself. Other packages add theirs under the entry point group `driftline.models`. Only the
one asked for is imported.
"""

import functools
import importlib
import pkgutil
import re
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from driftline.declare.model import AREAS, Model
from driftline.errors import ConfigError
from driftline.settings import suggest
from driftline.source_files import run_file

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


def model_class(name: str, folder: Path = Path()) -> type[Model]:
    """`name` may also be `FILE.py:Class`, with the file's path starting from `folder`."""
    found: type[Model]
    if from_file := re.fullmatch(r"(.+\.py)(?::(\w*))?", name, re.IGNORECASE):
        return _from_file(folder / from_file[1], from_file[2])
    if name in _built_in():
        classes = _models_in(importlib.import_module(_built_in()[name])).values()
        return next(found for found in classes if found.name == name)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        found = entry.load()
        return found
    raise ConfigError(f"there is no model {name!r}; {suggest(name, model_names())}")


def _from_file(path: Path, name: str | None) -> type[Model]:
    module = run_file(path)
    models = {each: kind for each, kind in _models_in(module).items() if kind.__module__ == module.__name__}
    if name not in models:
        wanted = f"has no model class {name!r}" if name else f"needs a class, as in {path.name}:CLASS"
        raise ConfigError(f"{path} {wanted}; {suggest(name or '', models)}")
    if missing := sorted(models[name].__abstractmethods__):
        raise ConfigError(f"{path}: {name} should define {', '.join(missing)}")
    return models[name]


def _models_in(module: ModuleType) -> dict[str, type[Model]]:
    return {
        name: each
        for name, each in vars(module).items()
        if isinstance(each, type) and issubclass(each, Model)
    }


def models_by_area() -> dict[str, list[type[Model]]]:
    areas: dict[str, list[type[Model]]] = {area: [] for area in AREAS}
    for kind in map(model_class, model_names()):
        areas.setdefault(kind.area, []).append(kind)
    return {area: kinds for area, kinds in areas.items() if kinds}


def create_model(name: str, parameters: Mapping[str, Any], where: str = "", folder: Path = Path()) -> Model:
    return model_class(name, folder).parse(parameters, where or name, folder)
