"""What the models for a user's own matrices declare alike, for n states and m readings."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from driftline.declare import Fitting, Free, Input, Model, Output, Rule, Simulation
from driftline.declare.matrices import Matrix, Vector, as_covariance, as_vector, numbered
from driftline.declare.rule import OUTLIER
from driftline.filters.gaussian.kalman import VAGUE
from driftline.numerics.jit import Array
from driftline.settings import setting


class StateSpace(Model):
    area = "Your own equations"

    initial_mean: Vector | None = setting(None, "The state at the first observation. Unset: zeros.")
    initial_cov: Matrix | None = setting(None, "Its covariance, or the diagonal. Unset: vague.")
    learning: Literal["none", "recursive_ml"] = setting(
        "none", "How the variances in `state_cov` and `obs_cov` are learned, starting from those given."
    )
    memory: float = setting(10_000, "How long what is learned is remembered.", "observations", ge=50)

    @abstractmethod
    def _sizes(self) -> tuple[int, int]:
        """n and m."""

    def _states(self) -> tuple[str, ...]:
        return tuple(f"state_{i + 1}" for i in range(self._sizes()[0]))

    def _per_reading(self, pattern: str) -> tuple[str, ...]:
        return numbered(pattern, self._sizes()[1])

    def inputs(self) -> tuple[Input, ...]:
        about = "The reading. Several come as a list, or as value_1, value_2 and so on; any may be missing."
        return (Input("value", about, parts=self._per_reading("value{}")),)

    def _moments(self) -> tuple[Output, Output]:
        return (
            Output("mean", "The mean of each state.", parts=self._states()),
            Output("sd", "Its standard deviation.", parts=tuple(f"{name}_sd" for name in self._states())),
        )

    def _learned(self, names: Sequence[str]) -> tuple[Output, ...]:
        noise = Output("noise", "The learned variances that scored this observation.", parts=tuple(names))
        return () if self.learning == "none" else (noise,)

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def _prior(self, q: Array, r: Array) -> dict[str, Array]:
        """Any states beyond the user's n are vague."""
        n, size = self._sizes()[0], len(self._states())
        cov = VAGUE * max(q.max(), r.max()) * np.eye(size)
        if self.initial_cov:
            cov[:n, :n] = as_covariance("initial_cov", self.initial_cov, n)
        return {"mean0": np.pad(as_vector("initial_mean", self.initial_mean, n), (0, size - n)), "cov0": cov}

    def _fitting(self, free: Sequence[Free], **options: Any) -> Fitting:
        n, m = self._sizes()
        vague = len(self._states()) - (n if self.initial_cov else 0)
        fixed = {} if self.learning == "none" else {"learning": "none"}
        return Fitting(free, fixed, diffuse=math.ceil(vague / m), **options)

    def _simulation(self, states: Array, values: Array) -> Simulation:
        truth = dict(zip(self._states(), states.T, strict=True))
        return Simulation(dict(zip(self.input_columns, values.T, strict=True)), truth)
