"""Ranking models by how well each forecast the next reading."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.declare import RESIDUAL, Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError, InputError
from driftline.formats.columns import input_names
from driftline.numerics.jit import Array
from driftline.offline.diagnostics import describe_residuals, standard_error
from driftline.offline.series import Source
from driftline.offline.traces import Run
from driftline.runtime.processing.pipeline import KeyParameters
from driftline.settings import suggest

FEWEST_ROWS = 10


def _row(width: int) -> np.dtype:
    """What a candidate made of one observation. `target` is what it scored, where that is a column."""
    whole = [(name, "i8") for name in ("index", "time", "step")]
    return np.dtype([*whole, ("loglik", "f8"), ("residual", "f8"), ("target", "f8", (width,))])


@dataclass(frozen=True)
class Scores:
    model: Model
    by_key: dict[str, Array]  # the rows that it scored


def scored_quantity(model: Model) -> tuple[str, ...]:
    first = model.inputs()[0]
    return (first.scored_as,) if first.scored_as else first.columns


def score_each(candidates: Mapping[str, tuple[Model, KeyParameters]], source: Source) -> dict[str, Scores]:
    if not candidates:
        raise ConfigError("give at least one model to compare")
    known = sorted({name for model, _ in candidates.values() for name in input_names(model)})
    for name in source.fields.map.keys() - set(known):
        raise ConfigError(f"map: no candidate has an input {name!r}; {suggest(name, known)}")
    return {label: _score(*each, source) for label, each in candidates.items()}


def _score(model: Model, by_key: KeyParameters, source: Source) -> Scores:
    """A candidate takes the part of the map that names its own inputs."""
    own = {name: column for name, column in source.fields.map.items() if name in input_names(model)}
    keys = source.series(model, source.fields.model_copy(update={"map": own}))
    scored, quantity = {}, scored_quantity(model)
    with source.progress(model.name, sum(map(len, keys))) as progress:
        for series in keys:
            run = Run(series.model(model, by_key), series, progress)
            run.accepted(source.reject)
            columns = series.readings(model) | dict(zip(model.output_columns, run.outputs.T, strict=True))
            rows = np.zeros(len(series), _row(len(quantity)))
            rows["index"], rows["time"], rows["step"] = series.index, series.times, np.arange(len(series))
            rows["loglik"], rows["residual"] = columns["loglik"], columns.get(RESIDUAL.name, np.nan)
            for j, name in enumerate(quantity):
                rows["target"][:, j] = columns.get(name, np.nan)
            scored[series.key] = rows[np.isfinite(rows["loglik"])]
    return Scores(model, scored)


def rank(candidates: Mapping[str, Scores], warmup: int | None = None) -> list[dict[str, Any]]:
    """Best first. Each key's first `warmup` rows in common are left out; unset, the most that any asks."""
    if warmup is None:
        warmup = max(each.model.warmup() for each in candidates.values())
    elif warmup < 0:
        raise ConfigError(f"warmup: should be at least 0, not {warmup}")
    shared, longest = _in_common(candidates, warmup)
    _check_same_quantity(candidates, shared)
    means = {label: float(rows["loglik"].mean()) for label, rows in shared.items()}
    order = sorted(means, key=lambda label: -means[label])
    best = shared[order[0]]
    moments = best["step"] if NO_TIME in best["time"] else best["time"]
    return [
        {
            "candidate": label,
            "rows": len(best),
            "log_score": means[label],
            "gap": means[label] - means[order[0]],
            "gap_se": standard_error(shared[label]["loglik"] - best["loglik"], moments, longest),
        }
        | describe_residuals(shared[label]["residual"])
        for label in order
    ]


def _in_common(candidates: Mapping[str, Scores], warmup: int) -> tuple[dict[str, Array], int]:
    """Each candidate's scores of the rows that all scored, and the most of those in one key."""
    parts: dict[str, list[Array]] = {label: [] for label in candidates}
    first, *_ = candidates.values()
    sizes = [0]
    for key, rows in first.by_key.items():
        if all(key in each.by_key for each in candidates.values()):
            common = rows["index"]
            for each in candidates.values():
                common = common[np.isin(common, each.by_key[key]["index"])]
            for label, each in candidates.items():
                own = each.by_key[key]
                parts[label].append(own[np.isin(own["index"], common[warmup:])])
            sizes.append(len(common[warmup:]))
    if sum(sizes) < FEWEST_ROWS:
        counts = (f"{label}: {sum(map(len, each.by_key.values())):,}" for label, each in candidates.items())
        raise InputError(
            f"after a warm-up of {warmup} a key, {sum(sizes)} rows were scored by every candidate, "
            f"and {FEWEST_ROWS} are needed. Rows scored by each: {'; '.join(counts)}"
        )
    return {label: np.concatenate(each) for label, each in parts.items()}, max(sizes)


def _check_same_quantity(candidates: Mapping[str, Scores], shared: Mapping[str, Array]) -> None:
    """Densities of a price and of its log return differ by a factor that says nothing of either model."""
    (first, ours), *others = ((label, scored_quantity(each.model)) for label, each in candidates.items())
    for label, theirs in others:
        a, b = shared[first]["target"], shared[label]["target"]
        visible = not (np.isnan(a).all() or np.isnan(b).all())
        same = a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-12, True) if visible else ours == theirs
        if not same:
            raise ConfigError(
                f"'{first}' scores {', '.join(ours)} and '{label}' scores {', '.join(theirs)}. Those are "
                "different numbers here, so their log scores cannot be ranked; map both to one column"
            )
