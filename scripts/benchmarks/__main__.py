import argparse
import json

from scripts.benchmarks import codecs, growth, kalman, latency, models, particle, throughput

USUAL = (
    particle.against_particles,
    particle.against_scalar,
    particle.authored_against_volatility,
    particle.two_threads,
    particle.by_particles,
    kalman.against_simdkalman,
    kalman.against_statsmodels,
    kalman.filterpy_for_context,
    codecs.against_msgpack,
    models.model_costs,
    growth.start_up,
    throughput.against_stream_peers,
    latency.latency,
    growth.by_keys,
    growth.restores,
)
SLOW = (latency.soak,)
NOT_QUICK = (
    particle.by_particles,
    models.model_costs,
    growth.start_up,
    growth.by_keys,
    growth.restores,
    *SLOW,
)


def main() -> None:
    parts = {part.__name__: part for part in USUAL + SLOW}
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measure Driftline beside its peers.")
    parser.add_argument("--quick", action="store_true", help="the ratios and the latency, in a few minutes")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--only", nargs="+", choices=parts, metavar="PART", help=f"from {', '.join(parts)}")
    arguments, figures = parser.parse_args(), {}
    usual = [name for name, part in parts.items() if part not in (NOT_QUICK if arguments.quick else SLOW)]
    for part in arguments.only or usual:
        for name, value in parts[part](arguments.quick):
            figures[name] = round(float(value), 2)
            if not arguments.json:
                print(f"{name:50}{value:14,.{2 if value < 1000 else 0}f}", flush=True)
    if arguments.json:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
