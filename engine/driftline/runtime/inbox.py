"""Messages posted over HTTP, on their way from the server to a connector's thread."""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, field

from driftline.formats.records import Problem, WireFormat

Refusals = list[tuple[int, Problem]]  # with each message's position in its post


class InboxClosedError(Exception):
    """The pipeline stopped before it could say that a post is durable."""


@dataclass
class Post:
    messages: list[bytes]
    wire: WireFormat
    key: str | None  # stands where a Kafka record's key would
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

    def take(self, messages: int, seconds: float) -> list[Post]:
        """Whole posts, until they come to `messages`. Waits `seconds` for the first."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting, seconds)
            self._taken = []
            while self._waiting and messages > 0:
                self._taken.append(self._waiting.pop(0))
                messages -= len(self._taken[-1].messages)
            return self._taken

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for post in (*self._taken, *self._waiting):
                if not post.outcome.done():
                    post.outcome.set_exception(InboxClosedError())
