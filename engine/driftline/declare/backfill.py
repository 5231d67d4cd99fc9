"""Late readings for models that can still use them, without holding back the live ones."""

from abc import abstractmethod
from collections.abc import Callable

from driftline.declare.model import Model
from driftline.numerics.jit import Record, kernel


class Backfills(Model):
    """A model that is offered each reading from before its key's last, in place of a dead letter."""

    @abstractmethod
    def backfill_step(self) -> Callable[..., bool]:
        """A kernel `(constants, state, reading, steps_ago)` that says whether it took the reading.

        One that it takes publishes nothing. For any other, it must leave the state untouched.
        """


@kernel
def refuse_late(c: Record, state: Record, reading: Record, steps_ago: float) -> bool:
    return False
