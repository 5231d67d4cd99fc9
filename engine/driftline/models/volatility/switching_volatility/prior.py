"""What is believed before the first return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from driftline.learning import storvik
from driftline.numerics.jit import Array

Pair = tuple[float, float]  # calm, then turbulent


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

    def sums(self) -> Array:
        sums = storvik.prior_sums(np.array(self.mean), np.array([*self.sd[:2], np.inf]), self.sigma, self.dof)
        case = np.array([0, self.tie, 1]) * self.sigma / self.sd[2]
        storvik.observe(sums[:, None], 0, case[0], case[1], case[2], case @ self.mean)
        return np.concatenate([sums, self.leaves, self.times])

    def constants(self) -> dict[str, Any]:
        names = ("first_turbulent", "first_h", "first_h_sd", "lowest_persistence")
        bounds = np.array([[self.lowest_persistence - 1, -0.001], [0, np.inf]])
        leaves, stays = np.array(self.leaves), np.subtract(self.times, self.leaves)
        logit_variance = special.polygamma(1, leaves) + special.polygamma(1, stays)
        return {name: np.array(getattr(self, name), float) for name in names} | {
            "bounds": bounds,
            "prior_column": self.sums()[:, None],
            "leave_logits": np.array([np.log(leaves / stays), np.sqrt(logit_variance)]),
        }
