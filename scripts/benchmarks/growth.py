"""The daemon as its keys multiply, and how long it takes to start and to restore them."""

import os
import subprocess
import sys
import tempfile
import time

from scripts.benchmarks.cluster import cluster, readings
from scripts.benchmarks.throughput import rate
from scripts.benchmarks.timing import Figures, best_seconds


def by_keys(quick: bool) -> Figures:
    """Each key has been seen once before the clock starts. Memory is the growth beyond 10,000 keys."""
    timed, costs, sizes = 500_000 if quick else 2_000_000, {}, {}
    for keys in (10_000, 100_000, 1_000_000):
        source, name = cluster().new_topic(), cluster().new_topic(".estimates")
        cluster().fill(source, readings(keys + timed, keys))
        with cluster().daemon(name, source) as daemon:
            costs[keys] = 1e6 / rate(daemon, f"{name}.estimates", keys + 20_000, keys + timed)
            sizes[keys] = daemon.mib()
        yield f"microseconds_per_observation_at_{keys}_keys", costs[keys]
        yield f"mib_at_{keys}_keys", sizes[keys]
    yield "cost_growth_with_keys", costs[1_000_000] / costs[10_000]
    yield "memory_bytes_per_key", (sizes[1_000_000] - sizes[10_000]) * 2**20 / 990_000


def restores(quick: bool) -> Figures:
    """After a clean stop: from being given the partition to being live, as the daemon's metric has it."""
    for model, keys, field in (("linear", 100_000, b"value"), ("volatility", 2000, b"log_return")):
        source, name, count = cluster().new_topic(), cluster().new_topic(".estimates"), max(keys, 20_000)
        cluster().fill(source, readings(count, keys, field=field))
        with cluster().daemon(name, source, model) as daemon:
            daemon.finish(count)
            daemon.stop()
        with cluster().daemon(name, source, model) as daemon:
            daemon.wait(lambda daemon=daemon, keys=keys: daemon.total("keys") == keys)
            yield f"restore_{keys}_{model}_keys_seconds", daemon.total("restore_duration_seconds_sum")


def start_up(quick: bool) -> Figures:
    """A whole `driftline filter` process on one row."""
    for model, row in (("level", "value\n1\n"), ("volatility", "price\n1\n")):
        with tempfile.TemporaryDirectory() as cache:

            def run(cache: str = cache, model: str = model, row: str = row) -> None:
                command, environment = (
                    [sys.executable, "-m", "driftline", "filter", model, "-"],
                    {"NUMBA_CACHE_DIR": cache},
                )
                subprocess.run(
                    command, input=row.encode(), env=os.environ | environment, capture_output=True, check=True
                )

            started = time.perf_counter()
            run()
            yield f"{model}_cold_start_seconds", time.perf_counter() - started
            yield f"{model}_warm_start_seconds", best_seconds(3, run)[0]
