"""`driftline demo`: simulated feeds through the real daemon."""

import asyncio
import contextlib
import itertools
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import msgpack

from driftline.cli.demo.feeds import Feed, demo_feeds
from driftline.cli.reports import alert_line
from driftline.cli.terminal import console, progress_bar
from driftline.errors import DriftlineError
from driftline.runtime.config.plan import Plan, load_config
from driftline.runtime.processing.pipeline import Pipeline
from driftline.service.daemon import Daemon
from driftline.service.logs import configure_logging
from driftline_connectors.kafka.broker import Broker
from driftline_connectors.kafka.tools import consume, produce

CHUNKS = 40
PAUSE_SECONDS = 0.1  # between chunks, so that the feeds can be seen to stream
TIME_LIMIT_SECONDS = 600
PACE_SECONDS = 0.5  # between a key's readings under --watch
HEAD_START = 200  # steps sent at once, so that the filters have settled when the console opens


def run_demo(kafka: bool, watch: bool, keep: Path | None) -> None:
    out, feeds = console(), demo_feeds()
    if keep and keep.exists() and any(keep.iterdir()):
        raise DriftlineError(f"{keep} is not empty; give --keep a new folder")
    out.print(f"Driftline demo on {'Apache Kafka' if kafka else 'the embedded connector'}", style="bold")
    out.print("Every feed is SIMULATED:")
    for feed in feeds:
        out.print(f"  {feed.name:9} {feed.model:11} {feed.story}", soft_wrap=True)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="driftline-demo-")))
        folder, text = keep or scratch, "[http]\nport = 0\n"
        folder.mkdir(parents=True, exist_ok=True)
        if kafka:
            out.print("Starting Kafka; the first run fetches it with Maven...")
            text += f'\n[kafka]\nbrokers = "{stack.enter_context(Broker(scratch / "kafka")).address}"\n'
        (folder / "demo.toml").write_text(text + "".join(feed.table(kafka) for feed in feeds))
        config = load_config(folder / "demo.toml")
        for plan in config.plans:
            out.print(f"Loading the {plan.model.name} kernel...")
            Pipeline(plan.model, plan.rules).compile()
        configure_logging("info", stack.enter_context((folder / "daemon.log").open("w")))
        ends = [(_Topics if kafka else _Files)(plan) for plan in config.plans]
        if not asyncio.run((_watch if watch else _stream)(Daemon(config), feeds, ends)):
            raise DriftlineError(f"the demo did not finish:\n{(folder / 'daemon.log').read_text()[-2000:]}")
    out.print(f"The config and outputs are in {keep}." if keep else "Next: driftline filter --help")


async def _watch(daemon: Daemon, feeds: list[Feed], ends: list["_Files | _Topics"]) -> bool:
    streams = [feed.endless(time.time() - HEAD_START * PACE_SECONDS, PACE_SECONDS) for feed in feeds]

    async def send(steps: int) -> None:
        for end, stream in zip(ends, streams, strict=True):
            await end.send([message for step in itertools.islice(stream, steps) for message in step])

    started, sent, announced = time.monotonic(), 0, False
    await send(HEAD_START)
    running = asyncio.create_task(daemon.run_until_signalled())
    while not (await asyncio.wait([running], timeout=PACE_SECONDS / 2))[0]:
        if not announced and all(host.ready for host in daemon.hosts):
            console().print(f"The console is at {daemon.address} (Ctrl-C stops it)", style="bold")
            announced = True
        if (due := int((time.monotonic() - started) / PACE_SECONDS)) > sent and not daemon.stopping.is_set():
            await send(due - sent)
            sent = due
    return await running


async def _stream(daemon: Daemon, stories: list[Feed], ends: list["_Files | _Topics"]) -> bool:
    feeds, out, raised = [story.messages for story in stories], console(), 0
    for end in ends:
        await end.send([])
    running, deadline = asyncio.create_task(daemon.run()), time.monotonic() + TIME_LIMIT_SECONDS
    with progress_bar() as progress:
        show = progress.console if out.is_terminal and not progress.disable else out
        bars = [
            progress.add_task(f"{host.name} (simulated)", total=len(f))
            for host, f in zip(daemon.hosts, feeds, strict=True)
        ]
        for chunk in itertools.count():
            finished = all(host.records == len(feed) for host, feed in zip(daemon.hosts, feeds, strict=True))
            if finished or running.done() or time.monotonic() > deadline:
                daemon.stopping.set()
                finished &= await running
            for end, feed, host, bar in zip(ends, feeds, daemon.hosts, bars, strict=True):
                if chunk < CHUNKS:
                    await end.send(feed[chunk * len(feed) // CHUNKS : (chunk + 1) * len(feed) // CHUNKS])
                progress.update(bar, completed=host.records)
                for alert in await end.new_alerts() if host.records else ():
                    if alert["state"] == "raised":
                        raised += 1
                        show.print(f"ALERT {alert_line(alert)}", style="yellow", soft_wrap=True)
            if running.done():
                break
            await asyncio.sleep(PAUSE_SECONDS)
    total = sum(host.records for host in daemon.hosts)
    out.print(f"Filtered {total:,} simulated observations and raised {raised} alerts.", style="bold")
    return finished


class _Files:
    """The two ends of a pipeline on the embedded connector: its input, and its alerts."""

    def __init__(self, plan: Plan) -> None:
        self._input = plan.folder / plan.config.input
        self._alerts = plan.folder / plan.config.output_names(".jsonl")[1]
        self._seen = 0

    async def send(self, messages: list[dict[str, Any]]) -> None:
        with self._input.open("a") as file:
            file.writelines(json.dumps(message) + "\n" for message in messages)

    async def new_alerts(self) -> list[dict[str, Any]]:
        lines = self._alerts.read_text().split("\n")[self._seen : -1]
        self._seen += len(lines)
        return list(map(json.loads, lines))


class _Topics:
    """The same on Kafka."""

    def __init__(self, plan: Plan) -> None:
        self._settings, self._config, self._seen = plan.settings, plan.config, set[str]()

    async def send(self, messages: list[dict[str, Any]]) -> None:
        batch = [(message["key"].encode(), msgpack.packb(message)) for message in messages]
        await produce(self._settings, self._config.input, 2, iter([batch]))

    async def new_alerts(self) -> list[dict[str, Any]]:
        batches = consume(self._settings, self._config.output_names()[1], from_start=True, follow=False)
        alerts = [msgpack.unpackb(record.value) async for batch in batches for record in batch]
        fresh = [alert for alert in alerts if alert["id"] not in self._seen]
        self._seen.update(alert["id"] for alert in fresh)
        return fresh
