"""Driftline inside your own program: the daemon's pipeline, called directly."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.declare import Model
from driftline.declare.local_time import zone_for
from driftline.errors import ConfigError, InputError
from driftline.formats.columns import DEFAULT_KEY
from driftline.formats.frames import decode_table
from driftline.formats.records import Fields, Observations, Records
from driftline.formats.wire.decode import Decoder, Problems, check_input_names
from driftline.numerics.jit import Array
from driftline.offline.compare import rank, score_each
from driftline.offline.fitting.result import Fit
from driftline.offline.forecast import Future, none_forecast, path_arrays, paths_of
from driftline.offline.series import Series, Source
from driftline.offline.smooth import check_smoothable, smooth_series
from driftline.runtime.alerts.alerter import resolve_rules
from driftline.runtime.config.parameter_file import load_model
from driftline.runtime.forecasting.paths import USUAL_INTERVAL, check_horizon, half_width
from driftline.runtime.processing.pipeline import KeyParameters, Pipeline
from driftline.runtime.state.snapshots import Snapshots
from driftline.settings import given_settings

if TYPE_CHECKING:
    import pandas as pd


class Estimate(dict[str, Any]):
    """The published map for one observation, with the alerts that it raised or cleared."""

    alerts: list[dict[str, Any]]


@dataclass(frozen=True)
class Rejection:
    row: int
    reason: str
    detail: str


@dataclass(frozen=True)
class Result:
    """`result["level"]` is a column of `estimates`, which has an entry per accepted row."""

    estimates: dict[str, Array]  # key, time and each output; NaN is unknown
    rows: Array  # the input row of each entry
    alerts: list[dict[str, Any]]
    rejected: list[Rejection]

    def __getitem__(self, column: str) -> Array:
        return self.estimates[column]

    def __len__(self) -> int:
        return len(self.rows)

    def to_pandas(self) -> "pd.DataFrame":
        """The estimates, indexed by input row. Times are UTC."""
        import pandas as pd

        return pd.DataFrame(self.estimates, index=self.rows)


@dataclass(frozen=True)
class Forecast(Result):
    """`estimates` has key, time, forecast, lo and hi; and `target`, if the model forecasts several series."""

    spacing: dict[str, str]  # by key: how far apart its times were taken to be, in words
    skipped: dict[str, str]  # by key: why it has no path


class _Table(Source):
    """What `Filter.run` takes, with the arguments that name its columns. It collects the bad rows."""

    def __init__(
        self, data: Any, key: str | None, time: str | None, map: Mapping[str, str] | None, timezone: str
    ) -> None:
        self.fields = Fields.parse({"key": key, "time": time, "map": dict(map or {}), "timezone": timezone})
        self._data, self.problems = data, Problems()
        self.reject = self.problems.__setitem__

    def observations(self, model: Model, fields: Fields) -> list[Observations]:
        check_input_names(model, fields)
        observations, problems = decode_table(self._data, fields, model)
        self.problems |= problems
        return [observations]

    def rejected(self) -> list[Rejection]:
        return [Rejection(row, *problem) for row, problem in sorted(self.problems.items())]


class Filter:
    """A model's filter for any number of keys. Use each instance from one thread at a time.

    >>> level = Filter("level", obs_var=4.0, level_var=1.0)
    >>> level.update(10.0)["level"]
    10.0
    >>> level.run([13.0, 12.0])["level"].round(2).tolist()
    [11.67, 11.82]
    """

    def __init__(
        self,
        model: str | Model,
        *,
        params_file: str | os.PathLike[str] | None = None,
        rules: Mapping[str, Mapping[str, Any]] | None = None,
        threads: int | None = None,
        timezone: str = "UTC",
        **parameters: Any,
    ) -> None:
        self._fields = Fields.parse({"timezone": timezone})
        model, by_key = _load(model, parameters, timezone, params_file)
        if threads is not None and threads < 1:
            raise ConfigError(f"threads: should be at least 1, not {threads}")
        resolved = resolve_rules(model, rules or {}, "rules")
        self._pipeline = Pipeline(model, resolved, threads, by_key=by_key, timezone=timezone)
        self._decoder = Decoder(model, self._fields)

    def update(
        self, reading: Any = ..., /, *, key: str = DEFAULT_KEY, time: Any = None, **inputs: Any
    ) -> Estimate:
        """Absorb one observation: the model's first input by position, or any inputs by name.

        None or NaN is a missing reading. A bad one raises InputError and changes nothing.
        One that is backfilled has an empty estimate.
        """
        model = self._pipeline.model
        if reading is not ...:
            inputs[model.inputs()[0].name] = reading
        check_input_names(model, self._fields.model_copy(update={"map": inputs}))
        message = {name: _plain(value) for name, value in inputs.items()} | (
            {} if time is None else {"time": time}
        )
        observations, problems = self._decoder.decode(Records([key], [message], [0]))
        results = self._pipeline.advance(observations)
        for problem in (problems | results.problems).values():
            raise InputError(problem.detail)
        estimate = Estimate(*results.estimates.rows())
        estimate.alerts = results.alerts
        return estimate

    def run(
        self,
        data: Any,
        *,
        key: str | None = None,
        time: str | None = None,
        map: Mapping[str, str] | None = None,
    ) -> Result:
        """Absorb a data frame, a mapping of columns, or an array for the model's first input.

        `key`, `time` and `map` name columns, as in `driftline filter`. Bad rows are listed in
        the result, and the others carry on.
        """
        table = _Table(data, key, time, map, self._fields.timezone)
        (observations,) = table.observations(self._pipeline.model, table.fields)
        results = self._pipeline.advance(observations)
        table.problems |= results.problems
        return Result(results.estimates.arrays(), results.index, results.alerts, table.rejected())

    def forecast(
        self, horizon: int, *, interval: float = USUAL_INTERVAL, key: str | None = None, future: Any = None
    ) -> Forecast:
        """The next `horizon` steps of every key, or of `key`, with an `interval` in percent. Changes nothing.

        A model with covariates needs their `future` values, as a table like those that `run` takes.
        A key that cannot be forecast is `skipped`, with a warning. If none can be, it raises InputError.

        >>> level = Filter("level", obs_var=4.0, level_var=1.0)
        >>> _ = level.update(10.0)
        >>> level.forecast(2)["hi"].round(2).tolist()
        [15.88, 16.2]
        """
        pipeline, model = self._pipeline, self._pipeline.model
        check_horizon(horizon)
        forecaster = pipeline.forecaster(half_width(interval))
        keys = list(pipeline.table.rows) if key is None else [str(key)]
        if key is not None and keys[0] not in pipeline.table.rows:
            raise InputError(f"cannot forecast {key!r}: there is no such key")
        ahead, skipped = Future(model, self._future(future), "give them as future="), dict[str, str]()
        if not (paths := list(paths_of(forecaster, map(pipeline.origin, keys), horizon, ahead, skipped))):
            raise none_forecast(skipped)
        for name, why in list(skipped.items())[:1]:
            warnings.warn(f"{len(skipped):,} of the keys were skipped; {name!r}: {why}", stacklevel=2)
        columns, spacing = path_arrays(model, paths), {path.key: path.spacing for path in paths}
        return Forecast(columns, np.arange(len(columns["key"])), [], [], spacing, skipped)

    def _future(self, data: Any) -> list[Series]:
        model = self._pipeline.model
        if data is None:
            return []
        if not model.covariate_columns:
            raise ConfigError(f"future: gives covariates, and {model.name} has none")
        table = _Table(data, None, None, None, self._fields.timezone)
        series = table.series(model)
        for bad in table.rejected():
            raise InputError(f"future, row {bad.row}: {bad.detail}")
        return series

    def snapshot(self) -> bytes:
        """Every key's state, for `restore`."""
        return Snapshots(self._pipeline).dump()

    def restore(self, snapshot: bytes) -> None:
        """Continue from `snapshot`, taken from a filter of the same model. Its keys replace ours."""
        Snapshots(self._pipeline).restore(snapshot)


