"""What `filter`, `smooth`, `fit` and `compare` show to a person."""

import math
import sys
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from driftline.cli.reference import written
from driftline.cli.terminal import console, printable
from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.offline.diagnostics import COVERAGES, TESTS
from driftline.offline.fitting.result import Fit
from driftline.offline.smooth import Smoothed
from driftline.runtime.processing.pipeline import BatchResult
from driftline.settings import microseconds

SHOWN_KEYS = 20
SHOWN_ALERTS = 10
SHOWN_NOTES = 20
SHOWN_ROWS = 9
MANY_READINGS = 10  # for each key
FOR_MORE = "For every estimate, add -o FILE.csv. For a picture, add --plot FILE.png."


def alert_line(alert: dict[str, Any]) -> str:
    return "  ".join(printable(alert[name]) for name in ("time", "key", "type", "message"))


class Summary:
    """Totals of a filter's run, with the latest estimates and alerts, in bounded memory."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.observations = self._keys = self._raised = self._scored = 0
        self._loglik, self._earliest, self._last = 0.0, math.inf, -math.inf
        self._latest: dict[str, dict[str, Any]] = {}
        self._alerts = deque[dict[str, Any]](maxlen=SHOWN_ALERTS)

    def add(self, results: BatchResult) -> None:
        estimates, loglik = results.estimates, results.estimates.values[:, 0]
        self.observations += len(estimates)
        self._keys += int(np.count_nonzero(estimates.steps == 0))
        self._scored += int(np.isfinite(loglik).sum())
        self._loglik += float(np.nansum(loglik))
        if len(timed := estimates.times[estimates.times != NO_TIME]):
            self._earliest = min(self._earliest, int(timed.min()))
            self._last = max(self._last, int(timed.max()))
        raised = [alert for alert in results.alerts if alert["state"] == "raised"]
        self._raised += len(raised)
        self._alerts += raised
        last = list({key: i for i, key in enumerate(estimates.keys)}.values())
        columns = {name: getattr(estimates, name)[last] for name in ("times", "steps", "values")}
        for row in replace(estimates, keys=[estimates.keys[i] for i in last], **columns).rows():
            if row["key"] in self._latest or len(self._latest) < SHOWN_KEYS:
                self._latest[row["key"]] = row

    def warn_of_short_span(self) -> None:
        """Row numbers in a time column are read as seconds, and a model of quarters then never moves."""
        step, many = self._model.step, self.observations >= MANY_READINGS * self._keys
        if step and many and 0 <= self._last - self._earliest < microseconds(step):
            why = f"all the times fall within one `step` of {written(step)}"
            print(f"warning: {why}; give true times, none, or a shorter step", file=sys.stderr)

    def show(self) -> None:
        out = console()
        score = f"; mean loglik {self._loglik / self._scored:.4f}" if self._scored else ""
        keys = f"{self._keys:,} keys" if self._keys > 1 else "1 key"
        out.print(f"{self._model.name}: {self.observations:,} observations of {keys}{score}", style="bold")
        out.print(self._one_key() if len(self._latest) == 1 else self._many_keys(out.width))
        latest = f"; the last {len(self._alerts)}" if self._raised > len(self._alerts) else ""
        out.print(f"Alerts raised: {self._raised:,}{latest}", style="bold")
        for alert in self._alerts:
            out.print(f"  {alert_line(alert)}", soft_wrap=True)
        out.print(FOR_MORE, style="dim")

    def _one_key(self) -> Table:
        (row,) = self._latest.values()
        table = Table("Last estimate", printable(row["time"]), box=box.SIMPLE)
        for name in self._model.output_columns:
            table.add_row(name, printable(row[name]))
        return table

    def _many_keys(self, width: int) -> Table:
        names, used = list[str](), 0
        for name in ("key", "time", *self._model.output_columns[1:]):
            used += 3 + max(len(name), *(len(printable(row[name])) for row in self._latest.values()))
            if used < width or len(names) < 3:
                names.append(name)
        more = f"and {self._keys - SHOWN_KEYS:,} more keys" if self._keys > SHOWN_KEYS else None
        table = Table(*names, box=box.SIMPLE, caption=more)
        for row in self._latest.values():
            table.add_row(*(printable(row[name]) for name in names))
        return table


def show_learned(model: str, shown: list[Smoothed], keys: int) -> None:
    if shown[0].learned:
        print(f"{model} learns on line, so each key was smoothed at its final parameters:", file=sys.stderr)
        for each in shown:
            values = " ".join(f"{name}={value:.4g}" for name, value in each.learned.items())
            print(f"  {printable(each.series.key)}: {values}", file=sys.stderr)
        if keys > len(shown):
            print(f"  and {keys - len(shown):,} more, in the output", file=sys.stderr)


def show_smoothed(model: str, shown: list[Smoothed], keys: int, hint: bool) -> None:
    names = ["key", "time", *(name for name in shown[0].columns if name not in shown[0].learned)]
    table, out = Table(*names, box=box.SIMPLE), console()
    for each in shown:
        sample = np.linspace(0, len(each.series) - 1, max(SHOWN_ROWS // len(shown), 3))
        for row in each.estimates(np.unique(sample.round().astype(int))).rows():
            table.add_row(*(printable(row[name]) for name in names))
    out.print(f"{model}: smoothed {keys:,} key{'s' * (keys > 1)}; a sample of the rows", style="bold")
    out.print(table)
    if hint:
        out.print(FOR_MORE, style="dim")


def show_fit(fit: Fit, keys: int, out: Console) -> None:
    several = f"{len(fit.keys):,} keys, each alone" if fit.keys else f"{keys:,} keys, pooled"
    scope = f"{fit.observations:,} observations of {'1 key' if keys == 1 else several}"
    verdict = "converged" if fit.converged else "NOT CONVERGED"
    out.print(f"{fit.model}: {scope}; {fit.method}, {verdict}", style="bold")
    out.print(_parameter_table(dict(list(fit.keys.items())[:SHOWN_KEYS]) or {"": fit}))
    if len(fit.keys) > SHOWN_KEYS:
        out.print(f"The parameter file has {len(fit.keys) - SHOWN_KEYS:,} more keys.")
    figures = {"loglik": fit.loglik, "AIC": fit.aic, "BIC": fit.bic} | fit.diagnostics
    out.print("   ".join(f"{name} {x:.2f}" for name, x in figures.items() if isinstance(x, float)))
    for note in fit.notes[:SHOWN_NOTES]:
        console(stderr=True).print(f"warning: {printable(note)}", style="yellow", soft_wrap=True)
    if len(fit.notes) > SHOWN_NOTES:
        console(stderr=True).print(f"The parameter file has {len(fit.notes) - SHOWN_NOTES:,} more warnings.")


def _parameter_table(fits: dict[str, Fit]) -> Table:
    keyed, sampled = "" not in fits, next(iter(fits.values())).method == "pmcmc"
    table = Table(*["Key"] * keyed, "Parameter", box=box.SIMPLE)
    for heading in ("Estimate", "Standard error", *["R-hat", "ESS"] * sampled):
        table.add_column(heading, justify="right")
    for key, fit in fits.items():
        for name, estimate in fit.estimates.items():
            error = fit.standard_errors[name]
            cells = [printable(estimate), "-" if math.isnan(error) else printable(float(f"{error:.3g}"))]
            if sampled:
                cells += [f"{fit.diagnostics['r_hat'][name]:.3f}", f"{fit.diagnostics['ess'][name]:.0f}"]
            table.add_row(*[printable(key)] * keyed, name, *cells)
    return table


def show_ranking(ranking: list[dict[str, Any]]) -> None:
    def table(*headings: str) -> Table:
        numbers = (Column(heading, justify="right", no_wrap=True) for heading in headings)
        return Table(Column("Candidate", overflow="fold"), *numbers, box=box.SIMPLE)

    scores = table("Log score", "Gap to best", "Standard error")
    residuals = table(*(f"{c}%" for c in COVERAGES), "JB", "CvM", "AD")
    for place, row in enumerate(ranking):
        gap = (f"{row['gap']:.4f}", f"{row['gap_se']:.4f}") if place else ()
        scores.add_row(printable(row["candidate"]), f"{row['log_score']:.4f}", *gap)
        shares = ("-" if (x := row[f"coverage_{c}"]) is None else f"{x:.1%}" for c in COVERAGES)
        tests = (
            "-" if (p := row[f"{t}_p"]) is None else "<0.001" if p < 0.001 else f"{p:.3f}" for t in TESTS
        )
        residuals.add_row(printable(row["candidate"]), *shares, *tests)
    out = console()
    out.print(f"Mean one-step log score on {ranking[0]['rows']:,} rows; higher is better", style="bold")
    out.print(scores)
    out.print("Coverage of forecast intervals, and p-values for normal residuals", style="bold")
    out.print(residuals)
    out.print("JB: Jarque-Bera. CvM: Cramér-von Mises. AD: Anderson-Darling.", style="dim")
    out.print("Parameters that were fitted to this file flatter their model.", style="dim")
