"""The log-likelihood of many candidates at once: each runs as keys with their own constants."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from driftline.declare import Fitting, Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError, InputError
from driftline.numerics.jit import Array
from driftline.offline.fitting.space import Space
from driftline.offline.series import Series
from driftline.runtime.processing.stepper import Stepper
from driftline.runtime.state.table import StateTable

Objective = Callable[[Array], Array]  # points (m, size) to values (m,); −∞ where there is none
Progress = Callable[[str, float], None]  # the stage, and the share of it that is done

BATCH_OBSERVATIONS = 2**18
BATCH_STATE_BYTES = 2**24


class Likelihood:
    """The joint log-likelihood of all series. A particle filter draws fresh random numbers on every run."""

    def __init__(
        self,
        space: Space,
        fitting: Fitting,
        series: Sequence[Series],
        rng: np.random.Generator,
        threads: int | None = None,
    ) -> None:
        self.space, self.series, self._rng = space, series, rng
        start = space.model(space.numbers(np.zeros(space.size)))
        self._stepper = Stepper(start, threads)
        self._owners = np.repeat(np.arange(len(series)), [len(each) for each in series])
        self._times, self._values, self.index = (
            np.concatenate([getattr(each, name) for each in series]) for name in ("times", "values", "index")
        )
        state_bytes = len(series) * self._stepper.state_layout.itemsize
        self._width = max(
            min(BATCH_OBSERVATIONS // len(self._times), BATCH_STATE_BYTES // state_bytes, 256), 1
        )
        self._table = StateTable(self._stepper.state_layout, 0, 0)
        self._table.rows_for([str(row) for row in range(self._width * len(series))])
        for other in self._models(space.numbers(np.full(space.size, 0.01))[None]).values():
            if not self._stepper.can_run(other):
                raise ConfigError(f"{start.name}: a fitted value may change only the kernel's constants")
        # Every candidate is scored on the same observations, or it could gain by skipping some.
        self._scored = np.isfinite(self._run([start])[0])
        for part in np.split(self._scored, np.cumsum([len(each) for each in series])):
            part[np.flatnonzero(part)[: fitting.diffuse]] = False
        self.index, self.observations = self.index[self._scored], int(self._scored.sum())
        if self.observations <= space.size:
            raise InputError(
                f"too few readings to fit {space.size} parameters: {self.observations} could be scored"
            )

    def __call__(self, points: Array) -> Array:
        return self.of_numbers(np.array([self.space.numbers(point) for point in points]))

    def of_numbers(self, candidates: Array) -> Array:
        totals = np.array([scores.sum() for scores in self.scores(candidates)])
        return np.where(np.isfinite(totals), totals, -np.inf)

    def scores(self, candidates: Array) -> Iterator[Array]:
        """For the numbers of each candidate, each observation's `loglik`; NaN if it is invalid."""
        for first in range(0, len(candidates), self._width):
            batch = candidates[first : first + self._width]
            scores = np.full((len(batch), self.observations), np.nan)
            if models := self._models(batch):
                scores[list(models)] = self._run(list(models.values()))[:, self._scored]
            yield from scores

    def trace(self, model: Model, series: Series) -> Array:
        """The state after each observation of one series."""
        self._restart([model])
        row, states = np.zeros(1, np.int64), np.zeros(len(series), self._table.states.dtype)
        for t in range(len(series)):
            self._stepper.run(self._table, row, series.times[t : t + 1], series.values[t : t + 1])
            states[t] = self._table.states[0]
        return states

    def _models(self, candidates: Array) -> dict[int, Model]:
        models = {}
        for i, numbers in enumerate(candidates):
            with contextlib.suppress(ConfigError):
                models[i] = self.space.model(numbers)
        return models

    def _restart(self, models: list[Model]) -> None:
        table, keys = self._table, len(self.series)
        used = len(models) * keys
        table.states[:used].view(np.uint8)[:] = 0
        table.heads[:used] = 0
        table.heads["time"][:used] = NO_TIME
        table.heads["stream"][:used] = self._rng.integers(2**63, size=used)
        for i, model in enumerate(models):
            self._stepper.give_constants(table, i * keys + np.arange(keys), model)

    def _run(self, models: list[Model]) -> Array:
        self._restart(models)
        rows = (len(self.series) * np.arange(len(models))[:, None] + self._owners).ravel()
        times, values = np.tile(self._times, len(models)), np.tile(self._values, (len(models), 1))
        return self._stepper.run(self._table, rows, times, values)[0][:, 0].reshape(len(models), -1)
