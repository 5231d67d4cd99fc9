"""What the particle models of volatility share: their settings, and the step from a price to the driver."""

import math
from collections.abc import Callable

from driftline.declare import BROKEN, OK, Input, Model, Panel, Rule, Tick
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.model import SEED
from driftline.declare.target import Target
from driftline.families import returns, trading
from driftline.filters.particle import driver, smc
from driftline.guards import checks
from driftline.numerics.jit import Array, Record, inline_kernel, kernel

Move = tuple[float, float]  # the `y` of these models: a log return or NaN, and the steps that it spans

OUTLIER_LIMIT = 8.0  # in the highest particle's deviations
LEARNING = "How the parameters below are learned. When they are, each sets its prior's centre."


class ParticleVolatility(Model):
    area = "Volatility"

    resampling: smc.Resampling = smc.RESAMPLING
    particles: int = smc.particles_setting(2048)
    seed: int = SEED
    stuck_after: int = stuck_setting(4)  # more zero returns would drive the log variance towards −∞
    outlier_limit: float | None = outlier_setting(OUTLIER_LIMIT)
    restart_after: int = restart_setting(3)

    def inputs(self) -> tuple[Input, ...]:
        return returns.INPUTS

    def targets(self) -> tuple[Target, ...]:
        return (Target("volatility", "volatility", ahead=False, positive=True),)

    def chart(self) -> list[Panel]:
        return [*returns.PANELS]

    def alerts(self) -> dict[str, Rule]:
        return {"high_volatility": returns.HIGH_VOLATILITY}

    def warmup(self) -> int:
        return 100


def on_returns(particle_step: driver.Part) -> Callable[..., int]:
    """A model's step. Particles start once they have a scale: the log variance c.mu, or the first returns."""

    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        feed = state.feed
        out.log_return, value, span = trading.next_move(c, feed, state.market, reading, tick)
        if returns.seeding(feed, not math.isnan(c.mu), value, span, out):
            return OK
        since_start = Tick(not feed.running, tick.step, tick.dt, tick.time, tick.stream)
        particle_step(c, state, work, (value, span), since_start, out)
        trading.publish(state.market, out)
        returns.note_scale(feed, value, span)
        return BROKEN if checks.must_restart(c, feed.wild) else OK

    return kernel(step)


@inline_kernel
def centre(c: Record, feed: Record) -> float:
    """The usual log variance."""
    return math.log(feed.mean_square) if math.isnan(c.mu) else float(c.mu)


@inline_kernel
def teaches(c: Record, feed: Record, value: float) -> bool:
    return not (math.isnan(value) or checks.is_stuck(c, feed.zeros))


@inline_kernel
def publish(state: Record, deviations: Array, weights: Array, out: Record) -> None:
    """The outputs that follow from each particle's volatility, deviations (n,)."""
    out.volatility, out.volatility_sd = smc.moments(deviations, weights)
    out.volatility_ratio = returns.ratio_to_usual(state.feed, out.volatility)
    out.surprise, out.ess = abs(out.residual), state.cloud.ess
