"""The daemon's TOML file, checked in full before anything runs."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import model_validator

from driftline.declare import Model, Rule
from driftline.errors import ConfigError
from driftline.formats.files.reader import stated_parameters
from driftline.formats.files.text import encoding_of
from driftline.formats.records import MAX_RECORD_BYTES, Fields, InputFormat
from driftline.formats.wire.decode import check_input_names
from driftline.guards.wrapper import guarded_kernel
from driftline.loopback import is_loopback
from driftline.models import model_class
from driftline.runtime.alerts.alerter import resolve_rules
from driftline.runtime.config.parameter_file import load_model
from driftline.runtime.processing.pipeline import KeyParameters
from driftline.secret import Secret
from driftline.settings import Duration, PositiveDuration, Settings, setting, suggest

CONNECTOR_GROUP = "driftline.connectors"


class PipelineConfig(Fields):
    """One [[pipeline]] table."""

    name: str = setting(..., "Names the outputs and the stored state.", pattern=r"^[A-Za-z0-9][\w.-]{0,99}$")
    model: str = setting(..., "A model from `driftline models`, or your own as `FILE.py:CLASS`.")
    input: str = setting(
        ..., 'A topic; or a file, "-" for standard input, or "http" for posts.', min_length=1
    )
    connector: str | None = setting(None, "Unset: `kafka` if there is a [kafka] table, else `local`.")
    estimates: str | None = setting(
        None, "Topic or file. Unset: NAME.estimates, plus .jsonl for a file.", min_length=1
    )
    alerts: str | None = setting(None, "Topic or file. Unset: NAME.alerts, likewise.", min_length=1)
    dead_letters: str | None = setting(
        None, "Topic or file. Unset: NAME.dead-letters, likewise.", min_length=1
    )
    format: InputFormat = setting("msgpack", "The encoding of Kafka input.")
    output_format: InputFormat | None = setting(None, "The encoding of Kafka output. Unset: `format`.")
    follow: bool = setting(False, "Keep reading a file as it grows.")
    params: dict[str, Any] = setting({}, "The model's parameters.")
    params_file: str | None = setting(
        None, "A file from `driftline fit`. `params` wins over it.", pattern=r"^[^\x00]+$"
    )
    rules: dict[str, dict[str, Any]] = setting({}, "Alert rules to change or add, by alert type.")
    reorder_window: Duration = setting(
        timedelta(0), "Hold each key's observations this long, to sort them by time."
    )
    duplicates: Literal["accept", "reject"] = setting(
        "accept", "For an observation with the same time as the key's last."
    )
    max_future: PositiveDuration = setting(
        timedelta(days=1), "Refuse times further ahead of the clock than this."
    )
    silent_after: PositiveDuration | None = setting(
        None, "Raise `silent` when a key sends nothing for this long."
    )
    expire_after: PositiveDuration | None = setting(None, "Forget a key that sends nothing for this long.")
    max_keys: int | None = setting(None, "Per partition. Unset: as many as fit in 4 GiB.", ge=1)
    max_record_bytes: int = setting(MAX_RECORD_BYTES, "Larger records are refused.", ge=64, le=2**20)
    snapshot_interval: PositiveDuration = setting(
        timedelta(seconds=30), "On Kafka, the longest that a changed key waits for its snapshot."
    )
    snapshot_records: int = setting(500_000, "The same bound, in records of one partition.", ge=1)

    @model_validator(mode="after")
    def _check_waits(self) -> Self:
        for shorter in ("silent_after", "reorder_window"):
            if self.expire_after and (getattr(self, shorter) or timedelta(0)) >= self.expire_after:
                raise ValueError(f"expire_after should be longer than {shorter}")
        return self

    @property
    def fields(self) -> Fields:
        return Fields(**{name: getattr(self, name) for name in Fields.model_fields})

    def output_names(self, suffix: str = "") -> tuple[str, str, str]:
        return (
            self.estimates or f"{self.name}.estimates{suffix}",
            self.alerts or f"{self.name}.alerts{suffix}",
            self.dead_letters or f"{self.name}.dead-letters{suffix}",
        )


class HttpConfig(Settings):
    confidential = True

    host: str = setting("127.0.0.1", "The address to serve on.")
    port: int = setting(9464, "The port; 0 picks a free one and logs it.", ge=0, le=65535)
    enabled: bool = setting(True, "False serves nothing.")
    token: Secret | None = setting(None, "A secret: the token for all but probes and metrics.")


class DaemonConfig(Settings):
    threads: int | None = setting(None, "Threads for the kernels. Unset: one per core.", ge=1, le=1024)
    log_level: Literal["debug", "info", "warning", "error"] = setting("info", "The least severe to log.")


@dataclass(frozen=True)
class Plan:
    """A pipeline's config with every name resolved."""

    config: PipelineConfig
    model: Model
    rules: dict[str, Rule]
    threads: int | None = None
    connector: Any = None  # a runtime.connector.Connector class
    settings: Any = None  # its table
    folder: Path = Path()  # relative paths start here
    by_key: KeyParameters = field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    daemon: DaemonConfig
    http: HttpConfig
    plans: list[Plan]


