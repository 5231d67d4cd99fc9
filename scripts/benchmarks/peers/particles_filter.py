"""Runs in the `particles` package's own environment. After a JSON request, each line in asks for one run."""

import json
import sys

import numpy as np
import particles
from particles import state_space_models

request = json.loads(input())
model = state_space_models.StochVol(mu=request["mu"], rho=request["phi"], sigma=request["sigma"])
bootstrap = state_space_models.Bootstrap(ssm=model, data=np.array(request["returns"]))
np.random.seed(0)
for _ in sys.stdin:
    smc = particles.SMC(fk=bootstrap, N=request["particles"], resampling="systematic", ESSrmin=0.5)
    smc.run()
    print(smc.logLt, flush=True)
