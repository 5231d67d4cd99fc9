"""A market maker's value, bid and ask, when some orders come from insiders (Lee 2013).

The log of the public value, V, and the noise W in the insiders' signal are random walks with
volatilities σ and γ. With τ steps left of the horizon T, insiders know U = (V + W)(T) − (V + W)(now):

    ln I = V + ρ·U + (1 − ρ)·σ²τ/2        ρ = σ²/(σ² + γ²)        value = E[I]
    λ_buy, λ_sell = η + α·(ln I − ln value)^±        ask = E[I | a buy], bid = E[I | a sell]

Lee filters two dimensions, but U is enough. It is kept as a normal, in units of σ, with the mean and
variance that each order and each silence implies. At the end of a horizon a new one starts.
"""

import math
from types import SimpleNamespace

import numpy as np

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Panel, Rule, Simulation, with_sd
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.limits import outlier_setting, stuck_setting
from driftline.guards.monitor import MONITOR
from driftline.learning import scale
from driftline.models.ticks.market_maker import step
from driftline.models.ticks.market_maker.step import INFORMED_RATIO, USUAL_RATE
from driftline.settings import setting

SIDES = {"buy": 1.0, "b": 1.0, "sell": -1.0, "s": -1.0, "none": 0.0}


class MarketMaker(Model):
    name = "market_maker"
    area = "Ticks"
    summary = "A fair value, bid and ask from a public value and signed trades."

    reveal_every: float = setting(
        1000, "T: how long until what insiders know is public.", "steps", ge=2, le=1e9
    )
    volatility: float | None = setting(
        None, "σ: the public value's volatility. Unset: learned.", "fraction per √step", ge=1e-12, le=1
    )
    insider_noise: float = setting(0.5, "γ/σ: the noise in what insiders know.", ge=0, le=100)
    uninformed_rate: float | None = setting(
        None, "η: uninformed orders on each side. Unset: learned.", "per step", ge=1e-9, le=1e6
    )
    informed_rate: float | None = setting(
        None,
        f"α·σ√T: insiders' orders when the value is wrong by σ√T. Unset: {INFORMED_RATIO}·η.",
        "per step",
        ge=0,
        le=1e6,
    )
    # Both are for the public value. A move beyond the limit is one that insiders did not foresee.
    stuck_after: int | None = stuck_setting(10)
    outlier_limit: float | None = outlier_setting(5.0)

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("public_value", "What public news alone says the asset is worth.", positive=True),
            Input("side", "The order: `buy` or 1, `sell` or -1. Empty or 0 if there was none.", words=SIDES),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("value", "What insiders are thought to value the asset at.", "public_value"),
            Output("bid", "The value if the next order is a sell.", "public_value"),
            Output("ask", "The value if it is a buy.", "public_value"),
            Output("spread", "`ask` less `bid`, over `value`.", "fraction"),
            Output("final_sd", "The deviation of the log public value when all is revealed.", "fraction"),
            Output("p_informed", "The probability that the next order is an insider's."),
            Output(
                "signal", "What orders reveal of the insiders' news; good if above 0.", "normal deviations"
            ),
            Output("volatility", "The public value's volatility, as given or learned.", "fraction per √step"),
            Output("uninformed_rate", "Uninformed orders on each side, as given or learned.", "per step"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Value", ["public_value"], ["value"]),
            Panel("Spread", estimates=["spread"]),
            Panel("Signal", estimates=["signal"], guides=[0]),
        ]

    def alerts(self) -> dict[str, Rule]:
        quotes = ("bid", "ask", "p_informed")
        return {
            "informed_buying": Rule(
                output="signal", above=2, clear=1, message="Informed buying", include=quotes
            ),
            "informed_selling": Rule(
                output="signal", below=-2, clear=-1, message="Informed selling", include=quotes
            ),
            "wide_spread": Rule(
                output="spread", above=0.02, clear=0.015, message="Wide spread", include=quotes
            ),
        }

    def refusals(self) -> dict[int, str]:
        return {step.BAD_SIDE: "side should be buy or 1, sell or -1, or empty or 0 for no order"}

    def _constants(self) -> dict[str, float]:
        rho = 1 / (1 + self.insider_noise**2)
        return {
            "horizon": float(self.reveal_every),
            "volatility": self.volatility or 0.0,
            "rho": rho,
            "eta": self.uninformed_rate or 0.0,
            "informed_rate": math.nan if self.informed_rate is None else self.informed_rate,
        }

    def kernel(self) -> Kernel:
        state = {
            "public": "f8",  # the latest public value; 0 before the first
            "anchor": "f8",  # the one from which U is measured
            "waited": "f8",  # steps since that one
            "left": "f8",  # τ at that time
            "mean": "f8",
            "variance": "f8",
            "quiet": "f8",  # steps of silence since the last order
            "waits": scale.SCALE,  # between uninformed orders
            "scale": scale.SCALE,
            "feed": MONITOR,
        }
        return Kernel(step.step, self._constants(), state)

    def fitting(self, readings: Readings) -> Fitting:
        volatility = min(math.sqrt(change_variance(np.log(readings["public_value"]))), 0.5)
        rate = max(float(np.mean(np.abs(readings["side"]) > 0)) / 2, 1e-6)
        orders = [Free("uninformed_rate", rate), Free("informed_rate", INFORMED_RATIO * rate)]
        free = [Free("volatility", volatility), *orders, Free("insider_noise", when="asked")]
        # A silence's whole number of substeps puts small steps in the likelihood, which spoil a Hessian.
        return Fitting(free, exact=False)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """At most one order a step. Insiders trade against the filter's own value, so it runs here too."""
        sigma, length = self.volatility or 5e-4, math.ceil(self.reveal_every)
        rho, eta = self._constants()["rho"], self.uninformed_rate or USUAL_RATE
        informed = INFORMED_RATIO * eta if self.informed_rate is None else self.informed_rate
        alpha = informed * rho / math.sqrt(self.reveal_every)
        news, noise = rng.standard_normal((2, steps)) * [[1], [self.insider_noise]]
        lefts = self.reveal_every - np.arange(steps) % length
        sides, secrets = np.zeros((2, steps))
        for start in range(0, steps, length):
            moves = (news + noise)[start + 1 : start + length]
            rest = rng.normal(0, math.sqrt((self.reveal_every - len(moves)) / rho))
            secrets[start : start + length] = rest + np.append(moves[::-1].cumsum()[::-1], 0)
        mean = variance = 0.0
        c = SimpleNamespace(**self._constants(), outlier_limit=self.outlier_limit or math.inf)
        maker = SimpleNamespace(quiet=0.0, waits=SimpleNamespace(squares=0.0, dof=0.0))
        rows = np.column_stack([lefts, news, secrets, rng.random(steps)]).tolist()
        for t, (left, change, secret, draw) in enumerate(rows):
            maker.quiet += t % length > 0
            its_eta, its_alpha = step.rates(c, maker)
            if t % length:
                mean, variance, _, _ = step.after_news(c, mean, variance, change, 1.0, left + 1)
                mean, variance, _ = step.after_silence(mean, variance, its_alpha, sigma * rho)
            else:
                mean, variance = 0.0, left / rho
            gap = alpha * (secret - mean - sigma * rho * variance / 2)
            buys, both = eta + max(gap, 0), 2 * eta + abs(gap)
            if draw < both:
                sides[t] = side = 1.0 if draw * max(both, 1) < buys else -1.0
                mean, variance, log_rate = step.after_order(
                    mean, variance, side, its_eta, its_alpha, sigma * rho
                )
                step.learn_rate(maker, its_eta / math.exp(log_rate))
        public = 100 * np.exp(sigma * news.cumsum())
        insiders = public * np.exp(sigma * rho * secrets + (1 - rho) * sigma**2 * lefts / 2)
        return Simulation({"public_value": public, "side": sides}, {"value": insiders})
