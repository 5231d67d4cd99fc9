"""The three settings with which every model meets a bad feed. `guards` acts on them."""

from typing import Any

from driftline.settings import setting

LIMITS = ("stuck_after", "outlier_limit", "restart_after")


def stuck_setting(default: int | None) -> Any:
    about = "Repeats of a reading after which the feed is stuck, and is not learned from."
    return setting(default, about, "observations", ge=1, le=10**9)


def outlier_setting(default: float | None) -> Any:
    about = "A reading further than this from its forecast is an outlier, and is set aside or cut back."
    return setting(default, about, "standard deviations", ge=1, le=1e9)


def restart_setting(default: int | None) -> Any:
    about = "Outliers in a row after which the key starts again."
    return setting(default, about, "observations", ge=1, le=10**9)
