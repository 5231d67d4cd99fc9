"""The portfolio. The cushion is kept apart from the floor, so that rounding cannot take a thin one to 0."""

import math

import numpy as np

from driftline.declare import OK, RESTARTED
from driftline.numerics.jit import Record, kernel

RUINED, ABSURD = 1e-6, 1e6  # after a term that multiplies the value by these, it starts again from 1

ACCOUNT = np.dtype([(name, "f8") for name in ("start", "floor", "cushion", "exposure", "left", "breached")])


@kernel
def open_term(c: Record, account: Record, value: float) -> None:
    account.start, account.left, account.breached = value, c.term, 0.0
    account.floor, account.cushion = value * c.first_floor, value * (1 - c.first_floor)


@kernel
def accrue(c: Record, account: Record, dt: float) -> None:
    """Interest on the floor and on all that is not exposed, up to maturity."""
    dt = min(dt, account.left)
    growth = math.expm1(c.interest * dt)
    account.floor += growth * account.floor
    account.cushion += growth * (account.cushion - account.exposure)
    account.left = account.left - dt if account.left - dt > 1e-9 * c.term else 0.0


@kernel
def trade(c: Record, account: Record, log_return: float, out: Record) -> int:
    """Take the return, roll over at maturity, and rebalance. Returns the step's status."""
    status = OK
    account.cushion += account.exposure * math.expm1(min(log_return, 50.0))
    if account.cushion < 0:
        account.breached = 1.0
    out.breached, value = account.breached, account.floor + account.cushion
    if not account.left:
        out.term_return = value / account.start - 1
        status = OK if RUINED < value / account.start < ABSURD else RESTARTED
        open_term(c, account, value if status == OK else 1.0)
    wanted = min(c.multiplier * account.cushion, c.max_exposure * (account.floor + account.cushion))
    account.exposure = 0.0 if account.breached else wanted
    return status
