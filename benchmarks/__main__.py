import argparse
import json

from benchmarks.models import model_costs
from benchmarks.particle import particle_vs_particles

parser = argparse.ArgumentParser(prog="scripts/bench", description="Measure Driftline beside its peers.")
parser.add_argument("--quick", action="store_true", help="smaller sizes and fewer repeats")
parser.add_argument("--json", action="store_true", help="print one JSON object")
arguments = parser.parse_args()

figures: dict[str, float] = {}
for benchmark in (particle_vs_particles, model_costs):
    for name, value in benchmark(arguments.quick).items():
        figures[name] = round(value, 2)
        if not arguments.json:
            print(f"{name:44}{value:16,.{1 if value < 1000 else 0}f}", flush=True)
if arguments.json:
    print(json.dumps(figures))
