"""A trend that is a polynomial in time between rare changes (Wang 2018, chapter 6).

    value = regressor·trend + noise        the order-th difference of the trend is mostly zero

`feed` turns readings into cues, `paths` holds one history of changes, `spike_slab` mixes the
histories, and `forecast` carries them forward. `changes` finds what they agree on, and `review`
announces what matters, by fitting `pieces` to the `recent` readings. `l1` fits the Laplace prior instead.
"""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Output, Panel, Rule, Simulation, with_sd
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.limits import stuck_setting
from driftline.declare.model import SEED
from driftline.declare.transform import Transformed
from driftline.filters.gaussian.system import autoregression
from driftline.filters.mixture import annealing, mixture_kalman
from driftline.models.general.trend import changes, feed, l1, paths, review, spike_slab
from driftline.numerics.jit import Array
from driftline.settings import setting

CORRELATIONS = {0.0: 0.7, 0.6: 0.1, 0.9: 0.1, 0.98: 0.1}  # with their prior probabilities
CHANGE_SIZES = (4.0, 0.2, 0.02)  # by order, in noise deviations
PENALTIES = (5.0, 50.0, 500.0)
REGRESSOR_REACH = 0.1  # coefficients move far less than levels do, for the same noise
OUTLIER_SIZE = 4.0  # no wider than a jump, or a short plateau would pass for a run of outliers
SHARP = 10.0  # a sharp turn, over an ordinary one
SHARP_SHARE = 0.02  # at order 1; without these, a large change in a coefficient is taken in instalments
LARGEST_TREE = 2**21  # paths × regimes^(lookahead + 1) × (lag + 1)


