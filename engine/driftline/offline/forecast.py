"""Forecast paths for many keys, as a table, and the future values of their covariates."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import InputError
from driftline.formats.columns import DEFAULT_KEY
from driftline.formats.records import Fields
from driftline.formats.times import format_time
from driftline.formats.wire.encode import EstimateBatch
from driftline.numerics.jit import Array
from driftline.offline.series import Series
from driftline.runtime.forecasting.paths import Forecaster, Origin, Path

BANDS = ("forecast", "lo", "hi")


class Future:
    """The covariates to come, by key. Rows without a key serve every key that has none of its own."""

    def __init__(self, model: Model, series: Iterable[Series], how_to_give: str) -> None:
        self._names, self._how_to_give = model.covariate_columns, how_to_give
        self._columns = [model.input_columns.index(name) for name in self._names]
        self._by_key = {each.key: each for each in series}

    def __call__(self, key: str, times: Array, gap: int) -> Array:
        """(h, covariates): of the row nearest each time, within half a gap; or in order, without times."""
        if (rows := self._by_key.get(key, self._by_key.get(DEFAULT_KEY))) is None:
            raise InputError(f"it needs the future values of {', '.join(self._names)}; {self._how_to_give}")
        if NO_TIME in rows.times or NO_TIME in times:
            nearest = np.minimum(np.arange(len(times)), len(rows) - 1)
            found = np.arange(len(times)) < len(rows)
        else:
            nearest = np.searchsorted(rows.times[:-1] + np.diff(rows.times) // 2, times)
            found = 2 * abs(rows.times[nearest] - times) < gap
        values = np.where(found[:, None], rows.values[nearest][:, self._columns], math.nan)
        for i, j in np.argwhere(np.isnan(values))[:1].tolist():
            when = "" if times[i] == NO_TIME else f", at {format_time(int(times[i]))}"
            raise InputError(f"{self._names[j]} is not given for step {i + 1} of the forecast{when}")
        return values


def future_fields(model: Model, history: Fields) -> Fields:
    """A table of the future is laid out as the history is, less the readings."""
    names = ("covariates", *model.covariate_columns)
    mapped = {name: column for name, column in history.map.items() if name in names}
    return history.model_copy(update={"map": mapped, "wide": None})


def split_off_future(model: Model, series: Series) -> tuple[Series, Series]:
    """The history, and the rows at its end that have no reading. Only covariates make those a future."""
    readings = [name not in model.covariate_columns for name in model.input_columns]
    read = np.flatnonzero(~np.isnan(series.values[:, readings]).all(axis=1))
    cut = len(series) if not model.covariate_columns else read[-1] + 1 if len(read) else 0
    history, future = (
        Series(series.key, series.times[part], series.values[part], series.index[part])
        for part in (slice(cut), slice(cut, None))
    )
    return history, future


def path_of(forecaster: Forecaster, origin: Origin, horizon: int, future: Future) -> Path:
    """Raises InputError, which says why the key has no path."""
    path = forecaster.path(origin, horizon, future)
    if np.isnan(path.bands).any(axis=2).all():
        raise InputError("the model has no forecast for it, after too few readings or a gap")
    return path


def paths_of(
    forecaster: Forecaster, origins: Iterable[Origin], horizon: int, future: Future, skipped: dict[str, str]
) -> Iterator[Path]:
    """One key's trouble does not stop the others: `skipped` is told why."""
    for origin in origins:
        try:
            yield path_of(forecaster, origin, horizon, future)
        except InputError as error:
            skipped[origin.key] = str(error)


def none_forecast(skipped: Mapping[str, str]) -> InputError:
    for key, why in skipped.items():
        return InputError(f"cannot forecast {'any key, such as ' * (len(skipped) > 1)}{key!r}: {why}")
    return InputError("there is nothing to forecast: no key has had a reading")


def path_columns(model: Model) -> tuple[str, ...]:
    """A model of several series has a row for each at each time, and `target` says which."""
    return ("key", "time", *BANDS, *["target"] * (len(model.targets()) > 1))


def path_arrays(model: Model, paths: Sequence[Path]) -> dict[str, Array]:
    batch, targets = _table(model, paths)
    return dict(zip(path_columns(model), [*batch.arrays().values(), np.array(targets)], strict=False))


def path_rows(model: Model, path: Path) -> list[dict[str, object]]:
    (batch, targets), names = _table(model, [path]), path_columns(model)
    return [
        dict(zip(names, row, strict=False)) for row in zip(*batch.published_columns(), targets, strict=True)
    ]


def _table(model: Model, paths: Sequence[Path]) -> tuple[EstimateBatch, list[str]]:
    """With each row's target. One that is unknown throughout, as a series that never came is, has no rows."""
    names = [target.name for target in model.targets()]
    parts = [
        (path, name, band)
        for path in paths
        for name, band in zip(names, path.bands.swapaxes(0, 1), strict=True)
        if not np.isnan(band).all()
    ]
    batch = EstimateBatch(
        model,
        [path.key for path, _, band in parts for _ in band],
        np.concatenate([path.times for path, _, _ in parts]),
        np.concatenate([path.steps for path, _, _ in parts]),
        np.concatenate([band for _, _, band in parts]),
        BANDS,
    )
    return batch, [name for _, name, band in parts for _ in band]
