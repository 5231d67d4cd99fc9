"""Reading a task's state from another thread, only at moments when all of it is committed.

Waiting for such a moment spares a second, committed copy of every key.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

Answer = TypeVar("Answer")


class Gate:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open = True
        self._waiting: list[tuple[Callable[[], Any], Future[Any]]] = []

    @property
    def awaited(self) -> bool:
        return bool(self._waiting)

    def close(self) -> bool:
        """Call before changing state. Returns whether it was open."""
        with self._lock:
            was_open, self._open = self._open, False
        return was_open

    def open(self) -> None:
        """Call once every change is committed. Those who waited are answered first."""
        with self._lock:
            waiting, self._waiting, self._open = self._waiting, [], True
            for each in waiting:
                _answer(*each)

    def read(self, look: Callable[[], Answer]) -> Future[Answer]:
        """Run `look` now, or after the next commit. It holds up the task, so it must be quick."""
        future = Future[Answer]()
        with self._lock:
            if self._open:
                _answer(look, future)
            else:
                self._waiting = [each for each in self._waiting if not each[1].cancelled()]
                self._waiting.append((look, future))
        return future


def _answer(look: Callable[[], Answer], future: Future[Answer]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(look())
        except Exception as error:  # the reader's trouble must not stop the pipeline
            future.set_exception(error)
