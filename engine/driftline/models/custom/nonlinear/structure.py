"""Finding, by trying a user's functions, the regressions that Storvik's filter needs.

Each state and each reading has an equation: value = mean + sd·N(0, 1). A learned parameter is either a
coefficient, on which means depend linearly, or a noise, to a power of which some sds are proportional.
Equations with one noise make one regression, and so do all whose noise is known.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from driftline.errors import ConfigError
from driftline.models.custom.nonlinear.system import System
from driftline.numerics.jit import Array

TRIALS = 40
NONE = -1


class Structure(NamedTuple):
    group_of: Array  # (equations,) the regression that each is in, or NONE
    members: Array  # (regressions, k + 1) the parameter of each coefficient, and then of the noise; or NONE
    powers: Array  # (parameters,) 0 for a coefficient


def find_structure(
    system: System, ranges: Mapping[str, list[float]], start: Mapping[str, float], x: Array, sd: Array
) -> Structure:
    """Raises ConfigError, naming the parameter, unless the functions have that form around x ± sd."""
    names = list(ranges)
    first = np.array([start[name] for name in names])
    others, laws = _trials(system, ranges, start, x, sd)
    base, joint, whole, half = laws[:, 0], laws[:, 1], laws[:, 2::2], laws[:, 3::2]
    in_mean, in_sd = (whole != base[:, None]).any(axis=0).swapaxes(0, 1)  # each (parameters, equations)
    shifts, powers = whole[:, :, 0] - base[:, None, 0], np.zeros(len(names))
    rounding = 1e-9 * abs(laws[:, :, 0]).max(axis=1)

    def require(holds: Any, k: int, otherwise: str) -> None:
        if not np.all(holds):
            raise ConfigError(f"learn.{names[k]}: storvik cannot learn it, as {otherwise}; try liu_west")

    for k in range(len(names)):
        require(not in_mean[k, -1], k, "it is in log_density")
        require(in_mean[k].any() != in_sd[k].any(), k, "it should change a mean or a deviation, and not both")
        require(
            abs(2 * (half[:, k, 0] - base[:, 0]) - shifts[:, k]) <= rounding, k, "it does not enter linearly"
        )
        added = (abs(joint[:, 0] - base[:, 0] - shifts.sum(axis=1)) <= rounding) | ~in_mean[k]
        require(added, k, "it multiplies another parameter")
        if in_sd[k].any():
            with np.errstate(all="ignore"):
                found = np.log(joint[:, 1, in_sd[k]] / base[:, 1, in_sd[k]]) / np.log(
                    others[:, k, None] / first[k]
                )
            powers[k] = found[0, 0]
            require(
                abs(found - powers[k]) < 1e-6, k, "no deviation is proportional to it, or to a power of it"
            )
    noise_of = np.where(in_sd.any(axis=0), in_sd.argmax(axis=0), NONE)
    used = (in_mean | in_sd).any(axis=0)
    noises = sorted(set(noise_of[used].tolist()))
    for k in range(len(names)):
        require(len(set(noise_of[in_mean[k]])) < 2, k, "it is in equations with different noises")
    coefficients = [np.flatnonzero(in_mean[:, noise_of == noise].any(axis=1)).tolist() for noise in noises]
    size = max(1, *map(len, coefficients))
    members = [
        [*each, *[NONE] * (size - len(each)), noise] for each, noise in zip(coefficients, noises, strict=True)
    ]
    return Structure(np.where(used, np.searchsorted(noises, noise_of), NONE)[:-1], np.array(members), powers)


def _trials(
    system: System, ranges: Mapping[str, list[float]], start: Mapping[str, float], x: Array, sd: Array
) -> tuple[Array, Array]:
    """Other values (trials, parameters), and the laws (trials, changes, mean or sd, equations) under them.

    The changes are none, all at once, and then each parameter wholly and half way.
    """
    rng, trials = np.random.Generator(np.random.PCG64(0)), []
    for trial in range(TRIALS):
        point = x + (sd + 0.1 * abs(x) + 0.1) * 3.0 ** (trial % 5 - 2) * rng.standard_normal(len(x))
        other = {name: rng.uniform(low, high) for name, (low, high) in ranges.items()}
        singly = (
            {name: each} for name, value in other.items() for each in (value, (value + start[name]) / 2)
        )
        given = {**start, **{name: rng.uniform(0, 2) for name in system.covariates}}
        laws = [system.laws_at(point, given | change, 1 + trial**2) for change in ({}, other, *singly)]
        if np.isfinite(laws).all():
            trials.append((list(other.values()), laws))
    if not trials:
        raise ConfigError("learn: the functions fail for values within these ranges")
    others, all_laws = zip(*trials, strict=True)
    return np.array(others), np.array(all_laws)
