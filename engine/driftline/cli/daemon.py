"""`driftline run`, `driftline check` and `driftline demo`."""

from pathlib import Path
from typing import Annotated

import typer

from driftline.cli.options import argument, flag

ConfigFile = Annotated[Path, argument("CONFIG.toml", "One or more [[pipeline]] tables.")]
WORKERS = "Processes to run; worker i serves HTTP on port + i."


def run(config: ConfigFile, workers: Annotated[int, flag("N", WORKERS, min=1, max=256)] = 1) -> None:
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


def demo(
    kafka: Annotated[
        bool, flag(None, "Go through a real local Kafka (needs Java and Maven).", "--kafka")
    ] = False,
    watch: Annotated[
        bool, flag(None, "Keep the feeds running, and serve the live console.", "--watch")
    ] = False,
    keep: Annotated[Path | None, flag("FOLDER", "Leave the config and outputs here.")] = None,
) -> None:
    """Stream simulated feeds through the daemon, and show the alerts that it raises.

    \b
      driftline demo --keep trial
    """
    from driftline.cli.demo import run_demo

    run_demo(kafka, watch, keep)
