"""The verdict on one topic: what it holds against what it should."""

from collections import Counter

from scripts.fault_drill.pipelines import Message

FLAWS = ("lost", "duplicated", "different")


def _identity(message: Message) -> tuple[object, ...]:
    return message.get("key"), message.get("time"), message.get("id")


def compare(expected: list[Message], found: list[Message]) -> Counter[str]:
    """Numbers must be equal to the last bit. `different` also counts strays, and disorder within a key."""
    places = {_identity(message): place for place, message in enumerate(expected)}
    if len(places) != len(expected):
        raise ValueError("the reference has messages that cannot be told apart")
    flaws = Counter(dict.fromkeys(FLAWS, 0))
    seen: set[int] = set()
    latest: dict[str, int] = {}
    for message in found:
        if (place := places.get(_identity(message))) is None:
            flaws["different"] += 1
        elif place in seen:
            flaws["duplicated"] += 1
        else:
            seen.add(place)
            flaws["different"] += message != expected[place] or place < latest.get(message["key"], 0)
            latest[message["key"]] = place
    flaws["lost"] = len(expected) - len(seen)
    return flaws
