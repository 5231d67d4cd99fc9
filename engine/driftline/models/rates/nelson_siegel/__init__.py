"""The dynamic Nelson-Siegel yield curve (Diebold and Li 2006), with regimes s (Wang 2018, section 3.4.3).

    yield(τ) = level + slope·g + curvature·(g − exp(−decay·τ)) + misfit(τ),  g = (1 − exp(−decay·τ))/(decay·τ)
    factors' = drift[s] + persistence·factors + volatility[s]·N(0, 1)
    misfit' = misfit_persistence·(the last curve's least-squares residual) + N(0, noise_sd²)

Both sources have a misfit_persistence of 0. Real misfits last, and ignoring that spoils short forecasts.
Kim's (1994) filter replaces Wang's mixture Kalman filter, so that the likelihood has no noise.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Fitting, Free, Kernel, Output, Panel, Readings, Rule, Simulation
from driftline.declare.fitting import change_variance
from driftline.declare.limits import outlier_setting
from driftline.declare.matrices import Matrix, Vector, as_chain, as_matrix, as_vector
from driftline.families.regimes import chain_constants, merging_workspace, mixture_layout, simulate_states
from driftline.families.yields import FEED, YieldCurve, by_maturity
from driftline.filters.discrete.belief import stationary
from driftline.filters.gaussian.system import autoregression
from driftline.models.rates.nelson_siegel.step import step
from driftline.numerics.jit import Array
from driftline.settings import setting

FACTORS = ("level", "slope", "curvature")
USUAL_CURVE = np.array([5.0, -1.5, 0.0])
PROPORTIONS = np.outer([1, 2], [1, 1, 2.5])  # of the shocks, by regime and factor; near Wang's Table 3.4.2
FIRST_SHOCK, FIRST_NOISE = 0.08, 0.04  # where learning starts: between daily and monthly curves


def loadings(decay: float, months: list[int]) -> Array:
    """(maturities, 3)."""
    x = decay * np.array(months, float)
    slope = -np.expm1(-x) / x
    return np.column_stack([np.ones_like(x), slope, slope - np.exp(-x)])


class NelsonSiegel(YieldCurve):
    name = "nelson_siegel"
    summary = "A yield curve's level, slope and curvature, in calm and volatile regimes."
    state_settings = ("step", "maturities")

    decay: float = setting(0.0609, "Curvature peaks at 1.79/decay months.", "per month", ge=0.001, le=1)
    regimes: int = setting(2, "1, or 2: calm and volatile.", ge=1, le=2)
    chain: Matrix = setting(
        [[0.98, 0.02], [0.05, 0.95]], "Row i holds the probabilities of each next regime after regime i."
    )
    persistence: Vector = setting([1.0, 1.0, 1.0], "The share of each factor that lasts a step.")
    drift: Matrix | None = setting(None, "Added to the factors each step: a row per regime. Unset: 0.", "%")
    volatility: Matrix | None = setting(
        None, "The size of the factors' shocks: a row per regime, calm first. Unset: learned.", "%"
    )
    noise_sd: float | None = setting(None, "The size of each yield's own shocks. Unset: learned.", "%", gt=0)
    misfit_persistence: float = setting(
        0.9, "The share of a yield's distance from the curve that lasts a step.", ge=0, lt=1
    )
    memory: float = setting(100, "How long what is learned is remembered.", "observations", ge=10)
    outlier_limit: float = outlier_setting(4.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.abs(as_vector("persistence", self.persistence, 3)).max() > 1:
            raise ValueError("persistence: should all be between −1 and 1")
        self._system()
        return self

    def _chain(self) -> Array:
        """With one regime, the second is never reached."""
        return as_chain("chain", self.chain, 2) if self.regimes == 2 else np.array([[1.0, 0], [1, 0]])

    def _by_regime(self, name: str, unset: Array) -> Array:
        given = getattr(self, name)
        return unset if given is None else np.resize(as_matrix(name, given, self.regimes, 3), (2, 3))

    def _system(self) -> dict[str, Any]:
        volatility = self._by_regime("volatility", FIRST_SHOCK * PROPORTIONS)
        if volatility.min() <= 0:
            raise ValueError("volatility: should all be greater than 0")
        return chain_constants(self._chain()) | {
            "f": np.array([np.diag(self.persistence)] * 2),
            "h": np.array([loadings(self.decay, self.maturities)] * 2),
            "q": np.array([np.diag(row**2) for row in volatility]),
            "state_offset": self._by_regime("drift", np.zeros((2, 3))),
            "obs_offset": np.zeros((2, len(self.maturities))),
        }

    def outputs(self) -> tuple[Output, ...]:
        summaries = (*FACTORS, "spread")
        about = "Level; slope, as short less long; curvature; and the fitted 10-year less 3-month spread."
        fitted = by_maturity("fitted_{}", self.maturities)
        return (
            Output("shape", about, "%", summaries),
            Output("shape_sd", "Their standard deviations.", "%", tuple(f"{name}_sd" for name in summaries)),
            Output("p_volatile", "The probability of the second regime."),
            Output("fitted", "The curve at each maturity, read or not.", "%", fitted),
            *self._forecasts(),
            Output("surprise", "How far the yields fell from their forecast.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        drawn = self._landmarks()
        return [
            Panel("Yields", by_maturity("{}", drawn), by_maturity("fitted_{}", drawn)),
            Panel("Factors", estimates=FACTORS),
            Panel("10 years less 3 months", estimates=["spread"], guides=[0]),
            *[Panel("Regime", probabilities=["p_volatile"])] * (self.regimes - 1),
        ]

    def alerts(self) -> dict[str, Rule]:
        volatile = Rule(
            output="p_volatile", above=0.9, clear=0.1, min_duration=3, severity="info", message="Volatile"
        )
        return {
            "inversion": Rule(output="spread", below=0, cooldown=5, warmup=1, message="Inverted curve"),
            "outlier": Rule(output="surprise", above=8, clear=3, message="Outlier"),
        } | ({"volatile": volatile} if self.regimes == 2 else {})

    def kernel(self) -> Kernel:
        m, rho, system = len(self.maturities), self.misfit_persistence, self._system()
        shares, ratios = stationary(self._chain()), PROPORTIONS[:, 0] ** 2.0
        constants = system | {
            "mean0": USUAL_CURVE,
            "shape": np.vstack([np.eye(3), np.diff(loadings(self.decay, [3, 120]), axis=0)]),
            "learns_shocks": self.volatility is None,
            "learns_noise": self.noise_sd is None,
            "ratios": ratios / (shares @ ratios),
            "noise": (self.noise_sd or FIRST_NOISE) ** 2,
            "noise_ahead": (1 - rho ** (2 * self.horizon)) / (1 - rho**2),
            "misfit_persistence": float(rho),
            "memory": float(self.memory),
            "horizon": self.horizon,
        }
        state = {
            **dict.fromkeys(("count", "idle"), "i8"),
            "feed": FEED,
            "noise": "f8",
            "shocks": ("f8", (3, 3)),
            "factors": ("f8", (3,)),
            "misfit": ("f8", (m,)),
            "mixture": mixture_layout(3, m, 2),
        }
        work = merging_workspace(3, m, 2) | {"move": ("f8", (3,)), "gram": ("f8", (3, 3))}
        return Kernel(step, constants, state, work)

    def fitting(self, readings: Readings) -> Fitting:
        """Persistence and drift are fitted on request: they are weakly known, and seldom help forecasts."""
        fullest = max(readings.values(), key=lambda column: np.isfinite(column).sum())
        size = math.sqrt(change_variance(fullest))
        free = [
            Free("decay"),
            Free("volatility", 0.6 * size * PROPORTIONS[: self.regimes], within=(0, math.inf)),
            Free("noise_sd", size / 4),
            Free("misfit_persistence"),
            Free("persistence", [0.98, 0.95, 0.9], within=(-1, 1), when="asked"),
            Free("drift", np.zeros((self.regimes, 3)), scale=size / 4, when="asked"),
        ]
        return Fitting(free + [Free("chain", kind="probabilities")] * (self.regimes - 1))

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        system = self._system()
        factors, h = simulate_states(self._chain(), system, USUAL_CURVE, steps, rng), system["h"][0]
        noise = rng.normal(0, self.noise_sd or FIRST_NOISE / 2, (steps, len(h)))
        explained = noise @ h @ np.linalg.pinv(h)
        misfit = explained + autoregression(self.misfit_persistence, noise - explained)
        yields = dict(zip(self.input_columns, (factors @ h.T + misfit).T, strict=True))
        return Simulation(yields, dict(zip(FACTORS, factors.T, strict=True)))
