"""A TCP proxy on loopback, between the workers and the broker, whose connections can be broken."""

import asyncio
import random
import socket
import threading
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, Self, TypeVar

Result = TypeVar("Result")
PRODUCE = b"\0\0"  # the API key that opens a request to write


@dataclass
class _Link:
    client: asyncio.StreamWriter
    server: asyncio.StreamWriter
    doomed: bool = False  # to be cut in place of its next reply

    def cut(self) -> None:
        self.client.transport.abort()
        self.server.transport.abort()


class Proxy:
    def __init__(self, target_port: int) -> None:
        self._target_port = target_port
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"
        self._links: list[_Link] = []
        self._stalled_topic: bytes | None = None
        self.stalled = 0  # writes swallowed
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        self._server = self._call(asyncio.start_server(self._relay, sock=self._socket))
        return self

    def __exit__(self, *_: object) -> None:
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def drop(self, share: float, seed: float, lose_reply: bool = False) -> int:
        """Break this share of the connections, and say how many that was.

        With `lose_reply` each breaks once the broker has acted on a request, so that its client
        cannot tell whether a write or a commit landed.
        """

        async def drop() -> int:
            count = min(max(round(share * len(self._links)), 1), len(self._links))
            for link in random.Random(seed).sample(self._links, count):
                link.doomed = True
                if not lose_reply:
                    link.cut()
            return count

        return self._call(drop())

    def stall(self, topic: bytes) -> None:
        """From now on, writes to this topic get no answer. Reads carry on."""
        self._stalled_topic = topic

    def _call(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _close(self) -> None:
        self._server.close()
        while relays := asyncio.all_tasks() - {asyncio.current_task()}:
            for link in self._links:
                link.cut()
            await asyncio.wait(relays, timeout=0.1)

    async def _relay(self, requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        try:
            replies, server = await asyncio.open_connection("127.0.0.1", self._target_port)
        except OSError:
            client.transport.abort()
            return
        link = _Link(client, server)
        self._links.append(link)
        await asyncio.gather(self._pump(link, requests, server), self._pump(link, replies, client))
        self._links.remove(link)

    async def _pump(self, link: _Link, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        topic_stalled = False
        try:
            while True:
                size = await source.readexactly(4)
                frame = await source.readexactly(int.from_bytes(size))
                if sink is link.client and link.doomed:
                    return
                if sink is link.server and (topic := self._stalled_topic):
                    topic_stalled |= frame.startswith(PRODUCE) and topic in frame
                if topic_stalled:
                    self.stalled += 1
                else:
                    sink.write(size + frame)
                    await sink.drain()
        except (OSError, asyncio.IncompleteReadError):
            pass
        finally:
            link.cut()
