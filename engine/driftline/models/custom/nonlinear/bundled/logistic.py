# mypy: ignore-errors
"""An autoregression seen through a logistic curve (Lee 2008, chapter IV)."""

import math


def transition(x, p):
    return p.rho * x


def transition_sd(x):
    return 1.0


def observation(x, p):
    return p.nu * (1 + math.tanh(p.alpha * x / 2)) / 2


def observation_sd(x, p):
    return p.sigma
