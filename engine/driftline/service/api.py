"""The JSON API, version 1. Keys go in the query string, since in a path a slash or a dot would be special."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from driftline.runtime.processing.task import Task
from driftline.service.forecasts import ForecastQuery, ForecastQueue
from driftline.service.host import PipelineHost
from driftline.service.posts import post_observations
from driftline.service.replies import RefusedError, json_reply
from driftline.service.views import active_alerts, current_estimate, in_order
from driftline.settings import suggest

ROOT = "/api/v1/pipelines"
USUAL_LIMIT, LARGEST_LIMIT = 100, 1000
COMMIT_SECONDS = 10
SEARCH_STRIDE = 10_000  # keys between turns of the event loop: about a millisecond

Answer = TypeVar("Answer")


def api_routes(hosts: Sequence[PipelineHost]) -> list[web.RouteDef]:
    by_name = {host.name: host for host in hosts}

    async def pipelines(_: web.Request) -> web.Response:
        return json_reply({"pipelines": [_status(host) for host in hosts]})

    def of_pipeline(handle: Callable[[PipelineHost, web.Request], Awaitable[web.Response]]) -> Handler:
        async def handler(request: web.Request) -> web.Response:
            if (name := request.match_info["name"]) not in by_name:
                raise RefusedError(404, f"there is no pipeline {name!r}; {suggest(name, list(by_name))}")
            return await handle(by_name[name], request)

        return handler

    return [
        web.get(ROOT, pipelines),
        web.get(ROOT + "/{name}/keys", of_pipeline(_keys)),
        web.get(ROOT + "/{name}/alerts", of_pipeline(_alerts)),
        web.get(ROOT + "/{name}/estimate", of_pipeline(_estimate)),
        web.get(ROOT + "/{name}/history", of_pipeline(_history)),
        web.get(ROOT + "/{name}/forecast", of_pipeline(functools.partial(_forecast, ForecastQueue()))),
        web.post(ROOT + "/{name}/observations", of_pipeline(post_observations)),
    ]


def _status(host: PipelineHost) -> dict[str, Any]:
    partitions = [
        {"partition": number, "keys": len(task.pipeline.table), "lag": host.lags.get(number)}
        for number, task in host.partitions()
    ]
    return {
        "name": host.name,
        "model": host.model.name,
        "ready": host.ready,
        "records": host.records,
        "rate": host.rate(),
        "partition_count": host.partition_count,
        "partitions": partitions,
    }


async def _keys(host: PipelineHost, request: web.Request) -> web.Response:
    text, limit = request.query.get("search", ""), _limit(request)
    found = await search_keys(host.partitions(), text, limit + 1)
    keys = sorted(list(found)[:limit], key=lambda key: (key != text, key))
    return json_reply(
        {"keys": [{"key": key, "partition": found[key]} for key in keys], "more": len(found) > limit}
    )


async def search_keys(partitions: list[tuple[int, Task]], text: str, enough: int) -> dict[str, int]:
    """Keys that contain `text` in any case, with their partitions. An exact match is the first."""
    exact = [number for number, task in partitions if text in task.pipeline.table.rows]
    found = {text: exact[0]} if exact else {}
    folded = text.casefold()
    for number, task in partitions:
        keys = task.pipeline.table.keys  # append-only, so slices are safe beside the writing thread
        for start in range(0, len(keys), SEARCH_STRIDE):
            stride = keys[start : start + SEARCH_STRIDE]
            found |= {key: number for key in stride if key and folded in key.casefold()}
            if len(found) >= enough:
                return found
            await asyncio.sleep(0)
    return found


async def _alerts(host: PipelineHost, request: web.Request) -> web.Response:
    limit = _limit(request)
    parts = await asyncio.gather(
        *(
            _committed(task, functools.partial(active_alerts, task.pipeline, limit))
            for _, task in host.partitions()
        )
    )
    alerts = in_order([alert for _, found in parts for alert in found])
    return json_reply({"alerts": alerts[:limit], "total": sum(total for total, _ in parts)})


async def _estimate(host: PipelineHost, request: web.Request) -> web.Response:
    def look(task: Task, row: int) -> dict[str, Any]:
        alerts = in_order(active_alerts(task.pipeline, 1, row)[1])
        return {"estimate": current_estimate(task.pipeline, row), "alerts": alerts}

    return json_reply(await _about_key(host, request, look))


async def _history(host: PipelineHost, request: web.Request) -> web.Response:
    def look(task: Task, row: int) -> dict[str, Any]:
        return {"points": host.recent.watch(request.query["key"], current_estimate(task.pipeline, row))}

    return json_reply(await _about_key(host, request, look))


async def _forecast(queue: ForecastQueue, host: PipelineHost, request: web.Request) -> web.Response:
    def look(task: Task, row: int) -> dict[str, Any]:
        return {"pipeline": task.pipeline, "origin": task.pipeline.origin(request.query["key"])}

    query = ForecastQuery(host.model, request.query)
    found = await _about_key(host, request, look)
    answer = await queue.answer(query, found.pop("pipeline"), found.pop("origin"))
    return json_reply(found | answer)


async def _about_key(
    host: PipelineHost, request: web.Request, look: Callable[[Task, int], dict[str, Any]]
) -> dict[str, Any]:
    if not (key := request.query.get("key", "")):
        raise RefusedError(400, "name the key in the query, as ?key=KEY")

    def find(task: Task) -> dict[str, Any] | None:
        row = task.pipeline.table.rows.get(key)
        return None if row is None else look(task, row)

    for number, task in (partitions := host.partitions()):
        if key in task.pipeline.table.rows and (
            found := await _committed(task, functools.partial(find, task))
        ):
            return {"key": key, "partition": number, **found}
    if not host.ready:
        raise RefusedError(503, "the pipeline is not ready, so this worker may yet get the key")
    host.recent.forget([key])
    elsewhere = sorted(set(range(host.partition_count or 0)) - {number for number, _ in partitions})
    why = "this worker does not hold the key; ask the other workers" if elsewhere else "there is no such key"
    raise RefusedError(404, why, partitions_elsewhere=elsewhere)


async def _committed(task: Task, look: Callable[[], Answer]) -> Answer:
    try:
        async with asyncio.timeout(COMMIT_SECONDS):
            return await asyncio.wrap_future(await asyncio.to_thread(task.gate.read, look))
    except TimeoutError:
        raise RefusedError(503, f"a partition has not managed to commit for {COMMIT_SECONDS} s") from None


def _limit(request: web.Request) -> int:
    with contextlib.suppress(ValueError):
        if 1 <= (limit := int(request.query.get("limit", USUAL_LIMIT))) <= LARGEST_LIMIT:
            return limit
    raise RefusedError(400, f"limit should be a whole number from 1 to {LARGEST_LIMIT}")
