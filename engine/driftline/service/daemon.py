"""The daemon: compile, serve HTTP, run every pipeline's connector, and stop cleanly."""

import asyncio
import gc
import os
import signal
import threading
import time

import structlog

from driftline.errors import DriftlineError
from driftline.runtime.config.plan import Config, Plan
from driftline.runtime.connector import until_set
from driftline.runtime.processing.pipeline import Pipeline
from driftline.service.host import PipelineHost
from driftline.service.http import serving
from driftline.service.metrics import Metrics

STOP_SECONDS = 25  # inside the 30 that Kubernetes allows by default

log = structlog.get_logger("driftline")


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config, self._metrics = config, Metrics()
        self.stopping = asyncio.Event()
        self.address: str | None = None  # of the console, once it is served
        self.hosts = [PipelineHost(plan, self._metrics, self.stopping) for plan in config.plans]

    async def run(self) -> bool:
        """Run until stopped, or until every input ends. False if a pipeline failed, which stops them all."""
        async with serving(self._config.http, self._metrics, self.hosts) as self.address:
            pairs = zip(self._config.plans, self.hosts, strict=True)
            outcomes = await asyncio.gather(*(self._run_pipeline(plan, host) for plan, host in pairs))
        log.info("stopped")
        return all(outcomes)

    async def _run_pipeline(self, plan: Plan, host: PipelineHost) -> bool:
        try:
            # Before joining a group: compiling holds the GIL long enough to miss heartbeats.
            host.log.info("loading kernels; the first run compiles them", model=plan.model.name)
            started = time.monotonic()
            await until_set(
                self.stopping, asyncio.to_thread(Pipeline(plan.model, plan.rules, threads=1).compile)
            )
            if not self.stopping.is_set():
                host.log.info("kernels ready", seconds=round(time.monotonic() - started, 2))
                _tune_gc()
                await plan.connector(plan).serve(host)
            host.log.info("pipeline finished", records=host.records)
            return True
        except DriftlineError as error:
            host.log.error(error.for_logs)
        except BrokenPipeError:
            host.log.error("the reader of the output went away")
        except Exception:
            host.log.exception("unexpected failure")
        self.stopping.set()
        return False

    async def run_until_signalled(self) -> bool:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._on_signal)
        deadline = asyncio.create_task(self._set_deadline())
        try:
            return await self.run()
        finally:
            self.stopping.set()
            await deadline

    def _on_signal(self) -> None:
        log.info("stopping")
        self.stopping.set()

    async def _set_deadline(self) -> None:
        await self.stopping.wait()
        # A thread, and never cancelled: closing the event loop can hang too, on a client's leftover tasks.
        timer = threading.Timer(STOP_SECONDS, _force_exit)
        timer.daemon = True
        timer.start()


def _tune_gc() -> None:
    """Make garbage collection rare: a batch allocates many objects but hardly any reference cycles."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(200_000)


def _force_exit() -> None:
    log.error("could not stop in time; the next start resumes from the last commit")
    os._exit(1)
