"""Normal readings whose mean and spread depend on a hidden Markov regime s, by Hamilton's filter.

    value = means[s] + sds[s]·N(0, 1)

The first regime is drawn from the chain's long-run probabilities.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    OK,
    RESIDUAL,
    Fitting,
    Free,
    Input,
    Kernel,
    Model,
    Output,
    Readings,
    Rule,
    Simulation,
    Tick,
)
from driftline.declare.chart import Panel
from driftline.declare.clock import CLOCK, START, whole_steps
from driftline.declare.matrices import Matrix, Vector, as_chain, as_vector
from driftline.declare.rule import OUTLIER
from driftline.declare.smoothing import Smoother, chain_smoother
from driftline.filters.discrete import belief
from driftline.filters.mixture.mixture_kalman import stationary
from driftline.numerics.distributions import deviate_between, normal_cdf, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector, dot
from driftline.settings import setting


class HiddenMarkov(Model):
    name = "hidden_markov"
    area = "Your own equations"
    summary = "Readings whose mean and spread switch among hidden regimes."
    examples = ({"chain": [[0.95, 0.05], [0.1, 0.9]], "means": [1, 0], "sds": [1, 1.5]},)

    chain: Matrix = setting(..., "Row i holds the probabilities of each next regime after regime i.")
    means: Vector = setting(..., "The mean reading in each regime.")
    sds: Vector = setting(..., "The standard deviation of readings in each regime.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._constants()["sds"].min() <= 0:
            raise ValueError("sds: should all be greater than 0")
        return self

    def _constants(self) -> dict[str, Array]:
        chain = as_chain("chain", self.chain, len(self.chain))
        return {
            "chain": chain,
            "start": stationary(chain),
            "means": as_vector("means", self.means, len(chain)),
            "sds": as_vector("sds", self.sds, len(chain)),
        }

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        regimes = tuple(f"p_regime_{s + 1}" for s in range(len(self.chain)))
        return (
            Output("regimes", "The probability of each regime.", parts=regimes),
            Output("level", "The mean of the present regime."),
            Output("level_sd", "Its standard deviation."),
            Output("forecast", "The reading, one step ahead."),
            Output("forecast_sd", "Its standard deviation."),
            Output("surprise", "How far the reading fell from the nearest regime.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        regimes = [name for name in self.output_columns if name.startswith("p_")]
        return [Panel("Level", ["value"], ["level"], {"forecast": 1}), Panel("Regime", probabilities=regimes)]

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def warmup(self) -> int:
        return 0

    def fitting(self, readings: Readings) -> Fitting:
        return Fitting(
            [
                Free("chain", kind="probabilities", when="always"),
                Free("means", scale=max(self.sds), when="always"),
                Free("sds", within=(0, math.inf), when="always"),
            ]
        )

    def kernel(self) -> Kernel:
        vector = ("f8", (len(self.chain),))
        state, work = {"clock": CLOCK, "regimes": vector}, {"spare": vector, "next": vector}
        return Kernel(step, self._constants(), state, work)

    def smoother(self) -> Smoother:
        c = self._constants()
        return chain_smoother(c["chain"], self.outputs()[0].parts, {"level": c["means"]})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        c = self._constants()
        regimes = belief.simulate_chain(c["chain"], steps, rng)
        levels = c["means"][regimes]
        return Simulation({"value": rng.normal(levels, c["sds"][regimes])}, {"level": levels})


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    regimes, steps = state.regimes, whole_steps(state.clock, tick)
    if steps == START:
        copy_vector(c.start, regimes)
    for _ in range(steps):
        belief.predict(regimes, c.chain, 1, work.spare)
    if not math.isnan(reading.value):
        below, above, out.surprise = 0.0, 0.0, 1e300
        for s in range(len(regimes)):
            z = (reading.value - c.means[s]) / c.sds[s]
            work.spare[s] = normal_logpdf(z, 1.0) - math.log(c.sds[s])
            below, above = below + regimes[s] * normal_cdf(z), above + regimes[s] * normal_cdf(-z)
            out.surprise = min(out.surprise, abs(z))
        out.residual = deviate_between(below, above)
        out.loglik = belief.update(regimes, work.spare)
    copy_vector(regimes, out.regimes)
    copy_vector(regimes, work.next)
    belief.predict(work.next, c.chain, 1, work.spare)
    out.level, out.forecast = dot(regimes, c.means), dot(work.next, c.means)
    level_var = forecast_var = 0.0
    for s in range(len(regimes)):
        level_var += regimes[s] * (c.means[s] - out.level) ** 2
        forecast_var += work.next[s] * ((c.means[s] - out.forecast) ** 2 + c.sds[s] ** 2)
    out.level_sd, out.forecast_sd = math.sqrt(level_var), math.sqrt(forecast_var)
    return OK
