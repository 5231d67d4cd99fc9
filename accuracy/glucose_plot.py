"""Draw the guide's picture from simulated data: `python -m accuracy.glucose_plot`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from driftline import Filter
from driftline.models.glucose import Glucose

STEPS, SHOWN, AHEAD = 4 * 288, 288, 6
BLUE, ORANGE, GREY = "#1f6fb4", "#d95f02", "#555555"

hours = (np.arange(STEPS) - (STEPS - SHOWN)) / 12
figure = Figure(figsize=(9, 6), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, sharey=True)

feed = Glucose().simulate(STEPS, np.random.default_rng(3)).readings
result = Filter("glucose").run(feed)
due = hours + AHEAD / 12
top.fill_between(due, result["forecast_30_lo"], result["forecast_30_hi"], color=BLUE, alpha=0.2, lw=0)
top.plot(due, result["forecast_30"], color=BLUE, lw=1, label="forecast from 30 minutes before, 90% band")
top.plot(hours, feed["glucose"], ".", color=GREY, ms=3, label="reading")
warned = [a["time"] for a in result.alerts if (a["type"], a["state"]) == ("predicted_low", "raised")]
top.plot(hours[warned], feed["glucose"][warned], "v", color=ORANGE, label="predicted_low")
top.set_title("Calibrated readings (simulated)", loc="left")

simulation = Glucose(mode="raw").simulate(STEPS, np.random.default_rng(1))
result = Filter("glucose").run(simulation.readings)
glucose, margin = result["glucose"], 1.645 * result["glucose_sd"]
bottom.fill_between(hours, glucose - margin, glucose + margin, color=BLUE, alpha=0.2, lw=0)
bottom.plot(hours, glucose, color=BLUE, lw=1, label="estimate, 90% band")
bottom.plot(hours, simulation.truth["glucose"], ".", color=GREY, ms=3, label="true glucose")
bottom.plot(hours, simulation.readings["fingerstick"], "D", color=ORANGE, ms=5, label="fingerstick")
bottom.set_title("Raw current, from the moment of a new sensor (simulated)", loc="left")

for axes in (top, bottom):
    for limit in (70, 180):
        axes.axhline(limit, color=GREY, lw=0.6, ls=":")
    axes.set(xlim=(0, 24), ylim=(30, 310), ylabel="mg/dL")
    axes.legend(loc="upper right", ncols=3, frameon=False, fontsize=9)
bottom.set_xlabel("hours")
figure.savefig(Path(__file__).parent.parent / "docs/guides/glucose.png", dpi=90)
