"""The bootstrap volatility filter beside the `particles` package, one core each."""

import json
import math
import os
import subprocess

import numpy as np

from benchmarks.timing import best_seconds
from driftline import Filter
from driftline.models import create_model

PARTICLES = 1024
TRUTH = {"long_run_volatility": 0.01, "persistence": 0.97, "vol_of_vol": 0.2, "leverage": False}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def particle_vs_particles(quick: bool) -> dict[str, float]:
    steps, repeats = (2000, 3) if quick else (5000, 9)
    model = create_model("volatility", TRUTH | {"learning": "none", "particles": PARTICLES})
    returns = np.diff(np.log(model.simulate(steps + 1, np.random.default_rng(0)).readings["price"]))
    request = {
        "mu": 2 * math.log(TRUTH["long_run_volatility"]),
        "phi": TRUTH["persistence"],
        "sigma": TRUTH["vol_of_vol"],
        "particles": PARTICLES,
        "repeats": repeats,
        "returns": returns.tolist(),
    }
    command = [".venv-particles/bin/python", "-m", "benchmarks.particles_peer"]
    peer = json.loads(
        subprocess.check_output(command, input=json.dumps(request).encode(), env=os.environ | ONE_THREAD)
    )

    def ours() -> float:
        return float(Filter(model, threads=1).run({"log_return": returns})["loglik"].sum())

    # The Monte Carlo error of each log-likelihood is about 0.012·√steps.
    if abs(ours() - peer["loglik"]) > 0.06 * math.sqrt(steps):
        raise SystemExit(f"the filters disagree: log-likelihood {ours():.2f} against {peer['loglik']:.2f}")
    seconds, nanoseconds = best_seconds(ours, repeats), 1e9 / steps / PARTICLES
    return {
        "particle_vs_particles": peer["seconds"] / seconds,
        "driftline_ns_per_particle_step": seconds * nanoseconds,
        "particles_ns_per_particle_step": peer["seconds"] * nanoseconds,
    }
