"""The route that forecasts from a key's live state. The pipeline waits only while that is copied."""

import asyncio
import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError, InputError
from driftline.formats.records import LARGEST_NUMBER
from driftline.offline.forecast import Future, path_of, path_rows
from driftline.offline.series import Series
from driftline.runtime.forecasting.paths import (
    USUAL_INTERVAL,
    Origin,
    check_horizon,
    checked_targets,
    half_width,
)
from driftline.runtime.processing.pipeline import Pipeline
from driftline.service.replies import RefusedError

MOST_ROWS = 10_000
MOST_WAITING = 16


class ForecastQuery:
    """What a request asks for. Making one raises RefusedError if that is wrong."""

    def __init__(self, model: Model, query: Mapping[str, str]) -> None:
        try:
            targets = checked_targets(model)
        except ConfigError as error:
            raise RefusedError(409, str(error)) from None
        self._horizon = _parsed(int, query.get("horizon", ""))
        self._interval = _parsed(float, query.get("interval", USUAL_INTERVAL))
        try:
            check_horizon(self._horizon, MOST_ROWS // len(targets))
            self._band = half_width(self._interval)
        except ConfigError as error:
            raise RefusedError(400, str(error)) from None
        self._values = np.full((self._horizon, len(model.input_columns)), math.nan)
        for name in model.covariate_columns:
            self._values[:, model.input_columns.index(name)] = self._covariate(name, query)

    def _covariate(self, name: str, query: Mapping[str, str]) -> list[float]:
        values = [_parsed(float, each) for each in query.get(f"future.{name}", "").split(",")]
        usable = all(isinstance(each, float) and abs(each) <= LARGEST_NUMBER for each in values)
        if not usable or len(values) not in (1, self._horizon):
            raise RefusedError(
                400, f"future.{name}: should be a number, or one for each step with commas between"
            )
        return values

    def answer(self, pipeline: Pipeline, origin: Origin) -> dict[str, Any]:
        """Touches nothing of the pipeline's that changes, so any thread may call it."""
        given = Series(origin.key, np.full(self._horizon, NO_TIME), self._values, np.arange(self._horizon))
        future = Future(pipeline.model, [given], "")
        try:
            path = path_of(pipeline.forecaster(self._band), origin, self._horizon, future)
        except (InputError, ConfigError) as error:
            raise RefusedError(409, f"cannot forecast this key: {error}") from None
        points = path_rows(pipeline.model, path)
        return {"spacing": path.spacing, "interval": self._interval, "points": points}


class ForecastQueue:
    """One forecast at a time, off the event loop, so that requests can take at most a core."""

    def __init__(self) -> None:
        self._turn, self._waiting = asyncio.Lock(), 0

    async def answer(self, query: ForecastQuery, pipeline: Pipeline, origin: Origin) -> dict[str, Any]:
        if self._waiting >= MOST_WAITING:
            raise RefusedError(429, f"{MOST_WAITING} forecasts are already waiting")
        self._waiting += 1
        try:
            async with self._turn:
                return await asyncio.to_thread(query.answer, pipeline, origin)
        finally:
            self._waiting -= 1


def _parsed(kind: type, text: object) -> Any:
    """The text itself if it is no such number, for an error to quote."""
    with contextlib.suppress(ValueError):
        return kind(text)
    return text
