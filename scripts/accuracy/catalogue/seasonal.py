"""`seasonal` with only `step` set, on two labelled streams of Lavin and Ahmad (2015) and on air passengers.

Nothing is fitted. Scores leave out the first 15% of each series, as that benchmark does.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.catalogue import Row

PROBATION = 0.15
STREAMS = {  # file, step, steps in a day, steps in the naive forecast's season
    "NAB taxi": ("nab_nyc_taxi.csv", "30m", 48, 336),
    "NAB machine": ("nab_machine_temperature_system_failure.csv", "5m", 288, 288),
}


def error(values: pd.Series, forecasts: pd.Series) -> float:
    return float((values - forecasts).abs()[int(PROBATION * len(values)) :].mean())


def forecasts(table: pd.DataFrame, step: str, horizon: int) -> pd.Series:
    result = Filter("seasonal", step=step, horizon=horizon).run(table[["time", "value"]])
    return pd.Series(result["forecast"]).shift(horizon)


def our_alerts(table: pd.DataFrame, step: str) -> np.ndarray:
    """Whether any of the default alerts was raised at each row."""
    alerts = Filter("seasonal", step=step).run(table[["time", "value"]]).alerts
    times = pd.to_datetime([alert["time"] for alert in alerts if alert["state"] == "raised"], utc=True)
    return table.time.isin(times.tz_localize(None)).to_numpy()


def z_score_alerts(y: pd.Series, day: int) -> np.ndarray:
    """Raised above 3 deviations of the last week and, as ours are, cleared at half of that."""
    past = y.shift().rolling(7 * day, min_periods=day)
    z = ((y - past.mean()) / past.std()).abs()
    latch = pd.Series(np.select([z > 3, z <= 1.5], [1, 0], np.nan))
    return (latch.ffill().fillna(0).diff() > 0).to_numpy()


def judged(raised: np.ndarray, labels: np.ndarray) -> tuple[int, int]:
    """Windows with an alert raised in them, and alerts raised elsewhere."""
    raised = raised & (np.arange(len(raised)) >= PROBATION * len(raised))
    windows = np.cumsum(np.diff(labels, prepend=0) > 0) * labels
    return len(set(windows[raised]) - {0}), int(np.sum(raised & (labels == 0)))


def rows(folder: Path) -> Iterator[Row]:
    for name, (file, step, day, season) in STREAMS.items():
        table = pd.read_csv(folder / "changepoints" / file, parse_dates=["time"])
        table = table.drop_duplicates("time").sort_values("time", ignore_index=True)
        y, labels = table.value, table.anomaly.to_numpy()
        soon, later = (error(y, forecasts(table, step, horizon)) for horizon in (1, day))
        yield Row(name, "MAE, one step ahead", soon, "last value", error(y, y.shift()))
        yield Row(name, "MAE, a day ahead", later, "seasonal naive", error(y, y.shift(season)))
        ours, theirs = judged(our_alerts(table, step), labels), judged(z_score_alerts(y, day), labels)
        count, baseline = np.sum(np.diff(labels) > 0), "7-day z-score above 3"
        yield Row(name, f"windows caught, of {count}", ours[0], baseline, theirs[0], higher_is_better=True)
        yield Row(name, "false alerts", ours[1], baseline, theirs[1])
    table = pd.read_csv(folder / "changepoints/tcpd_jfk_passengers.csv", parse_dates=["time"])
    y = table.value
    for horizon, ahead in ((1, "a month"), (12, "a year")):
        score = error(y, forecasts(table, "1mo", horizon)) / 1000
        yield Row(
            "JFK", f"MAE, thousands, {ahead} ahead", score, "seasonal naive", error(y, y.shift(12)) / 1000
        )
