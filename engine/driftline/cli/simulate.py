"""`driftline simulate`."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from driftline.cli import kafka, options
from driftline.cli.output import Table, check_targets, table_writer
from driftline.cli.terminal import progress_bar
from driftline.errors import ConfigError

Batch = list[dict[str, Any]]


def simulate(
    model: options.ModelName,
    parameters: options.Set = None,
    params: options.Params = None,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Observations per key.")] = 1000,
    keys: Annotated[int, typer.Option(min=1, metavar="N", help="How many keys.")] = 1,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same feed.")] = 0,
    truth: Annotated[bool, typer.Option("--truth", help="Add the true states, as true_NAME.")] = False,
    rate: Annotated[
        float | None, typer.Option(metavar="N", help="Messages a second over all keys, with live times.")
    ] = None,
    output: Table = None,
    topic: Annotated[
        str | None, typer.Option("--topic", metavar="TOPIC", help="Send to this Kafka topic.")
    ] = None,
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
    from driftline.formats.wire.encode import ENCODERS
    from driftline.formats.writers.messages import Layout
    from driftline.models import model_class
    from driftline.offline.simulate import in_batches, paced, simulated_messages
    from driftline.runtime.config.parameter_file import load_model

    _check_flags(rate, output, topic, bool(brokers or config))
    check_targets([output], None, sources=[params, config])
    chosen, by_key = load_model(model_class(model), options.typed_pairs("--set", parameters), params)
    if by_key:
        raise ConfigError(f"{params} has parameters for each key; simulate takes a pooled fit")
    if rate and chosen.step and not 0.9 < rate / (fitting := keys / chosen.step.total_seconds()) < 1.1:
        why = f"a filter with this `step` will misread the live times; they match at --rate {fitting:.4g}"
        print(f"warning: {why}", file=sys.stderr)
    names = [f"simulated-{i + 1}" for i in range(keys)]
    messages = simulated_messages(chosen, names, steps, seed, truth=truth)
    with _stopping_cleanly() as stop, progress_bar(hidden=not (topic or output) or output == "-") as progress:
        bar = progress.add_task("Simulating", total=keys * steps)

        def batches() -> Iterator[Batch]:
            for batch in paced(messages, rate, stop) if rate else in_batches(messages, stop):
                yield batch
                progress.advance(bar, len(batch))

        if not topic:
            with table_writer(output, Layout()) as writer:
                for batch in batches():
                    writer.write(batch)
            return
        records = (
            [(each.pop("key").encode(), ENCODERS[format](each)) for each in batch] for batch in batches()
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


def _check_flags(rate: float | None, output: str | None, topic: str | None, connects: bool) -> None:
    if rate is not None and not 1e-6 <= rate <= 1e9:
        raise ConfigError(f"--rate: should be from 0.000001 to 1e9 messages a second, not {rate:g}")
    if topic and output:
        raise ConfigError("give --topic or --output, not both")
    if connects and not topic:
        raise ConfigError("--brokers and --config need a --topic")
