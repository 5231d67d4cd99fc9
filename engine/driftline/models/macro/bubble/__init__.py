"""A periodically collapsing rational bubble in a price (Wang 2018, after Wu 1997).

    Δ log price = Δ fundamental + Δb        b' = slope[s]·b + noise[s]·N(0, 1)

The fundamental follows from the dividends, so Δb is observed, and what stays hidden is the
bubble's level and the regime s. `dividends` holds the fundamental, `regimes` the chain and its
learning, `step` the filter, and `presets` the parameter values.
"""

import math
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Panel, Rule, Simulation, with_sd
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.matrices import Vector, as_vector, listed
from driftline.declare.model import SEED
from driftline.declare.target import Target
from driftline.filters.mixture import mixture_kalman
from driftline.models.macro.bubble import dividends, regimes, simulators, step
from driftline.models.macro.bubble.presets import PRESETS, REGIMES_OF, Variant
from driftline.numerics.jit import Array
from driftline.settings import SECONDS, setting

STARTS = 6  # of a fit: regimes can divide a history in several ways, each a peak

Probabilities = Annotated[list[Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(listed)]
Deviations = Annotated[list[Annotated[float, Field(ge=1e-6, le=10)]], BeforeValidator(listed)]


class Bubble(Model):
    name = "bubble"
    area = "Macro"
    summary = "A speculative bubble in a price, and the chance that it is collapsing."
    examples = ({}, {"variant": "two_regimes", "preset": "wang_2018", "learning": False, "step": "1q"})
    state_settings = ("variant",)

    variant: Variant = setting(
        "three_regimes_v1", "Which regimes there are, and how they may follow each other."
    )
    preset: Literal["fitted", "wang_2018"] = setting("fitted", "Where unset parameters below come from.")
    learning: bool = setting(True, "Learn the parameters per key, starting from those given.")
    psi: float | None = setting(None, "ψ. The bubble's expected growth is 1/ψ.", "per quarter", ge=0.5, le=1)
    collapse_slope: float | None = setting(
        None, "The share of the bubble left by a quarter of collapse.", ge=0.001, le=0.99
    )
    slopes: Deviations | None = setting(
        None, "Every regime's slope, fixed, in place of the rational constraint."
    )
    stay: Probabilities | None = setting(None, "Each regime's chance of lasting another quarter.")
    exploding_share: float | None = setting(
        None, "In `three_regimes_v2`: the share of exits from surviving that go to exploding.", ge=0.001, le=1
    )
    noise: Deviations | None = setting(
        None, "The bubble's noise: one for all regimes, or one each.", "per √quarter"
    )
    dividend_drift: float | None = setting(
        None, "Intercept of log dividend growth.", "per quarter", ge=-1, le=1
    )
    dividend_ar: Vector | None = setting(None, "Its two autoregressive coefficients.")
    dividend_sd: float | None = setting(None, "Its noise.", "per √quarter", ge=1e-6, le=10)
    initial_sd: float = setting(1.0, "Standard deviation of the first bubble, about 0.", ge=0, le=10)
    method: Literal["merge", "mixture_kalman", "top_k", "fearnhead_clifford"] = setting(
        "merge", "`merge` keeps one Gaussian per regime; the others keep `paths` paths of regimes."
    )
    paths: int = setting(500, "For the other methods.", ge=3, le=10_000)
    seed: int = SEED
    simulator: Literal["model", "evans"] = setting("model", "What `driftline simulate` draws from.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.constants()
        return self

    def _value(self, name: str) -> Any:
        given = getattr(self, name)
        return PRESETS[self.preset][self.variant].get(name) if given is None else given

    def _per_regime(self, name: str, values: list[float]) -> Array:
        """Spread over all three regimes; those that the variant lacks are never entered."""
        used = list(REGIMES_OF[self.variant])
        full = np.full(regimes.COUNT, values[0] if values else 0.0)
        full[used] = as_vector(name, values, len(used))
        return full

    def constants(self) -> dict[str, Any]:
        used, noise = REGIMES_OF[self.variant], self._value("noise")
        reshaped = any(
            x is not None for x in (self.psi, self.collapse_slope, self.stay, self.exploding_share)
        )
        slopes = self.slopes if reshaped else self._value("slopes")
        share = {"two_regimes": 0.0, "three_regimes_v1": 1.0}.get(
            self.variant, self._value("exploding_share") or 0.0
        )
        stay = self._per_regime("stay", self._value("stay")) if len(used) > 1 else np.array([1.0, 0.5, 0.5])
        ar = as_vector("dividend_ar", self._value("dividend_ar"), 2)
        if not (abs(ar[1]) < 1 and ar[1] + abs(ar[0]) < 1):
            raise ValueError("dividend_ar: should make dividend growth stationary")
        return {
            "growth": 1 / self._value("psi"),
            "collapse_slope": self._value("collapse_slope") or 0.5,
            "slopes": self._per_regime("slopes", slopes) if slopes else np.full(regimes.COUNT, np.nan),
            "stay": stay,
            "share": float(share),
            "noise": self._per_regime("noise", noise * len(used) if len(noise) == 1 else noise),
            "shared_noise": len(noise) == 1,
            "dividend": np.array([self._value("dividend_drift"), *ar]),
            "dividend_sd": float(self._value("dividend_sd")),
            "outlier_limit": self.outlier_limit or dividends.USUAL_LIMIT,
            "initial_sd": self.initial_sd,
            "learning": self.learning,
            "quarters_per_step": self.step.total_seconds() / SECONDS["q"] if self.step else 1.0,
            "method": mixture_kalman.METHODS.get(self.method, step.MERGE),
        }

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input(
                "price",
                "The price, adjusted for splits.",
                positive=True,
                scored_as="log price and log dividend",
            ),
            Input(
                "dividend",
                "The dividend, at any constant scale. A missing one carries forward.",
                positive=True,
            ),
            Input("price_index", "Deflates both. Leave it out if they are already real.", positive=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        names = tuple(f"regime_{name}" for name in regimes.NAMES)
        return (
            *with_sd("bubble", "Log price minus log fundamental value."),
            Output("bubble_change", "Its change since the last price."),
            Output(
                "p_collapse", "Probability of the collapsing regime if bubble and real price fell, else 0."
            ),
            Output("p_explosion", "Probability of the exploding regime with a positive bubble."),
            Output("regimes", "The probability of each regime.", parts=names),
            Output("collapse_slope", "As given or learned."),
            Output("noise", "The surviving regime's, as given or learned.", "per √quarter"),
            RESIDUAL,
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("bubble", "bubble", ahead=False),)

    def chart(self) -> list[Panel]:
        return [
            Panel("Price", ["price"], log=True),
            Panel("Bubble", estimates=["bubble"], guides=[0]),
            Panel("Regime", probabilities=[f"regime_{name}" for name in regimes.NAMES]),
        ]

    def alerts(self) -> dict[str, Rule]:
        # One crash often has several legs. The cool-down keeps them to one alert a year.
        year = timedelta(days=365) if self.step else 4
        shared: dict[str, Any] = {"above": 0.5, "clear": 0.2, "cooldown": year}
        shared["include"] = ("bubble", "bubble_change")
        return {
            "collapse": Rule(output="p_collapse", severity="critical", message="Bubble collapsing", **shared),
            "exploding": Rule(output="p_explosion", message="Bubble exploding", **shared),
        }

    def warmup(self) -> int:
        return 8

    def kernel(self) -> Kernel:
        size = regimes.COUNT if self.method == "merge" else self.paths
        state = {
            "quarters": "f8",
            "latest": ("f8", (3,)),
            "log_price": "f8",
            "dividends": dividends.STATE,
            "evidence": regimes.EVIDENCE,
            "mixture": mixture_kalman.mixture_layout(step.PATH, step.CUE, size),
        }
        work = {
            "tree": mixture_kalman.workspace(step.PATH, size, regimes.COUNT),
            "h": ("f8", (1,)),
            "now": regimes.PARAMETERS,
            "over": regimes.INTERVAL,
            "normal": ("f8", (3, 3)),
            "dividend": ("f8", (3,)),
        }
        return Kernel(step.step, self.constants(), state, work)

    def fitting(self, readings: Readings) -> Fitting:
        """The starting values owe nothing to the presets."""
        count, quarters = len(REGIMES_OF[self.variant]), self.constants()["quarters_per_step"]
        noise, dividend_sd = (
            math.sqrt(change_variance(np.log(readings[name])) / quarters) for name in ("price", "dividend")
        )
        free = [Free("psi", 0.98), Free("noise", [noise] * count)]
        if count > 1:
            free.append(Free("stay", [0.9] + [0.5] * (count - 1)))
        if count > 1 and self.slopes is None:
            free.append(Free("collapse_slope", 0.5))
        if self.variant == "three_regimes_v2":
            free.append(Free("exploding_share", 0.5))
        if np.isfinite(readings["dividend"]).any():
            free += [
                Free("dividend_drift", 0.0, scale=dividend_sd / 10),
                Free("dividend_ar", [0.0, 0.0], scale=0.1),
                Free("dividend_sd", dividend_sd),
            ]
        exact = self.method == "merge"
        return Fitting(free, {"learning": False}, exact, starts=STARTS if exact and count > 1 else 1)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        if self.simulator == "evans":
            return simulators.evans(steps, rng)
        return simulators.from_model(self.constants(), steps, rng)
