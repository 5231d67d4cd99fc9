"""The volatility filter: beside `particles` and plain numba loops, on two threads, and by size."""

import functools
import json
import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from driftline import Filter
from driftline.learning import sufficient
from driftline.models import create_model
from driftline.models.volatility.volatility import learners
from scripts.benchmarks.peers import scalar_learners
from scripts.benchmarks.timing import Figures, best_seconds, require_close

PARTICLES = 1024
UNIT, PHI, SIGMA = 0.01, 0.97, 0.2
TRUTH = {"long_run_volatility": UNIT, "persistence": PHI, "vol_of_vol": SIGMA}
FIXED = TRUTH | {"learning": "none", "leverage": False}


def simulated(steps: int) -> np.ndarray:
    prices = create_model("volatility", TRUTH).simulate(steps + 1, np.random.default_rng(0)).readings["price"]
    return np.diff(np.log(prices))


def loglik(returns: np.ndarray, particles: int = PARTICLES, **settings: object) -> float:
    return (
        Filter("volatility", threads=1, particles=particles, **settings)
        .run({"log_return": returns})["loglik"]
        .sum()
    )


def against_particles(quick: bool) -> Figures:
    returns = simulated(5000)
    request = {"mu": 2 * math.log(UNIT), "phi": PHI, "sigma": SIGMA, "particles": PARTICLES}
    command = [".venv-particles/bin/python", "-m", "scripts.benchmarks.peers.particles_filter"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        print(json.dumps(request | {"returns": returns.tolist()}), file=peer.stdin)

        def theirs() -> float:
            print(file=peer.stdin, flush=True)
            return float(peer.stdout.readline())

        ours = functools.partial(loglik, returns, **FIXED)
        # The Monte Carlo error of each log-likelihood is about 0.012·√steps.
        require_close("the log-likelihoods", ours(), theirs(), 0.06 * math.sqrt(len(returns)))
        our_seconds, their_seconds = best_seconds(5 if quick else 9, ours, theirs)
    yield "particle_vs_particles", their_seconds / our_seconds
    yield "bootstrap_ns_per_particle_step", 1e9 * our_seconds / len(returns) / PARTICLES
    yield "particles_ns_per_particle_step", 1e9 * their_seconds / len(returns) / PARTICLES


def against_scalar(quick: bool) -> Figures:
    returns, ratios = simulated(2000 if quick else 5000), []
    common = (returns, PARTICLES, UNIT, PHI, SIGMA)
    forgetting = (learners.STORVIK_PRIOR_DOF, 1000.0, sufficient.LASTING_PRIOR)
    table = learners.table(PHI, SIGMA, 0, 0, 0, leverage=True)
    peers = {
        "liu_west": lambda: scalar_learners.liu_west(*common, table["spread"].copy(), table["floor"].copy()),
        "storvik": lambda: scalar_learners.storvik(
            *common, learners.storvik_prior(PHI, SIGMA, 0), *forgetting
        ),
    }
    for name, theirs in peers.items():
        ours = functools.partial(loglik, returns, **TRUTH, learning=name, calibrate=False)  # as the peers
        require_close(
            f"the {name} log-likelihoods", ours(), theirs()[:, 0].sum(), 0.15 * math.sqrt(len(returns))
        )
        our_seconds, their_seconds = best_seconds(5 if quick else 9, ours, theirs)
        ratios.append(their_seconds / our_seconds)
        yield f"{name}_ns_per_particle_step", 1e9 * our_seconds / len(returns) / PARTICLES
        yield f"scalar_{name}_ns_per_particle_step", 1e9 * their_seconds / len(returns) / PARTICLES
    yield "learning_vs_scalar", min(ratios)


def authored_against_volatility(quick: bool) -> Figures:
    """The manual's count model beside `volatility`, each with its defaults on its own simulator."""
    with tempfile.TemporaryDirectory() as folder:
        manual = Path("docs/writing-a-model.md").read_text()
        Path(folder, "counts.py").write_text(re.search(r"# counts.py\n(.*?)```", manual, re.DOTALL)[1])
        models = [create_model(name, {}, folder=Path(folder)) for name in ("counts.py:Counts", "volatility")]
    feeds = [model.simulate(5000, np.random.default_rng(0)).readings for model in models]
    runs = [
        lambda pair=pair: Filter(pair[0], threads=1).run(pair[1]) for pair in zip(models, feeds, strict=True)
    ]
    counts, volatility = best_seconds(5 if quick else 9, *runs)
    yield "counts_cost_over_volatility", counts / volatility


def two_threads(quick: bool) -> Figures:
    keys, steps = 64, 300 if quick else 1000
    table = {"key": np.tile(np.arange(keys), steps), "log_return": simulated(keys * steps)}

    def run(threads: int) -> np.ndarray:
        return Filter("volatility", threads=threads, **TRUTH).run(table)["loglik"]

    require_close("one thread and two", run(1), run(2), 0)
    one, two = best_seconds(7, functools.partial(run, 1), functools.partial(run, 2))
    yield "two_threads", one / two


def by_particles(quick: bool) -> Figures:
    returns, sizes = simulated(5000), (1000, 100_000) if quick else (1000, 10_000, 100_000)
    runs = [functools.partial(loglik, returns[: 5 * 10**7 // n], n, **FIXED) for n in sizes]
    for n, seconds in zip(sizes, best_seconds(5, *runs), strict=True):
        yield f"ns_per_particle_step_at_{n}", 1e9 * seconds / n / min(5 * 10**7 // n, len(returns))
