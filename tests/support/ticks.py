"""Trades at random times, and a sub-tick grid filter for them."""

import numpy as np
from scipy import stats

from driftline.models.ticks.tick_price import TickPrice

ZHU_HUANG = {"volatility": 1.2e-4, "noise": 0.25, "jump_rate": 0, "step": "1s"}
CENTS = ZHU_HUANG | {"tick_size": 0.01, "clustering": [0.0093, 0.0287]}
EIGHTHS = ZHU_HUANG | {"tick_size": 0.125, "clustering": [0.225, 0.066, 0.3]}


def seconds(offsets):
    return np.datetime64("2020-01-01", "us") + (np.asarray(offsets) * 1e6).astype("m8[us]")


def trades(parameters, count, seed=0):
    """A table, the waits between its trades, and the true values."""
    rng = np.random.default_rng(seed)
    waits = rng.exponential(1 / 0.067, count).round()
    simulation = TickPrice(**parameters)._trades(waits, rng)
    return simulation.readings | {"time": seconds(waits.cumsum())}, waits, simulation.truth["value"]


def chance_of(price, rounded, parameters):
    """P(price | rounded value), in ticks, by following each price before clustering to where it goes."""
    rho, chances = parameters["noise"] / (1 + parameters["noise"]), parameters["clustering"]
    spacing, targets = (5, [(10, 5), (10, 0)]) if len(chances) == 2 else (2, [(4, 2), (8, 4), (8, 0)])
    total = 0.0
    for before in range(price - 5, price + 6):
        moves = 0 if before % spacing == 0 else 1
        weight = (before == price) * (1 - moves * sum(chances))
        for chance, (cycle, place) in zip(chances, targets, strict=True):
            weight += moves * chance * (round((before - place) / cycle) * cycle + place == price)
        total += weight * (1 - rho) * np.where(rounded == before, 1, rho ** np.abs(rounded - before) / 2)
    return total


def grid_filter(prices, waits, parameters, fineness):
    """Log probabilities and mean values, on a grid with this many nodes to a tick."""
    ticks = np.rint(prices / parameters["tick_size"]).astype(int)
    nodes = ticks.min() - 12.5 + (np.arange((np.ptp(ticks) + 25) * fineness) + 0.5) / fineness
    offsets, rounded = np.arange(-len(nodes) // 2 + 1, len(nodes) // 2) / fineness, np.rint(nodes)
    offsets, masses, found = offsets - offsets.mean(), np.ones(len(nodes)) / len(nodes), []
    for price, wait in zip(ticks.tolist(), waits, strict=True):
        if found and wait:
            size, jumps = found[-1][1], np.arange(4 if parameters["jump_rate"] else 1)[:, None]
            variances = parameters["volatility"] ** 2 * wait + jumps * parameters.get("jump_sd", 0) ** 2
            bells = np.exp(-((offsets / size - jumps * parameters.get("jump_mean", 0)) ** 2) / variances / 2)
            weights = stats.poisson.pmf(jumps, parameters["jump_rate"] * wait)
            masses = np.convolve(masses, (weights * bells / bells.sum(axis=1)[:, None]).sum(axis=0), "same")
        masses = masses * chance_of(price, rounded, parameters)
        total = masses.sum()
        masses /= total
        found.append((np.log(total), masses @ nodes))
    loglik, means = np.transpose(found)
    return loglik, means * parameters["tick_size"]
