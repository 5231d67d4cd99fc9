"""Validated settings: the base class, durations, and errors that name the setting."""

import difflib
import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from driftline.errors import ConfigError

SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
SECONDS |= {"mo": 2629800, "q": 7889400, "y": 31557600}  # averages: a year is 365.25 days


def parse_duration(value: object) -> timedelta:
    if isinstance(value, timedelta) and value >= timedelta(0):
        return value
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([a-z]+)", value.strip()) if isinstance(value, str) else None
    if not match or match[2] not in SECONDS:
        raise ValueError(f'should be a duration such as "30s" or "5m" (units: {", ".join(SECONDS)})')
    seconds = float(match[1]) * SECONDS[match[2]]
    if seconds > 1000 * SECONDS["y"]:
        raise ValueError("should be at most 1000y")
    return timedelta(seconds=seconds)


def _positive_duration(value: object) -> timedelta:
    if not (duration := parse_duration(value)):
        raise ValueError("should be longer than zero")
    return duration


Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
PositiveDuration = Annotated[timedelta, BeforeValidator(_positive_duration)]


def microseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1)


def setting(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    """Declare a setting. A default of `...` makes it required; `limits` are gt, ge, lt, le and the like."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices`, or all of them when none is near."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.6)
    return f"did you mean '{near[0]}'?" if near else f"choose from: {', '.join(choices) or '(none)'}"


class Settings(BaseModel):
    """A group of settings that refuses unknown names."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: object, where: str = "") -> Self:
        """Validate `values`; the ConfigError has a line per problem, each prefixed with `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as invalid:
            # A misspelt name also makes the real one "missing", so misspellings come first.
            errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise ConfigError("\n".join(cls._explain(error, where) for error in errors)) from None

    @classmethod
    def _explain(cls, error: Mapping[str, Any], where: str) -> str:
        place = ".".join(str(part) for part in (where, *error["loc"]) if part != "")
        message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        match error["type"]:
            case "extra_forbidden":
                message = f"unknown setting; {suggest(str(error['loc'][-1]), cls.model_fields)}"
            case "missing":
                message = "is required"
            case "model_type":
                message = f"should be a table of settings, not {error['input']!r}"
            case "literal_error":
                choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
                hint = suggest(str(error["input"]), choices) if choices else message
                message = f"{error['input']!r} is not allowed; {hint}"
            case _ if error["loc"]:
                message += f", not {error['input']!r}"
        return f"{place}: {message}" if place else message
