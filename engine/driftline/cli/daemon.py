"""`driftline run` and `driftline check`."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="One or more [[pipeline]] tables.")]


def run(
    config: ConfigFile,
    workers: Annotated[
        int,
        typer.Option(min=1, max=256, metavar="N", help="Processes to run; worker i serves HTTP on port + i."),
    ] = 1,
) -> None:
    """Run the daemon until SIGTERM, or until its input files end.

    \b
      driftline run stocks.toml
      driftline run stocks.toml --workers 4
    """
    import asyncio

    from driftline.runtime.config.plan import load_config
    from driftline.service.daemon import Daemon
    from driftline.service.logs import configure_logging
    from driftline.service.workers import run_workers

    loaded = load_config(config)
    configure_logging(loaded.daemon.log_level)
    if not (
        run_workers(config, loaded, workers)
        if workers > 1
        else asyncio.run(Daemon(loaded).run_until_signalled())
    ):
        raise typer.Exit(1)


def check(config: ConfigFile) -> None:
    """Check a config without connecting to anything.

    \b
      driftline check stocks.toml
    """
    from driftline.runtime.config.plan import load_config

    for plan in load_config(config).plans:
        alerts = ", ".join(plan.rules) or "none"
        print(f"{plan.config.name}: {plan.model.name} on {plan.config.input}; alerts: {alerts}")
    print(f"{config} is valid")
