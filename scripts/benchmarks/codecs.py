"""msgspec beside msgpack on each MessagePack path. A ratio is msgpack's CPU time over msgspec's."""

import time
from collections.abc import Callable

import msgpack
import msgspec
import numpy as np

from driftline.formats.records import Observations
from driftline.formats.wire.decode import PARSERS
from driftline.formats.wire.encode import ENCODERS
from driftline.models import create_model
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.state.snapshots import Snapshot, Snapshots, unseal
from scripts.benchmarks.timing import Figures, best_seconds

COUNT = 5000
Work = Callable[[], list]


def against_msgpack(quick: bool) -> Figures:
    for path, (ours, theirs) in paths().items():
        if msgspec.to_builtins(ours()) != msgspec.to_builtins(theirs()):
            raise SystemExit(f"msgspec and msgpack disagree on {path}")
        seconds = best_seconds(10 if quick else 50, ours, theirs, clock=time.process_time)
        yield f"{path}_vs_msgpack", seconds[1] / seconds[0]


def paths() -> dict[str, tuple[Work, Work]]:
    """Each library at its best: msgpack reuses a Packer, and checks no types when it reads a snapshot."""
    keys, values = [f"key-{i}" for i in range(COUNT)], np.random.default_rng(0).standard_normal((COUNT, 1))
    times = 1_700_000_000_000_000 + 1000 * np.arange(COUNT)
    pack, encode, decode_snapshot = (
        msgpack.Packer().pack,
        ENCODERS["msgpack"],
        msgspec.msgpack.Decoder(Snapshot).decode,
    )
    readings = [
        pack({"time": int(t) // 1000, "value": float(x)}) for t, (x,) in zip(times, values, strict=True)
    ]
    pipeline = Pipeline(create_model("level", {}), {})
    estimates = pipeline.advance(Observations(keys, times, values, np.arange(COUNT))).estimates
    snapshots = [unseal(stored, Snapshot) for stored in Snapshots(pipeline).save(list(range(COUNT)))]
    bodies = list(map(encode, snapshots))
    maps = list(map(msgpack.unpackb, bodies))
    return {
        "decode_readings": (
            lambda: list(map(PARSERS["msgpack"].decode, readings)),
            lambda: list(map(msgpack.unpackb, readings)),
        ),
        "encode_estimates": (
            lambda: list(map(encode, estimates.messages())),
            lambda: list(map(pack, estimates.rows())),
        ),
        "encode_snapshots": (lambda: list(map(encode, snapshots)), lambda: list(map(pack, maps))),
        "decode_snapshots": (
            lambda: list(map(decode_snapshot, bodies)),
            lambda: list(map(msgpack.unpackb, bodies)),
        ),
    }
