"""Add the golden files that are missing: `python -m golden.make`, from the tests folder.

Stored files stand for data that users have, so they are only ever added, and SHA256SUMS lists them.
pins.json holds today's numbers instead. After a deliberate change to those, add `--renew`.
"""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import msgpack
import numpy as np

from driftline import Filter
from driftline.guards.wrapper import guarded_kernel
from driftline.models import model_class
from driftline.numerics.layout import layout_of
from driftline.runtime.state.schema import layout_name
from golden import release
from support.commands import driftline
from support.examples import EXAMPLES

HERE = Path(__file__).parent
MANIFEST, PINS = HERE / "SHA256SUMS", HERE / "pins.json"
STORED = ("snapshot-*", "store-*", "export-*", "params-*", "released-*")
STORE_CONFIG = '[http]\nenabled = false\n[[pipeline]]\nname = "golden"\nmodel = "level"\ninput = "feed.csv"\n'
STORE_FEED = ["key,value\n", *(f"{'ab'[i % 2]},{(i * 7) % 11 + 90 * (i == 59)}\n" for i in range(64))]
STORE_ROWS = 60


def checksums():
    paths = sorted(path for pattern in STORED for path in HERE.glob(pattern))
    return [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" for path in paths]


def todays_snapshot(label):
    """Named by its layout, so that each change of layout or version adds a file."""
    model = EXAMPLES[label]
    name = layout_name(label, layout_of(guarded_kernel(model).state), model.state_version)
    return HERE / f"snapshot-{name}.msgpack"


def next_estimate(golden):
    live = Filter(golden["model"], **golden["parameters"])
    live.restore(golden["snapshot"])
    return dict(live.update(**golden["reading"]))


def write_snapshot(label):
    name, number = label.rsplit("-", 1)
    parameters = model_class(name).examples[int(number)]
    live, readings = (
        Filter(name, **parameters),
        EXAMPLES[label].simulate(151, np.random.default_rng(0)).readings,
    )
    live.run({column: values[:-1] for column, values in readings.items()})
    golden = {"model": name, "parameters": parameters, "snapshot": live.snapshot()}
    golden["reading"] = {column: float(values[-1]) for column, values in readings.items()}
    golden["estimate"] = dict(live.update(**golden["reading"]))
    todays_snapshot(label).write_bytes(msgpack.packb(golden))


def write_store_and_export(suffix, env=None):
    store, export = HERE / f"store-{suffix}.sqlite", HERE / f"export-{suffix}.jsonl"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(STORE_CONFIG)
        Path(folder, "feed.csv").write_text("".join(STORE_FEED[: 1 + STORE_ROWS]))
        driftline("run", Path(folder, "c.toml"), env=env)
        driftline("state", "export", Path(folder, "c.toml"), "-o", export, env=env)
        if not store.exists():
            shutil.copy(Path(folder, "driftline.db"), store)


def main():
    if not (HERE / "export-v1.jsonl").exists():
        with tempfile.TemporaryDirectory() as folder:
            env = release.environment(folder)
            subprocess.run([sys.executable, HERE / "record_release.py", HERE], env=env, check=True)
            write_store_and_export("v1", env)
    if not (HERE / "export-v1-described.jsonl").exists():
        write_store_and_export("v1-described")
    pins = {} if "--renew" in sys.argv else json.loads(PINS.read_text())
    for label in EXAMPLES:
        if not (path := todays_snapshot(label)).exists():
            write_snapshot(label)
        if path.name not in pins:
            pins[path.name] = next_estimate(msgpack.unpackb(path.read_bytes()))
    names = sorted(todays_snapshot(label).name for label in EXAMPLES)
    PINS.write_text("{\n" + ",\n".join(f'"{name}": {json.dumps(pins[name])}' for name in names) + "\n}\n")
    with MANIFEST.open("a+") as manifest:
        manifest.seek(0)
        listed = manifest.read().split()
        manifest.writelines(f"{line}\n" for line in checksums() if line.split()[1] not in listed)


if __name__ == "__main__":
    main()
