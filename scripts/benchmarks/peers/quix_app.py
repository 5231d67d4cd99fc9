"""Quix Streams, exactly-once, with its state store and its default five seconds between commits."""

import sys

from quixstreams import Application, State

from scripts.benchmarks.peers import trend

address, source, name, folder = sys.argv[1:]


def advance(reading: dict, key: str, timestamp: int, headers: object, state: State) -> dict:
    kept, estimate = trend.update(state.get("kalman"), key, reading)
    state.set("kalman", kept)
    return estimate


app = Application(
    address,
    consumer_group=name,
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    state_dir=folder,
    loglevel="WARNING",
)
readings = app.dataframe(app.topic(source, key_deserializer="str"))
readings.apply(advance, stateful=True, metadata=True).to_topic(
    app.topic(f"{name}.estimates", key_serializer="str")
)
app.run()