def load_config(path: Path) -> Config:
    with reading_config(path) as tables:
        return parse_config(tables, path.parent)


@contextmanager
def reading_config(path: Path) -> Iterator[dict[str, Any]]:
    """The file's tables. Problems with it, or found in them, are prefixed with its name."""
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding_of(raw[:4]))
        yield tomllib.loads("\n".join(text.replace("\r\n", "\n").split("\r")))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = len(error.object[: error.start + 1].splitlines())
        raise ConfigError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, ConfigError) as error:
        raise ConfigError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def parse_config(tables: Mapping[str, Any], folder: Path) -> Config:
    """Reports every problem that it can find, a line each."""
    problems: list[str] = []
    connectors = entry_points(group=CONNECTOR_GROUP).names
    known = ["pipeline", "daemon", "http", *sorted(connectors)]
    for name in tables.keys() - known:
        problems.append(f"{name}: unknown table; {suggest(name, known)}")
    daemon, http = DaemonConfig(), HttpConfig()
    with _collecting(problems):
        daemon = DaemonConfig.parse(tables.get("daemon", {}), "daemon")
    with _collecting(problems):
        http = HttpConfig.parse(tables.get("http", {}), "http", folder)
    for name in connectors & tables.keys():
        with _collecting(problems):
            _connector_class(name).settings_type.parse(tables[name], name, folder)
    pipelines = tables.get("pipeline")
    if not (isinstance(pipelines, list) and pipelines and all(isinstance(each, dict) for each in pipelines)):
        problems.append("there should be at least one [[pipeline]] table, with two pairs of brackets")
        pipelines = []
    plans = []
    for number, table in enumerate(pipelines, 1):
        with _collecting(problems):
            plans.append(_plan(table, f"pipeline[{table.get('name', number)}]", tables, daemon, folder))
    problems += _clashes(plans)
    problems += _unreachable(plans, http)
    if problems:
        raise ConfigError("\n".join(dict.fromkeys(problems)))
    return Config(daemon, http, plans)


@contextmanager
def _collecting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        problems.append(str(error))


@contextmanager
def _prefixed(prefix: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{prefix}{error}") from None


def _connector_class(name: str) -> Any:
    found = entry_points(group=CONNECTOR_GROUP)
    if name not in found.names:
        raise ConfigError(f"there is no connector {name!r}; {suggest(name, sorted(found.names))}")
    return found[name].load()


def _plan(
    table: dict[str, Any], where: str, tables: Mapping[str, Any], daemon: DaemonConfig, folder: Path
) -> Plan:
    config = PipelineConfig.parse(table, where)
    name = config.connector or ("kafka" if "kafka" in tables else "local")
    with _prefixed(f"{where}: "):
        kind = model_class(str(folder / config.model) if ".py" in config.model else config.model)
        connector = _connector_class(name)
    stored = folder / config.params_file if config.params_file else None
    # A followed file may be replaced by one in another unit, so its readings are converted instead.
    whole_file = name == "local" and not (config.follow or stored)
    unit = config.params.get("unit")
    stated = stated_parameters(str(folder / config.input), config.fields, kind, unit) if whole_file else {}
    model, by_key = load_model(
        kind, stated | config.params, stored, f"{where}.params", folder, config.timezone
    )
    with _prefixed(f"{where}: "):
        guarded_kernel(model)  # finds a user's function that cannot be compiled
        check_input_names(model, config)
    rules = resolve_rules(model, config.rules, f"{where}.rules")
    settings = connector.settings_type.parse(tables.get(name, {}), name, folder)
    plan = Plan(config, model, rules, daemon.threads, connector, settings, folder, by_key)
    with _prefixed(f"{where}."):
        connector(plan).check()
    return plan


def _unreachable(plans: list[Plan], http: HttpConfig) -> list[str]:
    if http.enabled and (http.token or is_loopback(http.host)):
        return []
    need = "[http] token, since host is not loopback" if http.enabled else "[http] enabled"
    posted = (plan for plan in plans if plan.connector(plan).takes_posts)
    return [f"pipeline[{plan.config.name}].input: posts need {need}" for plan in posted]


def _clashes(plans: list[Plan]) -> list[str]:
    owners: dict[str, str] = {}
    problems = []
    for plan in plans:
        for claim in (f"the name {plan.config.name!r}", *plan.connector(plan).claims()):
            if claim in owners:
                problems.append(
                    f"pipeline[{plan.config.name}]: {claim} is also used by pipeline[{owners[claim]}]"
                )
            owners.setdefault(claim, plan.config.name)
    return problems
