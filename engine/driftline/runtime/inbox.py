"""Messages posted over HTTP, on their way from the server to a connector's thread."""

import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field

from driftline.formats.records import Problem, WireFormat

Refusals = list[tuple[int, Problem]]  # with each message's position in its post


class InboxClosedError(Exception):
    """The pipeline stopped before it could say that a post is durable."""


@dataclass
class Post:
    messages: list[bytes]
    is_list: bool
    wire: WireFormat
    key: str | None  # stands where a Kafka record's key would
    arrived_at: float = field(default_factory=time.time)
    outcome: Future[Refusals] = field(default_factory=Future)


class Inbox:
    """The server bounds it, by how many posts it lets wait for their outcome."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[Post] = []
        self._taken: list[Post] = []
        self._closed = False

    def __len__(self) -> int:
        with self._changed:
            return sum(len(post.messages) for post in self._waiting)

    def put(self, post: Post) -> None:
        with self._changed:
            if self._closed:
                raise InboxClosedError
            post.outcome.set_running_or_notify_cancel()  # a client that leaves cannot take it back
            self._waiting.append(post)
            self._changed.notify()

    def take(self, size: int, seconds: float) -> list[Post]:
        """Whole posts, until they come to `size` bytes. Waits `seconds` for the first."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting, seconds)
            self._taken = []
            while self._waiting and size > 0:
                self._taken.append(self._waiting.pop(0))
                size -= sum(map(len, self._taken[-1].messages))
            return self._taken

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for post in (*self._taken, *self._waiting):
                if not post.outcome.done():
                    post.outcome.set_exception(InboxClosedError())
