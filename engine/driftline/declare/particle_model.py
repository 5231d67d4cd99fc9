"""A model made of a few functions of one particle. The particle driver does the rest."""

import functools
import math
from collections import namedtuple
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import clock
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.lag import delayed_outputs, lag_setting, with_particle_lag
from driftline.declare.model import SEED, Input, Kernel, Model, Output, Simulation, learned_outputs, with_sd
from driftline.declare.names import Names
from driftline.declare.smoothing import Learned, Smoother, Trace, moving_clouds, particle_smoother
from driftline.declare.stepping import BROKEN, Tick
from driftline.declare.target import Target, targets_of
from driftline.errors import ConfigError
from driftline.filters.particle import driver, scalar_equations, smc
from driftline.learning import liu_west, parameters, spread_floors
from driftline.numerics import foreign, vector_math
from driftline.numerics.jit import Array, Record, compile_entry, inline_kernel, kernel
from driftline.numerics.layout import as_numbers
from driftline.settings import setting, suggest

SIGNATURES = {"start": "p, noise", "move": "x, p, noise", "score": "y, x, p", "report": "x, p"}
HOPELESS_READINGS = 5  # in a row that no particle can explain, after which the key starts again


def parameter(default: float, description: str, low: float, high: float) -> Any:
    """A setting that is learned on line, within its range, starting from its value."""
    if not (math.isfinite(high - low) and low <= default <= high and low < high):
        raise ConfigError(f"a parameter needs a finite range around its default, not {low} to {high}")
    field = setting(float(default), description, ge=low, le=high)
    field.json_schema_extra["range"] = [low, high]
    return field


class ParticleModel(Model):
    """Subclass this with `reads`, `reports`, a `parameter` for each unknown, and these plain functions:

        start(p, noise) → x        move(x, p, noise) → x        score(y, x, p) → log g(y | x)
        report(x, p) → a number for each of `reports`            draw(rng, x, p) → y, to simulate

    p has the parameters by name. x, and its standard normal noise, are a number or a tuple of `states`.
    """

    reads: ClassVar[tuple[Input, ...]] = (Input("value", "The reading."),)
    reports: ClassVar[tuple[Output, ...]] = ()
    states: ClassVar[int] = 1
    state_settings = ("step", "parameter_names")

    learning: Literal["liu_west", "none"] = setting("liu_west", "How the parameters are learned.")
    hold: Names = setting([], "Parameters that keep their values while the others are learned.")
    filter: Literal["bootstrap", "auxiliary"] = setting("bootstrap", "The particle filter.")
    resampling: smc.Resampling = smc.RESAMPLING
    particles: int = smc.particles_setting(2048)
    lag: int = lag_setting()
    seed: int = SEED

    @classmethod
    def _ranges(cls) -> dict[str, list[float]]:
        extras: dict[str, Any] = {
            name: field.json_schema_extra or {} for name, field in cls.model_fields.items()
        }
        return {name: extra["range"] for name, extra in extras.items() if "range" in extra}

    @property
    def parameter_names(self) -> list[str]:
        return list(self._ranges())

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in set(self.hold) - self._ranges().keys():
            raise ValueError(f"hold: there is no parameter {name!r}; {suggest(name, self._ranges())}")
        return self

    def _learned(self) -> list[str]:
        return [name for name in self._ranges() if self.learning != "none" and name not in self.hold]

    def _table(self) -> Array:
        rows = []
        for name, limits in self._ranges().items():
            row = spread_floors.ranged(getattr(self, name), *limits)
            rows.append(
                row if name in self._learned() else row._replace(value=getattr(self, name), held=True)
            )
        return parameters.table_of(rows or [parameters.Parameter(0, held=True)])

    def inputs(self) -> tuple[Input, ...]:
        return self.reads

    def outputs(self) -> tuple[Output, ...]:
        estimates = [each for one in self.reports for each in with_sd(one.name, one.description, one.unit)]
        learned = learned_outputs(self._ranges(), "The parameters, learned or given.")
        ess = Output("ess", "Effective sample size.", "particles")
        return (*estimates, ess, *learned, *delayed_outputs(self.lag, *estimates))

    def targets(self) -> tuple[Target, ...]:
        names = [each.name for each in self.reports]
        return targets_of(names, names, ahead=False)

    def kernel(self) -> Kernel:
        n, table = self.particles, self._table()
        points, values = ("f8", (self.states, n)), ("f8", (len(self.reports), n))
        state = {"clock": clock.CLOCK, "hopeless": "i8", "cloud": smc.cloud(n), "x": points}
        work = {
            "cloud": smc.workspace(n, self.resampling),
            "noise": ("f4", (self.states, n)),
            "ahead": points,
        }
        work |= {"values": values, "present": "?", "reading": ("f8", (len(self.input_columns), 1))}
        live = Kernel(
            _step(type(self), self.filter == "auxiliary"),
            {"table": table, "learning": bool(self._learned())},
            state | spread_floors.state_fields(len(table), n),
            work | liu_west.workspace(len(table), n),
        )
        return with_particle_lag(live, self.lag)

    def fitting(self, readings: Readings) -> Fitting | None:
        free = [Free(name) for name in self._ranges() if name not in self.hold]
        return Fitting(free, {"learning": "none"}, exact=False) if free else None

    def smoother(self) -> Smoother | Learned:
        if self._learned():
            return Learned(self._learned(), {"learning": "none"})
        loops, table = _loops(type(self)), self._table()
        move, report, unused = (
            compile_entry(loops.move),
            compile_entry(loops.report),
            np.zeros((len(table), self.particles)),
        )

        def moved(x: Array, noise: Array) -> Array:
            move(table, unused, np.array(x), np.zeros(x.shape) + noise, result := np.zeros(x.shape))
            return result

        def law(x: Array, t: int) -> tuple[Array, Array]:
            mean = moved(x, np.zeros(1))
            sd, probe = moved(x, np.ones(1)) - mean, -np.linspace(1.5, 0.5, self.states)[:, None]
            if (sd == 0).any() or (abs(moved(x, probe) - mean - probe * sd) > 1e-5 * abs(sd)).any():
                why = "to smooth, each state should be a mean plus its own noise times a deviation; try `lag`"
                raise foreign.mistake(type(self).move, why)  # type: ignore[attr-defined]
            return mean, abs(sd)

        def clouds(trace: Trace) -> Any:
            values = np.zeros((len(trace.states), len(self.reports), self.particles))
            for x, row in zip(trace.states["x"], values, strict=True):
                report(table, unused, np.array(x), np.array(x), row)
            return moving_clouds(trace, trace.states["x"], law, values)

        return particle_smoother([each.name for each in self.reports], clouds)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        kind: Any = type(self)
        if not hasattr(kind, "draw"):
            raise ConfigError(f"to simulate {self.name}, give it draw(rng, x, p)")
        p = _named(kind)(*self._table()["value"].tolist())
        x, rows, m = None, [], len(self.input_columns)
        for t, normals in enumerate(rng.standard_normal((steps, self.states)).tolist()):
            noise = foreign.plain(normals)
            x = foreign.plain(
                foreign.tried(kind.move, x, p, noise) if t else foreign.tried(kind.start, p, noise)
            )
            rows.append(foreign.tried(kind.draw, rng, x, p, size=m) + foreign.tried(kind.report, x, p))
        columns = np.reshape(rows, (steps, m + len(self.reports))).T.copy()
        truth = {each.name: column for each, column in zip(self.reports, columns[m:], strict=True)}
        return Simulation(dict(zip(self.input_columns, columns[:m], strict=True)), truth)


