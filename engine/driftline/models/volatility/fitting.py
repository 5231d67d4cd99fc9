"""What `driftline fit` estimates."""

from typing import TYPE_CHECKING

from driftline.declare.fitting import Fitting, Free, Readings, typical_return

if TYPE_CHECKING:
    from driftline.models.volatility import Volatility

SEARCH_PARTICLES = 1024  # the log-likelihood of twenty years of daily returns then varies by 1 or 2


def declare(model: "Volatility", readings: Readings) -> Fitting:
    usual = typical_return(readings)
    free = [Free("long_run_volatility", usual), Free("persistence"), Free("vol_of_vol")]
    free += [Free("rho")] * model.leverage + [Free("drift", scale=usual / 10), Free("skew")]
    return Fitting(free, {"learning": "none"}, exact=False, search={"particles": SEARCH_PARTICLES})
