"""What `driftline fit` estimates, and the paths of log variance that its SMCw methods reweigh."""

import math
from typing import TYPE_CHECKING

import numpy as np

from driftline.declare.fitting import Fitting, Free, PathDensity, Readings, typical_return
from driftline.filters.particle import backward_sampling
from driftline.models.volatility.volatility.dynamics import LARGEST_SHOCK
from driftline.numerics import skewed
from driftline.numerics.jit import Array

if TYPE_CHECKING:
    from driftline.models.volatility.volatility import Volatility

SEARCH_PARTICLES = 1024  # the log-likelihood of twenty years of daily returns then varies by about 1


def declare(model: "Volatility", readings: Readings) -> Fitting:
    usual = typical_return(readings)
    free = [Free("long_run_volatility", usual), Free("persistence"), Free("vol_of_vol")]
    free += [Free("rho")] * model.leverage + [Free("drift", scale=usual / 10), Free("skew")]
    return Fitting(
        free,
        {"learning": "none"},
        exact=False,
        search={"particles": SEARCH_PARTICLES, "calibrate": False},
        paths=None if model.step else draw_paths,
    )


def draw_paths(
    model: "Volatility", states: Array, readings: Readings, count: int, rng: np.random.Generator
) -> PathDensity:
    """A path is h at each step, and the shock at those with no return to imply it."""
    started = states["feed"]["running"] > 0
    if not started.any():
        return lambda _: np.zeros(count)
    returns = states["market"]["seen"][started, None]
    h, shocks, log_weights = (
        x[started] for x in (states["h"], states["shock"], states["cloud"]["log_weights"])
    )
    usual = float(states["feed"]["mean_square"][-1])
    sds = np.append(np.full(len(h) - 1, _free_sd(model)), np.inf)[:, None, None]
    centres, stream = _expected(model, usual, h, shocks), int(rng.integers(2**63))
    chosen = backward_sampling.simulate(
        log_weights, h[:, None], centres[:, None], sds, np.zeros((count, 1)), stream, 0
    )
    h, shocks = (np.take_along_axis(each, chosen, axis=1).astype(float) for each in (h, shocks))
    shrink, seen = np.exp(-h / 2), np.isfinite(returns)

    def density(other: "Volatility") -> Array:
        """Without the terms that no parameter changes."""
        implied, sd = (returns - other.drift) * shrink, _free_sd(other)
        moved = np.where(seen, implied.clip(-LARGEST_SHOCK, LARGEST_SHOCK), shocks)
        noise = (h[1:] - _expected(other, usual, h, moved)[:-1]) / sd
        first_sd = other.vol_of_vol / math.sqrt(1 - other.persistence**2)
        squares = np.sum(noise**2, axis=0) + ((h[0] - _centre(other, usual)) / first_sd) ** 2
        scales = math.log(first_sd) + len(noise) * math.log(sd)
        shapes = skewed.log_shapes(implied[seen[:, 0]], other.skew).sum(axis=0)
        return np.asarray(shapes - squares / 2 - scales)

    return density


def _centre(model: "Volatility", mean_square: float) -> float:
    return math.log(model.long_run_volatility**2 if model.long_run_volatility else mean_square)


def _expected(model: "Volatility", mean_square: float, h: Array, shocks: Array) -> Array:
    mu = _centre(model, mean_square)
    return mu + model.persistence * (h - mu) + model.vol_of_vol * model.rho * model.leverage * shocks


def _free_sd(model: "Volatility") -> float:
    return model.vol_of_vol * math.sqrt(1 - (model.rho * model.leverage) ** 2)
