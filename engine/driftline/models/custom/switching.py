"""A linear Gaussian model whose matrices depend on a hidden Markov regime s.

    x' = state_offset[s] + transition[s]·x + N(0, state_cov[s])
    value = obs_offset[s] + observation[s]·x + N(0, obs_cov[s])

The first regime is drawn from the chain's long-run probabilities.
"""

import itertools
import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import BROKEN, OK, RESIDUAL, RESTARTED, Kernel, Output, Simulation, Tick
from driftline.declare.chart import Panel, state_panels
from driftline.declare.clock import LONGEST_GAP, at_least_one_step
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.matrices import Matrix, Vector, as_chain, as_covariance, as_matrix, as_vector, numbered
from driftline.declare.model import SEED
from driftline.declare.target import is_idle
from driftline.families import regimes
from driftline.families.learned_noise import with_learned_noise
from driftline.families.state_space import StateSpace
from driftline.filters.discrete import belief
from driftline.filters.gaussian import kalman
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector, dot, quadratic_form
from driftline.settings import Settings, setting

LARGEST_TREE = 2**17  # paths × regimes^(lookahead + 1)
CALM_AND_STORM = {
    "transition": 0.9,
    "observation": 1,
    "obs_cov": 1,
    "regimes": [{"state_cov": 0.1}, {"state_cov": 9}],
    "chain": [[0.98, 0.02], [0.1, 0.9]],
}


class Regime(Settings):
    """The matrices of one regime; any left out are the model's own."""

    transition: Matrix | None = setting(None, "How the state moves in one step: n × n.")
    observation: Matrix | None = setting(None, "How the readings depend on the state: m × n.")
    state_cov: Matrix | None = setting(None, "Covariance of the state's noise: n × n, or its diagonal.")
    obs_cov: Matrix | None = setting(None, "Covariance of the readings' noise: m × m, or its diagonal.")
    state_offset: Vector | None = setting(None, "Added to the state at each step. Unset: zeros.")
    obs_offset: Vector | None = setting(None, "Added to the readings. Unset: zeros.")


