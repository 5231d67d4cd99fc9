"""`driftline kafka`, `driftline produce` and `driftline tail`."""

import contextlib
import logging
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from driftline.cli import options
from driftline.cli.options import argument, flag
from driftline.cli.terminal import printable
from driftline.errors import ConfigError, DriftlineError

if TYPE_CHECKING:
    from driftline_connectors.kafka.settings import KafkaSettings

BROKERS = "Bootstrap addresses, separated by commas. Unset: the config's, or 127.0.0.1:9092."
CONFIG = "Connect as its [kafka] table says, with TLS, SASL and Avro."

Topic = Annotated[str, argument("TOPIC")]
Brokers = Annotated[str | None, flag("HOST:PORT", BROKERS)]
KafkaConfig = Annotated[Path | None, flag("FILE", CONFIG, "--config")]
Format = Annotated[Literal["msgpack", "json"], flag(None, "The encoding to send.")]
Partitions = Annotated[int, flag("N", "If the topic is new.", min=1)]


def kafka(
    port: Annotated[int, flag("N", "0 picks a free one.", min=0, max=65535)] = 9092,
    data: Annotated[Path | None, flag("FOLDER", "Keep topics here between runs.")] = None,
) -> None:
    """Run a real Apache Kafka on loopback, for trials. Needs Java 17, and Maven the first time.

    \b
      driftline kafka
      driftline kafka --port 19092 --data topics
    """
    from driftline_connectors.kafka.broker import KAFKA_VERSION, Broker, jar_folder

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    fetching = "" if jar_folder().exists() else ", after fetching it with Maven"
    print(f"Starting Apache Kafka {KAFKA_VERSION}{fetching}...", file=sys.stderr)
    with (
        tempfile.TemporaryDirectory(prefix="driftline-kafka-") as scratch,
        Broker(data or Path(scratch), port) as broker,
    ):
        print(f"Kafka is ready at {broker.address}. Stop it with Ctrl-C.", flush=True)
        while not stop.wait(0.2):
            if not broker.running:
                raise DriftlineError(f"Kafka stopped:\n{broker.log.read_text()[-1000:]}")


def _settings(brokers: str | None, config: Path | None) -> "KafkaSettings":
    from driftline.runtime.config.plan import reading_config
    from driftline_connectors.kafka.settings import KafkaSettings

    for noisy in ("aiokafka", "asyncio"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    settings = KafkaSettings.parse({} if brokers is None else {"brokers": brokers})
    if config is None:
        return settings
    with reading_config(config) as tables:
        if "kafka" not in tables:
            raise ConfigError("there is no [kafka] table")
        configured = KafkaSettings.parse(tables["kafka"], "kafka", config.parent)
    return configured if brokers is None else configured.model_copy(update={"brokers": settings.brokers})


def send(
    brokers: str | None,
    config: Path | None,
    topic: str,
    partitions: int,
    batches: Iterator[list[tuple[bytes, bytes]]],
) -> int:
    import asyncio

    from driftline_connectors.kafka import tools

    return asyncio.run(tools.produce(_settings(brokers, config), topic, partitions, batches))


@options.reads_a_file
def produce(
    topic: Topic,
    source: options.Source,
    brokers: Brokers = None,
    config: KafkaConfig = None,
    format: Format = "msgpack",
    partitions: Partitions = 4,
) -> None:
    """Send a file to a topic, one message a row.

    \b
      driftline produce prices sp500.csv --map price=close
      driftline produce prices stocks.csv --wide price
    """
    from driftline.formats.files.read_ahead import ReadAhead
    from driftline.formats.files.reader import read_rows
    from driftline.formats.files.text import TextSource
    from driftline.formats.records import Problem
    from driftline.formats.wire.encode import encode_row

    with TextSource(source.path) as text, ReadAhead(read_rows(text, source.fields, None)) as reader:

        def batches() -> Iterator[list[tuple[bytes, bytes]]]:
            while (rows := reader.take()) is not None:
                encoded = [encode_row(row.key, row.message, source.fields, format) for row in rows]
                for row, each in zip(rows, encoded, strict=True):
                    if isinstance(each, Problem):
                        source.reject(row.line, each)
                yield [each for each in encoded if not isinstance(each, Problem)]

        sent = send(brokers, config, topic, partitions, batches())
    source.finish(sent > 0, "sent")
    print(f"Sent {sent:,} records to {topic}.", file=sys.stderr)


def tail(
    topic: Topic,
    brokers: Brokers = None,
    config: KafkaConfig = None,
    follow: Annotated[bool, flag(None, "Keep waiting for more.", "--follow", "-f")] = False,
    new: Annotated[bool, flag(None, "Skip what is there already, and follow.", "--new")] = False,
    limit: Annotated[int | None, flag("N", "Stop after this many.", min=1)] = None,
) -> None:
    """Print a topic's committed records: readably on a terminal, as JSON Lines in a pipe.

    \b
      driftline tail stocks.alerts --follow
      driftline tail stocks.estimates --limit 100 > sample.jsonl
    """
    import asyncio

    import msgspec

    from driftline_connectors.kafka import tools

    async def show() -> None:
        left, for_a_person, settings = limit, sys.stdout.isatty(), _settings(brokers, config)
        async with contextlib.aclosing(tools.consume(settings, topic, not new, follow or new)) as batches:
            async for batch in batches:
                for message in (_readable(record, settings) for record in batch[:left]):
                    words = (f"{printable(name)}={printable(value)}" for name, value in message.items())
                    print(" ".join(words) if for_a_person else msgspec.json.encode(message).decode())
                sys.stdout.flush()
                if left is not None and (left := left - len(batch)) <= 0:
                    return

    asyncio.run(show())


def _readable(record: Any, settings: "KafkaSettings") -> dict[str, Any]:
    """A record as a map that JSON can hold, in whichever format it came."""
    import msgspec

    from driftline.formats.wire.decode import parse_value

    def text(raw: bytes | None) -> str | None:
        return None if raw is None else raw.decode(errors="backslashreplace")

    first = (record.value or b"")[:1]
    if first == b"\0" and settings.schema_registry:
        from driftline_connectors.kafka.registry import require_avro

        require_avro()
        from driftline_connectors.kafka.avro import read_one

        message = read_one(settings.schema_registry, record.value)
    else:
        message = parse_value(record.value, "json" if first in (b"{", b"[") else "msgpack")
    try:
        shown = msgspec.to_builtins(message, str_keys=True) if isinstance(message, dict | list) else None
    except (TypeError, RecursionError):
        shown = None
    headers = {name: text(value) for name, value in record.headers}
    if "reason" in headers:
        return {"key": text(record.key), **headers, "original": shown or text(record.value)}
    fields = shown if shown and isinstance(shown, dict) else {"value": shown or text(record.value)}
    return {"key": text(record.key), **fields}
