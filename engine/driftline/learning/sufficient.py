"""What the learners on sufficient statistics share: Storvik's, particle learning and on-line EM.

They keep the same state, so one compiled step serves all three. A model merges `constants` and
`workspace` into its own, and keeps a `record` as state.statistics.
"""

from typing import Any

import numpy as np

from driftline.filters.particle import driver, smc
from driftline.learning import online_em, parameters, spread_inflation, storvik
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill
from driftline.numerics.random import Word, fill_normal
from driftline.settings import setting

LEARNERS = ("storvik", "particle_learning", "em")
MEMORY = setting(
    1000, "How long `storvik`, `particle_learning` and `em` remember.", "observations", ge=100, le=10**9
)
LONGEST_STEP = 5.0  # the regression is an Euler step, which fails over long gaps
# A case is simulated under the current estimate, so it carries only about 1% of an observed case's
# information. The regression's prior is weakened to match; a model's own rows keep their full prior.
LASTING_PRIOR = 0.1
TRUSTED_CASES = 300  # so far, particles have histories of their own, and their spread is the posterior's
# How many observations a first error lasts: few for a level, many for the dynamics, most under EM.
PRIOR_WEIGHT, SLOW_PRIOR_WEIGHT, SLOW_EM_PRIOR_WEIGHT = 30.0, 3000.0, 20_000.0


def constants(
    learning: str,
    memory: int,
    k: int,
    prior: Array,
    prior_dof: float,
    slow: Array,
    lasting: float = LASTING_PRIOR,
) -> dict[str, Any]:
    """For k regressors. prior (rows,) holds the first sums; `slow` marks the parameters slow to learn."""
    flags = {"em": learning == "em", "adapted": learning == "particle_learning"}
    slow_weight = SLOW_EM_PRIOR_WEIGHT if learning == "em" else SLOW_PRIOR_WEIGHT
    shares = np.where(np.arange(len(prior)) < storvik.rows(k), lasting, 1.0)
    return flags | {
        "memory": float(memory),
        "prior": prior,
        "prior_dof": float(prior_dof),
        "lasting": prior * shares,
        "lasting_dof": lasting * prior_dof,
        "prior_weights": np.where(slow, slow_weight, PRIOR_WEIGHT),
    }


def record(rows: int, particles: int, parameters: int) -> np.dtype:
    sums = {"pooled": ("f8", (rows, 1)), "sums": ("f8", (rows, particles))}
    counts = dict.fromkeys(("cases", "reported", "dof", "log_volume"), "f8")
    return layout_of(counts | {"past": spread_inflation.record(parameters)} | sums)


def workspace(k: int, particles: int, parameters: int) -> dict[str, Any]:
    scratch = {"factors": ("f8", (storvik.rows(k) + 1, storvik.BLOCK)), "cases": ("f8", (k + 1, particles))}
    return scratch | {"theta": ("f4", (parameters, particles))}


def learner(model: driver.Equations, posterior: driver.Part, regress: driver.Part) -> driver.Part:
    """The model's step. `posterior` calls `draw`, and turns the coefficients into θ.

    `regress` writes each particle's move into work.cases and calls `learn`, unless the move teaches nothing.
    """

    @inline_kernel
    def renew(c: Record, state: Record, work: Record, theta: Array, y: Any, tick: Any, out: Record) -> None:
        smc.follow((theta, state.statistics.sums), work.cloud)

    prepare, advance = model.prepare, driver.advance(model, renew, parameters.report)

    @inline_kernel
    def step(c: Record, state: Record, work: Record, y: Any, tick: Any, out: Record) -> None:
        prepare(c, state, work, work.theta, y, tick, out)
        if tick.first:
            begin(c, state.statistics)
        posterior(c, state, work, work.theta, y, tick, out)
        advance(c, state, work, work.theta, y, tick, out)
        regress(c, state, work, work.theta, y, tick, out)
        report(c, state.statistics, work, out.parameters, out.spreads)

    return step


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
def draw(
    c: Record, statistics: Record, work: Record, draws: Array, stream: Word, step: int, purpose: int
) -> None:
    """draws (k + 1, n) ← β and τ. Draws under `purpose` and the k after it."""
    if uses_estimate(c, statistics):
        online_em.maximise(statistics.pooled, statistics.dof, draws, work.factors)
        return
    for k in range(len(draws)):
        fill_normal(draws[k], stream, step, purpose + k)
    storvik.draw(statistics.sums, statistics.dof, draws, work.factors)


@kernel
def learn(c: Record, statistics: Record, work: Record) -> None:
    """Exponential forgetting, and then the cases in work.cases."""
    window = online_em.window(statistics.cases, c.memory) if uses_estimate(c, statistics) else c.memory
    storvik.forget(statistics.sums, window, c.lasting)
    statistics.dof += 1 + (c.lasting_dof - statistics.dof) / window
    statistics.cases += 1
    storvik.forget(statistics.pooled, window, c.lasting)
    statistics.log_volume = online_em.log_volume(statistics.pooled, len(work.cases) - 1, work.factors)
    storvik.observe(statistics.sums, work.cases)


@kernel
def report(c: Record, statistics: Record, work: Record, estimates: Array, spreads: Array) -> None:
    """Pool the sums over the particles, and widen the spreads of the published estimates."""
    online_em.pool(statistics.sums, work.cloud.weights, statistics.pooled)
    if statistics.cases <= TRUSTED_CASES:
        spread_inflation.begin(statistics.past, estimates, spreads, c.prior_weights)
    if statistics.cases > statistics.reported:
        statistics.reported = statistics.cases
        spread_inflation.note(statistics.past, estimates, c.memory)
        if uses_estimate(c, statistics):
            volume = online_em.log_volume(statistics.pooled, len(work.cases) - 1, work.factors)
            statistics.dof = max(statistics.dof - (volume - statistics.log_volume), 1.0)
    spread_inflation.widen(statistics.past, spreads)
