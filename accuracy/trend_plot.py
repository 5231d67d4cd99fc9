"""The figure in the trend guide, from simulated data: `python -m accuracy.trend_plot`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from driftline import Filter

t = np.arange(400)
truth = 20 + 5 * (t >= 90) + 0.15 * np.clip(t - 180, 0, None) - 8 * (t >= 310)
values = np.random.default_rng(0).normal(truth) + 9 * (t == 140)
run = Filter("trend").run(values)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), height_ratios=(3, 1), layout="tight")
top.plot(t, values, ".", color="0.65", markersize=3, label="simulated readings")
top.plot(t, run["trend"], linewidth=1, label="trend, with its 90% band")
top.fill_between(t, *(run["trend"] + z * run["trend_sd"] for z in (-1.645, 1.645)), alpha=0.2)
top.plot(run["revised_time"], run["revised"], linewidth=1.2, label="revised")
top.annotate("outlier: no alert", (140, values[140]), (0, 6), textcoords="offset points", ha="center")
bottom.plot(t, run["p_change"], linewidth=1)
for number, alert in enumerate(alert for alert in run.alerts if alert["state"] == "raised"):
    top.axvline(alert["change_time"], color="C3", linestyle=":", label=None if number else "change_time")
    bottom.plot(alert["time"], alert["p_change"], "v", color="C3", label=None if number else "alert")
top.set(ylabel="value", ylim=(14, 53))
bottom.set(xlabel="step", ylabel="p_change", ylim=(0, 1.1))
top.legend(loc="upper left")
bottom.legend(loc="upper left")
figure.savefig(Path(__file__).parent.parent / "docs/guides/trend.png", dpi=100)
