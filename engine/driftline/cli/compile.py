"""`driftline compile`."""

import time
import warnings
from pathlib import Path
from typing import Annotated

from driftline.cli.options import argument
from driftline.errors import ConfigError, DriftlineError

WAY_OUT = "set NUMBA_CACHE_DIR to a folder that you can write"
Config = Annotated[Path | None, argument("[CONFIG.toml]", "Unset: every model that needs no parameters.")]


def compile_kernels(config: Config = None) -> None:
    """Compile kernels into the cache now, so that the daemon starts quickly.

    \b
      driftline compile stocks.toml
    """
    from driftline.models import create_model, model_names
    from driftline.numerics.jit import UnsavedKernelWarning, cache_folder
    from driftline.runtime.config.plan import load_config
    from driftline.runtime.processing.pipeline import Pipeline

    if config:
        wanted = [(plan.config.name, plan.model, plan.rules) for plan in load_config(config).plans]
    else:
        wanted = []
        for name in model_names():
            try:
                model = create_model(name, {})
                wanted.append((name, model, model.alerts()))
            except ConfigError:
                print(f"{name}: skipped, since it needs parameters from a config")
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
