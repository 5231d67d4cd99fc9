"""What `forecast` tells a person."""

import sys
from collections import defaultdict

import numpy as np
from rich import box
from rich.table import Table

from driftline.cli.terminal import console, printable
from driftline.declare import Model
from driftline.offline.forecast import path_columns, path_rows
from driftline.runtime.forecasting.paths import Path

SHOWN_KEYS, SHOWN_ROWS, SHOWN_NOTES = 5, 12, 10


class PathReport:
    def __init__(self, model: Model, horizon: int, interval: float) -> None:
        self._model, self._horizon, self._interval = model, horizon, interval
        self.skipped: dict[str, str] = {}
        self._keys_by_spacing = defaultdict[str, list[str]](list)
        self._cut_short: dict[str, int] = {}
        self._shown: list[Path] = []

    def add(self, path: Path) -> None:
        self._keys_by_spacing[path.spacing].append(path.key)
        self._shown = [*self._shown, path][:SHOWN_KEYS]
        if (known := np.count_nonzero(np.isfinite(path.bands.sum(axis=2)).any(axis=1))) < self._horizon:
            self._cut_short[path.key] = int(known)

    def show_notes(self) -> None:
        """The spacing that was taken, and the keys that lack all or part of a path."""
        several = len(self._keys_by_spacing) > 1
        spacings = [
            f"Spacing: {spacing}" + f" ({len(keys):,} of the keys, such as {keys[0]!r})" * several
            for spacing, keys in self._keys_by_spacing.items()
        ]
        skipped = [f"warning: cannot forecast {key!r}: {why}" for key, why in self.skipped.items()]
        short = [
            f"warning: {self._model.name} sees only {known:,} steps ahead for {key!r}; the rest are null"
            for key, known in self._cut_short.items()
        ]
        for notes in (spacings, skipped, short):
            more = [f"and likewise {len(notes) - SHOWN_NOTES:,} more"] * (len(notes) > SHOWN_NOTES)
            for note in notes[:SHOWN_NOTES] + more:
                print(printable(note), file=sys.stderr)

    def show_sample(self, hint: bool) -> None:
        table, out = Table(*path_columns(self._model), box=box.SIMPLE), console()
        for path in self._shown:
            rows = path_rows(self._model, path)
            sample = np.linspace(0, len(rows) - 1, max(SHOWN_ROWS // len(self._shown), 3))
            for i in np.unique(sample.round().astype(int)):
                table.add_row(*map(printable, rows[i].values()))
        keys = sum(map(len, self._keys_by_spacing.values()))
        scope = f"{keys:,} key{'s' * (keys > 1)}, with {self._interval:g}% intervals"
        out.print(f"{self._model.name}: forecast {scope}; a sample of the rows", style="bold")
        out.print(table)
        if hint:
            out.print("For every row, add -o FILE.csv. For a picture, add --plot FILE.png.", style="dim")
