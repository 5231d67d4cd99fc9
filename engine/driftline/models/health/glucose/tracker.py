"""The level and rate of a sensor's log signal, with the noise learned for each key.

    d level = rate·dt        d rate = −rate·dt/τ + noise        log signal = level + noise

One Kalman filter runs for each ratio of the two noises, each learning its own overall scale.
The one that has predicted best of late is used. With learning off, that is USUAL, at scale 1.
"""

import math

from driftline.filters.gaussian import kalman
from driftline.filters.gaussian.censored import update_censored
from driftline.guards.checks import winsorise
from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

DAMPING = 30.0  # τ, minutes
RATE_SD = 0.007  # per minute, in the long run, at scale 1
NOISE_SDS = (0.004, 0.008, 0.014, 0.025, 0.05, 0.15, 0.6)  # at scale 1
USUAL = 1
MEMORY = 600.0  # readings
PRIOR_READINGS = 5.0
LEAST_SCALE = 0.01  # so that a stuck sensor does not make the filter deaf
# How far under a sensor's floor, and over its ceiling, log glucose lies in a long run of `Low` or `High`.
# From real traces cut off within their range, as are the shares in `_confine`.
DEEPEST_LOW, DEEPEST_HIGH = 0.2, 0.12

MEMBER = layout_of({"mean": ("f8", (2,)), "cov": ("f8", (2, 2)), "scale": "f8", "log_spread": "f8"})
TRACKER = layout_of({"members": (MEMBER, (len(NOISE_SDS),)), "count": "f8", "best": "i8"})
WORK = layout_of({"kalman": kalman.workspace(2), "f": ("f8", (2, 2)), "q": ("f8", (2, 2)), "h": ("f8", (2,))})


@kernel
def forget(tracker: Record) -> None:
    tracker.count, tracker.best = PRIOR_READINGS, USUAL
    for k in range(len(NOISE_SDS)):
        tracker.members[k].scale, tracker.members[k].log_spread = 1.0, 0.5 * abs(k - USUAL)


@kernel
def restart(c: Record, tracker: Record, y: float, side: float) -> None:
    """Begin at log signal y, or with side = ±1 beyond it, keeping what has been learned about the noise."""
    for k in range(len(NOISE_SDS)):
        member = tracker.members[k]
        member.mean[0], member.mean[1] = y, 0.0
        member.cov[0, 0], member.cov[1, 1] = c.noise_sds[k] ** 2, c.rate_sd**2
        member.cov[0, 1] = member.cov[1, 0] = 0.0
        if side != 0:
            member.mean[0] += side * DEEPEST_LOW / 2
            _confine(member, y, side)


@kernel
def _confine(member: Record, limit: float, side: float) -> None:
    """Keep a censored level to the depth and spread that the body allows.

    A censored reading bounds one side only, so the last trend would otherwise run on without end.
    """
    deepest, depth = DEEPEST_LOW if side < 0 else DEEPEST_HIGH, side * (member.mean[0] - limit)
    if depth > deepest:
        member.mean[1] = 0.0
    depth = min(max(depth, deepest / 4), deepest)
    member.mean[0] = limit + side * depth
    variance = (0.25 * deepest + 0.35 * depth) ** 2 / member.scale
    member.cov[0, 1] = member.cov[1, 0] = member.cov[0, 1] * min(math.sqrt(variance / member.cov[0, 0]), 1.0)
    member.cov[0, 0] = variance


@kernel
def predict(c: Record, tracker: Record, minutes: float, work: Record) -> None:
    """The exact F and Q (2, 2) of an integrated Ornstein-Uhlenbeck process over `minutes`."""
    u, variance = minutes / c.damping, c.rate_sd**2
    lost = -math.expm1(-u)
    work.f[0, 0], work.f[0, 1], work.f[1, 0], work.f[1, 1] = 1.0, c.damping * lost, 0.0, 1 - lost
    work.q[0, 0] = variance * c.damping**2 * max(2 * (u - lost) - lost**2, 0.0)
    work.q[0, 1] = work.q[1, 0] = variance * c.damping * lost**2
    work.q[1, 1] = variance * lost * (2 - lost)
    for k in range(len(NOISE_SDS)):
        kalman.predict(tracker.members[k].mean, tracker.members[k].cov, work.f, work.q, work.kalman)


@kernel
def residual(c: Record, tracker: Record, y: float) -> float:
    """The standardised error of log signal y, before `update`."""
    member = tracker.members[tracker.best]
    variance = (member.cov[0, 0] + c.noise_sds[tracker.best] ** 2) * member.scale
    return float(y - member.mean[0]) / math.sqrt(variance)


@kernel
def update(c: Record, tracker: Record, y: float, side: float, learn: bool, work: Record) -> float:
    """Absorb log signal y, or with side = ±1 a limit that it passed. Returns the log predictive density."""
    work.h[0], work.h[1] = 1.0, 0.0
    learn = learn and side == 0 and c.learns
    tracker.count = min(tracker.count + learn, MEMORY)
    loglik, best, least = 0.0, tracker.best, math.inf
    for k in range(len(NOISE_SDS)):
        member, noise = tracker.members[k], c.noise_sds[k] ** 2
        if side != 0:
            score = update_censored(
                member.mean, member.cov, work.h, noise, y, side, member.scale, work.kalman
            )
            _confine(member, y, side)
        else:
            error, variance = kalman.update_scalar(member.mean, member.cov, work.h, noise, y, work.kalman)
            score = normal_logpdf(error, variance * member.scale)
            if learn:
                square = winsorise(c, error, math.sqrt(variance * member.scale)) ** 2 / variance
                member.scale = max(member.scale + (square - member.scale) / tracker.count, LEAST_SCALE)
                member.log_spread += (math.log(variance) - member.log_spread) / tracker.count
        if k == tracker.best:
            loglik = score
        # Twice the mean negative log-likelihood, with the scale profiled out.
        cost = member.log_spread + math.log(member.scale)
        if cost < least:
            best, least = k, cost
    tracker.best = best
    return loglik
