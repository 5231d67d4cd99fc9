"""One reading: settle the portfolio, learn from the return, and look ahead to maturity."""

import math

from driftline.declare import OK, Tick
from driftline.families.returns import next_return
from driftline.guards.checks import is_outlier, is_stuck
from driftline.learning import moments
from driftline.models.decisions.cppi import account, law
from driftline.numerics.jit import Record, kernel


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    held, sums, now, status = state.account, state.sums, work.law, OK
    value, span = next_return(state.feed, reading, tick.dt)
    if tick.first:
        account.open_term(c, held, 1.0)
        account.trade(c, held, 0.0, out)
    if not (tick.first and math.isnan(value)):
        account.accrue(c, held, tick.dt)
    out.log_return, out.breached = value, held.breached
    law.maximise(c, sums, state.log_sizes, now)
    if not math.isnan(value):
        status = account.trade(c, held, value, out)
        if now.variance > 0:
            law.score(c, now, value, span, out)
            if math.isfinite(out.loglik) and not (
                is_stuck(c, state.feed.zeros) or is_outlier(c, out.residual)
            ):
                law.absorb(c, sums, now, value, span, out.p_jump)
        if 1e-100 < abs(value) < 1e100:
            moments.absorb(state.log_sizes, math.log(abs(value) / math.sqrt(span)), law.SIZE_MEMORY)
        law.maximise(c, sums, state.log_sizes, now)
    out.value, out.floor, out.cushion = held.floor + held.cushion, held.floor, held.cushion
    out.exposure, out.time_left = held.exposure, held.left
    if now.variance > 0:
        out.volatility, out.volatility_sd = math.sqrt(now.variance), 0.0
        if math.isnan(c.volatility):
            out.volatility_sd = out.volatility * law.volatility_error(sums)
        out.jump_rate, out.jump_mean, out.jump_sd = now.rate, now.mean, math.sqrt(now.jump_variance)
        out.gap_risk = 0.0 if held.breached else law.gap_risk(c, now, c.multiplier, held.left)
        out.max_multiplier = law.max_multiplier(c, now, held.left)
    return status
