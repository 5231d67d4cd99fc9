"""Yields, or their changes, in regimes s that follow a second-order Markov chain (Xi and Mamon 2013).

    reading(τ) = means[τ][s] + sds[τ][s]·N(0, 1), independently for each maturity τ

The next regime depends on the last two. Pairs of regimes form an ordinary chain, on which Hamilton's
filter runs, and on-line expectation-maximisation learns whatever is not set.
"""

import math
from typing import Any, Self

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
from driftline.declare.matrices import Matrix, Vector, as_matrix, as_vector
from driftline.families.yields import MATURITIES, REFUSALS, Maturities, by_maturity, curve_input, landmarks
from driftline.filters.hamilton import simulate_chain
from driftline.filters.switching import stationary
from driftline.models.yield_regimes.em import SMALLEST_SD
from driftline.models.yield_regimes.step import SURE, step
from driftline.numerics.jit import Array
from driftline.settings import setting, suggest


def pair_chain(chain: Array) -> Array:
    """(k², k) to (k², k²). The pair of regime r now and s before is number r·k + s."""
    k = chain.shape[1]
    pairs = np.zeros((k * k, k, k))
    pairs[range(k * k), :, np.arange(k * k) // k] = chain
    return pairs.reshape(k * k, k * k)


class YieldRegimes(Model):
    name = "yield_regimes"
    area = "Rates"
    summary = "Regimes in yields or their changes, learned as the curves arrive."

    maturities: Maturities = MATURITIES
    regimes: int = setting(2, "How many regimes there are.", ge=2, le=4)
    differenced: bool = setting(False, "Find regimes in the changes of yields, not in their levels.")
    chain: Matrix | None = setting(
        None,
        "Probabilities of each next regime. The rows are for (now, before) = (1, 1), (1, 2), and so on. "
        "Unset: learned.",
    )
    means: dict[str, Vector] = setting(
        {}, "By input, its mean in each regime: `{m3 = [0.14, 0.12]}`. Any left out are learned.", "%"
    )
    sds: dict[str, Vector] = setting({}, "Likewise, its standard deviation in each regime.", "%")
    memory: float = setting(250, "How long what is learned is remembered.", "observations", ge=10)
    horizon: int = setting(1, "How far ahead to forecast.", "steps", ge=1, le=1000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        chain = self._chain(0.5)
        if chain.min() < 0 or np.abs(chain.sum(axis=1) - 1).max() > 1e-6:
            raise ValueError("chain: each row should be probabilities that add up to 1")
        self._table("means")
        if (self._table("sds") <= 0).any():
            raise ValueError("sds: should all be greater than 0")
        return self

    def _chain(self, stay: Any) -> Array:
        """The setting; or a chain that keeps its regime with probability `stay`, a number or one per row."""
        k = self.regimes
        if self.chain is not None:
            return as_matrix("chain", self.chain, k * k, k)
        return np.where(np.eye(k).repeat(k, axis=0), stay, (1 - stay) / (k - 1))

    def _table(self, setting: str) -> Array:
        """(maturities, regimes), NaN where it is not given."""
        names, table = (
            by_maturity("{}", self.maturities),
            np.full((len(self.maturities), self.regimes), np.nan),
        )
        for name, row in getattr(self, setting).items():
            if name not in names:
                raise ValueError(f"{setting}: {name!r} is not an input; {suggest(name, names)}")
            table[names.index(name)] = as_vector(f"{setting}.{name}", row, self.regimes)
        return table

    def inputs(self) -> tuple[Input, ...]:
        return (curve_input(self.maturities),)

    def outputs(self) -> tuple[Output, ...]:
        regimes = tuple(f"p_regime_{s + 1}" for s in range(self.regimes))
        forecast, sd = (by_maturity(each, self.maturities) for each in ("forecast_{}", "forecast_{}_sd"))
        return (
            Output("regimes", "The probability of each regime.", parts=regimes),
            Output("p_change", "The probability that the last regime to be 95% sure has ended."),
            Output("level", "The present regime's mean yield, or mean change, over the maturities.", "%"),
            Output("level_sd", "Its standard deviation between regimes.", "%"),
            Output("forecast", "Each yield, `horizon` steps ahead.", "%", forecast),
            Output("forecast_sd", "Its standard deviation.", "%", sd),
            Output("surprise", "How far the oddest yield fell from the nearest regime.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        drawn = landmarks(self.maturities)
        forecasts = dict.fromkeys(by_maturity("forecast_{}", drawn), self.horizon)
        return [
            Panel("Yields", by_maturity("{}", drawn), forecasts=forecasts),
            Panel("The regime's mean", estimates=["level"]),
            Panel("Regime", probabilities=self.outputs()[0].parts),
        ]

    def alerts(self) -> dict[str, Rule]:
        """Regimes of changes last only a few steps, too few to announce."""
        change = Rule(
            output="p_change",
            above=SURE,
            cooldown=20,
            severity="info",
            message="New regime",
            include=("level",),
        )
        outlier = Rule(output="surprise", above=6, clear=3, message="Outlier")
        return {"outlier": outlier} | ({} if self.differenced else {"regime_change": change})

    def refusals(self) -> dict[int, str]:
        return REFUSALS

    def kernel(self) -> Kernel:
        m, k, chain = len(self.maturities), self.regimes, pair_chain(self._chain(1 / self.regimes))
        constants = {
            "chain": chain,
            "start": stationary(chain),
            "learns_chain": self.chain is None,
            "means": self._table("means"),
            "sds": self._table("sds"),
            "differenced": self.differenced,
            "memory": float(self.memory),
            "horizon": self.horizon,
        }
        pairs, sums, table = ("f8", (k * k,)), ("f8", (k * k, k**3 + 3 * m * k)), ("f8", (m, k))
        curve, regimes = ("f8", (m,)), ("f8", (k,))
        state = {"count": "i8", "settled": "i8", "pairs": pairs, "sums": sums, "last": curve, "ages": curve}
        work = {"chain": ("f8", chain.shape), "means": table, "sds": table, "y": curve, "sums": sums}
        work |= {"totals": ("f8", sums[1][1:]), "before": pairs, "spare": pairs, "regimes": regimes}
        return Kernel(step, constants, state, work | {"path_means": pairs})

    def fitting(self, readings: Readings) -> Fitting:
        """The search starts from each maturity's readings, sorted into equal groups."""
        read = {name: np.diff(y) if self.differenced else y for name, y in readings.items()}
        read = {name: y for name, y in read.items() if np.isfinite(y).sum() > 1}
        free = [Free("chain", self._chain(0.9), "probabilities")]
        for name, y in read.items():
            groups = np.array_split(
                np.resize(np.sort(y[np.isfinite(y)]), max(np.isfinite(y).sum(), 4)), self.regimes
            )
            sd = max(float(np.nanstd(y)), 2 * SMALLEST_SD)
            free.append(Free(f"means.{name}", [group.mean() for group in groups], scale=sd / 4))
            free.append(Free(f"sds.{name}", [0.7 * sd] * self.regimes, within=(SMALLEST_SD, math.inf)))
        return Fitting(free, {"means": self.means, "sds": self.sds})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """Unless they are set, regimes lie 1.5 deviations apart, and a new one is less likely to last."""
        k, spread = self.regimes, 0.05 if self.differenced else 0.2
        curve = 2 + 0.5 * np.log(self.maturities)[:, None]
        usual = (0 if self.differenced else curve) + 1.5 * spread * (np.arange(k) - (k - 1) / 2)
        means, sds = self._table("means"), np.nan_to_num(self._table("sds"), nan=spread)
        chain = pair_chain(self._chain(np.where(np.eye(k), 0.97, 0.7).reshape(-1, 1)))
        path = simulate_chain(chain, steps + self.horizon, rng) // k
        yields = rng.normal(np.where(np.isnan(means), usual, means)[:, path], sds[:, path])
        yields = curve + yields.cumsum(axis=1) if self.differenced else yields
        later = {f"forecast_{self.input_columns[-1]}": yields[-1, self.horizon :]}
        return Simulation(dict(zip(self.input_columns, yields[:, :steps], strict=True)), later)
