"""Storvik's filter for a user's functions: a regression for each noise that `structure` found.

From the starting values θ₀, each equation gives the case

    (value − mean₀)/sd₀ = Σ βₐ·(meanₐ − mean₀)/sd₀ + τ·N(0, 1)

where meanₐ has coefficient a raised by its range's width. So θ = θ₀ + width·β, or θ₀·τ^(1/power) for a noise.
"""

import math
from dataclasses import replace

import numpy as np

from driftline.declare import Kernel, Tick
from driftline.filters.particle import driver, smc
from driftline.learning import parameters, storvik, sufficient
from driftline.models.custom.nonlinear import particles
from driftline.models.custom.nonlinear.laws import move, observe
from driftline.models.custom.nonlinear.structure import NONE, Structure
from driftline.numerics.elementary import clamp
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import record_holding
from driftline.numerics.matrices import copy_vector, fill
from driftline.numerics.random import fill_normal

PRIOR_SD, PRIOR_DOF = 0.5, 4.0  # of β, and of τ about 1
NOISE_SPREAD = 1.8  # of the logit of a noise's place in its range, which is then nearly uniform
KNOWN_DOF = 1e12  # a prior so strong that τ stays 1
LASTING_PRIOR = 1e-6  # just enough to keep Λ invertible, since θ₀ may be far from the truth


def with_storvik(plain: Kernel, structure: Structure, memory: int, n: int) -> Kernel:
    count, k, groups = len(structure.powers), structure.members.shape[1] - 1, []
    for noise in structure.members[:, -1]:
        dof = KNOWN_DOF if noise == NONE else PRIOR_DOF
        prior = storvik.prior_sums(np.zeros(k), np.full(k, PRIOR_SD), 1.0, dof)
        constants = sufficient.constants(
            "storvik", memory, k, prior, dof, np.zeros(count, bool), LASTING_PRIOR
        )
        groups.append(record_holding(constants))
    equations = len(structure.group_of)
    work = {
        "draws": ("f4", (k + 1, n)),
        "design": ("f8", (equations, count + 1, n)),
        "law": ("f8", (4, equations)),
    }
    return replace(
        plain,
        step=_STEP,
        constants={**plain.constants, **structure._asdict(), "groups": np.concatenate(groups)},
        state={**plain.state, "regressions": (sufficient.record(storvik.rows(k), n, count), (len(groups),))},
        work={**plain.work, **work, **sufficient.workspace(k, n, count)},
    )


@kernel
def _begin(c: Record, statistics: Record, g: int, normals: Array, tick: Tick) -> None:
    """Each particle's prior is about a noise of its own, drawn over its range.

    One conjugate prior for all would hold the noise near its start for thousands of readings.
    """
    sufficient.begin(c.groups[g], statistics)
    k = c.members[g, -1]
    if k != NONE:
        row = c.table[k]
        fill_normal(normals, tick.stream, tick.step, _PURPOSE - 1 - g)
        for i in range(len(normals)):
            noise = row.low + row.width / (
                1 + math.exp(-parameters.free_centre(row) - NOISE_SPREAD * normals[i])
            )
            for entry in statistics.sums:
                entry[i] *= (noise / row.value) ** (2 * c.powers[k])


@kernel
def _posterior(c: Record, state: Record, work: Record, tick: Tick) -> None:
    """work.theta ← a draw from each particle's posterior, kept within the ranges."""
    for g in range(len(c.groups)):
        if tick.first:
            _begin(c, state.regressions[g], g, work.draws[0], tick)
        purpose = _PURPOSE + g * len(work.draws)
        sufficient.draw(c.groups[g], state.regressions[g], work, work.draws, tick.stream, tick.step, purpose)
        for a, k in enumerate(c.members[g]):
            for i in range(work.theta.shape[1] * (k != NONE)):
                row, drawn, power = c.table[k], work.draws[a, i], c.powers[k]
                value = row.value * drawn ** (1 / power) if power else row.value + row.width * drawn
                work.theta[k, i] = clamp(value, row.low, row.low + row.width)


@kernel
def _laws(c: Record, state: Record, work: Record, i: int, mean: Array, sd: Array) -> None:
    """The means and deviations of particle i's equations: its states', and then its readings'."""
    n, context = state.points.shape[1], (c, work.laws)
    move(work.before[i], state.clock.t, context, mean[:n], sd[:n])
    observe(state.points[i], state.clock.t, context, mean[n:], sd[n:])


@kernel
def _regress(c: Record, state: Record, work: Record, y: Array, out: Record) -> None:
    """A state's equation teaches only across a single step, and a reading's only if the reading was used."""
    n, p, design = state.points.shape[1], work.laws.p, work.design
    mean, sd, raised, spare = work.law[0], work.law[1], work.law[2], work.law[3]
    copy_vector(c.p, p)
    for i in range(len(state.points)):
        _laws(c, state, work, i, mean, sd)
        for e in range(len(mean)):
            design[e, -1, i] = ((state.points[i, e] if e < n else y[e - n]) - mean[e]) / sd[e]
        for k in range(len(c.powers)):
            if not c.powers[k]:
                p[c.learned[k]] += c.table[k].width
                _laws(c, state, work, i, raised, spare)
                p[c.learned[k]] = c.p[c.learned[k]]
                for e in range(len(mean)):
                    design[e, k, i] = (raised[e] - mean[e]) / sd[e]
    for e, g in enumerate(c.group_of):
        if g != NONE and (work.laws.elapsed == 1 if e < n else not math.isnan(y[e - n] + out.loglik)):
            for a, k in enumerate(c.members[g, :-1]):
                if k == NONE:
                    fill(work.cases[a], 0.0)
                else:
                    copy_vector(design[e, k], work.cases[a])
            copy_vector(design[e, -1], work.cases[-1])
            sufficient.learn(c.groups[g], state.regressions[g], work)


@inline_kernel
def _renew(c: Record, state: Record, work: Record, theta: Array, y: Array, tick: Tick, out: Record) -> None:
    smc.follow((theta,), work.cloud)
    for statistics in state.regressions:
        smc.follow((statistics.sums,), work.cloud)


_PURPOSE, _advance = (
    particles.EQUATIONS.purposes,
    driver.advance(particles.EQUATIONS, _renew, parameters.report),
)


@inline_kernel
def _step(c: Record, state: Record, work: Record, y: Array, tick: Tick, out: Record) -> None:
    _posterior(c, state, work, tick)
    _advance(c, state, work, work.theta, y, tick, out)
    _regress(c, state, work, y, out)
    sufficient.report(c.groups[0], state.regressions[0], work, out.parameters, out.spreads)


_STEP = particles.model_step(_step)