@functools.cache
def _named(kind: Any) -> Any:
    """The type of p, with the parameters' defaults."""
    defaults = {name: kind.model_fields[name].default for name in kind._ranges()} or {"unused": 0.0}
    return namedtuple("parameters", defaults, defaults=defaults.values())


@functools.cache
def _loops(kind: Any) -> scalar_equations.Loops:
    """The class's functions as kernels, once they have passed a trial in Python."""
    if missing := [name for name in (*SIGNATURES, "reports") if not getattr(kind, name, None)]:
        raise ConfigError(f"{kind.__name__} should define {', '.join(missing)}")
    for name, signature in SIGNATURES.items():
        if getattr(kind, name).__code__.co_argcount != signature.count(",") + 1:
            raise foreign.mistake(getattr(kind, name), f"should take ({signature}), with no self")
        foreign.check_returns(getattr(kind, name), "its result")
    done: dict[Any, Any] = {}
    kernels = [
        foreign.adopted(getattr(kind, name), inline_kernel, vector_math.SWAPS, done) for name in SIGNATURES
    ]
    p, noise = _named(kind)(), foreign.plain([0.1] * kind.states)
    x = foreign.plain(foreign.tried(kind.start, p, noise, size=kind.states))
    foreign.tried(kind.move, x, p, noise, size=kind.states)
    foreign.tried(kind.report, x, p, size=len(kind.reports))
    readings = sum(len(each.columns) for each in kind.reads)
    try:
        foreign.tried(kind.score, foreign.plain([1.0] * readings), x, p, size=1)
    except ConfigError as error:
        if not isinstance(error.__context__, ArithmeticError | ValueError):  # 1 may be no possible reading
            raise
    return scalar_equations.loops(*kernels, _named(kind), kind.states, readings)  # type: ignore[call-arg]


@kernel
def _report(c: Record, state: Record, work: Record, theta: Array, y: int, tick: Tick, out: Record) -> None:
    parameters.report(c, state, work, theta, y, tick, out)
    for k, row in enumerate(c.table):
        if row.held:
            out.parameters[k], out.spreads[k] = row.value, 0.0


@functools.cache
def _step(kind: Any, looks_ahead: bool) -> Callable[..., int]:
    equations = scalar_equations.equations(_loops(kind), looks_ahead)
    particle_step = liu_west.learner(
        equations, noise=spread_floors.noise, report=_report if kind._ranges() else driver.nothing
    )

    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        values, work.present = as_numbers(reading), False
        for j in range(len(values)):
            work.reading[j, 0] = values[j]
            work.present |= not math.isnan(values[j])
        moves = clock.whole_steps(state.clock, tick)
        since_start = Tick(moves == clock.START, tick.step, tick.dt, tick.time, tick.stream)
        particle_step(c, state, work, max(moves, 0), since_start, out)
        if work.present:
            state.hopeless = state.hopeless + 1 if math.isnan(out.loglik) else 0
        out.ess = state.cloud.ess
        return BROKEN if state.hopeless >= HOPELESS_READINGS else clock.status_after(tick)

    return kernel(step)
