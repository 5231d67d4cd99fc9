"""Forecast, alert and calibration scores on public CGM traces: `python -m scripts.accuracy.glucose DATA`.

docs/guides/glucose.md defines each figure.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.glucose_population import TRAINING, fit, read, starting_from

RAW_FILES = ("medtronic_isig.csv", "ipro2_isig.csv")
FILES = (*TRAINING, "d1namo.csv", *RAW_FILES, "t1d_uom_15min.csv.gz")
VARIANTS = ("adaptive", "kalman", "three_regime")
LOW = 70


def minutes(times):
    return np.asarray(times, "M8[s]").astype(float) / 60


def near(t, y, offset):
    """The reading within two minutes of t + offset, or NaN."""
    after = np.searchsorted(t, t + offset).clip(1, len(t) - 1)
    nearest = after - (t + offset - t[after - 1] < t[after] - t - offset)
    return np.where(np.abs(t[nearest] - t - offset) <= 2, y[nearest], np.nan)


def any_within(events, starts, ends):
    return np.searchsorted(events, ends + 1e-6) > np.searchsorted(events, starts - 1e-6)


def projected(t, y):
    """The reference alerts: the last 15 minutes carried on for 30, then 30 minutes of quiet."""
    alerts = [-np.inf]
    for time in t[(y >= LOW) & (3 * y - 2 * near(t, y, -15) < LOW)]:
        if time > alerts[-1] + 30 + 1e-6:
            alerts.append(time)
    return np.array(alerts[1:])


def onsets(t, y):
    """Where 15 minutes under the limit follow 15 that are not."""
    run = 3 if np.median(np.diff(t)) < 6 else 1
    windows = np.lib.stride_tricks.sliding_window_view(y < LOW, 2 * run)
    return t[run:][: len(windows)][~windows[:, :run].any(axis=1) & windows[:, run:].all(axis=1)]


def thinned(table):
    """As a sensor that speaks every 15 minutes would have given it, with no scans between."""
    kept, last = [], {}
    for row, key, time in zip(table.index, table.subject, minutes(table.time), strict=True):
        if time >= last.get(key, -np.inf) + 14:
            kept.append(row)
            last[key] = time
    return table.loc[kept]


def quiet_counts(table):
    """Alerts in two weeks of readings, and whether the urgent ones are the same."""
    standard, quiet = (
        [a for a in Filter("glucose", profile=each).run(table).alerts if a["state"] == "raised"]
        for each in ("standard", "quiet")
    )
    urgent = [[a for a in each if a["type"] == "urgent_low"] for each in (standard, quiet)]
    fortnights = len(thinned(table)) / (14 * 96)
    return [len(each) / fortnights for each in (standard, quiet, urgent[0])], urgent[0] == urgent[1]


def censored_coverage(table, name, cut):
    """With the sensor's range cut short there, how often the 90% band of `glucose` holds a hidden reading."""
    table = table.dropna(subset="glucose")
    hidden = (table.glucose <= cut if name == "sensor_min" else table.glucose >= cut).to_numpy()
    cut_off = table.assign(glucose=table.glucose.mask(hidden, cut))
    result = Filter("glucose", urgent_low=65, **{name: cut}).run(cut_off)
    held = abs(result["glucose"] - table.glucose.to_numpy()[result.rows]) < 1.645 * result["glucose_sd"]
    return held[hidden[result.rows]].mean()


