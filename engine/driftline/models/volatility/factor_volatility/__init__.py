"""Several prices whose volatilities follow one hidden factor (Lee 2008).

    return_j = floor_j·d_j(x)·ε_j        x' = α·x + N(0, 1)

d_j is the curve in `families.logistic`, and ε has variances 1 and correlations R. Lee gives each series
its own noise about the factor, which cannot be summed out once the ε are correlated. Here ε is
Student's t instead. Floors and R that are not given are learned by on-line EM.
"""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Panel, Rule, Simulation, with_sd
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.matrices import Matrix, as_covariance, as_vector, listed
from driftline.declare.names import Names, check_names
from driftline.declare.smoothing import Smoother, Trace
from driftline.declare.target import Target
from driftline.families import annual, logistic, returns, trading
from driftline.families.lattice_smoothing import autoregressive, lattice_smoother
from driftline.filters.discrete import fixed_grid
from driftline.guards.flat_line import with_flat_line
from driftline.models.volatility.factor_volatility.step import step
from driftline.numerics.jit import Array
from driftline.settings import setting

Listed = BeforeValidator(listed)
USUAL_CORRELATION = 0.4  # what the simulator takes where none is set


class FactorVolatility(Model):
    name = "factor_volatility"
    area = "Volatility"
    summary = "The volatilities of several correlated prices, from one common factor."
    state_settings = ("step", "series")

    series: Names = setting(["price_1", "price_2", "price_3"], "The names of the inputs.", min_length=1)
    log_returns: bool = setting(False, "True if the inputs are log returns, as fractions, and not prices.")
    floor_volatility: Annotated[list[Annotated[float, Field(ge=1e-12, le=1e6)]], Listed] | None = setting(
        None, "The lowest volatility, for all series or for each. Unset: learned.", "fraction per √step"
    )
    cap_ratio: Annotated[list[Annotated[float, Field(ge=1, le=100)]], Listed] = setting(
        [8.0], "The highest volatility over the lowest, for all or for each."
    )
    steepness: Annotated[list[Annotated[float, Field(ge=0.01, le=2)]], Listed] = setting(
        [0.3], "How fast the factor takes variance from floor to cap, for all or for each."
    )
    midpoint: Annotated[list[Annotated[float, Field(ge=-40, le=40)]], Listed] = setting(
        [10.0], "The factor at which the variance is half way, for all or for each."
    )
    persistence: float = setting(0.98, "α: the share of the factor left after a step.", ge=0.01, le=1)
    correlation: Matrix | None = setting(None, "R, or one number for every pair. Unset: learned.")
    tail_index: float = setting(
        8.0, "The shocks' degrees of freedom. Fewer give heavier tails.", ge=2.5, le=1e6
    )
    memory: int = setting(500, "How long floors and correlations are remembered.", "steps", ge=50, le=10**9)
    stuck_after: int = stuck_setting(4)
    outlier_limit: float = outlier_setting(12.0)
    restart_after: int = restart_setting(3)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names("series", self.input_columns)
        for name in ("floor_volatility", "cap_ratio", "steepness", "midpoint"):
            self._each(name)
        if np.linalg.eigvalsh(matrix := self._correlation(0.0))[0] < 1e-6 or (np.diag(matrix) != 1).any():
            raise ValueError("correlation: should be positive definite, with 1 on its diagonal")
        return self

    def _each(self, name: str) -> Array:
        """A setting's value for each series; 0 if unset."""
        values, count = getattr(self, name), len(self.series)
        return as_vector(name, values * count if values and len(values) == 1 else values, count)

    def _correlation(self, unset: float) -> Array:
        rows, count = [[unset]] if self.correlation is None else self.correlation, len(self.series)
        if [len(row) for row in rows] == [1]:
            rows = np.where(np.eye(count), 1, rows[0][0]).tolist()
        return as_covariance("correlation", rows, count)

    def _deviations(self, factor: Array) -> Array:
        """(series, len(factor))."""
        curve = (self._each(name)[:, None] for name in ("cap_ratio", "steepness", "midpoint"))
        return logistic.deviations(factor, *curve)

    def _named(self, ending: str) -> tuple[str, ...]:
        return tuple(f"{name}_{ending}" for name in self.series)

    def inputs(self) -> tuple[Input, ...]:
        about = "A log return for each series." if self.log_returns else "A price for each series."
        parts, prices = tuple(self.series), not self.log_returns
        return (Input("quotes", f"{about} Any may be missing.", "", parts, prices, scored_as="log_return"),)

    def outputs(self) -> tuple[Output, ...]:
        unit = "fraction per √step"
        return (
            Output("volatility", "The standard deviation of the mean of the series' returns, now.", unit),
            Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 steps or so."),
            *with_sd("factor", "The common factor x."),
            Output("correlation", "The mean correlation of two series."),
            Output(
                "volatilities", "The standard deviation of each return, now.", unit, self._named("volatility")
            ),
            Output("spreads", "Their standard deviations.", unit, self._named("volatility_sd")),
            Output("surprise", "How far the oddest return fell from its forecast.", "normal deviations"),
            RESIDUAL,
            annual.OUTPUT,
        )

    def targets(self) -> tuple[Target, ...]:
        return tuple(Target(name, name, ahead=False, positive=True) for name in self._named("volatility"))

    def chart(self) -> list[Panel]:
        return [
            Panel("Return" if self.log_returns else "Price", self.series[:3], log=not self.log_returns),
            Panel("Volatility", estimates=self._named("volatility")[:3]),
            Panel("Factor", estimates=["factor"]),
            Panel("Correlation", estimates=["correlation"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "high_volatility": returns.HIGH_VOLATILITY.overridden({"include": ("volatility",)}, self.name),
            "outlier": Rule(output="surprise", above=4.5, clear=3, message="Outlier"),
        }

    def warmup(self) -> int:
        return 100

    def kernel(self) -> Kernel:
        count, deviations = len(self.series), self._deviations(logistic.FACTOR)
        constants = {
            "timed": self.step is not None,
            "log_returns": self.log_returns,
            "floors": self._each("floor_volatility"),
            "learns_correlation": self.correlation is None,
            "correlation": self._correlation(0.0),
            "persistence": self.persistence,
            "dof": self.tail_index,
            "memory": self.memory,
            "start": logistic.start(self.persistence),
            "factor": logistic.FACTOR,
            "deviations": deviations,
            "mean_deviations": deviations @ logistic.start(self.persistence),
            "log_deviations": np.log(deviations),
        }
        vector, matrix = ("f8", (count,)), ("f8", (count, count))
        state = {
            "feeds": (returns.FEED, (count,)),
            "markets": (trading.RECORD, (count,)),
            "whole": returns.FEED,  # of the mean return, for its usual volatility
            "floors": vector,
            "correlation": matrix,  # below the diagonal
            "masses": fixed_grid.MASSES,
        }
        work = {
            "lattice": fixed_grid.WORKSPACE,
            "quote": np.dtype([("price", "f8"), ("log_return", "f8")]),
            **dict.fromkeys(("errors", "kept"), vector),
            "lower": matrix,
            "white": ("f8", (count, fixed_grid.NODES)),
            **dict.fromkeys(("squares", "scores"), fixed_grid.MASSES),
        }
        return with_flat_line(Kernel(step, constants, state, work), self)

    def fitting(self, readings: Readings) -> Fitting:
        """Floors and correlations go on being learned, since they drift."""
        curve = [Free("steepness"), Free("midpoint", scale=3), Free("cap_ratio", when="asked")]
        return Fitting([*curve, Free("persistence"), Free("tail_index", within=(2.5, 200))])

    def smoother(self) -> Smoother:
        def moves(trace: Trace) -> tuple[Array, Array]:
            centres, _, variances = autoregressive(self.persistence, trace.spans)
            return centres, variances / logistic.SPACING**2

        volatilities = dict(zip(self._named("volatility"), self._deviations(logistic.FACTOR), strict=True))
        return lattice_smoother(moves, volatilities, {"factor": logistic.FACTOR})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        factor = logistic.simulate_factor(self.persistence, rng.standard_normal(steps))
        floors = self._each("floor_volatility") if self.floor_volatility else np.array([logistic.USUAL_FLOOR])
        volatility = floors[:, None] * self._deviations(factor)
        lower = np.linalg.cholesky(self._correlation(USUAL_CORRELATION))
        shocks = lower @ rng.standard_normal(volatility.shape)
        changes = volatility * shocks * np.sqrt((self.tail_index - 2) / rng.chisquare(self.tail_index, steps))
        quotes = changes if self.log_returns else 100 * np.exp(changes.cumsum(axis=1))
        truth = dict(zip(self._named("volatility"), volatility, strict=True))
        return Simulation(dict(zip(self.series, quotes, strict=True)), truth)
