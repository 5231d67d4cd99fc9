"""Batches from a source that may block, such as a pipe or a followed file."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Generic, TypeVar

Item = TypeVar("Item")

BATCH_SIZE = 8192
LINGER_SECONDS = 0.05


class ReadAhead(AbstractContextManager["ReadAhead[Item]"], Generic[Item]):
    """Reads on a thread, so that a slow source still yields what it has. Holds at most one batch."""

    def __init__(self, items: Iterator[Item], size: int = BATCH_SIZE) -> None:
        self._size = size
        self._batch: list[Item] = []
        self._changed = threading.Condition()
        self._ended = self._closed = False
        self._error: Exception | None = None
        threading.Thread(target=self._fill, args=(items,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[list[Item]]:
        while (batch := self.take()) is not None:
            if batch:
                yield batch

    def take(self) -> list[Item] | None:
        """What has arrived after a short wait, which may be nothing; None at the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._ended or len(self._batch) >= self._size, LINGER_SECONDS)
            batch, self._batch = self._batch, []
            self._changed.notify_all()
            if batch or not self._ended:
                return batch
        if self._error:
            raise self._error
        return None

    def _fill(self, items: Iterator[Item]) -> None:
        try:
            for item in items:
                with self._changed:
                    self._batch.append(item)
                    if len(self._batch) >= self._size:
                        self._changed.notify_all()
                        self._changed.wait_for(lambda: self._closed or not self._batch)
                    if self._closed:
                        return
        except Exception as error:
            self._error = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()
