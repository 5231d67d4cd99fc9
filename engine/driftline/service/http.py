"""/metrics, /healthz and /readyz."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence

import structlog
from aiohttp import web
from prometheus_client.exposition import choose_encoder

from driftline.errors import DriftlineError
from driftline.runtime.config import HttpConfig
from driftline.service.access import guard
from driftline.service.host import PipelineHost
from driftline.service.metrics import Metrics


@contextlib.asynccontextmanager
async def serving(config: HttpConfig, metrics: Metrics, hosts: Sequence[PipelineHost]) -> AsyncIterator[None]:
    async def scrape(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(metrics.registry), headers={"Content-Type": content_type})

    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def ready(_: web.Request) -> web.Response:
        pipelines = {host.name: host.ready for host in hosts}
        everything = all(pipelines.values())
        return web.json_response(
            {"ready": everything, "pipelines": pipelines}, status=200 if everything else 503
        )

    app = web.Application(middlewares=[guard(config)])
    app.add_routes([web.get("/metrics", scrape), web.get("/healthz", alive), web.get("/readyz", ready)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        if config.enabled:
            await _listen(runner, config)
        yield
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, config: HttpConfig) -> None:
    try:
        await web.TCPSite(runner, config.host, config.port).start()
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise DriftlineError(
            f"cannot serve on {config.host}:{config.port}: {why}; change [http] host or port"
        ) from None
    structlog.get_logger("driftline").info("serving HTTP", host=config.host, port=runner.addresses[0][1])
