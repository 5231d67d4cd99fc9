"""What a price-dividend ratio says of expected returns and growth (Ma and Wohar 2013).

    Δ ln dividend' = mean_growth + g + εd        g' = φg·g + εg        μ' = φμ·μ + εμ
    ln(price/dividend) = H + g/(1 − ρφg) − μ/(1 − ρφμ)        H = (κ + mean_growth − mean_return)/(1 − ρ)

The expected log return is mean_return + μ, and κ follows from ρ (Campbell and Shiller 1988).
corr(εd, εg) = 0 identifies the model. The state holds the log dividend in place of the printed
lag of g, which gives the same likelihood and lets any reading be missing.
The defaults are the paper's annual estimates for US shares, 1947 to 2009.
"""

import math
from datetime import timedelta
from typing import ClassVar

import numpy as np

from driftline.declare import Fitting, Free, Input, Output, Panel, Readings, Rule, Simulation, with_sd
from driftline.declare.rule import OUTLIER
from driftline.declare.target import Target, targets_of
from driftline.families.preset import SCORES, Preset
from driftline.filters.gaussian.system import Readout, System
from driftline.settings import PositiveDuration, setting

DIVIDEND, GROWTH, RETURN, CASH_NEWS, DISCOUNT_NEWS = np.eye(5)
RATE = "log, per step"


class PresentValue(Preset):
    name = "present_value"
    area = "Macro"
    summary = "Expected returns and dividend growth, from prices and dividends."
    pinned: ClassVar = {0: 0}
    logged: ClassVar = {0: 1, 1: 1}

    step: PositiveDuration | None = setting(
        timedelta(days=365.25), "The time that one step stands for. Only a step's first readings are used."
    )
    mean_growth: float = setting(0.0542, "Long-run growth of dividends.", RATE, ge=-1, le=1)
    mean_return: float = setting(0.0806, "Long-run return.", RATE, ge=-1, le=1)
    growth_persistence: float = setting(-0.4049, "φg: that of expected growth.", gt=-1, lt=1)
    return_persistence: float = setting(0.9219, "φμ: that of the expected return.", gt=-1, lt=1)
    dividend_shock: float = setting(0.0783, "Standard deviation of unexpected growth.", gt=0, le=10)
    growth_shock: float = setting(0.0868, "That of a shock to expected growth.", gt=0, le=10)
    return_shock: float = setting(0.0156, "That of a shock to the expected return.", gt=0, le=10)
    growth_correlation: float = setting(0.9035, "Correlation of those two shocks.", gt=-1, lt=1)
    # The plain correlation, as printed, would be valid only beside some values of the other.
    dividend_correlation: float = setting(
        -0.9998, "That of unexpected growth with the return's shock, given the growth shock.", ge=-1, le=1
    )
    discount: float = setting(0.9685, "ρ: a typical price/(price + dividend).", gt=0, lt=1)

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("dividend", "The dividends of one step.", positive=True, scored_as="the log dividend"),
            Input("price", "The price, in the same unit.", positive=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("expected_return", "The return expected over the next step.", RATE),
            *with_sd("expected_growth", "The growth of dividends expected over it.", RATE),
            Output("return_part", "What expected returns add to the log price-dividend ratio."),
            Output("growth_part", "What expected growth adds to it."),
            Output("cash_flow_news", "This step's unexpected return that was news of dividends.", RATE),
            Output("discount_news", "The rest of it: news of lower returns to come.", RATE),
            *SCORES,
        )

    def targets(self) -> tuple[Target, ...]:
        names = ("expected_return", "expected_growth")
        return targets_of(names, names, ahead=False)

    def chart(self) -> list[Panel]:
        return [
            Panel("Price and dividend", ["price", "dividend"], log=True),
            Panel("Expected return", estimates=["expected_return"], guides=[self.mean_return]),
            Panel("Expected growth", estimates=["expected_growth"], guides=[self.mean_growth]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "outlier": OUTLIER,
            "expensive": Rule(
                output="return_part", above=0.5, clear=0.3, message="Low returns are priced in"
            ),
        }

    def warmup(self) -> int:
        return 2

    def _multipliers(self) -> tuple[float, float]:
        """What a unit of expected growth, and of expected return, is worth over all time to come."""
        rho = self.discount
        return 1 / (1 - rho * self.growth_persistence), 1 / (1 - rho * self.return_persistence)

    def system(self) -> System:
        rho, (of_growth, of_return) = self.discount, self._multipliers()
        f = np.outer(DIVIDEND, DIVIDEND + GROWTH)
        f += np.diag(self.growth_persistence * GROWTH + self.return_persistence * RETURN)
        shared, partial = self.growth_correlation, self.dividend_correlation
        rest = math.sqrt(1 - shared**2)
        # Each shock as a sum of three independent ones.
        dividend, growth = np.array([[self.dividend_shock, 0, 0], [0, self.growth_shock, 0]])
        returns = self.return_shock * np.array([rest * partial, shared, rest * math.sqrt(1 - partial**2)])
        news = [dividend + rho * of_growth * growth, -rho * of_return * returns]
        shocks = np.array([dividend, growth, returns, *news])
        kappa = -rho * math.log(rho) - (1 - rho) * math.log(1 - rho)
        usual_ratio = (kappa + self.mean_growth - self.mean_return) / (1 - rho)
        h = np.array([DIVIDEND, DIVIDEND + of_growth * GROWTH - of_return * RETURN])
        drift, offset = self.mean_growth * DIVIDEND, np.array([0, usual_ratio])
        return System(f, h, shocks @ shocks.T, np.zeros((2, 2)), drift, offset)

    def estimates(self) -> dict[str, Readout]:
        of_growth, of_return = self._multipliers()
        return {
            "expected_return": Readout(RETURN, self.mean_return),
            "expected_growth": Readout(GROWTH, self.mean_growth),
            "return_part": Readout(-of_return * RETURN),
            "growth_part": Readout(of_growth * GROWTH),
            "cash_flow_news": Readout(CASH_NEWS),
            "discount_news": Readout(DISCOUNT_NEWS),
        }

    def fitting(self, readings: Readings) -> Fitting:
        free = [Free(name, scale=0.01) for name in ("mean_growth", "mean_return")]
        free += [Free("growth_persistence", 0.2), Free("return_persistence")]
        free += [Free(f"{name}_shock") for name in ("dividend", "growth", "return")]
        free += [Free(f"{name}_correlation", 0.0) for name in ("growth", "dividend")]
        return Fitting([*free, Free("discount", when="asked")])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        return self.simulate_from([0] * 5, ["expected_return", "expected_growth"], steps, rng)