class Switching(StateSpace, Regime):
    name = "switching"
    summary = "A Kalman filter for your own matrices, switching among hidden regimes."
    examples = (
        CALM_AND_STORM,
        CALM_AND_STORM | {"method": "mixture_kalman", "lookahead": 2, "step": "1m"},
        CALM_AND_STORM | {"learning": "recursive_ml"},
    )

    regimes: list[Regime] = setting(
        ..., "A table per regime, with the matrices in which it differs.", min_length=1, max_length=16
    )
    chain: Matrix = setting(..., "Row i holds the probabilities of each next regime after regime i.")
    method: mixture_kalman.Method = setting(
        "fearnhead_clifford", "How paths of regimes are chosen to be kept."
    )
    paths: int = setting(32, "How many are kept.", ge=1, le=65_536)
    lookahead: int = setting(0, "Readings to wait before choosing. Adds the `delayed_` outputs.", ge=0, le=12)
    seed: int = SEED

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.paths < len(self.regimes):
            raise ValueError(f"paths: should be at least the number of regimes, {len(self.regimes)}")
        if self.paths * len(self.regimes) ** (self.lookahead + 1) > LARGEST_TREE:
            raise ValueError(f"lookahead: paths × regimes^(lookahead + 1) should be at most {LARGEST_TREE}")
        self._constants()
        return self

    def _given(self, number: int, name: str, required: bool = True) -> tuple[str, Any]:
        """Where regime `number` gets this setting, and its value."""
        if (own := getattr(self.regimes[number], name)) is not None:
            return f"regimes.{number}.{name}", own
        if required and getattr(self, name) is None:
            raise ValueError(f"{name}: is required, for the whole model or in regimes.{number}")
        return name, getattr(self, name)

    def _sizes(self) -> tuple[int, int]:
        return len(self._given(0, "transition")[1]), len(self._given(0, "observation")[1])

    def _constants(self) -> dict[str, Any]:
        (n, m), numbers = self._sizes(), range(len(self.regimes))
        chain = as_chain("chain", self.chain, len(numbers))
        c: dict[str, Any] = {
            "f": np.array([as_matrix(*self._given(s, "transition"), n, n) for s in numbers]),
            "h": np.array([as_matrix(*self._given(s, "observation"), m, n) for s in numbers]),
            "q": np.array([as_covariance(*self._given(s, "state_cov"), n) for s in numbers]),
            "r": np.array([as_covariance(*self._given(s, "obs_cov"), m) for s in numbers]),
            "state_offset": np.array([as_vector(*self._given(s, "state_offset", False), n) for s in numbers]),
            "obs_offset": np.array([as_vector(*self._given(s, "obs_offset", False), m) for s in numbers]),
        }
        for s in numbers:
            if not kalman.readings_have_noise(c["f"][s], c["h"][s], c["q"][s], c["r"][s]):
                raise ValueError(
                    f"obs_cov: in regimes.{s}, some reading has no noise from it or from state_cov"
                )
        return c | {
            **regimes.chain_constants(chain),
            **self._prior(c["q"], c["r"]),
            "chain": chain,
            "ahead_h": c["h"] @ c["f"],
            "ahead_offset": np.einsum("smn,sn->sm", c["h"], c["state_offset"]) + c["obs_offset"],
            "axes": np.eye(n),
            "method": mixture_kalman.METHODS[self.method],
        }

    def _variances(self) -> tuple[list[str], dict[str, Array]]:
        """The names of the distinct variances, and each regime's numbers among them: (regimes, n or m)."""
        names: dict[str, int] = {}
        numbers: dict[str, list[list[int]]] = {"q": [], "r": []}
        for rows, name, size in zip(numbers.values(), ("state_cov", "obs_cov"), self._sizes(), strict=True):
            for s, regime in enumerate(self.regimes):
                own = "" if getattr(regime, name) is None else f"_regime_{s + 1}"
                rows.append(
                    [names.setdefault(each, len(names)) for each in numbered(name + "{}" + own, size)]
                )
        return list(names), {symbol: np.array(rows) for symbol, rows in numbers.items()}

    def outputs(self) -> tuple[Output, ...]:
        chances = tuple(f"p_regime_{s + 1}" for s in range(len(self.regimes)))
        delayed = tuple(f"delayed_{name}" for name in chances)
        late = (
            Output("delayed_time", "The time of the observation `lookahead` before this one.", is_time=True),
            Output("delayed_regimes", "Its regime probabilities, in hindsight.", parts=delayed),
        )
        return (
            *self._moments(),
            Output("regimes", "The probability of each regime.", parts=chances),
            Output("forecast", "Each reading, one step ahead.", parts=self._per_reading("forecast{}")),
            Output("surprise", "How far the readings fell from the likeliest path.", "normal deviations"),
            RESIDUAL,
            *(late if self.lookahead else ()),
            Output("forecast_sd", "The forecast's deviation.", parts=self._per_reading("forecast{}_sd")),
            *self._learned(self._variances()[0]),
        )

    def chart(self) -> list[Panel]:
        c, (n, m) = self._constants(), self._sizes()
        alike = (c["h"] == c["h"][0]).all() and not c["obs_offset"].any()
        observation = c["h"][0] if alike else None
        panels = state_panels(self.input_columns, n, numbered("forecast{}", m), 1, observation)
        return [*panels, Panel("Regime", probabilities=self.outputs()[2].parts)]

    def kernel(self) -> Kernel:
        (n, m), k = self._sizes(), len(self.regimes)
        live = Kernel(
            step_looking_ahead if self.lookahead else step,
            self._constants(),
            {
                "draws": "i8",
                "oldest": "f8",
                "mixture": regimes.mixture_layout(n, m, self.paths, self.lookahead),
            },
            regimes.workspace(n, m, self.paths, k, self.lookahead),
        )
        if self.learning == "none":
            return live
        probe = Kernel(
            step_merging, {}, {"merged": regimes.mixture_layout(n, m, k)}, regimes.merging_workspace(n, m, k)
        )
        return with_learned_noise(live, probe, self._variances()[1], self.memory)

    def fitting(self, readings: Readings) -> Fitting:
        """The chain, the noise, and whatever a regime has of its own."""
        free = {"chain": Free("chain", kind="probabilities", when="always")}
        spread = math.sqrt(change_variance(readings[self.input_columns[0]]))
        for name, number in itertools.product(Regime.model_fields, range(len(self.regimes))):
            place, value = self._given(number, name, required=False)
            if value is not None and name.endswith("_cov"):
                free[place] = Free(place, kind="covariance", when="always")
            elif value is not None:
                scale = spread if name.endswith("_offset") else None
                free[place] = Free(place, scale=scale, when="asked" if place == name else "always")
        return self._fitting(list(free.values()), exact=False)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        c = self._constants()
        moves, noise = (
            np.array([rng.multivariate_normal(*each, steps) for each in zip(c[offset], c[cov], strict=True)])
            for offset, cov in (("state_offset", "q"), ("obs_offset", "r"))
        )
        states, values = [c["mean0"]], []
        for t, s in enumerate(belief.simulate_chain(c["chain"], steps, rng)):
            states.append(c["f"][s] @ states[-1] + moves[s, t])
            values.append(c["h"][s] @ states[-1] + noise[s, t])
        return self._simulation(np.array(states[1:]), np.array(values))


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Regimes change in whole steps, so elapsed time is rounded to them, and to at least one."""
    mixture, first = state.mixture, tick.first or tick.dt > LONGEST_GAP
    if is_idle(reading, tick):
        state.oldest = math.nan
        if mixture.waiting:
            mixture_kalman.expand(mixture, work.tree, regimes.extend, (c, c, work))
        now = mixture_kalman.leaves(work.tree) if mixture.waiting else mixture_kalman.kept(mixture, work.tree)
        _publish(c, now, out)
        return OK
    if first:
        regimes.start(mixture, c.mean0, c.cov0)
    steps = 1 if first else at_least_one_step(tick)
    for passed in range(steps):
        cue, last = mixture_kalman.next_cue(mixture), passed == steps - 1
        cue.first, cue.time = first, tick.time if last else math.nan
        for j in range(len(cue.y)):
            cue.y[j] = reading.value[j] if last else math.nan
        state.oldest = mixture.cues[0].time if mixture.waiting == len(mixture.cues) else math.nan
        loglik = mixture_kalman.expand(mixture, work.tree, regimes.extend, (c, c, work))
        if not math.isfinite(loglik):
            return BROKEN
        mixture_kalman.select(mixture, work.tree, c.method, tick.stream, state.draws)
        state.draws += 1
    regimes.score(work.tree, loglik, out)
    _publish(c, mixture_kalman.leaves(work.tree), out)
    return RESTARTED if first and not tick.first else OK


@kernel
def step_merging(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Kim's filter, for learning: unlike a selection of paths, its `loglik` is smooth in the noise."""
    first = tick.first or tick.dt > LONGEST_GAP
    if first:
        regimes.start(state.merged, c.mean0, c.cov0)
    copy_vector(reading.value, work.reading)
    steps = 0 if first or is_idle(reading, tick) else at_least_one_step(tick)
    out.loglik = regimes.advance(c, c, state.merged, work, steps, first)
    return OK if math.isfinite(out.loglik) else BROKEN


