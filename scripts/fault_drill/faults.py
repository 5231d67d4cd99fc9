"""The kinds of fault, and a seeded order for them."""

import random
from collections.abc import Callable

from scripts.fault_drill.cluster import ProxiedBroker
from scripts.fault_drill.fleet import Fleet, Worker
from scripts.fault_drill.pipelines import SESSION_SECONDS

WORKERS = 3  # and one more between a join and the next leave

QUICK = {"kill": 2, "pause": 1, "join": 1, "leave": 1, "drop": 1, "lose_reply": 2, "broker_kill": 1}
FULL = {"kill": 50, "pause": 36, "join": 14, "leave": 14, "drop": 40, "lose_reply": 44}
FULL |= {"broker_restart": 3, "broker_kill": 3}


def schedule(counts: dict[str, int], rng: random.Random) -> list[list[str]]:
    """Bursts of faults. The first of each meets a healthy system, and the rest meet its recovery."""
    kinds = [kind for kind, count in counts.items() for _ in range(count)]
    rng.shuffle(kinds)
    # Joins and leaves alternate, so that the fleet neither dies out nor swamps the machine.
    for turn, place in enumerate([i for i, kind in enumerate(kinds) if kind in ("join", "leave")]):
        kinds[place] = ("join", "leave")[turn % 2]
    bursts = []
    while kinds:
        size = rng.randint(2, 5)
        bursts.append(kinds[:size])
        kinds = kinds[size:]
    return bursts


class Faults:
    """A method for each kind. One that returns False found nothing to hit, and is tried again."""

    def __init__(self, broker: ProxiedBroker, fleet: Fleet, rng: random.Random) -> None:
        self._broker, self._fleet, self._rng = broker, fleet, rng

    def kill(self) -> bool:
        return self._hit(Worker.kill) and self.join()

    def pause(self) -> bool:
        return self._hit(lambda worker: worker.pause(SESSION_SECONDS + self._rng.uniform(0.5, 3)))

    def join(self) -> bool:
        self._fleet.add()
        return True

    def leave(self) -> bool:
        return self._hit(Worker.terminate)

    def drop(self) -> bool:
        return self._broker.proxy.drop(self._rng.choice([0.2, 0.5, 1]), self._rng.random()) > 0

    def lose_reply(self) -> bool:
        return self._broker.proxy.drop(self._rng.choice([0.5, 1]), self._rng.random(), lose_reply=True) > 0

    def broker_restart(self) -> bool:
        self._broker.stop()
        self._broker.start()
        return True

    def broker_kill(self) -> bool:
        self._broker.crash()
        self._broker.start()
        return True

    def _hit(self, harm: Callable[[Worker], None]) -> bool:
        if targets := self._fleet.targets:
            harm(self._rng.choice(targets))
        return bool(targets)