class Trend(Transformed):
    name = "trend"
    area = "General"
    summary = "A level, slope or beta that holds steady between rare changes."
    examples = (
        {},
        {
            "order": 1,
            "method": "l1",
            "paths": 8,
            "particles": 8,
            "annealing": 4,
            "correlation": 0,
            "step": "1m",
        },
    )
    state_settings = ("step", "order", "transform")

    order: int = setting(2, "Between changes the trend is 1: flat, 2: straight, 3: a parabola.", ge=1, le=3)
    method: Literal["fearnhead_clifford", "top_k", "mixture_kalman", "l1"] = setting(
        "fearnhead_clifford", "How spike-and-slab paths are chosen to be kept; or `l1`, the Laplace prior."
    )
    lag: int = setting(
        10, "How far `delayed_trend` trails the newest observation.", "observations", ge=0, le=1000
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=10**9)
    change_rate: float = setting(0.004, "The prior probability of a change.", "per step", ge=1e-12, le=0.5)
    change_size: float | None = setting(
        None,
        "Standard deviation of a change in the order-th difference. Unset: 4, 0.2 or 0.02, by order.",
        "noise deviations",
        ge=1e-9,
        le=1e4,
    )
    jumps: bool = setting(True, "Also allow jumps at any order, and changes far beyond `change_size`.")
    outlier_rate: float = setting(0.01, "The prior probability that a reading is an outlier.", ge=0, le=0.3)
    noise_sd: float | None = setting(
        None,
        "Standard deviation of each reading's fresh noise. Unset: learned.",
        "value",
        ge=1e-100,
        le=1e100,
    )
    correlation: float | None = setting(
        None, "The share of the noise that lingers to the next step. Unset: learned.", ge=0, le=0.999
    )
    confidence: float = setting(0.9, "The probability that a change needs to be announced.", ge=0.5, lt=1)
    min_size: float | None = setting(
        None,
        "How large it must also be, beside the key's recent movement; 0 announces every probable change. "
        "Unset: 1, but 0 at order 3 or without `jumps`. It does not apply with a regressor.",
        ge=0,
        le=1e6,
    )
    paths: int = setting(24, "Histories of changes kept, for each candidate correlation.", ge=2, le=8192)
    lookahead: int = setting(0, "Readings to wait before choosing which.", ge=0, le=8)
    penalty: float | None = setting(
        None, "For `l1`: λ. Unset: 5, 50 or 500, by order.", "noise deviations", ge=1e-3, le=1e6
    )
    particles: int = setting(16, "For `l1`: particles per key.", ge=4, le=4096)
    annealing: int = setting(64, "For `l1`: the last power δ, rounded up to a power of two.", ge=1, le=2**16)
    seed: int = SEED
    stuck_after: int | None = stuck_setting(10)

    @model_validator(mode="after")
    def _check_tree(self) -> Self:
        if self.paths * len(self._regimes()[0]) ** (self.lookahead + 1) * (self.lag + 1) > LARGEST_TREE:
            raise ValueError("lookahead: too many branches to grow; lower it, `paths` or `lag`")
        return self

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.min_size and self.order == 3:
            raise ValueError("min_size: judges levels and lines, so it needs `order` 1 or 2")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("value", "The reading."),
            Input("regressor", "Optional. With it, the trend is the coefficient of `value` on this."),
        )

    def outputs(self) -> tuple[Output, ...]:
        return self.with_bands(
            *with_sd("trend", "The trend now.", "value"),
            Output("slope", "Its rise in the last step, jumps aside; 0 at order 1.", "value per step"),
            Output("p_change", "The probability of a recent change that had not been found, of any size."),
            Output("change", "1 when a change is announced, otherwise 0."),
            Output("change_time", "The first reading after the last change announced.", is_time=True),
            *with_sd("delayed_trend", "The trend `lag` observations ago, in hindsight.", "value"),
            Output("delayed_time", "The time of that observation.", is_time=True),
            Output("noise_sd", "The standard deviation of fresh noise, as given or learned.", "value"),
            RESIDUAL,
            *with_sd("forecast", "The reading `horizon` steps ahead; null with a regressor.", "value"),
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Trend", ["value"], ["trend"]),
            *([Panel("Slope", estimates=["slope"], guides=[0])] if self.order > 1 else []),
            Panel("Change", probabilities=["p_change"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        include = ("change_time", "p_change", "trend", "slope")
        return {"change": Rule(output="change", above=0.5, message="Trend changed", include=include)}

    def warmup(self) -> int:
        """The kernel announces each change once, so none may be dropped."""
        return 0

    def _regimes(self) -> tuple[Array, Array, Array]:
        """By regime, steady first: its share of changes, their size in each difference, outlier variance."""
        axes = np.eye(self.order)
        kink, jump = (self.change_size or CHANGE_SIZES[self.order - 1]) * axes[-1], CHANGE_SIZES[0] * axes[0]
        kinds = [(1.0, kink)]
        if self.jumps and self.order == 1:
            kinds = [(1 - SHARP_SHARE, kink), (SHARP_SHARE, SHARP * kink)]
        elif self.jumps:
            sharp = jump + SHARP * (kink + (self.order == 3) * CHANGE_SIZES[1] * axes[1])
            kinds = [(0.35, kink), (0.5, jump), (0.15, sharp)]
        rows = [(0.0, 0 * kink, 0.0), *((share, size, 0.0) for share, size in kinds)]
        rows += [(0.0, 0 * kink, OUTLIER_SIZE**2)] * (self.outlier_rate > 0)
        shares, sizes, outlier_var = (np.array(column) for column in zip(*rows, strict=True))
        return shares, sizes, outlier_var

    def _penalty(self) -> float:
        return self.penalty or PENALTIES[self.order - 1]

    def kernel(self) -> Kernel:
        return self.transformed(self._live())

    def _live(self) -> Kernel:
        shares, sizes, outlier_var = self._regimes()
        priors = CORRELATIONS if self.correlation is None else {self.correlation: 1.0}
        bank, regimes, path = (len(priors),), len(shares), paths.layout(self.order, self.lag)
        constants = {
            "shares": shares,
            "sizes": sizes,
            "outlier_var": outlier_var,
            "phi": np.array(list(priors), float),
            "phi_prior": np.log(list(priors.values())),
            "noise_var": (self.noise_sd or 0.0) ** 2,
            "regressor_reach": 1.0 if self.change_size else REGRESSOR_REACH,
            "change_rate": self.change_rate,
            "outlier_rate": self.outlier_rate,
            "jumps": self.jumps,
            "confidence": self.confidence,
            "min_size": float(self.jumps and self.order < 3 if self.min_size is None else self.min_size),
            "horizon": float(self.horizon),
            "method": mixture_kalman.METHODS.get(self.method, mixture_kalman.FEARNHEAD_CLIFFORD),
        }
        state: dict[str, Any] = {
            "feed": feed.FEED,
            "ledger": changes.LEDGER,
            "review": review.REVIEW,
            "floor": "f8",
            "times": ("f8", (self.lag + 1,)),
            "evidence": ("f8", bank),
            "mixtures": (mixture_kalman.mixture_layout(path, paths.CUE, self.paths, self.lookahead), bank),
        }
        work: dict[str, Any] = {
            "cue": (paths.CUE, (1,)),
            "trees": (mixture_kalman.workspace(path, self.paths, regimes, self.lookahead), bank),
            "paths": paths.workspace(self.order, regimes, self.lookahead),
            "tally": changes.workspace(len(priors) * self.paths * regimes ** (self.lookahead + 1)),
            "review": review.workspace(),
            "opening": ("f8", (feed.OPENING,)),
            "ahead": ("f8", (self.order + 2,)),
            "logliks": ("f8", bank),
            "shares": ("f8", bank),
        }
        if self.method != "l1":
            return Kernel(spike_slab.step, constants, state, work)
        shape = (self.order, max(self.lag + 1, l1.SHORTEST_WINDOW), self.particles)
        return Kernel(
            l1.step,
            constants | {"penalty": self._penalty(), "rungs": math.ceil(math.log2(self.annealing)) + 1},
            state | {"window": annealing.window_layout(*shape)},
            work | {"annealing": annealing.workspace(*shape)},
        )

    def fitting(self, readings: Readings) -> Fitting:
        """The noise's correlation is left to the filter, which weighs several."""
        free = [
            Free("noise_sd", math.sqrt(change_variance(self.on_filter_scale(readings["value"])) / 2)),
            Free("change_rate"),
            Free("change_size", CHANGE_SIZES[self.order - 1]),
            Free("outlier_rate"),
            Free("correlation", 0.3, when="asked"),
        ]
        return Fitting(free, exact=False)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """A draw from the prior, with uncorrelated noise unless `correlation` is set."""
        self.check_simulable()
        shares, sizes, outlier_var = self._regimes()
        phi, sd = self.correlation or 0.0, self.noise_sd or 1.0
        spread = sd / math.sqrt(1 - phi**2)
        odds = self.change_rate * shares + (1 - self.change_rate) * self.outlier_rate * (outlier_var > 0)
        odds[0] = 1 - odds.sum()
        regimes = rng.choice(len(odds), steps, p=odds)
        moves = spread * sizes[regimes] * rng.standard_normal((steps, self.order))
        if self.method == "l1":
            moves = np.outer(rng.laplace(0, sd / self._penalty(), steps), np.eye(self.order)[-1])
        trend = np.zeros(steps)
        for difference in moves.T[::-1]:
            trend = np.cumsum(trend + difference)
        noise = autoregression(phi, rng.normal(0, sd, steps))
        noise += rng.normal(0, spread * np.sqrt(outlier_var[regimes]))
        return Simulation({"value": 50 + trend + noise}, {"trend": 50 + trend})
