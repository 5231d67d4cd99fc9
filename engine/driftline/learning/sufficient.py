"""What the learners on sufficient statistics share: Storvik's, particle learning and on-line EM.

They keep the same state, so one compiled step serves all three. A model merges `constants` into
its own, keeps a `record`, and in each step calls

    draw, then resamples `sums` with its particles, moves and weighs them
    fade, then storvik.observe for each particle
    report
"""

from typing import Any

import numpy as np

from driftline.learning import online_em, spread_inflation, storvik
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill
from driftline.numerics.random import Word, fill_normal
from driftline.settings import setting

LEARNERS = ("storvik", "particle_learning", "em")
MEMORY = setting(
    1000, "How long `storvik`, `particle_learning` and `em` remember.", "observations", ge=100, le=10**9
)
LONGEST_STEP = 5.0  # the regression is an Euler step, which fails over long gaps
# Cases repeat what the estimate already says, and only a percent or so of each is news. Against
# that little, the regression's prior would hold it back for good at full strength. Other rows keep theirs.
LASTING_PRIOR = 0.1
TRUSTED_CASES = 300  # so far, particles have histories of their own, and their spread is the posterior's
# How many observations a first error lasts: few for a level, many for the dynamics, most under EM.
LINGERING, SLOW_LINGERING, SLOW_EM_LINGERING = 30.0, 3000.0, 20_000.0


def constants(learning: str, memory: int, prior: Array, prior_dof: float, slow: Array) -> dict[str, Any]:
    """prior (rows,) holds the first sums; slow (k,) marks the published parameters that are slow to learn."""
    flags = {"em": learning == "em", "adapted": learning == "particle_learning"}
    lingering = SLOW_EM_LINGERING if learning == "em" else SLOW_LINGERING
    shares = np.where(np.arange(len(prior)) < storvik.ROWS, LASTING_PRIOR, 1.0)
    return flags | {
        "memory": float(memory),
        "prior": prior,
        "prior_dof": float(prior_dof),
        "lasting": prior * shares,
        "lingering": np.where(slow, lingering, LINGERING),
    }


def record(rows: int, particles: int, parameters: int) -> np.dtype:
    sums = {"pooled": ("f8", (rows, 1)), "sums": ("f8", (rows, particles))}
    counts = dict.fromkeys(("cases", "reported", "dof", "log_volume"), "f8")
    return layout_of(counts | {"past": spread_inflation.record(parameters)} | sums)


@kernel
def begin(c: Record, statistics: Record) -> None:
    statistics.dof = c.prior_dof
    for k in range(len(c.prior)):
        fill(statistics.sums[k], c.prior[k])
        statistics.pooled[k, 0] = c.prior[k]


@kernel
def uses_estimate(c: Record, statistics: Record) -> bool:
    """EM opens as Storvik's filter: one estimate from the first few cases often ends at a poor local peak."""
    return bool(c.em and statistics.cases > TRUSTED_CASES)


@kernel
def draw(c: Record, statistics: Record, draws: Array, stream: Word, step: int, purpose: int) -> None:
    """The first four rows of draws ← β₀, β₁, β₂ and τ. Draws under `purpose` and the three after it."""
    if uses_estimate(c, statistics):
        online_em.maximise(statistics.pooled, statistics.dof, draws)
        return
    for k in range(4):
        fill_normal(draws[k], stream, step, purpose + k)
    storvik.draw(statistics.sums, statistics.dof, draws)


@kernel
def fade(c: Record, statistics: Record) -> None:
    """Make room for one more case."""
    window = online_em.window(statistics.cases, c.memory) if uses_estimate(c, statistics) else c.memory
    storvik.forget(statistics.sums, window, c.lasting)
    statistics.dof += 1 + (LASTING_PRIOR * c.prior_dof - statistics.dof) / window
    statistics.cases += 1
    storvik.forget(statistics.pooled, window, c.lasting)
    statistics.log_volume = online_em.log_volume(statistics.pooled)


@kernel
def report(c: Record, statistics: Record, weights: Array, estimates: Array, spreads: Array) -> None:
    """Pool the sums under weights (n,), and widen the spreads (k,) of the published estimates (k,)."""
    online_em.pool(statistics.sums, weights, statistics.pooled)
    if statistics.cases <= TRUSTED_CASES:
        spread_inflation.begin(statistics.past, estimates, spreads, c.lingering)
    if statistics.cases > statistics.reported:
        statistics.reported = statistics.cases
        spread_inflation.note(statistics.past, estimates, c.memory)
        if uses_estimate(c, statistics):
            spent = online_em.log_volume(statistics.pooled) - statistics.log_volume
            statistics.dof = max(statistics.dof - spent, 1.0)
    spread_inflation.widen(statistics.past, spreads)
