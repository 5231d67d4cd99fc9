"""A vector autoregression whose coefficients and volatilities drift (Cogley and Sargent 2005; Doh and
Connolly 2013).

    Δy[i] = θ[i]·x + β[i]·Δy[:i] + exp(h[i])·N(0, 1)
    x = (1,  y₋₁ − the first y,  y₋₂ − y₋₁,  …,  y₋lags − y₋₁)

θ, β and h are random walks. The sources write the equations jointly, with a constant β. In this
triangular form they are independent, so each has its own particles over h, and each particle a small
Kalman filter. Writing lags as differences centres the prior on a random walk.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    RESIDUAL,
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
)
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.matrices import Vector, as_vector
from driftline.declare.model import SEED
from driftline.declare.names import Names, check_names
from driftline.filters.mixture import per_particle_kalman
from driftline.filters.particle import smc
from driftline.guards.flat_line import with_flat_line
from driftline.learning.moments import MOMENTS
from driftline.models.macro.tvp_var.step import step
from driftline.numerics.jit import Array
from driftline.numerics.layout import layout_of
from driftline.settings import setting

# Prior deviations of coefficients, with each variable in units of its typical change.
INTERCEPT, OWN_LEVEL, OTHER_LEVEL, OWN_LAG, OTHER_LAG, SAME_STEP = 0.5, 0.2, 0.05, 0.4, 0.15, 0.7
SEARCH_PARTICLES = 256  # with fewer, the likelihood is too noisy to fit
VOLATILITY_DOUBT = 0.7  # the prior deviation of h, unless `initial_volatility` is set


def prior_sds(n: int, lags: int) -> Array:
    """(n, 1 + n·lags + n − 1): of θ[i] and then β[i]. Longer lags are held closer to 0."""
    own = np.eye(n, dtype=bool)
    earlier = [np.where(own, OWN_LAG, OTHER_LAG) / lag for lag in range(1, lags)]
    levels, same_step = np.where(own, OWN_LEVEL, OTHER_LEVEL), SAME_STEP * np.tri(n, n - 1, -1)
    return np.hstack([np.full((n, 1), INTERCEPT), levels, *earlier, same_step])


def _reflected(walk: Array, bound: Array | float) -> Array:
    return np.asarray(np.abs((walk - bound) % (4 * bound) - 2 * bound) - bound)


class TvpVar(Model):
    name = "tvp_var"
    area = "Macro"
    summary = "Forecasts of several series whose links and volatilities drift."
    state_settings = ("step", "variables")

    variables: Names = setting(
        ["inflation", "unemployment", "rate"],
        "The names of the inputs. Each may react within a step to those before it.",
        min_length=1,
        max_length=8,
    )
    lags: int = setting(2, "How many past steps each equation uses.", ge=1, le=4)
    wander: float = setting(
        0.02, "How far a coefficient moves in a step, over its prior deviation.", ge=0, le=1
    )
    vol_of_vol: float = setting(0.3, "The standard deviation of a log variance's move.", ge=0, le=2)
    initial_volatility: Vector | None = setting(
        None, "The size of each variable's shocks at the start. Unset: judged from its first six changes."
    )
    stuck_after: int | None = stuck_setting(4)
    outlier_limit: float = outlier_setting(8.0)
    restart_after: int = restart_setting(6)
    particles: int = setting(64, "Particles per variable.", ge=16, le=4096, multiple_of=4)
    seed: int = SEED

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (
            self.initial_volatility is not None
            and as_vector("initial_volatility", self.initial_volatility, len(self.variables)).min() <= 0
        ):
            raise ValueError("initial_volatility: should all be greater than 0")
        check_names("variables", ["values", *self.variables, *self.output_columns])
        return self

    def _named(self, pattern: str) -> tuple[str, ...]:
        return tuple(pattern.format(name) for name in self.variables)

    def inputs(self) -> tuple[Input, ...]:
        return (Input("values", "One for each of `variables`. Any may be missing.", parts=self._named("{}")),)

    def outputs(self) -> tuple[Output, ...]:
        lagged = [each for lag in range(self.lags) for each in self._named(f"on_{{}}_{lag + 1}")]
        coefficients = tuple(f"{name}_{term}" for name in self.variables for term in ("intercept", *lagged))
        return (
            Output("forecast", "Each variable, one step ahead.", parts=self._named("forecast_{}")),
            Output("forecast_sd", "Its standard deviation.", parts=self._named("forecast_{}_sd")),
            Output("volatility", "The size of each one's own shocks.", parts=self._named("volatility_{}")),
            Output("volatility_sd", "Its standard deviation.", parts=self._named("volatility_{}_sd")),
            Output("volatility_ratio", "The largest ratio of a volatility to its own recent average."),
            Output("trend", "Where each would settle. Null if it would not.", parts=self._named("trend_{}")),
            Output("radius", "The spectral radius of the coefficients. Below 1, shocks die out."),
            Output("coefficients", "`a_on_b_2` is the weight in a of b two steps ago.", parts=coefficients),
            Output("surprise", "How far the oddest variable fell from its forecast.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        panels = [Panel(name, [name], forecasts={f"forecast_{name}": 1}) for name in self.variables[:4]]
        return [*panels, Panel("Volatility", estimates=self._named("volatility_{}")[:4])]

    def alerts(self) -> dict[str, Rule]:
        return {
            "outlier": Rule(output="surprise", above=3.5, clear=2.5, message="Outlier"),
            "high_volatility": Rule(
                output="volatility_ratio", above=2.5, clear=1.5, message="Volatility rose"
            ),
            "unstable": Rule(
                output="radius", above=1, clear=0.97, min_duration=4, severity="info", message="Unstable"
            ),
        }

    def kernel(self) -> Kernel:
        n, size, prior = len(self.variables), self.particles, prior_sds(len(self.variables), self.lags)
        k, lagged = prior.shape[1], n * self.lags
        constants = {
            "prior": prior,
            "wander": float(self.wander),
            "h_sd": self.vol_of_vol / 2,
            "units": as_vector("initial_volatility", self.initial_volatility, n),
            "doubt": VOLATILITY_DOUBT * (self.initial_volatility is None),
        }
        equation = {
            **dict.fromkeys(("unit", "origin", "last", "usual", "age"), "f8"),
            **dict.fromkeys(("seen", "wild", "repeats"), "i8"),
            "lags": ("f8", (self.lags,)),
            "changes": MOMENTS,
            "cloud": smc.cloud(size),
            "h": ("f4", (size,)),
            "bank": ("f8", per_particle_kalman.bank(k, size)),
        }
        work = {
            "cloud": smc.workspace(size),
            "scored": layout_of(dict.fromkeys(("loglik", "residual", "change", "kept"), "f8")),
            "bank": per_particle_kalman.workspace(k, size),
            **dict.fromkeys(("x", "q"), ("f8", (k,))),
            **dict.fromkeys(("changes", "variances"), ("f8", (n,))),
            "theta": ("f8", (n, k)),
            "impact": ("f8", (n, n)),
            **dict.fromkeys(("power", "product"), ("f8", (lagged + 1, lagged + 1))),
        }
        live = Kernel(step, constants, {"draws": "i8", "equations": (layout_of(equation), (n,))}, work)
        return live if self.initial_volatility else with_flat_line(live, self)

    def fitting(self, readings: Readings) -> Fitting:
        return Fitting(
            [Free("wander"), Free("vol_of_vol")], exact=False, search={"particles": SEARCH_PARTICLES}
        )

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """The random walks are reflected at bounds, which keep a long series stable."""
        n, prior = len(self.variables), prior_sds(len(self.variables), self.lags)
        m, bound = 1 + n * self.lags, min(1.5 / (n * self.lags), 0.5)
        theta = prior * _reflected(rng.normal(0, self.wander, (steps, *prior.shape)).cumsum(axis=0), bound)
        theta[:, :, 1 : n + 1] -= 0.3 * np.eye(n)
        sds = np.exp(_reflected(rng.normal(0, self.vol_of_vol / 2, (steps, n)).cumsum(axis=0), 1.5))
        theta[:, :, 0] = theta[:, :, 0] * sds + rng.normal(0, sds)
        mixing = np.eye(n) - np.pad(theta[:, :, m:], [(0, 0), (0, 0), (0, 1)])
        reduced = np.linalg.solve(mixing, theta[:, :, :m])
        weights = reduced[:, :, 1:].reshape(steps, n, self.lags, n)
        weights[:, :, 0] += np.eye(n) - weights[:, :, 1:].sum(axis=2)
        y = np.zeros((steps + self.lags) * n)
        for t, (intercept, a) in enumerate(
            zip(reduced[:, :, 0], weights[:, :, ::-1].reshape(steps, n, -1), strict=True)
        ):
            y[t * n + m - 1 : t * n + m - 1 + n] = intercept + a @ y[t * n : t * n + m - 1]
        units = np.array(self.initial_volatility or [0.3] * n)
        values = 5 + units * y.reshape(-1, n)[self.lags :]
        truth = dict(zip(self._named("volatility_{}"), (units * sds).T, strict=True))
        return Simulation(dict(zip(self.variables, values.T, strict=True)), truth)
