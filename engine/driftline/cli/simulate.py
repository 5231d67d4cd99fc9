"""`driftline simulate`."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Annotated, Any

from driftline.cli import kafka, options
from driftline.cli.options import flag
from driftline.cli.terminal import one_bar
from driftline.errors import ConfigError


def simulate(
    model: options.ModelName,
    parameters: options.Set = None,
    params: options.Params = None,
    steps: Annotated[int, flag("N", "Observations per key.", min=1)] = 1000,
    keys: Annotated[int, flag("N", "How many keys.", min=1)] = 1,
    seed: Annotated[int, flag("N", "The same seed gives the same feed.", min=0)] = 0,
    truth: Annotated[bool, flag(None, "Add the true states, as true_NAME.", "--truth")] = False,
    rate: Annotated[float | None, flag("N", "Messages a second over all keys, with live times.")] = None,
    output: options.Table = None,
    topic: Annotated[str | None, flag("TOPIC", "Send to this Kafka topic.", "--topic")] = None,
    brokers: kafka.Brokers = None,
    config: kafka.KafkaConfig = None,
    format: kafka.Format = "msgpack",
    partitions: kafka.Partitions = 4,
) -> None:
    """Simulate a feed from a model, to a pipe, a file or a topic.

    Ctrl-C ends it after a whole message.

    \b
      driftline simulate volatility --keys 3 | driftline filter volatility -
      driftline simulate glucose --steps 288 --truth -o day.csv
      driftline simulate level --keys 100 --topic readings --rate 500
    """
    from driftline.cli.output import check_targets, table_writer
    from driftline.formats.wire.encode import encode_message
    from driftline.formats.writers.messages import Layout
    from driftline.offline.simulate import in_batches, paced, simulated_messages
    from driftline.runtime.config.parameter_file import load_model

    if rate is not None and not 1e-6 <= rate <= 1e9:
        raise ConfigError(f"--rate: should be from 0.000001 to 1e9 messages a second, not {rate:g}")
    if topic and output:
        raise ConfigError("give --topic or --output, not both")
    if (brokers or config) and not topic:
        raise ConfigError("--brokers and --config need a --topic")
    check_targets([output], None, params, config)
    chosen, by_key = load_model(model, options.typed_pairs("--set", parameters), params)
    if by_key:
        raise ConfigError(f"{params} has parameters for each key; simulate takes a pooled fit")
    if rate and chosen.step and not 0.9 < rate / (fitting := keys / chosen.step.total_seconds()) < 1.1:
        why = f"a filter with this `step` will misread the live times; they match at --rate {fitting:.4g}"
        print(f"warning: {why}", file=sys.stderr)
    names = [f"simulated-{i + 1}" for i in range(keys)]
    messages = simulated_messages(chosen, names, steps, seed, truth=truth)
    hidden = not (topic or output) or output == "-"
    with _stopping_cleanly() as stop, one_bar("Simulating", keys * steps, hidden) as update:

        def batches() -> Iterator[list[dict[str, Any]]]:
            for batch in paced(messages, rate, stop) if rate else in_batches(messages, stop):
                yield batch
                update(advance=len(batch))

        if not topic:
            with table_writer(output, Layout()) as writer:
                for batch in batches():
                    writer.write(batch)
            return
        records = (
            [(each.pop("key").encode(), encode_message(each, format)) for each in batch]
            for batch in batches()
        )
        sent = kafka.send(brokers, config, topic, partitions, records)
        print(f"Sent {sent:,} records to {topic}.", file=sys.stderr)


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event, and has its usual effect only after the block."""
    stop, caught = threading.Event(), list[int]()

    def note(number: int, _frame: object) -> None:
        caught.append(number)
        stop.set()

    usual = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])
