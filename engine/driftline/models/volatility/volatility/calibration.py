"""The calibrated law of the next return: a skewed t around the particles' forecast, learned on line.

    return = drift + s·ε        log s = log f + β·(1, log(a₁/f), log(a₂/f), log(a₃/f), fall)

f is the particles' standard deviation. Real returns have heavier tails than their model, and more than one
time scale, so the aₖ are root mean squares over a week, a month and a year of days, after Corsi (2009).
`fall` is a moving average of ε, for leverage that fades sooner than the rest. β and the shape and skew of ε
follow recursive maximum likelihood (Ljung and Söderström 1983).
"""

import math

import numpy as np

from driftline.families.returns import LEVEL
from driftline.learning.least_squares import regress, reset
from driftline.learning.recursive_ml import NUDGE
from driftline.numerics import skewed_t
from driftline.numerics.elementary import clamp
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import dot

MEMORIES = np.array([4.0, 20.0, 250.0])  # of the aₖ, in returns
FALL_MEMORY, LEARNING_MEMORY = 5.0, 1000.0
PRIOR_RETURNS = 3  # the aₖ start from f, as if from so many
WILDEST_SHOCK = 12.0  # that the parameters learn from
LARGEST_SHOCK = 4.0  # that the averages take in, so that one jump is not read as lasting risk

# The prior is narrow: a few years of days say less about these than other markets do.
#                         mean  sd   least most
PRIOR, SPREADS, LEAST, MOST = np.array(
    [
        (1.5, 0.25, -1.0, 4.0),  # log(ν − 2)
        (0.0, 0.03, -0.6, 0.6),  # γ
        (0.0, 0.02, -1.0, 1.0),  # β₀
        (0.1, 0.08, -1.0, 1.0),
        (0.3, 0.08, -1.0, 1.0),
        (0.1, 0.08, -1.0, 1.0),
        (0.0, 0.03, -0.3, 0.3),
    ]
).T.copy()
SHAPE, SKEW, INTERCEPT, AVERAGES, FALL = 0, 1, 2, 3, 6
SIZE = len(PRIOR)

RECORD = layout_of(
    {
        "sd": "f8",  # s; 0 before the first forecast
        "count": "i8",
        "squares": ("f8", MEMORIES.shape),
        "features": ("f8", (SIZE,)),  # 0 for the shape and skew
        "point": ("f8", (1, SIZE)),
        "cov": ("f8", (SIZE, SIZE)),
    }
)
WORKSPACE = layout_of({"scores": ("f8", (SIZE,)), "spread": ("f8", (SIZE,)), "target": ("f8", (1,))})


@kernel
def score(law: Record, error: float, span: float, out: Record) -> float:
    """Judge a return less its drift by the last forecast. Gives ε."""
    shape, skew, sd = law.point[0, SHAPE], law.point[0, SKEW], law.sd * math.sqrt(span)
    shock = clamp(error / sd, -1e100, 1e100)
    out.loglik = skewed_t.logpdf(shock, shape, skew) - math.log(sd)
    out.residual = skewed_t.as_normal(shock, shape, skew)
    return float(shock)


@kernel
def learn(law: Record, work: Record, shock: float) -> None:
    """A Gauss-Newton step along the slopes of the log density. It forgets, back to the prior's doubt."""
    point, scores = law.point[0], work.scores
    shock = clamp(shock, -WILDEST_SHOCK, WILDEST_SHOCK)
    shape, skew = point[SHAPE], point[SKEW]
    here = skewed_t.logpdf(shock, shape, skew)
    widening = (skewed_t.logpdf(shock * (1 - NUDGE), shape, skew) - here) / NUDGE - 1
    for i in range(SIZE):
        scores[i] = widening * law.features[i]
    scores[SHAPE] = (skewed_t.logpdf(shock, shape + NUDGE, skew) - here) / NUDGE
    scores[SKEW] = (skewed_t.logpdf(shock, shape, skew + NUDGE) - here) / NUDGE
    work.target[0] = dot(point, scores) + 1  # the step is that of a regression whose error is 1
    regress(law.point, law.cov, scores, work.target, work.spread)
    for i in range(SIZE):
        point[i] = clamp(point[i], LEAST[i], MOST[i])
        law.cov[i, i] = min(law.cov[i, i] * (1 + 1 / LEARNING_MEMORY), SPREADS[i] ** 2)
    shock = clamp(shock, -LARGEST_SHOCK, LARGEST_SHOCK)
    average(law, shock, (shock * law.sd) ** 2)


@kernel
def average(law: Record, shock: float, square: float) -> None:
    law.count += 1
    for k in range(len(MEMORIES)):
        law.squares[k] += (square - law.squares[k]) / min(law.count + PRIOR_RETURNS, MEMORIES[k])
    law.features[FALL] += shock / math.sqrt(FALL_MEMORY) - law.features[FALL] / FALL_MEMORY


@kernel
def forecast(law: Record, drift: float, particles_sd: float, out: Record) -> None:
    point = law.point[0]
    if not law.count:
        law.features[INTERCEPT], law.features[FALL] = 1.0, 0.0
        reset(law.cov, 0.0)
        for i in range(SIZE):
            point[i], law.cov[i, i] = PRIOR[i], SPREADS[i] ** 2
        for k in range(len(MEMORIES)):
            law.squares[k] = particles_sd**2
    for k in range(len(MEMORIES)):  # limited, since a slow average remembers a scale that has gone
        law.features[AVERAGES + k] = clamp(0.5 * math.log(law.squares[k] / particles_sd**2), -1.0, 1.0)
    law.sd = out.forecast_volatility = particles_sd * math.exp(dot(point, law.features))
    quantile, shortfall = skewed_t.lower_tail(LEVEL, point[SHAPE], point[SKEW])
    out.forecast_q01, out.expected_shortfall = drift + law.sd * quantile, drift + law.sd * shortfall
