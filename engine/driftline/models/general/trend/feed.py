"""Prepares each reading for the paths, as a `CUE`, and notices when the learned noise no longer suits."""

import math

from driftline.declare import Tick
from driftline.guards.checks import extend, is_stuck
from driftline.models.general.trend.paths import MEMORY
from driftline.models.general.trend.recent import ranked
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of

LONGEST_GAP = 1e4  # steps; after a longer one the key starts again
WILD_POWER, FIRST_POWERS = 1e3, 10  # after so many, the most that a regressor counts, over their mean square
PRECISION = 1e-14  # of a reading
FIRST_DOF = 4  # errors that set the noise scale before anything is scored
QUIET, QUIET_FOR = 1 / 8, 12  # so many moves in a row below this share of the noise: the scale is wrong
UPSET_RATE = 1 / 8  # `upset` is the recent share of readings that were changes or outliers
UNSETTLED, LOST = 0.3, 0.6  # above these the noise is learned afresh, and the key starts again
OPENING, WILD = 7, 8.0  # if one of the first moves is so many times the third largest, it spoilt the scale
FLAT, RARE = 10, 100  # repeats that make a line; and that it needs for each earlier spike
LONGEST_SPIKE = 2  # readings
COARSE = 2  # a sensor that has gone so far, a tick at a time, is a coarse one
STILL = 0.25  # the share of readings that move, below which it mostly stands still

FEED = layout_of(
    dict.fromkeys(("seen", "slot", "regressed", "repeats", "quiet"), "i8")
    | dict.fromkeys(("last", "move", "moving", "resolution", "power", "span", "dof", "noise", "upset"), "f8")
    | dict.fromkeys(("reopened", "ticks", "away", "spikes"), "i8")
    | {"line": "f8", "opening": ("f8", (OPENING,))}
)


@kernel
def is_lost(feed: Record, tick: Tick) -> bool:
    return bool(feed.span + tick.dt > LONGEST_GAP or feed.quiet >= QUIET_FOR or feed.upset > LOST)


@kernel
def spike_ended(feed: Record) -> bool:
    """Whether a line that had never moved is back from a brief departure, which says nothing of its noise."""
    return bool(feed.away and feed.last == feed.line)


@kernel
def began_wildly(feed: Record, sizes: Array) -> bool:
    """Whether a reading stood out among the first, which are taken on trust. sizes (OPENING,) is scratch."""
    if feed.seen != OPENING + 1 or feed.reopened:
        return False
    usual = ranked(feed.opening, OPENING // 2)
    for i in range(OPENING):
        sizes[i] = abs(feed.opening[i] - usual)
    third = ranked(sizes, OPENING - 3)
    # Where most moves are alike, as on a coarse sensor, only the very first is suspect.
    suspect, rest = (ranked(sizes, OPENING - 1), third) if third else (sizes[0], ranked(sizes, OPENING - 2))
    return bool(suspect > WILD * max(rest, PRECISION * abs(feed.last)))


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
        rounding = feed.resolution**2 * _rounding(feed)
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
    if feed.seen <= OPENING:
        feed.opening[feed.seen - 1] = move
    feed.away = extend(feed.away, 0 < feed.away <= LONGEST_SPIKE)
    if move != 0 and feed.resolution == 0 and feed.repeats >= max(FLAT, RARE * feed.spikes):
        feed.line, feed.away = feed.last, c.noise_var == 0 and not feed.regressed
    feed.repeats = extend(feed.repeats, move == 0)
    feed.moving = max(feed.moving + ((move != 0) - feed.moving) / min(feed.seen, MEMORY), 1 / MEMORY)
    if move != 0 and c.noise_var == 0:
        feed.quiet = extend(feed.quiet, abs(move) < QUIET * feed.noise)
    for gap in (abs(move), abs(move - feed.move)):
        if gap > PRECISION * abs(y) and not feed.regressed and not 0 < feed.resolution < gap:
            feed.ticks *= gap > 0.75 * feed.resolution  # they were ticks of a coarser grid
            feed.resolution = gap
    if abs(feed.ticks) < COARSE and 0 < abs(move) < 1.5 * feed.resolution:
        feed.ticks += 1 if move > 0 else -1
    feed.move = move


@kernel
def least_change(feed: Record) -> float:
    """A coarse sensor that mostly stands still cannot show a change of one tick: a ramp gives the same."""
    return 1.5 * feed.resolution if abs(feed.ticks) >= COARSE and feed.moving < STILL else 0.0


@kernel
def _rounding(feed: Record) -> float:
    """The least noise variance, in squared ticks of the sensor's grid.

    Readings that flicker are no more precise than the grid, even while they agree. One clean step may be
    a change, but a second the same way shows a coarse sensor. Its errors persist while it stands still,
    so they count for up to half a tick, and the next tick is no surprise.
    """
    if abs(feed.ticks) < COARSE:
        return float(min(feed.moving / 4, 1 / 12))
    return float(max((1 - feed.moving) / 4, 1 / 12))
