"""Realized variance by window, free of microstructure noise, and a forecast of the next window's.

Two-scale and multi-scale estimators (see `realized_variance`) measure each window. With y its log variance,

    y' = m + Σ_k weight_k·(the mean of the last span_k values of y − m) + N(0, vol_of_vol²)

Spans of 1, 5 and 22 are Corsi's (2009) HAR. Wang and Zhang's (2013) autoregression is given beside it.
Both are printed for levels. In logs no forecast is negative, and errors grow with the variance.
What is unset is learned by recursive least squares.
"""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from driftline.declare import (
    RESIDUAL,
    SURPRISE,
    Fitting,
    Free,
    Input,
    Kernel,
    Model,
    Output,
    Panel,
    Readings,
    Rule,
    Simulation,
    with_sd,
)
from driftline.declare.limits import outlier_setting, restart_setting
from driftline.declare.matrices import Vector, listed
from driftline.families import annual
from driftline.guards.flat_line import with_flat_line
from driftline.learning import realized_variance, scale
from driftline.models.volatility.realized_volatility import step
from driftline.models.volatility.realized_volatility.step import FEWEST_RETURNS, HISTORY, TERMS
from driftline.numerics.jit import Array
from driftline.settings import microseconds, setting

USUAL_WINDOW = 200
LAGS = 320  # enough for a window of half a million returns; more are kept only for a longer `slow_scale`
VARIANCE, VOLATILITY = "fraction² per window", "fraction per √window"


