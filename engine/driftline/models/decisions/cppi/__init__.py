"""Constant proportion portfolio insurance, on a price that jumps (Wang and Tsoi 2013).

    floor = guarantee·exp(−interest·steps left)        cushion = value − floor
    exposure = min(multiplier·cushion, max_exposure·value), reset at each reading; the rest earns `interest`

    log return = N(0, σ²·dt); or, at the rate λ, a jump: mean + √(σ²·dt + sd²)·Z

A fall of 1/multiplier between two readings breaks the floor. `gap_risk` is the probability of one before
maturity. Wang and Tsoi trade continuously, so that only jumps count; here a large ordinary move does too.
After a breach they go short, and this holds nothing until maturity. Then a new term starts, which
guarantees the same share of whatever the value is.
"""

import math
from typing import Literal, Self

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
    with_sd,
)
from driftline.declare.fitting import typical_return
from driftline.declare.limits import outlier_setting, stuck_setting
from driftline.families import returns
from driftline.learning.moments import MOMENTS
from driftline.models.decisions.cppi import account, law, step
from driftline.settings import setting

SIMULATED = {"volatility": 0.012, "jump_rate": 0.01, "jump_mean": -0.02, "jump_sd": 0.07}


class Cppi(Model):
    name = "cppi"
    area = "Decisions"
    summary = "Portfolio insurance: how much to hold, and the risk of breaking the floor."

    multiplier: float = setting(5.0, "The exposure for each unit of cushion.", gt=1, le=1000)
    guarantee: float = setting(
        0.9, "The floor at maturity.", "fraction of the term's first value", gt=0, le=10
    )
    term: float = setting(252.0, "The time to maturity.", "steps", ge=1, le=1e12)
    interest: float = setting(0.0, "What the safe asset earns, compounded.", "per step", ge=-1, le=1)
    max_exposure: float = setting(
        1.0, "The most exposure for each unit of value. 1: no borrowing.", gt=0, le=1000
    )
    risk_budget: float = setting(0.05, "The `gap_risk` that is acceptable.", ge=1e-9, le=0.5)
    volatility: float | None = setting(
        None, "σ, between jumps. Unset: learned.", "fraction per √step", ge=1e-12, le=10
    )
    jump_rate: float | None = setting(None, "λ. Unset: learned.", "per step", ge=0, le=law.HIGHEST_RATE)
    jump_mean: float | None = setting(None, "A jump's mean. Unset: learned.", "log return", ge=-10, le=10)
    jump_sd: float | None = setting(None, "Its scale. Unset: learned.", "log return", ge=1e-12, le=10)
    tails: Literal["student", "normal"] = setting(
        "student", "The law of Z: Student's t with 4 degrees of freedom, or Merton's normal."
    )
    memory: float = setting(
        100.0,
        f"How long σ is remembered. Jumps are, up to {law.JUMP_MEMORY} times as long.",
        "steps",
        ge=10,
        le=1e9,
    )
    # These keep a return out of what is learned. The portfolio takes every one.
    stuck_after: int | None = stuck_setting(4)
    outlier_limit: float | None = outlier_setting(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.interest * self.term) > 10:
            raise ValueError("interest: is per step, and over a term should come to at most 10")
        if self._first_floor() >= 1:
            most = math.exp(self.interest * self.term)
            raise ValueError(f"guarantee: should be below {most:.6g}, which is all that `interest` can earn")
        return self

    def _first_floor(self) -> float:
        return self.guarantee * math.exp(-self.interest * self.term)

    def inputs(self) -> tuple[Input, ...]:
        return returns.INPUTS

    def outputs(self) -> tuple[Output, ...]:
        money = "first value"
        return (
            Output("value", "What the portfolio is worth. It starts at 1.", money),
            Output("floor", "What the guarantee is worth now.", money),
            Output("cushion", "`value` less `floor`.", money),
            Output("exposure", "How much to hold in the risky asset from now.", money),
            Output("breached", "1 from a breach of the floor up to and including maturity, else 0."),
            Output("time_left", "Until maturity.", "steps"),
            Output("term_return", "At maturity only: the gain over the term that just ended.", "fraction"),
            Output(
                "gap_risk", "The probability of a breach before maturity; less while `max_exposure` binds."
            ),
            Output("max_multiplier", "The largest multiplier whose `gap_risk` is within `risk_budget`."),
            Output("p_jump", "The probability that this return held a jump."),
            returns.OUTPUTS[0],
            *with_sd("volatility", "σ, learned or given.", "fraction per √step"),
            Output("jump_rate", "λ, learned or given.", "per step"),
            Output("jump_mean", "A jump's mean, likewise.", "log return"),
            Output("jump_sd", "Its scale, likewise.", "log return"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        return [
            returns.PANELS[0],
            Panel("Portfolio", estimates=["value", "floor", "exposure"]),
            returns.PANELS[2],
            Panel("Gap risk", estimates=["gap_risk"], guides=[self.risk_budget]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "gap_risk": Rule(
                output="gap_risk",
                above=self.risk_budget,
                clear=self.risk_budget / 2,
                message="Gap risk over budget",
                include=("max_multiplier", "exposure"),
            ),
            "breach": Rule(
                output="breached",
                above=0.5,
                warmup=0,
                severity="critical",
                message="Floor breached",
                include=("value", "floor", "log_return"),
            ),
        }

    def warmup(self) -> int:
        return 100

    def fitting(self, readings: Readings) -> Fitting:
        typical = min(max(typical_return(readings), 1e-9), 1)
        return Fitting(
            [
                Free("volatility", typical),
                Free("jump_rate", law.PRIOR_RATE, within=(0, law.HIGHEST_LEARNED_RATE)),
                Free("jump_mean", 0.0, scale=typical),
                Free("jump_sd", law.PRIOR_SIZE * typical),
            ]
        )

    def kernel(self) -> Kernel:
        given = {name: math.nan if getattr(self, name) is None else getattr(self, name) for name in SIMULATED}
        terms = ("multiplier", "term", "interest", "max_exposure", "risk_budget", "memory")
        constants = given | {name: getattr(self, name) for name in terms}
        constants |= {"first_floor": self._first_floor(), "student": self.tails == "student"}
        state = {"feed": returns.FEED, "log_sizes": MOMENTS, "sums": law.SUMS, "account": account.ACCOUNT}
        return Kernel(step.step, constants, state, {"law": law.LAW})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        chosen = SIMULATED | self.model_dump(include=set(SIMULATED), exclude_none=True)
        volatility, rate, mean, sd = chosen.values()
        z = rng.standard_t(law.DOF, steps) if self.tails == "student" else rng.standard_normal(steps)
        jumped = rng.random(steps) < -math.expm1(-rate)
        moves = np.where(jumped, mean + math.hypot(volatility, sd) * z, rng.normal(0, volatility, steps))
        return Simulation({"price": 100 * np.exp(moves.cumsum())}, {"volatility": np.full(steps, volatility)})
