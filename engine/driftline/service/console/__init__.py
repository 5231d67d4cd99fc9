"""The console: the files in this folder, and what to draw for each pipeline's model."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from aiohttp import web

from driftline.declare import Model
from driftline.declare.chart import BAND_SDS, describe_chart
from driftline.declare.model import LOGLIK
from driftline.service.host import PipelineHost
from driftline.service.replies import json_reply

FILES = {
    "index.html": "text/html",
    "console.css": "text/css",
    "console.js": "text/javascript",
    "chart.js": "text/javascript",
    "elements.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}


def console_routes(hosts: Sequence[PipelineHost]) -> list[web.RouteDef]:
    async def file(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in FILES:
            raise web.HTTPNotFound
        return web.Response(text=(files(__name__) / name).read_text("utf-8"), content_type=FILES[name])

    async def models(_: web.Request) -> web.Response:
        return json_reply({host.name: _describe(host.model) for host in hosts})

    return [web.get("/", file), web.get("/console/models", models), web.get("/console/{name}", file)]


def _describe(model: Model) -> dict[str, Any]:
    outputs = [
        {
            "name": name,
            "description": each.description,
            "unit": "" if each.unit.rstrip("²") in model.input_columns else each.unit,
        }
        for each in (*model.outputs(), LOGLIK)
        for name in each.columns
    ]
    return {
        "summary": model.summary,
        "outputs": outputs,
        "panels": describe_chart(model),
        "band_sds": BAND_SDS,
    }