class RealizedVolatility(Model):
    name = "realized_volatility"
    area = "Volatility"
    summary = "Variance measured from trades by window, with HAR and AR(1) forecasts."
    state_settings = ("step", "window", "spans")

    window: int | None = setting(
        None,
        f"The length of a window. Unset: {USUAL_WINDOW}. For windows of time, set `step` instead.",
        "returns",
        ge=FEWEST_RETURNS,
        le=10**9,
    )
    estimator: Literal["two_scale", "multi_scale"] = setting("two_scale", "Which variance is forecast.")
    slow_scale: int | None = setting(
        None,
        f"K: the two-scale lag. Unset: 0.12·n^⅔ for n returns, up to {LAGS}.",
        "returns",
        ge=2,
        le=10_000,
    )
    spans: Annotated[list[int], BeforeValidator(listed)] = setting(
        [1, 5, 22], "The lengths of the means that make the forecast.", "windows"
    )
    weights: Vector | None = setting(None, "The weight of each of those means. Unset: learned.")
    long_run_volatility: float | None = setting(
        None, "exp(m/2): where volatility returns to. Unset: learned.", VOLATILITY, ge=1e-12, le=1e6
    )
    vol_of_vol: float | None = setting(
        None, "The deviation of the log variance from its forecast. Unset: learned.", ge=1e-3, le=10
    )
    outlier_limit: float | None = outlier_setting(6.0)
    restart_after: int | None = restart_setting(3)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.window and self.step:
            raise ValueError("set window for windows of trades or step for windows of time, not both")
        spans = self.spans
        if not (
            0 < len(spans) <= TERMS and spans == sorted(set(spans)) and 1 <= spans[0] <= spans[-1] <= HISTORY
        ):
            raise ValueError(f"spans should be 1 to {TERMS} rising numbers, from 1 to {HISTORY}")
        if self.weights is not None and (len(self.weights) != len(spans) or max(map(abs, self.weights)) > 2):
            raise ValueError(f"weights needs a number from -2 to 2 for each of the {len(spans)} spans")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("price", "The price of a trade.", positive=True, scored_as="log realized_variance"),
            Input("realized_variance", "A whole window's variance, in place of its trades.", VARIANCE),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("volatility", "The volatility of the window that has just closed.", VOLATILITY),
            *with_sd("forecast_volatility", "The expected volatility of the next window.", VOLATILITY),
            Output(
                "realized_variance",
                "The closed window's variance: as given, or by `estimator`, made up for the window's edges.",
                VARIANCE,
            ),
            Output("forecast_variance", "The expected variance of the next window.", VARIANCE),
            Output("ar_forecast_variance", "The same by a plain AR(1), always learned.", VARIANCE),
            Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 windows or so."),
            replace(SURPRISE, description="How far this window fell from its forecast."),
            RESIDUAL,
            Output("plain_variance", "The sum of squared returns, noise and all.", VARIANCE),
            Output("two_scale_variance", "The two-scale estimate; it can be negative.", VARIANCE),
            Output("multi_scale_variance", "The multi-scale estimate; it can be negative.", VARIANCE),
            Output("noise_sd", "The standard deviation of the noise in a log price.", "fraction"),
            Output("returns", f"How many returns the window held; under {FEWEST_RETURNS}, it is skipped."),
            annual.OUTPUT,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Price", readings=["price"], log=True),
            Panel("Volatility", derived=["volatility"], estimates=["forecast_volatility"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        shown = ("volatility", "forecast_volatility")
        return {
            "high_volatility": Rule(
                output="volatility_ratio", above=3, clear=1.4, message="High volatility", include=shown
            ),
            "outlier": Rule(output="surprise", above=4, clear=3, message="Outlier", include=shown),
        }

    def warmup(self) -> int:
        return 10

    def refusals(self) -> dict[int, str]:
        return {
            step.NEGATIVE: "realized_variance is negative",
            step.NO_TIMES: "windows of one `step` need a time for each trade",
        }

    def _weights(self) -> list[float]:
        """As given, or where learning starts."""
        return self.weights or [0.9 / len(self.spans)] * len(self.spans)

    def kernel(self) -> Kernel:
        unused = (0, TERMS - len(self.spans))
        constants = {
            "window": self.window or USUAL_WINDOW,
            "period": float(microseconds(self.step)) if self.step else 0.0,
            "multi_scale": self.estimator == "multi_scale",
            "slow_scale": self.slow_scale or 0,
            "spans": np.pad(self.spans, unused),
            "weights": np.pad(np.array(self._weights(), float), unused),
            "learns_weights": float(self.weights is None),
            "level": 2 * math.log(self.long_run_volatility or math.nan),
            "noise": (self.vol_of_vol or 0.0) ** 2,
        }
        state = {
            "price": "f8",  # the last one; 0 before the first
            "time": "f8",  # of that price
            "wait": "f8",  # the usual time between prices
            "period": "i8",  # which window of time is open
            "count": "i8",  # windows since the forecast started
            "wild": "i8",
            "calendar": annual.RECORD,
            "last": "f8",  # this and the next three are log variances
            "origin": "f8",
            "usual": "f8",
            "history": ("f8", (HISTORY,)),
            "spread": "f8",  # the variance of those about `usual`
            "lagged": "f8",  # and the covariance of each with the last
            "corrections": ("f8", (1, TERMS + 1)),  # a constant, and what is learned on top of each weight
            "cov": ("f8", (TERMS + 1, TERMS + 1)),
            "scale": scale.SCALE,
            "sums": realized_variance.record(max(LAGS, self.slow_scale or 0)),
        }
        vector = ("f8", (TERMS + 1,))
        work = {"features": vector, "spread": vector, "target": ("f8", (1,))}
        return with_flat_line(Kernel(step.step, constants, state, work), self)

    def fitting(self, readings: Readings) -> Fitting:
        given, squares = readings["realized_variance"], np.diff(np.log(readings["price"])) ** 2
        variances = given if (given > 0).any() else squares * (self.window or USUAL_WINDOW)
        level = math.sqrt(np.median(variances[variances > 0])) if (variances > 0).any() else 0.01
        weights = Free("weights", self._weights(), within=(-1, 1.5))
        return Fitting([weights, Free("long_run_volatility", level), Free("vol_of_vol", 0.5)])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """Trades if `window` is set. Otherwise a whole window's variance at each step."""
        if not self.window:
            variances = self._variances(steps + 1, rng)
            return Simulation(
                {"realized_variance": variances[:-1]}, {"forecast_volatility": variances[1:] ** 0.5}
            )
        variances = self._variances(steps // self.window + 1, rng)[np.arange(steps) // self.window]
        sds = np.sqrt(variances / self.window)
        log_prices = np.cumsum(rng.normal(0, sds)) + rng.normal(0, np.median(sds), steps)
        return Simulation({"price": 100 * np.exp(log_prices)}, {})

    def _variances(self, count: int, rng: np.random.Generator) -> Array:
        terms, path = list(zip(self.spans, self._weights(), strict=True)), [0.0] * HISTORY
        for shock in rng.normal(0, self.vol_of_vol or 0.5, count).tolist():
            mean = sum(weight * sum(path[-span:]) / span for span, weight in terms)
            path.append(min(max(mean + shock, -30), 30))
        return np.asarray((self.long_run_volatility or 0.01) ** 2 * np.exp(path[HISTORY:]))
