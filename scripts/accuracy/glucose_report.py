"""The report's figures beside iglu's: `python -m scripts.accuracy.glucose_report DATA`.

It needs `pip install iglu-python`, the Python port of the R package of Broll et al. (2021).
"""

import sys

import iglu_python as iglu
import pandas as pd

from driftline.models.health.glucose import Glucose
from driftline.offline.glucose_profile import profile_of
from scripts.accuracy.glucose_population import read

FILES = ("azt1d.csv.gz", "physiocgm.csv.gz")
EPISODES = {
    "Very low": ("hypo", "lv2"),
    "Low": ("hypo", "lv1"),
    "High": ("hyper", "lv1"),
    "Very high": ("hyper", "lv2"),
}


def ours(trace):
    times = trace.time.to_numpy("M8[us]").astype(int)
    found = profile_of("", Glucose(), times, trace.gl.to_numpy())
    figures = {"Mean": found.mean, "GMI": found.gmi, "CV": found.cv, "Wear": found.wear} | found.ranges
    return figures | {f"{name} episodes": len(each) for name, each in found.episodes.items()}


def theirs(trace):
    below, above = iglu.below_percent(trace).iloc[0], iglu.above_percent(trace).iloc[0]
    episodes = iglu.episode_calculation(trace, tz="UTC").set_index(["type", "level"]).total_episodes
    return {
        "Mean": iglu.mean_glu(trace).iloc[0, 1],
        "GMI": iglu.gmi(trace).iloc[0, 1],
        "CV": iglu.cv_glu(trace).iloc[0, 1],
        "Wear": iglu.active_percent(trace, tz="UTC").active_percent[0],
        "Very low": below.below_54,
        "Low": below.below_70 - below.below_54,
        "In range": iglu.in_range_percent(trace).in_range_70_180[0],
        "High": above.above_180 - above.above_250,
        "Very high": above.above_250,
    } | {f"{name} episodes": episodes[place] for name, place in EPISODES.items()}


def main(data):
    traces = [
        rows.rename(columns={"subject": "id", "glucose": "gl"})[["id", "time", "gl"]].reset_index(drop=True)
        for name in FILES
        for _, rows in read(data, name)
        .dropna(subset="glucose")
        .drop_duplicates(["subject", "time"])
        .groupby("subject")
    ]
    mine, reference = (pd.DataFrame(map(figures, traces)) for figures in (ours, theirs))
    print(f"{len(traces)} people")
    print(
        pd.DataFrame(
            {"ours": mine.mean(), "iglu": reference.mean(), "furthest": (mine - reference).abs().max()}
        ).round(2)
    )


if __name__ == "__main__":
    main(sys.argv[1])
