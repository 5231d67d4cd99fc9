"""The standard profile of the Numenta Anomaly Benchmark (Lavin and Ahmad 2015)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FALSE_ALERT = 0.11
UNSCORED_SHARE, MOST_UNSCORED = 0.15, 750


class Tally(NamedTuple):
    """Tallies of several series add up, field by field."""

    points: float
    windows: float
    caught: float
    false_alerts: float
    days: float

    @property
    def score(self) -> float:
        """0 for silence, and 100 for an alert at the start of each window and no other."""
        return 50 * (1 + self.points / self.windows)


def _sigmoid(windows_past_end: float) -> float:
    return -1.0 if windows_past_end > 3 else 2 / (1 + float(np.exp(5 * windows_past_end))) - 1


def tally(labels: NDArray[np.int_], times: NDArray[np.datetime64], alerts: NDArray[np.int_]) -> Tally:
    """`labels` are 1 inside a window, and `alerts` are rows."""
    first = min(int(UNSCORED_SHARE * len(labels)), MOST_UNSCORED)
    windows = np.flatnonzero(np.diff(labels, prepend=0, append=0)).reshape(-1, 2)
    rewards: dict[int, float] = {}
    costs = []
    for row in sorted({int(each) for each in alerts if each >= first}):
        latest = int(np.searchsorted(windows[:, 0], row, side="right")) - 1
        if latest < 0:
            costs.append(-FALSE_ALERT)
            continue
        start, end = windows[latest]
        if row < end:
            rewards.setdefault(latest, _sigmoid((row - end) / (end - start)) / _sigmoid(-1))
        else:
            costs.append(FALSE_ALERT * _sigmoid((row - end + 1) / max(end - start - 1, 1)))
    missed = sum(end > first and i not in rewards for i, (_, end) in enumerate(windows))
    days = (times[-1] - times[first]) / np.timedelta64(1, "D")
    return Tally(sum(rewards.values()) + sum(costs) - missed, len(windows), len(rewards), len(costs), days)
