"""The user's functions bound to a number of states and a set of parameter names."""

import functools
import keyword
import math
from collections import namedtuple
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.errors import ConfigError
from driftline.models.custom.nonlinear import native
from driftline.models.custom.nonlinear.functions import REQUIRED, Functions
from driftline.numerics.foreign import plain
from driftline.numerics.jit import Array


class System:
    """Making one runs the functions, to learn their sizes. Other values of the parameters reuse it."""

    def __init__(
        self,
        functions: Functions,
        start: Sequence[float],
        parameters: Mapping[str, float],
        covariates: Sequence[str],
    ) -> None:
        for name in (*parameters, *covariates):
            if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                setting = "parameters" if name in parameters else "covariates"
                raise ConfigError(f"{setting}: {name!r} should be a name that Python allows after `p.`")
        self.functions, self.states, self.covariates = functions, len(start), list(covariates)
        self.names = [*sorted(parameters), *covariates]
        self.covariate_places = list(range(len(parameters), len(self.names)))
        self.padded = (len(self.names) // 16 + 1) * 16
        # Where the functions are only tried, each covariate is 1.
        self._tuple: Any = namedtuple("parameters", self.names, defaults=[1.0] * len(covariates))  # type: ignore[misc]
        x, p = plain(start), self._tuple(**parameters)
        results = {name: functions.call(name, x, p, int("transition" in name)) for name in REQUIRED}
        self.readings = len(results["observation"])
        self._samples = plain(results["observation"]), x, p
        self._sizes = dict(zip(REQUIRED, (self.states,) * 2 + (self.readings,) * 2, strict=True))
        if "log_density" in functions.by_name:
            results["log_density"] = functions.call("log_density", *self._samples, 0)
            self._sizes["log_density"] = 1
        for name, result in results.items():
            self._check(name, result)

    def _check(self, name: str, result: tuple[float, ...]) -> None:
        size, is_sd = self._sizes[name], name.endswith("_sd")
        if len(result) != size and not (is_sd and len(result) == 1):
            like = {"transition": ", like initial_mean", "observation_sd": ", like observation"}
            why = like.get(name) or like.get(name.removesuffix("_sd"), "")
            raise self.functions.error(name, f"returns {len(result)} numbers, but should return {size}{why}")
        if name in REQUIRED and not all(map(math.isfinite, result)):
            raise self.functions.error(name, f"gives {plain(result)} at initial_mean")
        if name == "observation_sd" and not all(result):
            raise self.functions.error(name, "gives 0 at initial_mean, but readings need some noise")

    @functools.cached_property
    def _code(self) -> dict[str, Any]:
        return {
            name: native.compiled(self.functions, name, *self._samples, size)
            for name, size in self._sizes.items()
        }

    def constants(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        """Each function's address, and `p`, padded so that most models share their filter's code."""
        values = list(self._tuple(**parameters))
        addresses = {name: code.address for name, code in self._code.items()}
        return {"log_density": 0} | addresses | {"p": np.array(values + [0.0] * (self.padded - len(values)))}

    def laws_at(self, x: Array, parameters: Mapping[str, float], t: int) -> Array:
        """(2, states + readings + 1): means and deviations, and last any `log_density`. NaN on failure.

        Readings that have a `log_density` get zeros, since their means and deviations do not weigh particles.
        """
        laws, arguments = (
            np.zeros((2, self.states + self.readings + 1)),
            (plain(x.tolist()), self._tuple(**parameters), t),
        )
        try:
            laws[0, : self.states] = self.functions.call("transition", *arguments)
            laws[1, : self.states] = self.functions.call("transition_sd", *arguments)
            if "log_density" in self._sizes:
                laws[0, -1] = self.functions.call("log_density", self._samples[0], *arguments)[0]
            else:
                laws[0, self.states : -1] = self.functions.call("observation", *arguments)
                laws[1, self.states : -1] = self.functions.call("observation_sd", *arguments)
        except ConfigError:
            laws[:] = math.nan
        return laws

    def is_noisy(self, x: Sequence[float], parameters: Mapping[str, float]) -> bool:
        """Whether a move from x has noise in every state."""
        return all(self.functions.call("transition_sd", plain(x), self._tuple(**parameters), 1))

    def simulate(
        self, start: Array, parameters: Mapping[str, float], steps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """States (steps, n), and readings then covariates (steps, m + k). Those are uniform on 0 to 1."""
        call, given = self.functions.call, self.functions.by_name
        if "log_density" in given and "draw" not in given:
            raise self.functions.error("log_density", "to simulate from it, define draw(rng, x, p, t) too")
        states, values = rng.normal(size=(steps, self.states)), rng.normal(size=(steps, self.readings))
        x, covariates = None, rng.uniform(size=(steps, len(self.covariates)))
        for t in range(steps):
            p = self._tuple(**parameters, **dict(zip(self.covariates, covariates[t].tolist(), strict=True)))
            states[t] = (
                states[t] * call("transition_sd", x, p, t) + call("transition", x, p, t) if t else start
            )
            x = plain(states[t].tolist())
            if "draw" not in given:
                values[t] = values[t] * call("observation_sd", x, p, t) + call("observation", x, p, t)
            elif len(drawn := call("draw", rng, x, p, t)) == self.readings:
                values[t] = drawn
            else:
                raise self.functions.error("draw", f"should return {self.readings} numbers, like observation")
        return states, np.hstack([values, covariates])
