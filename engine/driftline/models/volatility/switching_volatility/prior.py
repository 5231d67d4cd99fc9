"""What is believed before the first return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from driftline.learning import storvik
from driftline.learning.parameters import LOG, LOGIT, Parameter, table_of
from driftline.models.volatility.switching_volatility.dynamics import LEAVE_CALM, LEAVE_TURBULENT, LIFT, PHI
from driftline.numerics import tails
from driftline.numerics.jit import Array

Pair = tuple[float, float]  # calm, then turbulent
SLOWER, LEAST_LIFT = 2.0, 0.6  # h's memory and the lift, at their furthest, over the settings'
LONGER, SHORTER = 5.0, 20.0  # and likewise a regime's spells


@dataclass(frozen=True)
class Prior:
    """Conjugate for h' − h = β·(1, h − centre, s') + σ·η, with beta laws for leaving each regime.

    The centre is the μ that was given, or one guessed from the first returns.
    """

    mean: tuple[float, float, float]  # of β
    sd: tuple[float, float, float]
    tie: float  # the last sd is that of β₂ + tie·β₁, so that the lift, −β₂/β₁, can be known without φ
    sigma: float
    dof: float
    leaves: Pair  # as if each regime had been left this often
    times: Pair  # in this many steps
    first_turbulent: float
    first_h: Pair  # from the centre
    first_h_sd: float
    lowest_persistence: float = 0.0
    distinct: bool = False  # whether Liu-West must keep the regimes apart

    def sums(self) -> Array:
        sums = storvik.prior_sums(np.array(self.mean), np.array([*self.sd[:2], np.inf]), self.sigma, self.dof)
        case = np.array([0, self.tie, 1]) * self.sigma / self.sd[2]
        storvik.observe(sums[:, None], np.append(case, case @ self.mean)[:, None])
        return np.concatenate([sums, self.leaves, self.times])

    def constants(self) -> dict[str, Any]:
        names = ("first_turbulent", "first_h", "first_h_sd", "lowest_persistence")
        bounds = np.array([[-np.inf, np.inf], [self.lowest_persistence - 1, -0.001], [0, np.inf]])
        return {name: np.array(getattr(self, name), float) for name in names} | {
            "bounds": bounds,
            "prior_column": self.sums()[:, None],
            "leave_logits": np.log(self.leaves / np.subtract(self.times, self.leaves)),
        }

    def table(self, values: Sequence[float], learning: bool, switching: bool) -> Array:
        """For Liu-West, or for no learning. `values` are the settings, as all of θ but μ."""
        phi, lift, sigma, leave_calm, leave_turbulent, shape = values
        stays, low = np.subtract(self.times, self.leaves), self.lowest_persistence
        calm, turbulent = np.sqrt(special.polygamma(1, self.leaves) + special.polygamma(1, stays))
        rows = [
            Parameter(np.nan, floor=0.15),
            Parameter(phi, LOGIT, low, 1 - low, floor=0.2, least=-5, most=7),
            Parameter(lift, LOG, floor=0.08, least=-5, most=2.3),
            Parameter(sigma, LOG, floor=0.1, least=-5, most=1.3),
            Parameter(
                leave_calm * switching, LOGIT, spread=calm, floor=0.3, least=-12, most=4, held=not switching
            ),
            Parameter(leave_turbulent, LOGIT, spread=turbulent, floor=0.3, least=-12, most=4),
            Parameter(shape, floor=0.2, least=tails.SHAPES[0], most=tails.SHAPES[-1]),
        ]
        table = table_of(row._replace(held=row.held or not learning) for row in rows)
        if self.distinct and switching:
            _keep_distinct(table, values)
        return table


def _keep_distinct(table: Array, values: Sequence[float]) -> None:
    """Identifying restrictions, set by the settings. Without them one regime can come to explain everything.

    A slow h mimics a change of regime, and regimes that are alike, brief or never entered mean nothing.
    """
    phi, lift, _, *leaves, _ = values
    table["most"][PHI] = special.logit(1 - (1 - phi) / SLOWER)
    table["least"][LIFT] = np.log(LEAST_LIFT * lift)
    for row, leave in zip((LEAVE_CALM, LEAVE_TURBULENT), leaves, strict=True):
        table["least"][row], table["most"][row] = special.logit(leave) + np.log([1 / LONGER, SHORTER])
