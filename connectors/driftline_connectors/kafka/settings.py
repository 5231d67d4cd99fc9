"""The [kafka] table."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from driftline.settings import Duration, PositiveDuration, Settings, setting

DEFAULT_BROKERS = "127.0.0.1:9092"


def _addresses(value: object) -> list[str]:
    addresses = [str(each).strip() for each in (value if isinstance(value, list) else str(value).split(","))]
    matches = [re.fullmatch(r"(?:[\w.-]+|\[[\w:]+\])(?::(\d+))?", address) for address in addresses]
    if not matches or not all(match and 0 < int(match[1] or 9092) < 65536 for match in matches):
        raise ValueError('should be addresses such as "localhost:9092"')
    return addresses


def milliseconds(duration: timedelta) -> int:
    return duration // timedelta(milliseconds=1)


class KafkaSettings(Settings):
    brokers: Annotated[list[str], BeforeValidator(_addresses)] = setting(
        [DEFAULT_BROKERS], "Bootstrap addresses, as a list or separated by commas."
    )
    start: Literal["earliest", "latest"] = setting(
        "earliest", "Where a pipeline with no state starts reading."
    )
    guarantee: Literal["exactly_once", "at_least_once"] = setting(
        "exactly_once", "`at_least_once` publishes outside transactions: sooner, and again after a crash."
    )
    commit_interval: Duration = setting(
        timedelta(milliseconds=25), "The least time between a partition's commits."
    )
    session_timeout: PositiveDuration = setting(
        timedelta(seconds=10), "How long a silent worker keeps its partitions."
    )
    replication_factor: int | None = setting(
        None, "For new topics. Unset: 3, or every broker if fewer.", ge=1
    )

    def client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.brokers, "client_id": "driftline"}
