"""One reading: news from the public value, the silence since the last reading, and then the order."""

import math

from driftline.declare import OK, RESTARTED, Tick
from driftline.filters.gaussian import kalman, piecewise
from driftline.guards import monitor
from driftline.guards.checks import winsorise
from driftline.learning import scale
from driftline.numerics.distributions import normal_cdf, normal_logpdf
from driftline.numerics.jit import Record, kernel

MEMORY = 1000  # changes of the public value
MOST_SUBSTEPS = 32
FIRST_ORDERS, ORDER_MEMORY = 20, 500  # uninformed orders
USUAL_RATE, INFORMED_RATIO = 0.05, 0.8  # Lee's η in a thousandth of the horizon, and his α·σ√T/η
DOUBTED_ORDERS = 1.5
BAD_SIDE = 1

# Each `after_` function returns U's new mean and variance, and a log density. `unit` is ∂ln I/∂U.
Update = tuple[float, float, float]


@kernel
def after_news(
    c: Record, mean: float, variance: float, change: float, span: float, left: float
) -> tuple[float, float, float, float]:
    """A Kalman step, which also returns the residual. With k = (τ − Δ)/(τ − ρΔ):

    ΔV ~ N(ρUΔ/τ, Δ(1 − ρΔ/τ))        U' ~ N(k(U − ΔV), kγ²Δ)
    """
    slope, keep = c.rho * span / left, (left - span) / (left - c.rho * span)
    gain, variance, total = kalman.univariate_gain(variance, span * (1 - slope), slope)
    error, sd = change - slope * mean, math.sqrt(total)
    mean = keep * (mean * (1 - slope) + (gain - 1) * winsorise(c, error, sd))
    return mean, keep * (keep * variance + (1 / c.rho - 1) * span), normal_logpdf(error, total), error / sd


@kernel
def after_silence(mean: float, variance: float, exposure: float, unit: float) -> Update:
    """No insider traded: g = exp(−αΔ·|U − u|), for `exposure` αΔ and the u at which I is the value."""
    sd, fair = math.sqrt(variance), unit * variance / 2
    low, high = piecewise.tail(sd, fair, -1.0, exposure), piecewise.tail(sd, fair, 1.0, exposure)
    mass = max(low[0] + high[0], 1e-300)
    shift = (low[1] + high[1]) / mass
    return mean + shift, max((low[2] + high[2]) / mass - shift * shift, 1e-6 * variance), math.log(mass)


@kernel
def _excess(z: float) -> float:
    """E[(z + N(0, 1))⁺]."""
    return z * normal_cdf(z) + math.exp(normal_logpdf(z, 1.0))


