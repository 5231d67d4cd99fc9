"""A periodically collapsing rational bubble in a price (Wang 2018, after Wu 1997).

    Δ log price = Δ fundamental + Δb        b' = slope[s]·b + noise[s]·N(0, 1)

The fundamental follows from the dividends, so Δb is observed, and what stays hidden is the
bubble's level and the regime s. Changes say little about a level, so by default `level` anchors it.
`dividends` holds the fundamental, `regimes` the chain and its learning, `particles` the Liu-West
learner, `episodes` booms and their ends, `step` the filter, and `presets` the parameter values.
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
from driftline.declare.smoothing import Smoother
from driftline.declare.target import Target
from driftline.filters.mixture import mixture_kalman
from driftline.learning import liu_west
from driftline.models.macro.bubble import (
    clock,
    dividends,
    episodes,
    level,
    particles,
    regimes,
    simulators,
    step,
)
from driftline.models.macro.bubble.presets import ANCHORED, PRESETS, REGIMES_OF, Variant
from driftline.models.macro.bubble.smoother import exact_smoother
from driftline.numerics.jit import Array
from driftline.settings import SECONDS, PositiveDuration, setting

STARTS = 6  # of a fit: regimes can divide a history in several ways, each a peak
MIGRATED_QUARTERS = 24.0  # the most history that a level found without an anchor is worth

Probabilities = Annotated[list[Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(listed)]
Deviations = Annotated[list[Annotated[float, Field(ge=1e-6, le=10)]], BeforeValidator(listed)]


class Bubble(Model):
    name = "bubble"
    area = "Macro"
    summary = "A speculative bubble in a price, and the chance that it is collapsing."
    examples = (
        {},
        {"variant": "two_regimes", "preset": "wang_2018", "learning": False, "step": "1q"},
        {"learning": "liu_west", "paths": 200},
    )
    state_settings = ("variant",)
    state_version = 2

    variant: Variant = setting(
        "three_regimes_v1", "Which regimes there are, and how they may follow each other."
    )
    preset: Literal["fitted", "wang_2018"] = setting("fitted", "Where unset parameters below come from.")
    anchor: bool | None = setting(
        None,
        "Measure the bubble from the series' own norm; or if false, infer it from its changes, as Wang does. "
        "Unset: true, unless `preset` is `wang_2018` or `psi`, `collapse_slope` or `slopes` is set.",
    )
    memory: PositiveDuration = setting(timedelta(seconds=25 * SECONDS["y"]), "How long the norm remembers.")
    learning: bool | Literal["liu_west"] = setting(
        True,
        "Learn the parameters per key, starting from those given: by on-line EM if true, or by Liu-West.",
    )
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
    paths: int = setting(500, "For the other methods, and for Liu-West.", ge=3, le=10_000)
    seed: int = SEED
    step: PositiveDuration | None = setting(
        None, "The time between observations that have no times. Unset: a quarter."
    )
    simulator: Literal["model", "evans"] = setting("model", "What `driftline simulate` draws from.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.constants()
        return self

    @property
    def anchored(self) -> bool:
        """Slopes are chosen for one kind of level, and those from Wang or from `fit` are for his."""
        slopes_given = any(x is not None for x in (self.psi, self.collapse_slope, self.slopes))
        return self.preset == "fitted" and not slopes_given if self.anchor is None else self.anchor

    def _value(self, name: str) -> Any:
        given, values = getattr(self, name), PRESETS[self.preset][self.variant]
        if self.anchored and self.preset == "fitted":
            values = values | ANCHORED.get(self.variant, {})
        return values.get(name) if given is None else given

    def _per_regime(self, name: str, values: list[float]) -> Array:
        """Spread over all three regimes; those that the variant lacks are never entered."""
        used = list(REGIMES_OF[self.variant])
        full = np.full(regimes.COUNT, values[0] if values else 0.0)
        full[used] = as_vector(name, values, len(used))
        return full

    def _slopes(self) -> Array:
        """NaN where a slope follows from the others. Wang's printed ones need his other values."""
        bound = (self.collapse_slope, self.stay, self.exploding_share) if self.preset == "wang_2018" else ()
        slopes = self.slopes if any(x is not None for x in (self.psi, *bound)) else self._value("slopes")
        return self._per_regime("slopes", slopes) if slopes else np.full(regimes.COUNT, np.nan)

    def constants(self) -> dict[str, Any]:
        used, noise = REGIMES_OF[self.variant], self._value("noise")
        share = {"two_regimes": 0.0, "three_regimes_v1": 1.0}.get(
            self.variant, self._value("exploding_share") or 0.0
        )
        stay = self._per_regime("stay", self._value("stay")) if len(used) > 1 else np.array([1.0, 0.5, 0.5])
        ar = as_vector("dividend_ar", self._value("dividend_ar"), 2)
        if not (abs(ar[1]) < 1 and ar[1] + abs(ar[0]) < 1):
            raise ValueError("dividend_ar: should make dividend growth stationary")
        # Regimes in one group learn one noise. Left free, "exploding" would learn to mean calm.
        groups = (
            [0, 0, 0] if len(noise) == 1 else [0, 0, 2] if self.anchored and not self.noise else [0, 1, 2]
        )
        return {
            "growth": 1 / self._value("psi"),
            "collapse_slope": self._value("collapse_slope") or 0.5,
            "slopes": self._slopes(),
            "stay": stay,
            "share": float(share),
            "noise": self._per_regime("noise", noise * len(used) if len(noise) == 1 else noise),
            "noise_group": np.array(groups),
            "dividend": np.array([self._value("dividend_drift"), *ar]),
            "dividend_sd": float(self._value("dividend_sd")),
            "outlier_limit": self.outlier_limit or dividends.USUAL_LIMIT,
            "initial_sd": self.initial_sd,
            "anchored": self.anchored,
            "memory_quarters": self.memory.total_seconds() / SECONDS["q"],
            "learning": bool(self.learning),
            "learning_sums": self.learning is True,
            "has_step": self.step is not None,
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
                "The dividend or rent, at any constant scale. A missing one carries forward. Optional.",
                positive=True,
            ),
            Input("price_index", "Deflates both. Leave it out if they are already real.", positive=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("bubble", "Log price minus log fundamental value."),
            Output("bubble_change", "Its change since the last price."),
            Output("p_collapse", "Probability that a positive bubble has just burst."),
            Output("p_explosion", "Probability of the exploding regime with a positive bubble."),
            Output("regimes", "The probability of each regime.", parts=regimes.COLUMNS),
            Output("collapse_slope", "As given or learned."),
            Output("noise", "The surviving regime's, as given or learned.", "per √quarter"),
            RESIDUAL,
            Output("bsadf", "The backward sup ADF statistic of the price over its dividend or growth path."),
            Output("boom", "Above 1 if `bsadf` is significant, the bubble large and the real price rising."),
            Output("p_crash", "Probability that the price has just crashed with little or no bubble."),
            Output("elapsed", "The time since the last price, as it was taken.", "quarters"),
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("bubble", "bubble", ahead=False),)

    def chart(self) -> list[Panel]:
        return [
            Panel("Price", ["price"], log=True),
            Panel("Bubble", estimates=["bubble"], guides=[0]),
            Panel(
                "Backward sup ADF", estimates=["bsadf"], guides=[episodes.CRITICAL, episodes.CRITICAL_ALONE]
            ),
            Panel("Regime", probabilities=["regime_exploding", "regime_collapsing"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        # One crash often has several legs. The cool-down keeps them to one alert a year. Without `step`,
        # it is right only for quarters, so `episodes` also rests.
        year = timedelta(days=365) if self.step else 4
        shared: dict[str, Any] = {"above": 0.5, "clear": 0.2, "cooldown": year}
        shared["include"] = ("bubble", "bubble_change")
        return {
            "collapse": Rule(output="p_collapse", severity="critical", message="Bubble collapsing", **shared),
            "exploding": Rule(output="p_explosion", message="Bubble exploding", **shared),
            "boom": Rule(output="boom", above=1, clear=0.25, message="Boom", include=("bubble", "bsadf")),
            "crash": Rule(output="p_crash", message="Price crashing", **shared),
        }

    def warmup(self) -> int:
        return 8

    def kernel(self) -> Kernel:
        carried, constants = self.learning == "liu_west", self.constants()
        size = regimes.COUNT if self.method == "merge" and not carried else self.paths
        path = mixture_kalman.path_layout(1, step.PATH_FIELDS | (particles.FIELDS if carried else {}))
        state = {
            "quarters": "f8",
            "latest": ("f8", (3,)),
            "log_price": "f8",
            "dividends": dividends.STATE,
            "evidence": regimes.EVIDENCE,
            "mixture": mixture_kalman.mixture_layout(path, step.CUE, size),
            "clock": clock.STATE,
            "level": level.STATE,
            "episodes": episodes.STATE,
            "over": regimes.INTERVAL,  # the last, for the smoother
        }
        work = {
            "tree": mixture_kalman.workspace(path, size, regimes.COUNT),
            "h": ("f8", (1,)),
            "now": regimes.PARAMETERS,
            "over": regimes.INTERVAL,
            "normal": ("f8", (3, 3)),
            "dividend": ("f8", (3,)),
        }
        if not carried:
            return Kernel(step.step, constants, state, work)
        work |= liu_west.workspace(particles.COUNT, 4 * math.ceil(size / 4))  # normals come in fours
        work |= {
            "mean_theta": ("f8", (particles.COUNT,)),
            "own": regimes.PARAMETERS,
            "own_over": regimes.INTERVAL,
        }
        constants["table"] = particles.table(constants, REGIMES_OF[self.variant])
        return Kernel(step.liu_west_step, constants, state, work)

    def migrate(self, old: Array, new: Array, version: int) -> None:
        """The norm starts so as to leave the bubble as it was, with the weight that its deviation implies."""
        mixture = old["mixture"]
        kept = np.arange(mixture["paths"].shape[1]) < mixture["count"][:, None]
        weights = np.exp(np.where(kept, mixture["log_weights"], -np.inf))
        weights /= weights.sum(axis=1, keepdims=True)
        means, variances = mixture["paths"]["mean"][..., 0], mixture["paths"]["cov"][..., 0, 0]
        bubble = (weights * means).sum(axis=1)
        variance = (weights * (variances + (means - bubble[:, None]) ** 2)).sum(axis=1)
        looks = self.initial_sd**2 / np.maximum(variance, 1e-12) - 1
        new["clock"]["unchecked"] = 0 if self.step else 2
        new["level"]["bubble"] = bubble
        new["level"]["weight"] = np.clip(looks * level.LOOK_QUARTERS, 0, MIGRATED_QUARTERS)

    def smoother(self) -> Smoother:
        return exact_smoother(self.constants()["memory_quarters"] if self.anchored else None)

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
        fixed = {"learning": False}
        if not np.isfinite(readings["dividend"]).any() and self.anchor is None:
            fixed["anchor"] = True  # which a fitted `psi` would otherwise turn off
        exact = self.method == "merge"
        return Fitting(free, fixed, exact, starts=STARTS if exact and count > 1 else 1)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        if self.simulator == "evans":
            return simulators.evans(steps, rng)
        return simulators.from_model(self.constants(), steps, rng)
