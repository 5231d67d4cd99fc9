"""Models as an author would write them, and the exact answer for the linear Gaussian one."""

import math

import numpy as np
from scipy import signal

from driftline.declare import Output, ParticleModel, parameter
from scripts.accuracy.learning import NOISE, SETTINGS
from scripts.accuracy.learning import exact_logliks as kalman

FUNCTIONS = SETTINGS["functions"]


class Autoregression(ParticleModel):
    reports = (Output("level", "The state."),)
    phi: float = parameter(0.5, "Persistence.", 0, 1)
    luck: float = parameter(1, "The size of a shock.", 0.01, 3)

    def start(p, noise):
        return noise

    def move(x, p, noise):
        return p.phi * x + p.luck * noise

    def score(y, x, p):
        return -0.5 * ((y - x) / NOISE) ** 2 - math.log(NOISE * math.sqrt(2 * math.pi))

    def report(x, p):
        return x

    def draw(rng, x, p):
        return rng.normal(x, NOISE)


def simulated(steps, seed, phi=0.9, luck=0.3):
    shocks, noise = np.random.default_rng(seed).standard_normal((2, steps))
    return signal.lfilter([luck], [1, -phi], shocks) + NOISE * noise


def grid_posterior(values):
    """The means and standard deviations of (phi, luck), under a flat prior."""
    grid = np.stack(np.meshgrid(np.linspace(0.6, 0.999, 60), np.linspace(0.1, 0.6, 50)), -1).reshape(-1, 2)
    logliks = kalman(values, *grid.T).sum(axis=0)
    weights = np.exp(logliks - logliks.max())
    mean = np.average(grid, 0, weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights))