def backfill_errors(table):
    """An hour in four is late. The RMSE of the next three `forecast_30`: on time, refused and used."""
    table = table.dropna(subset="glucose").drop_duplicates(["subject", "time"]).reset_index(drop=True)
    rows, outcome = table.index.to_numpy(), np.full(len(table), np.nan)
    for _, own in table.groupby("subject"):
        outcome[own.index] = near(minutes(own.time), own.glucose.to_numpy(), 30)
    late = table.iloc[np.argsort(np.where(rows % 48 < 12, rows // 48 * 48 + 12.5, rows), kind="stable")]
    errors = []
    for feed, backfill in ((table, False), (late, False), (late, True)):
        result = Filter("glucose", backfill=backfill).run(feed)
        at = feed.index[result.rows].to_numpy()
        errors.append(
            np.sqrt(np.nanmean((result["forecast_30"] - outcome[at])[np.isin(at % 48, (13, 14, 15))] ** 2))
        )
    return errors


def score(table, result):
    estimates = result.to_pandas().drop_duplicates(["key", "time"]).set_index(["key", "time"])
    raised = [a for a in result.alerts if (a["type"], a["state"]) == ("predicted_low", "raised")]
    if "flag" in table:
        table = table.assign(glucose=table.glucose.fillna(table.flag.map({"Low": 40.0, "High": 400.0})))
    ratios, coverages, total = [], [], Counter()
    for key, rows in table.dropna(subset="glucose").drop_duplicates(["subject", "time"]).groupby("subject"):
        t, y, ours = minutes(rows.time), rows.glucose.to_numpy(), estimates.loc[key].reindex(rows.time)
        outcome, forecast = near(t, y, 30), np.where(ours.forecast_30.isna(), y, ours.forecast_30)
        ratios.append(np.sqrt(np.nansum((forecast - outcome) ** 2) / np.nansum((y - outcome) ** 2)))
        held = (ours.forecast_30_lo <= outcome) & (outcome <= ours.forecast_30_hi)
        coverages.append(held.sum() / np.isfinite(outcome).sum())
        lows, spacing = onsets(t, y), np.median(np.diff(t))
        total.update(lows=len(lows), days=len(t) / (288 if spacing < 6 else 96))
        alerts = minutes([a["time"].removesuffix("Z") for a in raised if a["key"] == key])
        for source, times in (("", alerts), ("reference_", projected(t, y))):
            total[f"{source}caught"] += any_within(times, lows - 45, lows - 4.5).sum()
            total[f"{source}false"] += (~any_within(t[y < LOW], times, times + 45)).sum()
    return {
        "rmse_ratio": np.mean(ratios),
        "coverage": np.mean(coverages),
        "lows": total["lows"],
        **{name: total[name] / (total["lows"] or np.nan) for name in ("caught", "reference_caught")},
        **{name: total[name] / total["days"] for name in ("false", "reference_false")},
    }


def mard(table, variant):
    """Against the fingersticks for which both we and the device had a value from the 10 minutes before."""
    ours, default = (
        Filter("glucose", mode="raw", variant=each).run(table).to_pandas().glucose_before
        for each in (variant, VARIANTS[0])
    )
    sticks = (
        table.assign(ours=ours, default=default)
        .dropna(subset=["fingerstick", "ours"])
        .drop(columns="glucose")
    )
    device = table.dropna(subset="glucose")[["time", "glucose"]]
    both = pd.merge_asof(
        sticks, device, on="time", tolerance=pd.Timedelta(minutes=10), allow_exact_matches=False
    ).dropna(subset="glucose")
    errors = both[["ours", "glucose", "default"]].div(both.fingerstick, axis=0).sub(1).abs().mean()
    return {"fingersticks": len(both), **errors.rename({"glucose": "device"})}


def show(label, s):
    alerts = (
        f"{s['caught']:.1%} | {s['false']:.2f} | {s['reference_caught']:.1%} | {s['reference_false']:.2f}"
    )
    print(f"| {label} | {s['rmse_ratio']:.3f} | {s['coverage']:.3f} | {s['lows']} | {alerts} |")


def main(data):
    print("| File | RMSE ratio | Coverage | Lows | Caught | False a day | Reference: caught | False a day |")
    print("| --- " * 8 + "|")
    for name in FILES:
        table = read(data, name)
        show(f"`{name.split('.')[0]}`", score(table, Filter("glucose").run(table)))
    for name in TRAINING:
        table, unseen = read(data, name), starting_from(fit(data, sorted(set(TRAINING) - {name})))
        show(f"`{name.split('.')[0]}`, held out", score(table, Filter(unseen).run(table)))
    for name in (*TRAINING, FILES[-1]):
        table = thinned(read(data, name))
        show(f"`{name.split('.')[0]}`, thinned", score(table, Filter("glucose").run(table)))
    print(
        "\n| File | Standard | Quiet | Urgent lows | The same | Under 60 | Over 300 |\n" + "| --- " * 7 + "|"
    )
    for name in (*TRAINING, FILES[-1]):
        counts, same = quiet_counts(table := read(data, name))
        held = [censored_coverage(table, *cut) for cut in (("sensor_min", 60), ("sensor_max", 300))]
        cells = [*(f"{each:.0f}" for each in counts), str(same), *(f"{each:.0%}" for each in held)]
        print(f"| `{name.split('.')[0]}` | {' | '.join(cells)} |")
    print("\n| File | On time | Refused | Backfilled |\n" + "| --- " * 4 + "|")
    for name in TRAINING:
        cells = (f"{each:.1f}" for each in backfill_errors(read(data, name)))
        print(f"| `{name.split('.')[0]}` | {' | '.join(cells)} |")
    print("\n| File | `variant` | Fingersticks | MARD | Device's | `adaptive`'s |\n" + "| --- " * 6 + "|")
    for name in RAW_FILES:
        for variant in VARIANTS:
            s = mard(read(data, name), variant)
            figures = f"{s['fingersticks']} | {s['ours']:.1%} | {s['device']:.1%} | {s['default']:.1%}"
            print(f"| `{name.split('.')[0]}` | `{variant}` | {figures} |")


if __name__ == "__main__":
    main(sys.argv[1])
