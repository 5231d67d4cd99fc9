"""Forecast paths: a copy of a key's state is stepped through missing readings at future times."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from statistics import NormalDist

import numpy as np

from driftline.declare import Model
from driftline.declare.chart import BAND_SDS
from driftline.declare.stepping import NO_TIME, OK
from driftline.declare.target import Target
from driftline.errors import ConfigError, InputError
from driftline.numerics.jit import Array
from driftline.runtime.forecasting.calendar import Calendar, calendar_of
from driftline.runtime.processing.stepper import Stepper
from driftline.runtime.state.table import StateTable
from driftline.settings import given_settings, microseconds

LONGEST_HORIZON = 100_000
USUAL_INTERVAL = 95.0
WALKER, SPARE = 0, 1  # rows of the scratch table


@dataclass(frozen=True)
class Origin:
    """A copy of all that a forecast needs of one key."""

    key: str
    own: Model | None  # the model with the key's own parameters, if it has any
    head: Array  # (1,)
    state: Array  # (1,)
    times: Array  # its last few; none if it has no times
    estimate: Array | None  # (outputs,) the last published, unless it was lost in a restore

    @property
    def steps(self) -> int:
        return int(self.head["steps"][0])


@dataclass(frozen=True)
class Path:
    key: str
    spacing: str  # in words
    times: Array  # (h,) microseconds since 1970, or NO_TIME
    steps: Array  # (h,) how many observations the key will have had before
    bands: Array  # (h, targets, 3) the forecast, lo and hi; NaN is unknown


# The covariates (h, k) of a key at its future times (h,), given their usual gap. Raises InputError.
Covariates = Callable[[str, Array, int], Array]


def checked_targets(model: Model) -> tuple[Target, ...]:
    if not (targets := model.targets()):
        raise ConfigError(f"{model.name} has no forecast paths, since none of its outputs looks a step ahead")
    return targets


def check_horizon(horizon: object, longest: int = LONGEST_HORIZON) -> None:
    if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or not 1 <= horizon <= longest:
        raise ConfigError(
            f"horizon: should be a whole number of steps from 1 to {longest:,}, not {horizon!r}"
        )


def half_width(interval: float) -> float:
    """Of a central interval, given in percent, in normal deviations."""
    if not isinstance(interval, int | float | np.number) or not 1 <= interval < 100:
        raise ConfigError(
            f"interval: should be a percentage from 1 to below 100, such as 95, not {interval!r}"
        )
    return NormalDist().inv_cdf(0.5 + float(interval) / 200)


class Forecaster:
    """Paths with a band of so many normal deviations either side. Use an instance from one thread."""

    def __init__(self, model: Model, band: float, zone: tzinfo) -> None:
        self.targets = checked_targets(model)
        if further := "horizon" in type(model).model_fields and dict(model)["horizon"] != 1:
            model = model.parse(given_settings(model) | {"horizon": 1})
        self._model, self._band, self._zone = model, band, zone
        self._stepper = Stepper(model, threads=1)
        banded = self._stepper.set_constant("band", band)
        # If not, the published forecast is of another step or interval, or knew no future covariates.
        self._starts_as_published = not (further or banded or model.covariate_columns)
        self._places = [_places(model, target, banded) for target in self.targets]
        self._covariates = [model.input_columns.index(name) for name in model.covariate_columns]
        self._table = StateTable(self._stepper.state_layout, 0, 0)
        self._table.rows_for(["walker", "spare"])

    def path(self, origin: Origin, horizon: int, covariates: Covariates | None = None) -> Path:
        """The next `horizon` steps. Without `covariates`, they keep their last values. Raises InputError."""
        return self._for(origin)._path(origin, horizon, None, covariates)

    def path_until(self, origin: Origin, span: int) -> Path:
        """The steps within `span` microseconds of a key that has times, and at least one."""
        return self._for(origin)._path(origin, LONGEST_HORIZON, span, None)

    def _for(self, origin: Origin) -> "Forecaster":
        return self if origin.own is None else Forecaster(origin.own, self._band, self._zone)

    def _path(self, origin: Origin, horizon: int, span: int | None, covariates: Covariates | None) -> Path:
        if not origin.head["started"][0]:
            raise InputError("it has had no reading since it was reset or started again")
        self._table.heads[WALKER], self._table.states[WALKER] = origin.head[0], origin.state[0]
        self._table.heads["own"] = False
        step = None
        if len(origin.times):
            step = self._step_length()
            calendar = calendar_of(origin.times, self._zone, step)
            times = _times(calendar, horizon, int(origin.times[-1]), span)
            gap, spacing = calendar.gap, calendar.description
        else:
            times = np.full(horizon, NO_TIME)
            gap, spacing = 0, "1 step, as there are no times"
        blanks = np.full((len(times), len(self._model.input_columns)), math.nan)
        if covariates and self._covariates:
            blanks[:, self._covariates] = covariates(origin.key, times, gap)
        if self.targets[0].leads:
            unit = microseconds(self._model.step or timedelta(seconds=1))
            ahead = times - origin.times[-1] if len(origin.times) else unit * np.arange(1, len(times) + 1)
            bands = [self._through_leads(origin.estimate, target, ahead) for target in self.targets]
        else:
            outputs = self._outputs(origin, times, step, blanks)
            bands = [self._read(outputs, *each) for each in zip(self.targets, self._places, strict=True)]
        return Path(origin.key, spacing, times, origin.steps + np.arange(len(times)), np.stack(bands, axis=1))

    def _step_length(self) -> int | None:
        """As it was given, or as the model has learned it. None if each observation is one step."""
        if self._model.step:
            return microseconds(self._model.step)
        if "spacing" not in self._model.output_columns:
            return None
        seconds = self._peek()[0, self._model.output_columns.index("spacing")]
        return round(seconds * 1e6) if seconds > 0 else None

    def _outputs(self, origin: Origin, times: Array, step: int | None, blanks: Array) -> Array:
        """(h, outputs): those at each time; or a step before it, if the targets look ahead."""
        if not self.targets[0].ahead:
            return self._walk(times, blanks)
        departures = _departures(origin.times[-1:], times, step)
        if np.isnan(blanks).all():
            if not self._is_at(departures[0]):
                return self._walk(departures, blanks)
            first = origin.estimate if self._starts_as_published else None
            return np.vstack(
                [self._peek() if first is None else first, self._walk(departures[1:], blanks[1:])]
            )
        # A forecast needs the next step's covariates, while the state may have moved by this step's.
        outputs = []
        for i in range(len(times)):
            if not self._is_at(departures[i]):
                self._walk(departures[i : i + 1], blanks[i : i + 1] * math.nan)
            outputs.append(self._peek(blanks[i : i + 1]))
            self._walk(times[i : i + 1], blanks[i : i + 1])
        return np.vstack(outputs)

    def _is_at(self, time: int) -> bool:
        return bool(self._table.heads["time"][WALKER] == time)

    def _walk(self, times: Array, blanks: Array) -> Array:
        """Step on through missing readings. From a restart on, nothing is known."""
        if not self._table.heads["started"][WALKER]:
            return np.full((len(times), len(self._model.output_columns)), math.nan)
        outputs, reports, _ = self._stepper.run(self._table, np.full(len(times), WALKER), times, blanks)
        lost = np.logical_or.accumulate(reports["status"] != OK)
        outputs[lost] = math.nan
        self._table.heads["started"][WALKER] = not lost.any()
        return outputs

    def _peek(self, blank: Array | None = None) -> Array:
        """The outputs where the walker stands: a copy of it takes a missing reading with no time passed."""
        heads, states = self._table.heads, self._table.states
        heads[SPARE], states[SPARE] = heads[WALKER], states[WALKER]
        heads["steps"][SPARE] -= 1
        if heads["time"][SPARE] == NO_TIME:
            heads["time"][SPARE] = heads["steps"][SPARE]  # which is what `Tick.time` then was
        blank = np.full((1, len(self._model.input_columns)), math.nan) if blank is None else blank
        now = heads["time"][[SPARE]]
        outputs, reports, _ = self._stepper.run(self._table, np.array([SPARE]), now, blank, clocked=True)
        return outputs if heads["started"][WALKER] and reports["status"][0] == OK else outputs * math.nan

    def _read(self, outputs: Array, target: Target, places: list[int]) -> Array:
        """(h, 3): the forecast, lo and hi."""
        if len(places) == 3:
            return outputs[:, places]
        mean, sd = outputs[:, places].T
        with np.errstate(all="ignore"):
            if target.positive:
                spread = np.sqrt(np.log1p((sd / mean) ** 2))
                edges = [mean * np.exp(side * self._band * spread - spread**2 / 2) for side in (-1, 1)]
            else:
                edges = [np.maximum(mean + side * self._band * sd, target.floor) for side in (-1, 1)]
        return np.nan_to_num(np.column_stack([mean, *edges]), nan=math.nan, posinf=math.nan, neginf=math.nan)

    def _through_leads(self, estimate: Array | None, target: Target, ahead: Array) -> Array:
        """(h, 3), by linear interpolation. A 90% band is stretched in logarithms, which keeps its skew."""
        if estimate is None:
            return np.full((len(ahead), 3), math.nan)
        published = dict(zip(self._model.output_columns, estimate, strict=True))
        now, sd = published[target.output], published[f"{target.output}_sd"]
        knots = [now * np.exp(BAND_SDS * sd / now * np.array([0, -1, 1]))]
        knots += [[published[name + edge] for edge in ("", "_lo", "_hi")] for name in target.leads.values()]
        leads = [0, *map(microseconds, target.leads)]
        bands = np.column_stack(
            [np.interp(ahead, leads, each, right=math.nan) for each in np.transpose(knots)]
        )
        return bands[:, :1] * (bands / bands[:, :1]) ** (self._band / BAND_SDS)


def _places(model: Model, target: Target, banded: bool) -> list[int]:
    """The columns of a target's forecast and its edges, or else its deviation."""
    for suffixes in [("", "_lo", "_hi")] * banded + [("", "_sd")]:
        names = [target.output + suffix for suffix in suffixes]
        if set(names) <= set(model.output_columns):
            return [model.output_columns.index(name) for name in names]
    needs = f"{target.output}_sd; or {target.output}_lo, {target.output}_hi and the constant `band`"
    raise ConfigError(f"{model.name} has no forecast paths: beside {target.output} they need {needs}")


def _times(calendar: Calendar, horizon: int, last: int, span: int | None) -> Array:
    if span is None:
        return calendar.next_times(horizon)
    times = calendar.next_times(min(span // calendar.gap + 2, horizon))
    return times[: max(np.count_nonzero(times <= last + span), 1)]


def _departures(last: Array, times: Array, step: int | None) -> Array:
    """Whence each time is one step ahead: the time before, or across a weekend the Sunday."""
    if not len(last):
        return times
    before = np.r_[last, times[:-1]]
    return before if step is None else np.where(times - before > 1.5 * step, times - step, before)