def fit(
    model: str | Model,
    data: Any,
    *,
    params: Mapping[str, Any] | None = None,
    free: Sequence[str] = (),
    hold: Sequence[str] = (),
    per_key: bool = False,
    method: str = "auto",
    gradient: str = "differences",
    iterations: int | None = None,
    seed: int = 0,
    key: str | None = None,
    time: str | None = None,
    map: Mapping[str, str] | None = None,
    timezone: str = "UTC",
    threads: int | None = None,
) -> Fit:
    """Estimate a model's parameters from what `Filter.run` takes. Look at `converged` and `notes`.

    `params` are held, or are starting values. The other arguments are the flags of `driftline fit`.
    """
    from driftline.offline.fitting.procedure import Options, fit_series

    model, _ = _load(model, params or {}, timezone)
    options = Options.parse(
        {"method": method, "gradient": gradient, "free": free, "hold": hold, "per_key": per_key}
        | {"iterations": iterations, "seed": seed, "threads": threads}
    )
    table = _Table(data, key, time, map, timezone)
    series = table.series(model)
    notes = [f"row {each.row} was left out: {each.detail}" for each in table.rejected()]
    if notes and not series:
        raise InputError(f"no row could be used; {notes[0]}")
    result = fit_series(model, series, options)
    return replace(result, notes=result.notes + notes)


