"""`driftline compile`."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from driftline.errors import ConfigError, DriftlineError

if TYPE_CHECKING:
    from driftline.declare import Model

WAY_OUT = "set NUMBA_CACHE_DIR to a folder that you can write"


def compile_kernels(
    config: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG.toml]", help="Unset: every model that needs no parameters."),
    ] = None,
) -> None:
    """Compile kernels into the cache now, so that the daemon starts quickly.

    \b
      driftline compile stocks.toml
    """
    from driftline.numerics.jit import UnsavedKernelWarning, cache_folder
    from driftline.runtime.config.plan import load_config
    from driftline.runtime.processing.pipeline import Pipeline

    if config:
        wanted = [(plan.config.name, plan.model, plan.rules) for plan in load_config(config).plans]
    else:
        wanted = [(model.name, model, model.alerts()) for model in _default_models()]
    if not cache_folder():
        raise DriftlineError(f"there is no folder to keep kernels in; {WAY_OUT}")
    for name, model, rules in wanted:
        started = time.monotonic()
        try:
            with warnings.catch_warnings(action="error", category=UnsavedKernelWarning):
                Pipeline(model, rules, threads=1).compile()
        except UnsavedKernelWarning as unsaved:
            raise DriftlineError(f"{name}: {unsaved}; {WAY_OUT}") from None
        print(f"{name}: ready in {time.monotonic() - started:.1f} s", flush=True)
    print(f"The kernels are in {cache_folder()}")


def _default_models() -> Iterator["Model"]:
    from driftline.models import model_class, model_names

    for kind in map(model_class, model_names()):
        try:
            yield kind.parse({}, kind.name)
        except ConfigError:
            print(f"{kind.name}: skipped, since it needs parameters from a config")
