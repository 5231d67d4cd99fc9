"""Bytewax, with state in memory. Its Kafka sink has no transactions, so it does less than the others."""

import sys

import orjson
from bytewax import operators
from bytewax.connectors.kafka import KafkaSink, KafkaSinkMessage, KafkaSource
from bytewax.dataflow import Dataflow
from bytewax.run import cli_main

from scripts.benchmarks.peers import trend

address, source, name, _ = sys.argv[1:]


def advance(state: list[float] | None, record) -> tuple[list[float], KafkaSinkMessage]:
    state, estimate = trend.update(state, record.key.decode(), orjson.loads(record.value))
    return state, KafkaSinkMessage(record.key, orjson.dumps(estimate))


flow = Dataflow("trend")
records = operators.input("read", flow, KafkaSource([address], [source]))
keyed = operators.key_on("key", records, lambda record: record.key.decode())
estimates = operators.key_rm("unkey", operators.stateful_map("kalman", keyed, advance))
operators.output("write", estimates, KafkaSink([address], f"{name}.estimates"))
cli_main(flow)