@kernel
def step_looking_ahead(
    c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record
) -> int:
    status = step(c, state, work, reading, tick, out)
    if status != BROKEN and not math.isnan(state.oldest):
        paths, weights = mixture_kalman.delayed(work.tree)
        mixture_kalman.regime_probabilities(paths, weights, out.delayed_regimes)
        out.delayed_time = state.oldest
    return status


@kernel
def _publish(c: Record, now: tuple[Array, Array], out: Record) -> None:
    paths, weights = now
    mixture_kalman.regime_probabilities(paths, weights, out.regimes)
    for i in range(len(c.axes)):
        out.mean[i], variance = mixture_kalman.moments(paths, weights, c.axes[i])
        out.sd[i] = math.sqrt(variance)
    for j in range(len(out.forecast)):
        out.forecast[j], out.forecast_sd[j] = _forecast(c, paths, weights, j)


@kernel
def _forecast(c: Record, paths: Array, weights: Array, j: int) -> tuple[float, float]:
    """The mean and deviation of reading j a step ahead, over each path and each next regime."""
    centre, shift, square = math.nan, 0.0, 0.0  # sums are about the first mean, so that no digits cancel
    for s in range(len(c.chain)):
        row, noise = c.ahead_h[s, j], quadratic_form(c.h[s, j], c.q[s]) + c.r[s, j, j]
        for k in range(len(paths)):
            if weights[k] > 1e-15:
                weight, mean = (
                    weights[k] * c.chain[paths[k].regime, s],
                    dot(row, paths[k].mean) + c.ahead_offset[s, j],
                )
                centre = mean if math.isnan(centre) else centre
                shift += weight * (mean - centre)
                square += weight * ((mean - centre) ** 2 + quadratic_form(row, paths[k].cov) + noise)
    return centre + shift, math.sqrt(max(square - shift * shift, 0.0))
