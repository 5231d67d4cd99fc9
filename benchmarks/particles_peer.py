"""Runs in the `particles` package's own environment: a JSON request in, a JSON reply out."""

import json
import sys

import numpy as np
import particles
from particles import state_space_models

from benchmarks.timing import best_seconds

request = json.load(sys.stdin)
model = state_space_models.StochVol(mu=request["mu"], rho=request["phi"], sigma=request["sigma"])
bootstrap = state_space_models.Bootstrap(ssm=model, data=np.array(request["returns"]))
logliks = []


def run() -> None:
    smc = particles.SMC(fk=bootstrap, N=request["particles"], resampling="systematic", ESSrmin=0.5)
    smc.run()
    logliks.append(smc.logLt)


np.random.seed(0)
seconds = best_seconds(run, request["repeats"])
json.dump({"seconds": seconds, "loglik": np.mean(logliks)}, sys.stdout)
