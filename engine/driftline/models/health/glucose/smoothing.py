"""Glucose in hindsight: Rauch-Tung-Striebel smoothers through the tracker and the calibration."""

from typing import Any

import numpy as np

from driftline.declare.smoothing import Smoother, Trace
from driftline.filters.gaussian import rts
from driftline.models.health.glucose import calibration, feed, tracker
from driftline.models.health.glucose.calibration import GAIN, LAG, MISMATCH, POWER
from driftline.numerics.jit import Array

Moments = tuple[Array, Array]  # means (T, n) and covs (T, n, n)


def smoother(c: dict[str, Any]) -> Smoother:
    """`c` holds the kernel's constants. What is carried is the next row's state and smoothed moments."""

    def back(trace: Trace, later: Any) -> tuple[list[Array], Any]:
        states, minutes = trace.states, trace.spans * c["step_minutes"]
        after, later_members, later_fit = later or (states[-1:], [None] * len(tracker.NOISE_SDS), None)
        ahead = {name: np.concatenate([states[name][1:], after[name]]) for name in ("feed", "stretch")}
        members = _members(c, states, minutes, ahead["stretch"] != states["stretch"], later_members)
        fit = _calibration(states, minutes, ahead["feed"], later_fit)
        columns = _glucose(states, members, fit)
        # The filter's estimate stands where the sensor is silent, or at a limit, which no linear pass heeds.
        filtered = [trace.outputs[name] for name in ("glucose", "glucose_sd", "rate")]
        firsts = [(means[0], covs[0]) for means, covs in (*members, fit)]
        found = np.where(np.isnan(columns), filtered, columns / c["unit"])
        return list(found), (states[:1].copy(), firsts[:-1], firsts[-1])

    return Smoother(("glucose", "glucose_sd", "rate"), back)


def _sweep(filtered: Array, f: Array, q: Array, later: Moments | None) -> Moments:
    """Of records (T,) with a `mean` and a `cov`, each of which leads to the next by f[t] and q[t]."""
    means, covs = np.array(filtered["mean"]), np.array(filtered["cov"])
    linked = slice(len(means) - (later is None))
    aheads, last = np.einsum("tij,tj->ti", f, means), later or (means[-1], covs[-1])
    means[linked], covs[linked] = rts.smooth(
        means[linked], covs[linked], aheads[linked], f[linked], q[linked], last
    )
    return means, covs


def _members(c: dict[str, Any], states: Array, minutes: Array, is_last: Array, later: Any) -> list[Moments]:
    """Each of the tracker's filters. Nothing is carried back past a restart."""
    drift = np.array([[0, 1], [0, -1 / c["damping"]]])
    f, q = rts.over_spans(drift, np.diag([0, 2 * c["rate_sd"] ** 2 / c["damping"]]), minutes * ~is_last)
    f[is_last], q[is_last] = 0, np.eye(2)
    return [
        _sweep(each, f, q, last) for each, last in zip(states["tracker"]["members"].T, later, strict=True)
    ]


def _calibration(states: Array, minutes: Array, ahead: Array, later: Moments | None) -> Moments:
    """With the dynamics of `calibration.predict` and `replace_sensor`; `ahead` is each next row's feed."""
    f, q = np.zeros((2, len(states), calibration.SIZE, calibration.SIZE))
    f[:] = np.eye(calibration.SIZE)
    f[:, MISMATCH, MISMATCH] = kept = np.exp(-minutes / calibration.MISMATCH_MINUTES)
    q[:, MISMATCH, MISMATCH] = calibration.PRIOR_SD[MISMATCH] ** 2 * (1 - kept**2)
    replaced, relabelled = (ahead[name] != states["feed"][name] for name in ("inserted", "label"))
    jump = replaced * np.where(relabelled, calibration.DECLARED_SD, calibration.INFERRED_SD)
    q[:, GAIN, GAIN] = calibration.GAIN_WALK**2 * minutes.clip(max=feed.LONGEST_WEAR) / feed.DAY + jump**2
    return _sweep(states["calibration"], f, q, later)


def _glucose(states: Array, members: list[Moments], fit: Moments) -> Array:
    """(3, T): glucose in mg/dL, its deviation and its rate; NaN where the sensor does not tell."""
    clocks, chosen = states["feed"], (states["tracker"]["best"], np.arange(len(states)))
    means, covs = (np.array(each)[chosen] for each in zip(*members, strict=True))
    covs *= states["tracker"]["members"]["scale"].T[chosen][:, None, None]
    age = (clocks["clock"] - clocks["inserted"]).clip(max=feed.LONGEST_WEAR) / feed.DAY
    h = np.ones((len(states), calibration.SIZE))
    h[:, calibration.DECAY], h[:, LAG] = age, means[:, 1]
    h[:, POWER] = means[:, 0] - np.log(calibration.TYPICAL_CURRENT)
    raw, doubt = states["has_glucose"] == 0, np.einsum("ti,tij,tj->t", h, fit[1], h)
    weights = np.where(raw[:, None], fit[0][:, [POWER, LAG]], [1, 0])
    glucose = np.exp(np.where(raw, np.sum(h * fit[0], axis=1), means[:, 0])).clip(feed.LOWEST, feed.HIGHEST)
    sd = np.sqrt(np.einsum("ti,tij,tj->t", weights, covs, weights) + raw * doubt)
    heard = (clocks["has_signal"] != 0) & (clocks["clock"] - clocks["heard"] <= feed.STALE)
    # The gain's prior is vague, so half as much doubt means that there is no fingerstick at all.
    known = heard & (states["is_censored"] == 0) & ~(raw & (doubt > calibration.PRIOR_SD[GAIN] ** 2 / 2))
    return np.where(known, glucose * [np.ones(len(sd)), sd, weights[:, 0] * means[:, 1]], np.nan)
