"""The law of returns, and its on-line EM: each return is shared between the two parts of the mixture.

At most one jump falls between two readings. Sums fade with time, and a weak prior stands in for jumps
that have not been seen.
"""

import math

import numpy as np

from driftline.numerics.distributions import deviate_between, normal_cdf, normal_logpdf
from driftline.numerics.jit import Record, kernel

DOF = 4  # has a closed form, and near the tail index that daily returns are known for
JUMP_MEMORY = 50  # in memories of σ
PRIOR_JUMPS, PRIOR_RATE, PRIOR_SIZE = 1.0, 0.01, 4.0  # the size is in σ
PRIOR_MOVES = 3.0  # what the robust σ is worth towards σ
LOWEST_SHARE = 0.7  # σ is at least this much of it
SIZE_MEMORY = 40.0  # returns that it remembers
MEAN_LOG_SIZE = -0.6352  # E log |Z|
SMALLEST_SIZE, HIGHEST_RATE = 2.0, 10.0
HIGHEST_LEARNED_RATE = 0.1  # more, and jumps would take over from σ
HALVINGS = 20

LAW = np.dtype([(name, "f8") for name in ("variance", "rate", "mean", "jump_variance")])
SUMS = np.dtype(
    [
        ("moves", "f8"),  # ordinary ones: Σw,
        ("moves_squared", "f8"),  # Σw²
        ("squares", "f8"),  # and Σw·return²/dt
        ("doubt", "f8"),  # the information on log σ that is lost by not knowing which were jumps (Louis 1982)
        ("age", "f8"),
        ("steps", "f8"),
        ("jumps", "f8"),  # Σp, for p the probability of a jump
        ("pull", "f8"),  # Σp·u, for u the weight that Student's t gives it
        ("first", "f8"),  # Σp·u·return
        ("second", "f8"),  # Σp·u·((return − mean)² − σ²·dt)
    ]
)


@kernel
def maximise(c: Record, sums: Record, log_sizes: Record, law: Record) -> None:
    """law ← what is given, and estimates of the rest."""
    # A robust σ: jumps hardly move a geometric mean.
    usual = math.exp(log_sizes.mean - MEAN_LOG_SIZE) if log_sizes.mean else 0.0
    law.variance, law.rate, law.mean = c.volatility**2, c.jump_rate, c.jump_mean
    law.jump_variance = c.jump_sd**2
    if math.isnan(law.variance) and usual > 0:
        # Without this floor, a sharp rise in volatility would pass for a run of jumps, and leave σ behind.
        sums.squares = max(sums.squares, sums.moves * (LOWEST_SHARE * usual) ** 2)
        law.variance = (PRIOR_MOVES * usual**2 + sums.squares) / (PRIOR_MOVES + sums.moves)
    if math.isnan(law.rate):
        law.rate = (PRIOR_JUMPS + sums.jumps) / (PRIOR_JUMPS / PRIOR_RATE + sums.steps)
        law.rate = min(law.rate, HIGHEST_LEARNED_RATE)
    if math.isnan(law.mean):
        law.mean = sums.first / (PRIOR_JUMPS + sums.pull)
    if math.isnan(law.jump_variance) and law.variance > 0:
        squares = PRIOR_JUMPS * PRIOR_SIZE**2 * law.variance + sums.second
        # Σp·u in place of EM's Σp reaches the same fixed point sooner (Kent, Tyler and Vardi 1994).
        law.jump_variance = max(squares / (PRIOR_JUMPS + sums.pull), SMALLEST_SIZE**2 * law.variance)


@kernel
def volatility_error(sums: Record) -> float:
    """The standard error of log σ."""
    moves = PRIOR_MOVES + sums.moves
    known = max(1 - sums.doubt / (2 * moves), 0.5)
    return float(math.sqrt((PRIOR_MOVES + sums.moves_squared) / 2) / (moves * math.sqrt(known)))


@kernel
def score(c: Record, law: Record, value: float, dt: float, out: Record) -> None:
    variance, error = law.variance * dt + law.jump_variance, value - law.mean
    jump, calm = normal_logpdf(error, variance), normal_logpdf(value, law.variance * dt) - law.rate * dt
    if c.student:
        jump = math.log(0.375 / math.sqrt(variance)) - 2.5 * math.log1p(error * error / (DOF * variance))
    jump += math.log(-math.expm1(-law.rate * dt))
    out.loglik = max(jump, calm) + math.log1p(math.exp(-abs(jump - calm)))
    out.p_jump = math.exp(jump - out.loglik)
    out.residual = deviate_between(tail(c, law, value, dt, 1.0), tail(c, law, value, dt, -1.0))


@kernel
def absorb(c: Record, sums: Record, law: Record, value: float, dt: float, p_jump: float) -> None:
    kept, calm = math.exp(-dt / c.memory), 1 - p_jump
    sums.moves, sums.moves_squared = kept * sums.moves + calm, kept * kept * sums.moves_squared + calm * calm
    square = min(value * value / (law.variance * dt), 100.0)
    sums.squares = kept * sums.squares + calm * square * law.variance
    sums.doubt = kept * sums.doubt + calm * p_jump * (square - 1) ** 2
    # Early returns were shared out by a poor law, and would hold EM back for decades, so they fade sooner.
    sums.age += dt
    kept = math.exp(-dt / min(c.memory + sums.age / 2, JUMP_MEMORY * c.memory))
    variance = law.variance * dt + law.jump_variance
    square = (value - law.mean) ** 2 / variance
    # Either way, a wild return has a bounded say.
    u = (DOF + 1) / (DOF + square) if c.student else 25 / max(square, 25.0)
    # A long gap can show only one jump, so it counts for no longer than one takes to come.
    exposed = -math.expm1(-law.rate * dt) / law.rate if law.rate > 0 else dt
    sums.steps, sums.jumps = kept * sums.steps + exposed, kept * sums.jumps + p_jump
    sums.pull, sums.first = kept * sums.pull + p_jump * u, kept * sums.first + p_jump * u * value
    excess = (square - 1) * min(variance, 2 * law.jump_variance) + law.jump_variance
    sums.second = kept * sums.second + p_jump * u * excess


@kernel
def tail(c: Record, law: Record, value: float, dt: float, side: float) -> float:
    """The probability of a return below `value`; or above it, if side is −1."""
    z = side * (value - law.mean) / math.sqrt(law.variance * dt + law.jump_variance)
    x, jumped = z / math.sqrt(DOF + z * z), -math.expm1(-law.rate * dt)
    jump = (1 + x) ** 2 * (2 - x) / 4 if c.student else normal_cdf(z)
    return jumped * jump + (1 - jumped) * normal_cdf(side * value / math.sqrt(law.variance * dt))


@kernel
def gap_risk(c: Record, law: Record, multiplier: float, steps: float) -> float:
    """1 − (1 − P(a step's return breaks the floor))^steps."""
    chance = tail(c, law, c.interest + math.log1p(-1 / multiplier), 1.0, 1.0)
    return -math.expm1(max(steps, 1.0) * math.log1p(-min(chance, 1.0)))


@kernel
def max_multiplier(c: Record, law: Record, steps: float) -> float:
    """From 1 to a million, by bisection of its logarithm."""
    low, high = 1.0, 1e6
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if gap_risk(c, law, middle, steps) <= c.risk_budget else (low, middle)
    return low
