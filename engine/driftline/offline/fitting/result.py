"""What a fit reports."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from driftline.runtime.config.parameter_file import ParameterFile


@dataclass(frozen=True)
class Fit:
    """Fitted parameters. After a fit per key, `keys` has each key's own, and this holds their
    mean estimates and their total `loglik`, `aic` and `bic`."""

    model: str
    params: dict[str, Any]  # every setting that a filter needs, fitted or given
    method: str
    converged: bool
    notes: list[str]  # why it did not converge, what sits on a bound, and other warnings
    observations: int  # that were scored
    loglik: float
    aic: float
    bic: float
    estimates: dict[str, float]  # the entries of a vector or matrix go by names such as `chain.0.1`
    standard_errors: dict[str, float]  # NaN where there is none
    diagnostics: dict[str, Any] = field(default_factory=dict)
    keys: dict[str, "Fit"] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a parameter file, whole or not at all."""
        as_file(self).write(Path(path))


def as_file(fit: Fit) -> ParameterFile:
    fitted = dict.fromkeys(label.partition(".")[0] for label in fit.estimates)
    own = {key: {name: each.params[name] for name in fitted} for key, each in fit.keys.items()}
    return ParameterFile(model=fit.model, params=fit.params, keys=own, report=_report(fit))


def _report(fit: Fit) -> dict[str, Any]:
    report = {
        each.name: getattr(fit, each.name) for each in fields(fit) if each.name not in ("model", "params")
    }
    report["keys"] = {key: _report(each) for key, each in fit.keys.items()}
    return {name: value for name, value in report.items() if value != {}}
