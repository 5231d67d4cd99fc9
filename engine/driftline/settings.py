"""Validated settings: the base class, durations, and errors that name the setting."""

import difflib
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, timedelta, tzinfo
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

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


def _span(value: object) -> object:
    """A number of steps, or a duration."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdecimal():
        return float(value)
    return parse_duration(value)


def readable_file(value: object, info: ValidationInfo) -> Path:
    # The message names the file, so it must not be a key or a token pasted in place of its path.
    if not isinstance(value, str) or not re.fullmatch(r"(?!.*-----)[^\0\n]+", value) or _long_name(value):
        raise ValueError("should be the path of a file, not its contents")
    path: Path = (info.context or {}).get("folder", Path()) / value
    try:
        path.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return path


def _long_name(path: str) -> bool:
    return any(len(part) > 255 for part in path.split("/"))


ReadableFile = Annotated[Path, BeforeValidator(readable_file)]
Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
Span = Annotated[float | timedelta, BeforeValidator(_span)]
PositiveDuration = Annotated[timedelta, BeforeValidator(_positive_duration)]


def zone_named(name: str) -> tzinfo:
    try:
        return UTC if name == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError('should be a time zone such as "Europe/Paris"') from None


def microseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1)


def setting(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    """Declare a setting. A default of `...` makes it required; `limits` are gt, ge, lt, le and the like."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


def given_settings(settings: BaseModel) -> dict[str, Any]:
    """The values that were set, and not left to their defaults."""
    return {name: getattr(settings, name) for name in settings.model_fields_set}


def suggest(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices`, or all of them when none is near."""
    choices = list(choices)
    lowered = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), lowered, n=1, cutoff=0.6)
    return f"did you mean '{lowered[near[0]]}'?" if near else f"choose from: {', '.join(choices) or '(none)'}"


class Settings(BaseModel):
    """A group of settings that refuses unknown names."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    confidential: ClassVar[bool] = False  # if a secret might be written anywhere in it, errors quote no value

    @classmethod
    def parse(cls, values: object, where: str = "", folder: Path = Path()) -> Self:
        """Validate `values`; the ConfigError has a line per problem, each prefixed with `where`.

        Relative paths of files to read start from `folder`.
        """
        try:
            return cls.model_validate(values, context={"folder": folder})
        except ValidationError as invalid:
            # A misspelt name also makes the real one "missing", so misspellings come first.
            errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise ConfigError("\n".join(cls._explain(error, where) for error in errors)) from None

    @classmethod
    def _explain(cls, error: Mapping[str, Any], where: str) -> str:
        place = ".".join(str(part) for part in (where, *error["loc"]) if part != "")
        message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        instead = "" if cls.confidential else f", not {error['input']!r}"
        match error["type"]:
            case "extra_forbidden":
                *tables, name = error["loc"]
                message = f"unknown setting; {suggest(str(name), cls._names_in(tables))}"
            case "missing":
                message = "is required"
            case "model_type":
                message = f"should be a table of settings{instead}"
            case "literal_error":
                choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
                hint = suggest(str(error["input"]), choices) if choices else message
                message = f"{'that' if cls.confidential else repr(error['input'])} is not allowed; {hint}"
            case _ if error["loc"]:
                message += instead
        return f"{place}: {message}" if place else message

    @classmethod
    def _names_in(cls, tables: list[Any]) -> list[str]:
        """The settings of the nested table at this path."""
        if tables and (field := cls.model_fields.get(tables[0])):
            for kind in (*get_args(field.annotation), field.annotation):
                if isinstance(kind, type(Settings)) and issubclass(kind, Settings):
                    return kind._names_in(tables[1:])
        return list(cls.model_fields)
