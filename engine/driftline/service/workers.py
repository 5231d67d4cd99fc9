"""`--workers N`: several daemons on one host, sharing their Kafka groups."""

import asyncio
import dataclasses
import multiprocessing
import multiprocessing.connection
import signal
import sys
from pathlib import Path

import structlog

from driftline.errors import ConfigError
from driftline.runtime.config.plan import Config, load_config
from driftline.runtime.processing.stepper import available_cores
from driftline.service.daemon import Daemon
from driftline.service.logs import configure_logging


def run_workers(path: Path, config: Config, count: int) -> bool:
    """Until a signal, or until one worker ends, which stops the rest. True if all ended cleanly."""
    for plan in config.plans:
        if not plan.connector.shares_work:
            raise ConfigError(f"pipeline[{plan.config.name}]: its connector cannot be shared by --workers")
    if config.http.port + count - 1 > 65535:
        raise ConfigError(f"http.port: {count} workers need that many ports from {config.http.port} up")
    context = multiprocessing.get_context("spawn")
    workers = [context.Process(target=_work, args=(path, number, count)) for number in range(count)]

    def stop(*_: object) -> None:
        for worker in workers:
            worker.terminate()

    for number, worker in enumerate(workers):
        worker.start()
        structlog.get_logger("driftline").info("worker started", worker=number, pid=worker.pid)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    multiprocessing.connection.wait([worker.sentinel for worker in workers])
    stop()
    for worker in workers:
        worker.join()
    # One that is told to stop while still importing has no handler yet, and nothing to save.
    return all(worker.exitcode in (0, -signal.SIGTERM) for worker in workers)


def _work(path: Path, number: int, count: int) -> None:
    config = load_config(path)
    threads = config.daemon.threads or max(available_cores() // count, 1)
    config = dataclasses.replace(
        config,
        http=config.http.model_copy(update={"port": config.http.port and config.http.port + number}),
        plans=[dataclasses.replace(plan, threads=threads) for plan in config.plans],
    )
    configure_logging(config.daemon.log_level, worker=number)
    sys.exit(not asyncio.run(_until_orphaned(Daemon(config))))


async def _until_orphaned(daemon: Daemon) -> bool:
    loop, parent = asyncio.get_running_loop(), multiprocessing.parent_process()
    assert parent is not None

    def orphaned() -> None:
        loop.remove_reader(parent.sentinel)
        daemon.stopping.set()

    loop.add_reader(parent.sentinel, orphaned)
    return await daemon.run_until_signalled()