@kernel
def after_order(mean: float, variance: float, side: float, eta: float, alpha: float, unit: float) -> Update:
    """g = η + α·(side·(U − u))⁺. The moments come from the slopes of log E[g] in the mean."""
    sd = math.sqrt(variance)
    z = -side * unit * sd / 2
    rate = eta + alpha * sd * _excess(z)
    pull, bend = alpha * sd * normal_cdf(z) / rate, alpha * sd * math.exp(normal_logpdf(z, 1.0)) / rate
    return mean + side * sd * pull, variance * max(1 + bend - pull * pull, 1e-6), math.log(rate)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    side, public, status = reading.side, reading.public_value, OK
    if abs(side) > 0 and abs(side) != 1:
        return BAD_SIDE
    seen = not (math.isnan(side) and math.isnan(public))
    state.waited += tick.dt
    state.public = state.public if math.isnan(public) else public
    teaches = not math.isnan(public) and monitor.watch(c, state.feed, math.log(public))
    sigma, loglik = c.volatility or math.sqrt(scale.variance(state.scale)), 0.0
    unit = c.rho * min(sigma, 10 / math.sqrt(c.horizon)) if sigma > 0 else 0.0
    opens = state.waited >= state.left or state.anchor == 0
    state.quiet += tick.dt if seen and not opens else 0.0
    mean, variance, (eta, alpha) = state.mean, state.variance, rates(c, state)
    if opens:
        mean, variance, seen = 0.0, c.horizon / c.rho, abs(side) > 0
        state.left, state.anchor, state.waited = c.horizon, state.public, 0.0
    elif seen:
        if state.waited > 0 and not math.isnan(public):
            change, span = math.log(public) - math.log(state.anchor), state.waited
            if sigma > 0:
                news = after_news(c, mean, variance, change / sigma, span, state.left)
                mean, variance, loglik, out.residual = news
                loglik -= math.log(sigma)
            if teaches:
                status = _learn_volatility(c, state, change * change / span)
            state.left, state.anchor, state.waited = state.left - span, public, 0.0
        # The value moves during a long silence, and the rates with it.
        parts = int(min(10 * alpha * tick.dt * math.sqrt(variance), MOST_SUBSTEPS - 1)) + 1
        for _ in range(parts):
            mean, variance, quiet = after_silence(mean, variance, alpha * tick.dt / parts, unit)
            loglik += quiet - 2 * eta * tick.dt / parts
    if abs(side) > 0:
        mean, variance, rate = after_order(mean, variance, side, eta, alpha, unit)
        loglik += rate
        learn_rate(state, eta / math.exp(rate))
    state.mean, state.variance = mean, variance
    if state.public > 0:
        out.value = state.public
        if sigma > 0:
            out.loglik = loglik if seen else math.nan
            _quote(c, state, sigma, out)
    return status


@kernel
def rates(c: Record, state: Record) -> tuple[float, float]:
    """η, and α for each unit of U. The silence so far counts, or a lull after a burst would say too much."""
    time = state.waits.squares + state.quiet
    # A rate that is too high makes each silence say too much, so one from few orders errs low.
    orders = state.waits.dof**2 / (state.waits.dof + DOUBTED_ORDERS)
    eta = c.eta or (max(orders, 2 * USUAL_RATE) / (2 * time) if time > 1e-9 else USUAL_RATE)
    informed = INFORMED_RATIO * eta if math.isnan(c.informed_rate) else c.informed_rate
    return eta, informed * c.rho / math.sqrt(c.horizon)


@kernel
def learn_rate(state: Record, uninformed: float) -> None:
    """On-line EM: an order counts by the probability that it was uninformed."""
    usual = scale.variance(state.waits) / uninformed if state.waits.dof > FIRST_ORDERS else math.nan
    scale.learn(state.waits, state.quiet / uninformed, usual, uninformed, ORDER_MEMORY)
    state.quiet = 0.0


@kernel
def _learn_volatility(c: Record, state: Record, square: float) -> int:
    usual = scale.variance(state.scale) if state.feed.changes > monitor.FIRST_CHANGES else math.nan
    scale.learn(state.scale, square, usual, 1.0, MEMORY)
    if not monitor.began_wildly(state.feed):
        return OK
    state.scale.squares = state.scale.dof = state.feed.first = state.feed.later = 0.0
    state.feed.changes = 0
    return OK if c.volatility else RESTARTED


@kernel
def _quote(c: Record, state: Record, sigma: float, out: Record) -> None:
    sd, (eta, alpha) = math.sqrt(state.variance), rates(c, state)
    doubt = sigma * c.rho * sd  # the deviation of ln I
    out.final_sd = math.sqrt(doubt * doubt + (1 - c.rho) * sigma * sigma * state.left)
    out.value *= math.exp(sigma * c.rho * state.mean + out.final_sd**2 / 2)
    out.value_sd = out.value * math.sqrt(math.expm1(doubt * doubt))
    buys, sells = alpha * sd * _excess(-doubt / 2), alpha * sd * _excess(doubt / 2)
    markup = (eta + sells) / (eta + buys)  # weighting by I swaps the two rates
    out.bid, out.ask, out.spread = out.value / markup, out.value * markup, markup - 1 / markup
    out.p_informed = (buys + sells) / (2 * eta + buys + sells)
    out.uninformed_rate = eta
    out.signal, out.volatility = state.mean * math.sqrt(c.rho / state.left), sigma
