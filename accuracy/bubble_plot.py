"""The plot in the bubble guide, from an Evans simulation: `python -m accuracy.bubble_plot`."""

import matplotlib.pyplot as plt
import numpy as np

from driftline import Filter
from driftline.models import create_model

model = create_model("bubble", {"simulator": "evans"})
simulation = model.simulate(160, np.random.default_rng(4))
result, steps = Filter(model).run(simulation.readings), np.arange(160)
figure, (prices, bubbles, chances) = plt.subplots(3, sharex=True, figsize=(8, 5.5), layout="constrained")
prices.semilogy(simulation.readings["price"], color="black", label="price")
for alert in result.alerts:
    if (alert["type"], alert["state"]) == ("collapse", "raised"):
        prices.axvline(alert["time"], color="tab:red", linewidth=0.8, label="collapse alert")
prices.set(ylabel="price", title="A simulated Evans bubble")
prices.legend(prices.lines[:2], ["price", "collapse alert"], loc="upper left")
band = 1.645 * result["bubble_sd"]
bubbles.fill_between(steps, result["bubble"] - band, result["bubble"] + band, alpha=0.2, label="90% band")
bubbles.plot(result["bubble"], label="bubble")
bubbles.plot(simulation.truth["bubble"], ":", color="black", label="truth")
bubbles.set(ylabel="log bubble")
bubbles.legend(loc="lower left", ncols=3)
chances.plot(result["p_collapse"], color="tab:red")
chances.set(ylabel="p_collapse", xlabel="step")
figure.savefig("docs/guides/bubble.png", dpi=90)
