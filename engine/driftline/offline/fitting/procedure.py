"""A fit from start to finish: choose the method, run it, and judge what it found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import logsumexp

from driftline.declare import Fitting, Model
from driftline.errors import ConfigError, InputError
from driftline.numerics.jit import Array
from driftline.offline.fitting import diagnostics, exact, pmcmc, smcw, surface
from driftline.offline.fitting.likelihood import Likelihood, Objective, Progress
from driftline.offline.fitting.peak import Peak
from driftline.offline.fitting.result import Fit
from driftline.offline.fitting.space import FAR, Space
from driftline.offline.series import Series
from driftline.settings import Settings, setting

LARGEST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
LARGEST_SHORTFALL = 0.5  # of log-likelihood: one standard error from the peak
LARGEST_NOISE = 3.0  # in the log-likelihood of one run
FINAL_RUNS = 16
WILD_SCORE = 50.0  # below the median `loglik`: a reading ten standard deviations out


class Options(Settings):
    method: Literal["auto", "exact", "simulated", "sa_smcw", "asa_smcw", "pmcmc"] = setting("auto", "")
    gradient: Literal["differences", "spsa"] = setting("differences", "")
    free: tuple[str, ...] = setting((), "")
    hold: tuple[str, ...] = setting((), "")
    per_key: bool = setting(False, "")
    iterations: int | None = setting(None, "", ge=1, le=10**6)
    seed: int = setting(0, "", ge=0)
    threads: int | None = setting(None, "", ge=1, le=1024)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gradient == "spsa" and not self.method.endswith("smcw"):
            raise ValueError("gradient: only the methods sa_smcw and asa_smcw use it")
        if self.method == "pmcmc" and (self.iterations or 4) < 4:
            raise ValueError("iterations: pmcmc needs at least 4")
        return self


@dataclass
class Found:
    numbers: Array
    errors: Array
    failures: list[str]  # why it has not converged
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


def fit_series(
    model: Model, series: Sequence[Series], options: Options, progress: Progress = lambda *_: None
) -> Fit:
    """The settings that `model` was given are held, or are starting values."""
    if not series:
        raise InputError("there are no readings to fit")
    if not options.per_key:
        return Procedure(model, series, options, progress).run()[0]
    fits, numbers, skipped = {}, [], []
    for done, each in enumerate(series):

        def overall(stage: str, share: float, done: int = done) -> None:
            progress(f"Key {done + 1} of {len(series)}: {stage.lower()}", (done + share) / len(series))

        try:
            procedure = Procedure(model, [each], options, overall)
        except InputError as error:
            skipped.append(f"key {each.key!r} was left out: {error}")
            continue
        fits[each.key], own = procedure.run()
        numbers.append(own)
    if not fits:
        raise InputError(skipped[0])
    # A mean of valid probabilities or covariances is valid too, which a median need not be.
    return _combined(fits, procedure.space, np.mean(numbers, axis=0), skipped)


def _combined(fits: dict[str, Fit], space: Space, mean: Array, notes: list[str]) -> Fit:
    first = next(iter(fits.values()))
    return Fit(
        first.model,
        space.settings(mean),
        first.method,
        all(fit.converged for fit in fits.values()),
        notes + [f"key {key!r}: {note}" for key, fit in fits.items() for note in fit.notes],
        sum(fit.observations for fit in fits.values()),
        sum(fit.loglik for fit in fits.values()),
        sum(fit.aic for fit in fits.values()),
        sum(fit.bic for fit in fits.values()),
        estimates=_labelled(space, mean),
        standard_errors={},
        keys=fits,
    )


def _labelled(space: Space, numbers: Array) -> dict[str, float]:
    return {space.labels[i]: float(numbers[i]) for i in np.flatnonzero(space.varies)}


def declared_fitting(model: Model, series: Sequence[Series]) -> Fitting:
    gap = np.full((1, len(model.input_columns)), np.nan)
    values = np.vstack([part for each in series for part in (gap, each.values)])[1:]
    if (fitting := model.fitting(dict(zip(model.input_columns, values.T, strict=True)))) is None:
        raise ConfigError(f"{model.name} has no parameters to fit; run `driftline filter` on it as it is")
    return fitting


class Procedure:
    """One set of parameters for all of `series`."""

    def __init__(self, model: Model, series: Sequence[Series], options: Options, progress: Progress) -> None:
        self._name, self._options, self._progress = model.name, options, progress
        fitting = self._fitting = declared_fitting(model, series)
        usual = "exact" if fitting.exact else "simulated"
        self._method = usual if options.method == "auto" else options.method
        if (self._method == "exact" and not fitting.exact) or ("smcw" in self._method and not fitting.paths):
            lacks = "exact likelihood" if self._method == "exact" else "density for its paths"
            raise ConfigError(
                f"method: {model.name} has no {lacks} with these settings; use {usual} or pmcmc"
            )
        self.space = Space(model, fitting, options.free, options.hold)
        self._rng = np.random.default_rng(options.seed)
        progress("Loading kernels; the first run compiles them", 0)
        self._likelihood = Likelihood(self.space, fitting, series, self._rng, options.threads)

    def run(self) -> tuple[Fit, Array]:
        """The fit, and its numbers."""
        if self._method == "pmcmc":
            found = self._sample()
        elif "smcw" in self._method:
            found = self._approximate()
        else:
            found = self._at_peak(self._maximise(self._likelihood, self._starts(), self._options.iterations))
        loglik, size, count = self._score(found), self.space.size, self._likelihood.observations
        fit = Fit(
            self._name,
            self.space.settings(found.numbers),
            self._method,
            not found.failures,
            [f"not converged: {why}" for why in found.failures] + found.notes,
            count,
            loglik,
            2 * size - 2 * loglik,
            size * math.log(count) - 2 * loglik,  # Schwarz's BIC; Wang (2018) doubles the penalty
            _labelled(self.space, found.numbers),
            _labelled(self.space, found.errors),
            found.diagnostics,
        )
        return fit, found.numbers

    def _starts(self) -> list[Array]:
        return [
            np.zeros(self.space.size),
            *self._rng.normal(size=(self._fitting.starts - 1, self.space.size)),
        ]

    def _maximise(self, objective: Objective, starts: list[Array], iterations: int | None = None) -> Peak:
        if self._fitting.exact and self._method != "simulated":
            return exact.maximise(objective, starts, iterations, self._progress)
        peaks = [surface.maximise(objective, each, iterations, self._rng, self._progress) for each in starts]
        return max(peaks, key=lambda peak: objective(np.tile(peak.point, (4, 1))).mean())

    def _at_peak(self, peak: Peak) -> Found:
        """Standard errors are from the observed information, by the delta method."""
        space = self.space
        found = Found(space.numbers(peak.point), np.full(len(space.labels), np.nan), [])
        if not peak.converged:
            found.failures.append("the search was still climbing; allow more iterations, or hold a parameter")
        if not peak.is_strict:
            found.failures.append("the likelihood has a ridge here, not a peak; hold a parameter")
        elif peak.inner.any():
            steps = 1e-5 * np.eye(space.size)[peak.inner]
            slopes = (
                np.array([space.numbers(peak.point + h) - space.numbers(peak.point - h) for h in steps])
                / 2e-5
            )
            sizes = np.abs(slopes).max(axis=0)  # factored out, as the square of a variance may overflow
            slopes /= np.where(sizes > 0, sizes, np.nan)
            found.errors = sizes * np.sqrt(np.sum(slopes * np.linalg.solve(peak.information, slopes), axis=0))
        if self._fitting.exact and not peak.inner.all():
            there, short = self._likelihood(np.array([peak.point, peak.point.clip(2 - FAR, FAR - 2)]))
            if there > short + 0.1:
                found.failures.append("the likelihood grows without limit; do the readings vary at all?")
        for i in np.flatnonzero(~peak.inner):
            ends = [
                space.numbers(np.where(np.arange(space.size) == i, end, peak.point)) for end in (-FAR, FAR)
            ]
            moved = space.varies & ~np.isclose(ends[0], ends[1], rtol=1e-9, atol=0)
            names = ", ".join(label for label, each in zip(space.labels, moved, strict=True) if each)
            found.errors[moved] = np.nan
            if peak.idle[i]:
                found.failures.append(f"{names} has no effect here; hold it, or start elsewhere")
            else:
                found.notes.append(f"{names}: on a bound, so no standard error")
        return found

    def _approximate(self) -> Found:
        """SMCw has no convergence test, so it is judged by how much higher the usual search then gets."""
        options, draw = self._options, self._fitting.paths
        assert draw
        kind = (self._method == "asa_smcw", options.gradient == "spsa")
        point = smcw.approximate(self._likelihood, draw, *kind, options.iterations, self._rng, self._progress)
        peak = self._maximise(self._likelihood, [point])
        found = self._at_peak(peak)
        found.numbers, gap = self.space.numbers(point), point - peak.point
        if self._fitting.exact or not (peak.inner.all() and peak.is_strict):
            runs = self._likelihood(np.repeat([peak.point, point], self._runs, axis=0))
            shortfall = float(runs[: self._runs].mean() - runs[self._runs :].mean())
        else:
            shortfall = float(gap @ peak.information @ gap / 2)
        found.diagnostics["shortfall"] = shortfall
        if not shortfall <= LARGEST_SHORTFALL:
            found.failures.append(f"the maximum is {shortfall:.1f} higher; allow more iterations")
        return found

    def _sample(self) -> Found:
        def log_posterior(points: Array) -> Array:
            return np.asarray(self._likelihood(points) + [self.space.log_prior(each) for each in points])

        space, mode = self.space, self._maximise(log_posterior, self._starts())
        chains, acceptance = pmcmc.sample(
            log_posterior, mode, self._options.iterations, self._rng, self._progress
        )
        draws = np.apply_along_axis(space.numbers, 2, chains)
        r_hat, ess = (
            _labelled(space, np.array([measure(each) for each in np.moveaxis(draws, 2, 0)]))
            for measure in (diagnostics.split_r_hat, diagnostics.effective_size)
        )
        found = Found(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1), [])
        found.diagnostics = {"acceptance": acceptance, "r_hat": r_hat, "ess": ess}
        if unmixed := [name for name, each in r_hat.items() if each > LARGEST_R_HAT]:
            found.failures.append(f"the chains disagree on {', '.join(unmixed)}; allow more iterations")
        if (fewest := min(ess.values())) < FEWEST_EFFECTIVE_DRAWS:
            found.failures.append(f"the chains are worth only {fewest:.0f} draws; allow more iterations")
        return found

    @property
    def _runs(self) -> int:
        return 1 if self._fitting.exact else FINAL_RUNS

    def _score(self, found: Found) -> float:
        """The log-likelihood at the estimate. Notes in `found` any breakdown, noise or outlier."""
        scores = np.array(list(self._likelihood.scores(np.tile(found.numbers, (self._runs, 1)))))
        totals = scores.sum(axis=1)
        if not np.isfinite(totals).all():
            found.failures.append("the filter breaks down at these values")
            return math.nan
        if not self._fitting.exact:
            noise = found.diagnostics["loglik_sd"] = float(totals.std(ddof=1))
            if noise > LARGEST_NOISE:
                found.notes.append(f"loglik varies by {noise:.1f} between runs; set more particles or paths")
        if scores[0].min() < np.median(scores[0]) - WILD_SCORE:
            place = self._likelihood.index[scores[0].argmin()]
            found.notes.append(f"the reading in row {place} is wild, and may distort the fit")
        return float(logsumexp(totals) - math.log(len(totals)))
