"""Write the golden files that are missing: `python -m golden.make`, from the tests folder.

Existing ones are never touched. They stand for data that users have stored.
"""

import shutil
import tempfile
from pathlib import Path

import msgpack
import numpy as np

from driftline import Filter
from driftline.models import model_class
from driftline.runtime.state.snapshots import FORMAT_VERSION
from driftline_connectors.local.store import STORE_VERSION
from support.commands import driftline
from support.examples import EXAMPLES

HERE = Path(__file__).parent
STORE_CONFIG = '[http]\nenabled = false\n[[pipeline]]\nname = "golden"\nmodel = "level"\ninput = "feed.csv"\n'
STORE_FEED = ["key,value\n", *(f"{'ab'[i % 2]},{(i * 7) % 11 + 90 * (i == 59)}\n" for i in range(64))]
STORE_ROWS = 60


def write_snapshot(path, name, parameters):
    live = Filter(name, **parameters)
    readings = model_class(name).parse(parameters).simulate(151, np.random.default_rng(0)).readings
    live.run({column: values[:-1] for column, values in readings.items()})
    golden = {"model": name, "parameters": parameters, "snapshot": live.snapshot()}
    golden["reading"] = {column: float(values[-1]) for column, values in readings.items()}
    path.write_bytes(msgpack.packb(golden | {"estimate": dict(live.update(**golden["reading"]))}))


def write_store(path):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(STORE_CONFIG)
        Path(folder, "feed.csv").write_text("".join(STORE_FEED[: 1 + STORE_ROWS]))
        driftline("run", Path(folder, "c.toml"))
        shutil.copy(Path(folder, "driftline.db"), path)


if __name__ == "__main__":
    for label in EXAMPLES:
        name, number = label.rsplit("-", 1)
        if not (path := HERE / f"snapshot-v{FORMAT_VERSION}-{label}.msgpack").exists():
            write_snapshot(path, name, model_class(name).examples[int(number)])
    if not (path := HERE / f"store-v{STORE_VERSION}.sqlite").exists():
        write_store(path)