def smooth(
    model: str | Model,
    data: Any,
    *,
    key: str | None = None,
    time: str | None = None,
    map: Mapping[str, str] | None = None,
    timezone: str = "UTC",
    params_file: str | os.PathLike[str] | None = None,
    **parameters: Any,
) -> Result:
    """Each state given the whole of its key's series; `data` is as for `Filter.run`.

    A model that learns is smoothed at its final parameters, which are added as columns.

    >>> smooth("level", [10.0, 13.0], obs_var=4.0, level_var=1.0)["level"].round(2).tolist()
    [11.33, 11.67]
    """
    chosen, by_key = _load(model, parameters, timezone, params_file)
    check_smoothable(chosen)
    table = _Table(data, key, time, map, timezone)
    attempts = (
        smooth_series(each.model(chosen, by_key), each, table.reject) for each in table.series(chosen)
    )
    parts, rejected = list(filter(None, attempts)), table.rejected()
    if not parts:
        raise InputError("no row could be used" + (f": {rejected[0].detail}" if rejected else ""))
    rows = np.concatenate([part.series.index for part in parts])
    order, arrays = rows.argsort(), [part.estimates(np.arange(len(part.series))).arrays() for part in parts]
    columns = {name: np.concatenate([each[name] for each in arrays])[order] for name in arrays[0]}
    return Result(columns, rows[order], [], rejected)


def compare(
    candidates: Sequence[str] | Mapping[str, Mapping[str, Any] | Model],
    data: Any,
    *,
    key: str | None = None,
    time: str | None = None,
    map: Mapping[str, str] | None = None,
    timezone: str = "UTC",
    warmup: int | None = None,
) -> list[dict[str, Any]]:
    """The rows of `driftline compare --json`, best first. Bad rows of `data` are left out, with a warning.

    `candidates` are names of models, or a label for each: `{"slow": {"model": "level", "level_var": 0.1}}`.
    Such a mapping may also have a `params_file`.
    """
    if not isinstance(candidates, Mapping):
        names = [candidates] if isinstance(candidates, str) else candidates
        candidates = {name: {"model": name} for name in names}
    loaded = {label: _candidate(label, each, timezone) for label, each in candidates.items()}
    table = _Table(data, key, time, map, timezone)
    scores = score_each(loaded, table)
    if bad := table.rejected():
        warnings.warn(f"{len(bad):,} rows were left out; row {bad[0].row}: {bad[0].detail}", stacklevel=2)
    return rank(scores, warmup)


def _candidate(label: str, given: Mapping[str, Any] | Model, timezone: str) -> tuple[Model, KeyParameters]:
    if isinstance(given, Model):
        return _load(given, {}, timezone)
    if not isinstance(given, Mapping) or "model" not in given:
        raise ConfigError(f'{label}: should be a mapping such as {{"model": "level", "obs_var": 4}}')
    parameters = {name: x for name, x in given.items() if name not in ("model", "params_file")}
    return _load(given["model"], parameters, timezone, given.get("params_file"))


def _load(
    model: str | Model,
    parameters: Mapping[str, Any],
    timezone: str,
    file: str | os.PathLike[str] | None = None,
) -> tuple[Model, KeyParameters]:
    path = None if file is None else Path(file)
    if isinstance(model, str):
        return load_model(model, parameters, path, timezone=timezone)
    if parameters:
        raise ConfigError("give parameters to the model object, or give the model by name")
    given = given_settings(model)
    if path or zone_for(type(model), timezone):
        return load_model(type(model), given, path, timezone=timezone)
    return model, {}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else value
