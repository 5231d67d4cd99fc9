"""The anchored level, the clock, and the alerts that rest on them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from driftline import Filter

REAL = {"price": "real_price", "dividend": "real_dividend"}


def dated(log_price, freq="MS", **columns):
    return {
        "time": pd.date_range("1970", periods=len(log_price), freq=freq),
        "price": np.exp(log_price),
    } | columns


def raised(result, kind):
    return [a for a in result.alerts if (a["type"], a["state"]) == (kind, "raised")]


def months(result, kind):
    return [alert["time"][:7] for alert in raised(result, kind)]


def is_on(result, kind):
    flips = {
        pd.Timestamp(a["time"]): float(a["state"] == "raised") for a in result.alerts if a["type"] == kind
    }
    return pd.Series(flips, dtype=float).reindex(pd.to_datetime(result["time"], utc=True)).ffill() > 0


@pytest.mark.parametrize(("freq", "shortest"), [("MS", 36), ("QS", 12)])
def test_the_statistic_is_the_largest_t_ratio_of_separate_regressions(freq, shortest):
    y = np.exp(np.random.default_rng(0).normal(0, 0.04, 500).cumsum())
    ours = Filter("bubble").run(dated(np.log(y), freq, dividend=np.full(500, 3.0)))["bsadf"]
    assert np.isnan(ours[:12]).all()
    for end in (12, 20, 37, 360, 361, 499):  # a young series, and a ring that has wrapped
        lengths = range(min(shortest, end), min(end, 360) + 1)
        fits = [stats.linregress(y[end - n : end], np.diff(y[end - n : end + 1])) for n in lengths]
        assert ours[end] == pytest.approx(max(fit.slope / fit.stderr for fit in fits), abs=1e-6)


def test_the_level_is_the_log_ratio_less_its_fading_mean():
    ratio, log_dividend = np.random.default_rng(0).normal(0, 0.05, (2, 300)).cumsum(axis=1)
    result = Filter("bubble", memory="10y").run(dated(ratio + log_dividend, dividend=np.exp(log_dividend)))
    expected = ratio[1:] - pd.Series(ratio[1:]).ewm(alpha=1 - np.exp(-1 / 120)).mean()
    np.testing.assert_allclose(result["bubble"][1:], expected, atol=1e-9)


def test_a_price_alone_is_measured_from_its_shrunk_trend():
    x, quarters = np.random.default_rng(0).normal(0.04, 0.07, 80).cumsum(), np.arange(80.0)
    weights = np.exp((quarters[1:] - 79) / 100)
    slope = np.polyfit(quarters[1:], x[1:], 1, w=weights**0.5)[0]
    growth = 0.0125 + (slope - 0.0125) * weights.sum() / (weights.sum() + (0.07 / 0.025) ** 2)
    expected = np.average(x[-1] - x[1:] - growth * (79 - quarters[1:]), weights=weights)
    assert Filter("bubble", learning=False).run({"price": np.exp(x)})["bubble"][-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("freq", "quarters"), [("h", 4 / 8766), ("D", 4 / 365.25), ("BME", 1 / 3), ("QS", 1), ("YS", 4)]
)
def test_the_spacing_comes_from_the_times(freq, quarters):
    result = Filter("bubble").run(dated(np.random.default_rng(0).normal(0, 0.01, 40), freq))
    np.testing.assert_allclose(result["elapsed"][1:], quarters, rtol=1e-4)


def test_times_that_only_stamp_a_replay_leave_each_reading_a_quarter():
    log_price, log_dividend = np.random.default_rng(0).normal(0, 0.05, (2, 40)).cumsum(axis=1)
    untimed = Filter("bubble").run({"price": np.exp(log_price), "dividend": np.exp(log_dividend)})
    stamped = Filter("bubble").run(dated(log_price, "s", dividend=np.exp(log_dividend)))
    np.testing.assert_array_equal(stamped["loglik"], untimed["loglik"])
    real = Filter("bubble").run(dated(log_price, "min", dividend=np.ones(40)))
    assert real["elapsed"][-1] < 1e-4


@pytest.mark.parametrize(("freq", "a_year"), [("D", 365), ("W", 52), ("MS", 12), ("QS", 4)])
def test_a_boom_and_its_slow_end_are_told_at_any_spacing(freq, a_year):
    years = np.arange(18 * a_year) / a_year
    bubble = np.where(years < 15, 1.2 * np.exp(years - 15), 1.2 - 0.35 * (years - 15))
    noise = np.random.default_rng(0).normal(0, 0.05 / a_year**0.5, len(years)).cumsum()
    result = Filter("bubble").run(dated(0.07 * years + bubble + noise, freq))
    assert "1981" < months(result, "boom")[0] < "1985"
    assert "1985" < months(result, "collapse")[0] < "1986"
    assert raised(result, "collapse")[0]["bubble"] > 0.3
    assert not is_on(result, "boom")["1986":].any()


def test_a_fall_with_no_bubble_is_a_crash_and_is_told_once():
    log_price = np.random.default_rng(0).normal(0, 0.005, 1500)
    log_price[1200:] -= 0.3
    log_price[1230:] -= 0.3
    result = Filter("bubble").run(dated(log_price, "D", dividend=np.ones(1500)))
    assert [len(raised(result, kind)) for kind in ("crash", "collapse", "boom")] == [1, 0, 0]


def test_steady_growth_is_quiet():
    assert not Filter("bubble").run(dated(0.02 * np.arange(360))).alerts
    walks = np.random.default_rng(0).normal(0.07 / 12, 0.15 / 12**0.5, (60, 360)).cumsum(axis=1)
    shares = [np.mean(Filter("bubble").run(dated(walk))["boom"] > 1) for walk in walks]
    assert np.mean(shares) < 0.01 + 4 * stats.sem(shares)


@pytest.fixture
def monthly(data):
    table = pd.read_csv(data / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    return table.dropna(subset="real_dividend")


def test_booms_on_shillers_history(monthly):
    result = Filter("bubble").run(monthly, map=REAL)
    statistic = pd.Series(result["bsadf"], monthly.date)
    assert (statistic.idxmax(), round(statistic.max(), 3)) == (pd.Timestamp("1998-04"), 4.159)
    for kind in ("boom", "exploding"):
        on = is_on(result, kind)
        assert on["1928-12":"1929-09"].all()
        assert on["1987-03":"1987-09"].all()
        assert on["1997":"1999"].mean() > 0.8
        assert not on["2008":"2009"].any()
        assert max(on.mean(), on["1955":].mean()) < 0.2


def test_collapses_on_shillers_history_come_early_and_from_a_bubble(monthly):
    result = Filter("bubble").run(monthly, map=REAL)
    assert {"1929-10", "1987-10", "2000-12"} <= set(months(result, "collapse"))
    assert len(months(result, "collapse")) <= 15
    assert min(alert["bubble"] for alert in raised(result, "collapse")) > 0
    result = Filter("bubble").run(monthly[monthly.date.dt.month % 3 == 0], map=REAL)
    assert {"1937-06", "1962-06", "1974-09", "2001-03"} <= set(months(result, "collapse"))
    assert {"1917-12", "1931-06"} <= set(months(result, "crash"))


def test_the_level_forgets_where_the_series_began(monthly):
    runs = [
        Filter("bubble").run(monthly[monthly.date.between(start, "2000-09")], map=REAL)
        for start in ("1871", "1920", "1950", "1980")
    ]
    assert np.ptp([run["bubble"][-1] for run in runs]) < 0.2


@pytest.mark.parametrize(("name", "booms"), [("MSFT", True), ("GE", True), ("CVX", False)])
def test_daily_stocks_need_no_settings(data, name, booms):
    table = pd.read_csv(data / "markets/stocks_daily.csv", parse_dates=["date"])
    result = Filter("bubble").run({"time": table.date, "price": table[name]})
    assert is_on(result, "boom")["1996":"2000"].any() == booms
    assert any("1998" < month < "2002" for month in months(result, "collapse")) == booms
