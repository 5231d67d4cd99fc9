"""Makes the `released-*` files. `golden.make` runs it under release 0.1.0, whose modules it imports."""

import json
import lzma
import random
import sys
import typing
from pathlib import Path

import msgpack
import numpy as np
from driftline.runtime.task import Task

from driftline import ConfigError
from driftline.formats.records import Records
from driftline.models import model_class, model_names
from driftline.runtime.alerts import resolve_rules
from driftline.runtime.config import PipelineConfig, Plan

SAVED, PENDING = 150, 10  # readings before the last snapshot, and after it
TRIALS, MOST_PER_MODEL = 300, 30
CHOICES = {
    "step": ["1s", "5m", "1h", "12h", "1d", "3d", "1w", "1mo"],
    "particles": [16, 20, 64, 128, 252, 256, 260, 1000, 4096],
    **dict.fromkeys(("paths", "lag", "nodes", "slow_scale"), (0, 1, 3, 8, 31, 32, 127, 128, 500, 1000)),
    **dict.fromkeys(("lookahead", "order", "lags", "ar_order", "ma_order"), range(6)),
    **dict.fromkeys(("obs_var", "level_var"), (None, 1.0)),
    **dict.fromkeys(("ar", "ma"), (None, [], [0.5], [0.2, 0.1, 0.1])),
    "correlation": [None, 0, 0.5],
    "periods": [[24], [12, 7.5], ["1d"], ["1d", "7d", "1y"], [168, 24], ["6h", 100]],
    "harmonics": [3, [2, 40], [5, 5, 5]],
}


def new_task(name, parameters):
    model = model_class(name).parse(parameters)
    config = PipelineConfig.parse({"name": "p", "model": name, "input": "t", "snapshot_interval": "1000d"})
    return Task(Plan(config, model, resolve_rules(model, {})), config.fields, "msgpack", "msgpack")


def killed_partition(name, parameters):
    """What a kill -9 leaves: the state topic, and the input from the last snapshot on."""
    task, count = new_task(name, parameters), SAVED + PENDING + 1
    columns = task.pipeline.model.simulate(count, np.random.default_rng(0)).readings
    log = [msgpack.packb({c: float(values[i]) for c, values in columns.items()}) for i in range(count)]

    def last_estimate(start, stop):
        outputs = task.process(Records([b"k"] * (stop - start), log[start:stop], range(start, stop)))
        return msgpack.unpackb(outputs.estimates.values[-1])

    golden = {"model": name, "parameters": parameters, "saved": last_estimate(0, SAVED)}
    golden["stopped"] = task.journal.changes(sys.maxsize)
    last_estimate(SAVED, count - 1)
    golden["killed"] = task.journal.changes()
    return golden | {"input": log[SAVED:], "estimate": last_estimate(count - 1, count)}


def sizes(name, rng):
    """Settings that must agree with each other in size."""
    n, m = rng.choice([1, 2, 3, 5, 12, 16]), rng.choice([1, 2, 3, 7])
    names = [f"s{i}" for i in range(rng.choice([2, 3, 4, 6, 12, 20]))]
    maturities = sorted(rng.sample(range(1, 360), rng.choice([3, 4, 10, 40])))
    system = {"transition": np.eye(n).tolist(), "observation": [[1] * n] * m}
    system |= {"state_cov": [1] * n, "obs_cov": [1] * m}
    switching = rng.choice([system | {"regimes": [{}, {}]}, {"regimes": [system, system]}])
    return {
        "linear": system,
        "switching": switching | {"chain": [[0.5, 0.5]] * 2},
        "hidden_markov": {"chain": [[1 / n] * n] * n, "means": list(range(n)), "sds": [1] * n},
        "factor_volatility": {"series": names},
        "tvp_var": {"variables": names[:m]},
        "frailty": {"covariates": names[:m], "coefficients": [0.1] * len(names[:m])},
        "nelson_siegel": {"maturities": maturities},
        "yield_regimes": {"maturities": maturities, "regimes": rng.randrange(5)},
        "default_intensity": {"rates": [[0.01 * (i + 1) for i in range(n)]] * m, "durations": [1.0] * n},
    }.get(name, {})


def layouts(name, rng):
    """For random settings: what a snapshot and a checkpoint would say of them."""
    found, kind = {}, model_class(name)
    for _ in range(TRIALS):
        parameters = ({} if name in ("linear", "switching") else rng.choice(kind.examples)) | sizes(name, rng)
        for setting, field in kind.model_fields.items():
            choices = CHOICES.get(setting, [True, False] * (field.annotation is bool))
            if typing.get_origin(field.annotation) is typing.Literal:
                choices = typing.get_args(field.annotation)
            if choices and rng.random() < 0.5:
                parameters[setting] = rng.choice(choices)
        try:
            task = new_task(name, parameters)
        except ConfigError:
            continue
        snapshots = task.journal.snapshots
        row = {"parameters": parameters, "layout": snapshots.layout, "settings": task.journal._settings}
        row |= {"size": task.pipeline.table.states.itemsize, "outputs": task.pipeline.model.output_columns}
        found.setdefault((row["layout"], row["outputs"]), row)
    return list(found.values())[:MOST_PER_MODEL]


if __name__ == "__main__":
    folder, rng = Path(sys.argv[1]), random.Random(0)
    swept = {name: layouts(name, rng) for name in model_names()}
    (folder / "released-layouts.json.xz").write_bytes(lzma.compress(json.dumps(swept).encode()))
    partitions = {
        f"{name}-{number}": killed_partition(name, parameters)
        for name in model_names()
        for number, parameters in enumerate(model_class(name).examples)
    }
    (folder / "released-partitions.msgpack.xz").write_bytes(lzma.compress(msgpack.packb(partitions)))
