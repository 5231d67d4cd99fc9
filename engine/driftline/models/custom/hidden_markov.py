"""Normal readings whose mean and spread depend on a hidden Markov regime s, by Hamilton's filter.

    value = means[s] + sds[s]·N(0, 1)

The first regime is drawn from the chain's long-run probabilities.
"""

import math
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
    Readings,
    Rule,
    Simulation,
    Tick,
    with_sd,
)
from driftline.declare.chart import Panel
from driftline.declare.clock import CLOCK, START, status_after, whole_steps
from driftline.declare.matrices import Matrix, Vector, as_chain, as_vector
from driftline.declare.rule import OUTLIER
from driftline.declare.smoothing import Smoother, chain_smoother
from driftline.filters.discrete import belief
from driftline.numerics.distributions import deviate_between, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector
from driftline.settings import setting


class HiddenMarkov(Model):
    name = "hidden_markov"
    area = "Your own equations"
    summary = "Readings whose mean and spread switch among hidden regimes."
    examples = ({"chain": [[0.95, 0.05], [0.1, 0.9]], "means": [1, 0], "sds": [1, 1.5]},)
    state_settings = ()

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
            "start": belief.stationary(chain),
            "means": as_vector("means", self.means, len(chain)),
            "sds": as_vector("sds", self.sds, len(chain)),
        }

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        regimes = tuple(f"p_regime_{s + 1}" for s in range(len(self.chain)))
        return (
            Output("regimes", "The probability of each regime.", parts=regimes),
            *with_sd("level", "The mean of the present regime."),
            *with_sd("forecast", "The reading, one step ahead."),
            Output("surprise", "How far the reading fell from the nearest regime.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        regimes = self.outputs()[0].parts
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
    else:
        belief.predict(regimes, c.chain, steps, work.spare)
    if not math.isnan(reading.value):
        below, above, out.surprise = 0.0, 0.0, 1e300
        for s in range(len(regimes)):
            z = (reading.value - c.means[s]) / c.sds[s]
            work.spare[s] = normal_logpdf(z, 1.0) - math.log(c.sds[s])
            below, above = belief.add_tails(below, above, regimes[s], z)
            out.surprise = min(out.surprise, abs(z))
        out.residual = deviate_between(below, above)
        out.loglik = belief.update(regimes, work.spare)
    copy_vector(regimes, out.regimes)
    copy_vector(regimes, work.next)
    belief.predict(work.next, c.chain, 1, work.spare)
    out.level, out.level_sd = belief.moments(regimes, c.means)
    out.forecast, between = belief.moments(work.next, c.means)
    within, varying = belief.moments(work.next, c.sds)
    out.forecast_sd = math.sqrt(between**2 + within**2 + varying**2)
    return status_after(tick)
