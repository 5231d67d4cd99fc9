"""Fixed-interval smoothing: each state of a series, given all of its readings."""

from dataclasses import dataclass

import numpy as np

from driftline.declare import Model
from driftline.declare.smoothing import Learned, Smoother
from driftline.errors import ConfigError
from driftline.formats.records import Problem
from driftline.formats.wire.encode import EstimateBatch
from driftline.models import model_class, model_names
from driftline.numerics.jit import Array
from driftline.offline.series import Progress, Reject, Series
from driftline.offline.traces import Run
from driftline.settings import given_settings

PASSES = 3  # `progress` counts each observation this often: in learning, filtering and smoothing


@dataclass(frozen=True)
class Smoothed:
    model: Model
    series: Series  # the observations that were accepted
    columns: dict[str, Array]  # NaN is unknown
    learned: dict[str, float]  # the parameters that were used, if the model learns; also in `columns`

    def estimates(self, steps: Array) -> EstimateBatch:
        """Of the observations at these positions in the series."""
        keys, times = [self.series.key] * len(steps), self.series.times[steps]
        values = np.array([column[steps] for column in self.columns.values()]).T
        return EstimateBatch(self.model, keys, times, steps, values, tuple(self.columns))


def check_smoothable(model: Model) -> None:
    if model.smoother() is None:
        able = [name for name in model_names() if model_class(name).smoother is not Model.smoother]
        how = " with these settings" if type(model).smoother is not Model.smoother else ""
        raise ConfigError(f"{model.name} has no smoother{how}; these models have one: {', '.join(able)}")


def smooth_series(
    model: Model, series: Series, reject: Reject, progress: Progress = lambda _: None
) -> Smoothed | None:
    """A model that learns runs once to do so, and is then smoothed at its final parameters.

    None if every observation was rejected.
    """
    smoother, learned = model.smoother(), {}
    run = Run(model, series, progress, checkpoints=isinstance(smoother, Smoother))
    accepted = run.accepted(reject)
    if isinstance(smoother, Learned):
        learned = {name: _final(model, name, run.outputs) for name in smoother.parameters}
        if unknown := [name for name, value in learned.items() if np.isnan(value)]:
            why = f"key {series.key!r} has too few distinct readings to learn {', '.join(unknown)}"
            for position in accepted.index.tolist():
                reject(position, Problem("bad_value", why))
            return None
        model = at_final(model, smoother, learned)
        smoother = model.smoother()
    assert isinstance(smoother, Smoother)
    if not len(accepted):
        return None
    if learned or len(accepted) < len(series):
        run = Run(model, accepted, progress, checkpoints=True)
    else:
        progress(len(series))
    values, later = np.full((len(smoother.columns), len(accepted)), np.nan), None
    for rows, trace, is_last in run.backwards(smoother.whole):
        with np.errstate(all="ignore"):  # what overflows is published as unknown
            values[:, rows], later = smoother.back(trace, None if is_last else later)
        progress(len(trace.states))
    values[np.isinf(values)] = np.nan
    columns = dict(zip(smoother.columns, values, strict=True))
    columns |= {name: np.full(len(accepted), x) for name, x in learned.items()}
    return Smoothed(model, accepted, columns, learned)


def at_final(model: Model, plan: Learned, learned: dict[str, float]) -> Model:
    """The model with these parameters, and its learning off."""
    given = given_settings(model)
    chosen = {plan.table: getattr(model, plan.table) | learned} if plan.table else learned
    return model.parse(given | dict(plan.fixed) | chosen, model.name)


def _final(model: Model, name: str, outputs: Array) -> float:
    """The last estimate of a parameter, kept within the range of its setting."""
    column = outputs[:, model.output_columns.index(name)]
    known, limits = column[np.isfinite(column)], getattr(type(model).model_fields.get(name), "metadata", ())
    low = max((limit.ge for limit in limits if hasattr(limit, "ge")), default=-np.inf)
    high = min((limit.le for limit in limits if hasattr(limit, "le")), default=np.inf)
    return float(np.clip(known[-1], low, high)) if len(known) else np.nan
