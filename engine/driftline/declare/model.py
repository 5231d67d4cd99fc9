"""What a model declares. Validation, help, alerts, snapshots and the test suite derive from it."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from pydantic.alias_generators import to_snake

from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Readings
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.rule import Rule
from driftline.declare.smoothing import Learned, Smoother
from driftline.declare.target import Target, targets_of
from driftline.errors import ConfigError
from driftline.numerics import foreign
from driftline.numerics.jit import Array, kernel
from driftline.settings import PositiveDuration, Settings, given_settings, setting


@dataclass(frozen=True)
class Column:
    """A named number. With `parts`, it is a vector in the kernel and one column per part outside."""

    name: str
    description: str
    unit: str = ""
    parts: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.parts or (self.name,)


@dataclass(frozen=True)
class Input(Column):
    """A field of an observation. The kernel sees NaN where it is missing."""

    positive: bool = False
    words: Mapping[str, float] = field(default_factory=dict)  # lower-case text that stands for a number
    is_label: bool = False  # any text or number; the kernel sees a number that is equal for equal labels
    scored_as: str = ""  # on a first input: what `loglik` is a density of, if not of the input itself
    is_covariate: bool = False  # it explains the readings, and is not forecast; see `covariates.py`


@dataclass(frozen=True)
class Output(Column):
    """A field of an estimate. Whatever the kernel leaves unset is published as null."""

    is_time: bool = False  # holds a `Tick.time`, and is published as `time` is


AREAS = (
    "General",
    "Your own equations",
    "Health",
    "Volatility",
    "Ticks",
    "Rates",
    "Credit",
    "Macro",
    "Decisions",
)

LOGLIK = Output("loglik", "Log predictive density of this observation.")
# For a model to list among its outputs. `compare` takes coverage and normality from it.
RESIDUAL = Output(
    "residual",
    "Φ⁻¹ of the forecast's probability of a lower reading; of the first, if there are several.",
    "normal deviations",
)
SURPRISE = Output("surprise", "How far this reading fell from its forecast.", "normal deviations")

SEED = setting(0, "With the key, this fixes all random numbers.")


def with_sd(name: str, description: str, unit: str = "") -> tuple[Output, Output]:
    """An estimate, and its standard deviation as `NAME_sd`."""
    return Output(name, description, unit), Output(f"{name}_sd", "Its standard deviation.", unit)


def learned_outputs(names: Iterable[str], description: str = "The learned parameters.") -> tuple[Output, ...]:
    """out.parameters and out.spreads, published as NAME and NAME_sd; or nothing, if there are no names."""
    parts = tuple(names)
    spreads = Output("spreads", "Their standard deviations.", parts=tuple(f"{name}_sd" for name in parts))
    return (Output("parameters", description, parts=parts), spreads) if parts else ()


def record_of(columns: Sequence[Column]) -> np.dtype:
    """The record type that views one row of a float64 matrix with these columns."""
    return np.dtype([(c.name, "f8", (len(c.parts),) if c.parts else ()) for c in columns], align=True)


@dataclass(frozen=True)
class Kernel:
    """A model's step function, and the records that it works on.

        step(constants, state, work, reading, tick, out) -> OK, RESTARTED, BROKEN or a refusal

    `constants` is shared by all keys and made from the values given here. `state` belongs to one
    key, starts as zeros, and is all that a snapshot keeps. `work` is scratch that no result may
    depend on between steps. Both are declared as numpy fields: `{"mean": ("f8", (2,))}`. `reading` has a
    field per input, and `out` has `loglik` and a field per output.
    """

    step: Callable[..., int]
    constants: Mapping[str, Any]
    state: Mapping[str, Any]
    work: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if foreign.is_foreign(self.step):
            foreign.check_returns(self.step, "OK")
            if not hasattr(self.step, "compile_options"):
                kernel(self.step)


@dataclass(frozen=True)
class Simulation:
    """A simulated series: a column per input, and the true value of outputs that have one."""

    readings: dict[str, Array]
    truth: dict[str, Array]


class _FromClass:
    """A class attribute that each subclass works out for itself, unless it or a parent sets it."""

    def __init__(self, derive: Callable[[type], str]) -> None:
        self._derive = derive

    def __get__(self, instance: object, owner: type) -> str:
        return self._derive(owner)


class Model(Settings):
    """Subclass this. Its fields, declared with `setting`, are the model's parameters."""

    name: ClassVar[Any] = _FromClass(lambda kind: to_snake(kind.__name__))
    summary: ClassVar[Any] = _FromClass(lambda kind: (kind.__doc__ or "").strip().partition("\n")[0])
    area: ClassVar[str] = "Other"  # the heading that lists it: one of `AREAS`, or a package's own
    # Parameter sets that between them reach every kernel. The first is the one to show.
    examples: ClassVar[tuple[dict[str, Any], ...]] = ({},)
    # Settings that name code to run. A parameter file may not hold them.
    code_settings: ClassVar[tuple[str, ...]] = ()
    # Settings that give the state its names, order or units. Stored state never loads under other values.
    # A property may be named too, where only some changes of a setting matter.
    state_settings: ClassVar[tuple[str, ...]] = ("step",)
    state_version: ClassVar[int] = 1  # raise it when `migrate` has something new to do

    step: PositiveDuration | None = setting(
        None, "The time that one step stands for. Unset: each observation is one step."
    )
    stuck_after: int | None = stuck_setting(None)
    outlier_limit: float | None = outlier_setting(None)
    restart_after: int | None = restart_setting(None)

    @abstractmethod
    def inputs(self) -> tuple[Input, ...]: ...

    @abstractmethod
    def outputs(self) -> tuple[Output, ...]:
        """All but `loglik`, which every model has."""

    @abstractmethod
    def kernel(self) -> Kernel: ...

    def alerts(self) -> dict[str, Rule]:
        """Default rules by alert type."""
        return {}

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        raise ConfigError(f"{self.name} has no simulator; give its class simulate(self, steps, rng)")

    def fitting(self, readings: Readings) -> Fitting | None:
        """What `driftline fit` may estimate, starting from values that suit these readings."""
        return None

    def smoother(self) -> Smoother | Learned | None:
        """How `driftline smooth` walks back through this model's states."""
        return None

    def targets(self) -> tuple[Target, ...]:
        """What `driftline forecast` gives paths of. If there is an output `forecast`, the first inputs."""
        for output in self.outputs():
            if output.name == "forecast" and len(output.columns) <= len(self.input_columns):
                return targets_of(self.input_columns[: len(output.columns)], output.columns)
        return ()

    def chart(self) -> Sequence[Panel]:
        """What to draw, from the top down. If nothing, it is guessed from names and units."""
        return ()

    def refusals(self) -> dict[int, str]:
        """Messages by the positive code with which the kernel refuses a reading, state untouched."""
        return {}

    def migrate(self, old: Array, new: Array, version: int) -> None:
        """Finish bringing running keys from the earlier `state_version` called `version`.

        Both arrays have a state record per key. `new` already has each field that kept its name and
        shape, and zeros in the others. This model has the settings that the keys were stored under,
        so both have the same particles. Only `new` may be changed, and each key by itself.
        """

    def for_key(self, parameters: Mapping[str, Any]) -> Self:
        """This model with one key's own parameters. Raises ConfigError.

        They come from the input or a snapshot, so they may not hold `code_settings`. A model with
        a setting that opens a file must likewise refuse it here, before anything is parsed.
        """
        for name in parameters.keys() & set(self.code_settings):
            raise ConfigError(f"params.{name}: names code to run, so one key cannot have its own")
        given = given_settings(self)
        return self.parse(given | dict(parameters), "params")

    def warmup(self) -> int:
        """How many observations a key must have scored before its estimates may raise alerts."""
        return 20

    @functools.cached_property
    def input_columns(self) -> tuple[str, ...]:
        return tuple(name for declared in self.inputs() for name in declared.columns)

    @functools.cached_property
    def covariate_columns(self) -> tuple[str, ...]:
        return tuple(name for each in self.inputs() if each.is_covariate for name in each.columns)

    @functools.cached_property
    def output_columns(self) -> tuple[str, ...]:
        return tuple(name for declared in (LOGLIK, *self.outputs()) for name in declared.columns)

    @functools.cached_property
    def time_columns(self) -> tuple[str, ...]:
        return tuple(name for declared in self.outputs() if declared.is_time for name in declared.columns)
