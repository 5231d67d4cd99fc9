"""Prepares each reading for the paths, as a `CUE`, and notices when the learned noise no longer suits."""

import math

from driftline.declare import Tick
from driftline.guards.checks import extend, is_stuck
from driftline.models.general.trend.paths import MEMORY
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

LONGEST_GAP = 1e4  # steps; after a longer one the key starts again
WILD_POWER, FIRST_POWERS = 1e3, 10  # after so many, the most that a regressor counts, over their mean square
PRECISION = 1e-14  # of a reading
FIRST_DOF = 4  # errors that set the noise scale before anything is scored
QUIET, QUIET_FOR = 1 / 8, 12  # so many moves in a row below this share of the noise: the scale is wrong
UPSET_RATE = 1 / 8  # `upset` is the recent share of readings that were changes or outliers
UNSETTLED, LOST = 0.3, 0.6  # above these the noise is learned afresh, and the key starts again

FEED = layout_of(
    dict.fromkeys(("seen", "slot", "regressed", "repeats", "quiet"), "i8")
    | dict.fromkeys(("last", "move", "moving", "resolution", "power", "span", "dof", "noise", "upset"), "f8")
)


@kernel
def is_lost(feed: Record, tick: Tick) -> bool:
    return bool(feed.span + tick.dt > LONGEST_GAP or feed.quiet >= QUIET_FOR or feed.upset > LOST)


@kernel
def fill_cue(c: Record, feed: Record, y: float, x: float, dt: float, cue: Record) -> None:
    """y is NaN if the reading is missing. The next one then answers for changes in the whole span."""
    feed.span += dt
    cue.unsettled = c.noise_var == 0 and feed.upset > UNSETTLED
    if cue.unsettled:
        feed.dof = min(feed.dof, 2 * FIRST_DOF)
    cue.y, cue.x, cue.intercept, cue.dt, cue.span = y, x, feed.regressed, dt, feed.span
    cue.slot, cue.dof, cue.scored, cue.learn = feed.slot, feed.dof, False, False
    # Capped, so that a long silence is not by itself proof of a change.
    cue.chance = min(-math.expm1(feed.span * math.log1p(-c.change_rate)), 0.5)
    feed.slot += 1
    if not math.isnan(y):
        if feed.seen:
            _watch_moves(c, feed, y)
        feed.seen, feed.last, feed.span = feed.seen + 1, y, 0.0
        power = min(x * x, WILD_POWER * feed.power) if feed.seen > FIRST_POWERS else x * x
        feed.power += (power - feed.power) / min(feed.seen, MEMORY)
        # Rounded readings that flicker are no more precise than their grid, even while they agree.
        rounding = feed.resolution**2 * min(feed.moving / 4, 1 / 12)
        cue.floor = c.noise_var or (max(rounding, (PRECISION * y) ** 2) if feed.resolution else 0.0)
        if feed.seen > c.sizes.shape[1] + feed.regressed:
            cue.scored = c.noise_var > 0 or (feed.dof >= FIRST_DOF and max(feed.noise, cue.floor) > 0)
            cue.learn = c.noise_var == 0 and not is_stuck(c, feed.repeats)
        if cue.learn:
            feed.dof = min(feed.dof + 1, MEMORY)
            cue.keep = 1 - 1 / feed.dof
    cue.reach = c.regressor_reach / math.sqrt(feed.power) if feed.regressed and feed.power > 0 else 1.0


@kernel
def _watch_moves(c: Record, feed: Record, y: float) -> None:
    move = y - feed.last
    feed.repeats = extend(feed.repeats, move == 0)
    feed.moving = max(feed.moving + ((move != 0) - feed.moving) / min(feed.seen, MEMORY), 1 / MEMORY)
    if move != 0 and c.noise_var == 0:
        feed.quiet = extend(feed.quiet, abs(move) < QUIET * feed.noise)
    for gap in (abs(move), abs(move - feed.move)):
        if gap > PRECISION * abs(y) and not feed.regressed and not 0 < feed.resolution < gap:
            feed.resolution = gap
    feed.move = move
