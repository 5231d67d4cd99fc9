"""The HTTP server: metrics and probes, the API and the console."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence

import structlog
from aiohttp import web
from prometheus_client.exposition import choose_encoder

from driftline.errors import DriftlineError
from driftline.runtime.config.plan import HttpConfig
from driftline.service.access import guard
from driftline.service.api import api_routes
from driftline.service.console import console_routes
from driftline.service.host import PipelineHost
from driftline.service.metrics import Metrics

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@contextlib.asynccontextmanager
async def serving(
    config: HttpConfig, metrics: Metrics, hosts: Sequence[PipelineHost]
) -> AsyncIterator[str | None]:
    """Gives the address of the console, if HTTP is enabled."""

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
    app.add_routes([*api_routes(hosts), *console_routes(hosts)])
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        yield await _listen(runner, config) if config.enabled else None
    finally:
        await runner.cleanup()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


async def _listen(runner: web.AppRunner, config: HttpConfig) -> str:
    try:
        await web.TCPSite(runner, config.host, config.port).start()
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise DriftlineError(
            f"cannot serve on {config.host}:{config.port}: {why}; change [http] host or port"
        ) from None
    bound, port = runner.addresses[0][:2]
    address = f"http://[{bound}]:{port}/" if ":" in bound else f"http://{bound}:{port}/"
    structlog.get_logger("driftline").info("serving HTTP", host=config.host, port=port, console=address)
    return address
