"""The simulated feeds of the demo, each with something in it for an alert to find."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from driftline.formats.times import format_time, parse_time
from driftline.models import create_model
from driftline.offline.simulate import simulated_messages
from driftline.settings import microseconds


@dataclass
class Feed:
    name: str
    model: str
    story: str
    messages: list[dict[str, Any]] = field(repr=False)

    def table(self, kafka: bool) -> str:
        source = f'"{self.name}"' if kafka else f'"{self.name}.jsonl"\nfollow = true'
        return f'\n[[pipeline]]\nname = "{self.name}"\nmodel = "{self.model}"\ninput = {source}\n'

    def endless(self, started: float, pace: float) -> Iterator[list[dict[str, Any]]]:
        """Each step's messages, `pace` seconds apart. At the story's end the keys are reset, and it repeats.

        A model that goes by elapsed time keeps the story's own faster clock.
        """
        steps = [list(step) for _, step in itertools.groupby(self.messages, lambda message: message["time"])]
        first, spacing = round(started * 1e6), round(pace * 1e6)
        if length := create_model(self.model, {}).step:
            first, spacing = parse_time(steps[0][0]["time"]), microseconds(length)
        for number, step in enumerate(itertools.cycle(steps)):
            again = number and step is steps[0]
            resets = [{"key": message["key"], "driftline": "reset"} for message in step if again]
            yield resets + [message | {"time": format_time(first + number * spacing)} for message in step]


def _simulated(
    model: str, kind: str, keys: int, steps: int, spacing: timedelta, **truth: Any
) -> list[dict[str, Any]]:
    names = [f"simulated-{kind}-{i + 1}" for i in range(keys)]
    return list(simulated_messages(create_model(model, truth), names, steps, spacing=spacing))


def demo_feeds() -> list[Feed]:
    prices = _simulated(
        "volatility", "stock", 3, 1500, timedelta(days=1), rho=-0.6, persistence=0.98, vol_of_vol=0.15
    )
    readings = _simulated("level", "sensor", 5, 1500, timedelta(minutes=1))
    for message in readings[1201::2002]:
        message["value"] += 12
    bubbles = _simulated("bubble", "index", 1, 100, timedelta(days=91), simulator="evans")
    people = _simulated("glucose", "person", 1, 288, timedelta(minutes=5))
    for message, drop in zip(people[240:], [*range(0, 120, 8), *range(120, 0, -12)], strict=False):
        message["glucose"] = max(min(message["glucose"], people[239]["glucose"] * (1 - drop / 160)), 45)
    meters = _simulated("trend", "meter", 1, 1500, timedelta(minutes=1))
    return [
        Feed("stocks", "volatility", "3 daily prices with calm and stormy spells", prices),
        Feed("sensors", "level", "5 drifting sensors, with 4 spikes put in", readings),
        Feed("markets", "bubble", "25 years of an index whose bubbles burst", bubbles),
        Feed("people", "glucose", "a day of glucose, with a low put in (not a medical device)", people),
        Feed("meters", "trend", "a meter whose trend changes now and then", meters),
    ]
