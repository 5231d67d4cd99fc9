"""Yields, or their changes, in regimes s that follow a second-order Markov chain (Xi and Mamon 2013).

    reading(τ) = means[τ][s] + sds[τ][s]·N(0, 1), independently for each maturity τ

The next regime depends on the last two. Pairs of regimes form an ordinary chain, on which Hamilton's
filter runs, and on-line expectation-maximisation learns whatever is not set.

The source reads levels, which forecast far worse than a random walk, so changes are the default. Their
means are 0 unless set: learned ones only sort the days into rises and falls.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Fitting, Free, Kernel, Output, Panel, Readings, Rule, Simulation
from driftline.declare.limits import outlier_setting
from driftline.declare.matrices import Matrix, Vector, as_matrix, as_vector
from driftline.families.yields import FEED, LARGEST_FRACTION, YieldCurve, by_maturity
from driftline.filters.discrete.belief import simulate_chain, stationary
from driftline.guards.monitor import MONITOR
from driftline.models.rates.yield_regimes.em import SMALLEST_SD
from driftline.models.rates.yield_regimes.step import SURE, step
from driftline.numerics.jit import Array
from driftline.settings import setting, suggest

# The kernel knows both sets by the same names.
OF_CHANGES = (
    Output("signal", "The size of the last ten changes or so, over the usual.", parts=("volatility_ratio",)),
    Output("size", "The present regime's deviation, averaged over the maturities.", "%", ("volatility",)),
    Output("size_sd", "Its standard deviation between regimes.", "%", ("volatility_sd",)),
)
OF_LEVELS = (
    Output("signal", "The probability that the last regime to be 95% sure has ended.", parts=("p_change",)),
    Output("size", "The present regime's mean yield, averaged over the maturities.", "%", ("level",)),
    Output("size_sd", "Its standard deviation between regimes.", "%", ("level_sd",)),
)


def pair_chain(chain: Array) -> Array:
    """(k², k) to (k², k²). The pair of regime r now and s before is number r·k + s."""
    k = chain.shape[1]
    pairs = np.zeros((k * k, k, k))
    pairs[range(k * k), :, np.arange(k * k) // k] = chain
    return pairs.reshape(k * k, k * k)


class YieldRegimes(YieldCurve):
    name = "yield_regimes"
    summary = "Calm and volatile spells of yields, or eras of high and low ones."
    state_settings = ("step", "maturities", "regimes", "differenced")

    regimes: int = setting(2, "How many regimes there are.", ge=2, le=4)
    differenced: bool = setting(True, "Find regimes in the changes of yields. False: in their levels.")
    chain: Matrix | None = setting(
        None,
        "Probabilities of each next regime. The rows are for (now, before) = (1, 1), (1, 2), and so on. "
        "Unset: learned.",
    )
    means: dict[str, Vector] = setting(
        {},
        "By input, its mean in each regime: `{m3 = [0.14, 0.12]}`. Unset: 0 for changes, else learned.",
        "%",
    )
    sds: dict[str, Vector] = setting({}, "Likewise, its standard deviation. Unset: learned.", "%")
    memory: float = setting(250, "How long what is learned is remembered.", "observations", ge=10)
    outlier_limit: float = outlier_setting(5.0)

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
        names = by_maturity("{}", self.maturities)
        table = np.full((len(names), self.regimes), np.nan)
        for name, row in getattr(self, setting).items():
            if name not in names:
                raise ValueError(f"{setting}: {name!r} is not an input; {suggest(name, names)}")
            table[names.index(name)] = as_vector(f"{setting}.{name}", row, self.regimes)
        return table

    def _means(self) -> Array:
        return np.nan_to_num(self._table("means"), nan=0 if self.differenced else np.nan)

    def outputs(self) -> tuple[Output, ...]:
        regimes = tuple(f"p_regime_{s + 1}" for s in range(self.regimes))
        return (
            Output("regimes", "The probability of each regime.", parts=regimes),
            *(OF_CHANGES if self.differenced else OF_LEVELS),
            *self._forecasts(),
            Output("surprise", "How far the oddest yield fell from the nearest regime.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        drawn = self._landmarks()
        forecasts = dict.fromkeys(by_maturity("forecast_{}", drawn), self.horizon)
        return [
            Panel("Yields", by_maturity("{}", drawn), forecasts=forecasts),
            Panel("The present regime", estimates=["volatility" if self.differenced else "level"]),
            *[Panel("Recent over usual", estimates=["volatility_ratio"])] * self.differenced,
            Panel("Regime", probabilities=self.outputs()[0].parts),
        ]

    def alerts(self) -> dict[str, Rule]:
        """Regimes of changes last only a few steps, too few to announce."""
        high = Rule(
            output="volatility_ratio", above=1.7, clear=1.1, min_duration=3, message="High volatility"
        )
        change = Rule(
            output="p_change",
            above=SURE,
            cooldown=20,
            severity="info",
            message="New regime",
            include=("level",),
        )
        outlier = Rule(output="surprise", above=6, clear=3, message="Outlier")
        return {"outlier": outlier} | (
            {"high_volatility": high} if self.differenced else {"regime_change": change}
        )

    def kernel(self) -> Kernel:
        m, k, chain = len(self.maturities), self.regimes, pair_chain(self._chain(1 / self.regimes))
        constants = {
            "chain": chain,
            "start": stationary(chain),
            "learns_chain": self.chain is None,
            "means": self._means(),
            "sds": self._table("sds"),
            "learns_sds": not self.sds,
            "differenced": self.differenced,
            "memory": float(self.memory),
            "horizon": self.horizon,
        }
        pairs, sums, table = ("f8", (k * k,)), ("f8", (k * k, k**3 + 3 * m * k)), ("f8", (m, k))
        curve, regimes = ("f8", (m,)), ("f8", (k,))
        state = {"count": "i8", "settled": "i8", "pairs": pairs, "sums": sums, "last": curve, "ages": curve}
        work = {"chain": ("f8", chain.shape), "means": table, "sds": table, "y": curve, "sums": sums}
        work |= {"totals": ("f8", sums[1][1:]), "regimes": regimes}
        work |= dict.fromkeys(("before", "spare", "path_means"), pairs)
        watched = {"feed": FEED, "recent": "f8", "usual": "f8", "start": MONITOR}
        return Kernel(step, constants, state | watched, work)

    def fitting(self, readings: Readings) -> Fitting:
        """Levels start from their quantiles, and changes from a range of deviations."""
        free, ranks = [Free("chain", self._chain(0.9), "probabilities")], np.linspace(-1, 1, self.regimes)
        for name, column in readings.items():
            y = np.diff(column) if self.differenced else column
            if len(y := y[np.isfinite(y)]) < 2:
                continue
            least = SMALLEST_SD * (0.01 if np.nanmax(np.abs(column)) < LARGEST_FRACTION else 1)
            sd = max(float(y.std()), 4 * least)
            if self.differenced:
                free.append(Free(f"means.{name}", 0 * ranks, scale=sd / 4, when="asked"))
            else:
                free.append(Free(f"means.{name}", np.quantile(y, 0.5 + 0.3 * ranks), scale=sd / 4))
            sds = 0.7 * sd * 1.6 ** (self.differenced * ranks)
            free.append(Free(f"sds.{name}", sds, within=(least, math.inf)))
        return Fitting(free, {"means": self.means, "sds": self.sds})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """Unless the chain is set, a new regime is less likely to last."""
        k, curve = self.regimes, 2 + 0.5 * np.log(self.maturities)[:, None]
        usual = curve + 0.3 * (np.arange(k) - (k - 1) / 2)
        spreads = 0.03 * 2.0 ** np.arange(k) if self.differenced else 0.2
        means, sds = self._means(), np.where(np.isnan(self._table("sds")), spreads, self._table("sds"))
        chain = pair_chain(self._chain(np.where(np.eye(k), 0.97, 0.7).reshape(-1, 1)))
        path = simulate_chain(chain, steps + self.horizon, rng) // k
        yields = rng.normal(np.where(np.isnan(means), usual, means)[:, path], sds[:, path])
        yields = curve + yields.cumsum(axis=1) if self.differenced else yields
        later = {f"forecast_{self.input_columns[-1]}": yields[-1, self.horizon :]}
        return Simulation(dict(zip(self.input_columns, yields[:, :steps], strict=True)), later)
