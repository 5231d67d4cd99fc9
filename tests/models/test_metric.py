"""`metric` on the kinds of feed that it must recognise, and on incidents."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from driftline import ConfigError, Filter, InputError
from driftline.models.general.metric import Metric
from support.sampling import as_keys

DAY = 288
DAYS = 14
ROWS = np.arange(DAYS * DAY)
CYCLE = np.sin(2 * np.pi * ROWS / DAY)
SETTLED = 4 * DAY


def times(count, seconds=300):
    return np.datetime64("2024-01-01") + np.arange(count) * np.timedelta64(seconds, "s")


def run(values, seconds=300, **settings):
    live = Filter("metric", **settings)
    return live, live.run({"time": times(len(values), seconds), "value": np.asarray(values, float)})


def onsets(result):
    return np.flatnonzero(np.diff(np.nan_to_num(result["anomalous"]), prepend=0) > 0)


def daily(rng):
    """So much cycle beside the noise that the noise alone is never novel."""
    return 100 + 30 * CYCLE + rng.normal(size=len(ROWS))


def added(values, *spans):
    for start, end, height in spans:
        values[start:end] += height
    return values


def counter(rises, reset_every):
    total = np.cumsum(rises)
    return total - np.maximum.accumulate(total * (np.arange(len(total)) % reset_every == 0))


@pytest.fixture
def rng(request):
    return np.random.default_rng(list(request.node.name.encode()))


# The centre of each reading's law, and the readings.
KINDS = {
    "flat": lambda rng: (0 * ROWS, rng.normal(size=len(ROWS))),
    "trending": lambda rng: (1e9 + ROWS / 2, rng.normal(1e9 + ROWS / 2)),
    "daily": lambda rng: (100 + 30 * CYCLE, daily(rng)),
    "tiny": lambda rng: (1e-30 * (100 + 30 * CYCLE), 1e-30 * daily(rng)),
    "skewed": lambda rng: (np.exp(3 + CYCLE), rng.lognormal(3 + CYCLE)),
    "growing": lambda rng: (np.exp(ROWS / 900 + CYCLE / 3), rng.lognormal(ROWS / 900 + CYCLE / 3, 0.05)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_come_near_the_true_law(kind, rng):
    centres, values = KINDS[kind](rng)
    _, result = run(values)
    # Each phase is a mean of at least four days, which adds up to a quarter to the variance.
    later, before = slice(SETTLED + 1, None), slice(SETTLED, -1)
    assert np.mean(abs(values[later] - result["forecast"][before])) < np.sqrt(1.25) * np.mean(
        abs(values - centres)[later]
    )
    for misses in (
        values[later] < result["forecast_lo"][before],
        values[later] > result["forecast_hi"][before],
    ):
        assert stats.binomtest(misses.sum(), len(misses), 0.05).pvalue > 1e-4


def test_counts_have_whole_bands_that_are_never_negative(rng):
    values = rng.poisson(3 + 2.5 * CYCLE)
    _, result = run(values)
    low, high = result["forecast_lo"][SETTLED:-1], result["forecast_hi"][SETTLED:-1]
    assert (low >= 0).all() and (high == np.rint(high)).all()
    assert np.mean((low <= values[SETTLED + 1 :]) & (values[SETTLED + 1 :] <= high)) >= 0.9
    assert np.median(abs(high - stats.poisson.ppf(0.95, 3 + 2.5 * CYCLE[SETTLED + 1 :]))) <= 1


def test_a_feed_that_is_mostly_zero_is_forecast_as_zero(rng):
    live, result = run(rng.poisson(0.02, len(ROWS)))
    assert np.median(result["forecast_hi"][SETTLED:]) == 0
    assert (live.forecast(DAY)["lo"] == 0).all()


def test_a_two_valued_feed_keeps_within_its_values(rng):
    live, result = run(np.where(np.cumsum(rng.random(len(ROWS)) < 0.02) % 2, 3, 7))
    assert set(result["forecast_lo"][SETTLED:]) | set(result["forecast_hi"][SETTLED:]) == {3, 7}
    far = live.forecast(DAY)
    assert (far["lo"][-1], far["hi"][-1]) == (3, 7)


def test_a_quantised_ramp_is_quiet_and_is_carried_on(rng):
    live, result = run(np.round(rng.normal(20 + 0.002 * ROWS, 0.02), 1))
    assert len(onsets(result)) <= 1
    assert live.forecast(500)["forecast"][-1] == pytest.approx(20 + 0.002 * (len(ROWS) + 499), abs=0.3)


def test_a_counter_is_judged_by_its_rises_and_not_by_its_resets(rng):
    rises = rng.poisson(500 + 300 * CYCLE)
    rises[3000:3030] = 0
    values = counter(rises, 1300)
    live, result = run(values)
    assert [row for row in onsets(result) if row > SETTLED] == [3000]
    assert np.nanmedian(abs(values - result["expected"])[SETTLED:]) < np.sqrt(500)
    assert live.forecast(DAY)["forecast"][-1] - values[-1] == pytest.approx(500 * DAY, rel=0.1)


def test_a_week_is_learned_and_its_weekends_become_normal(rng):
    hours = np.arange(24 * 7 * 6)
    centres = (100 + 30 * np.sin(2 * np.pi * hours / 24)) * np.where(hours // 24 % 7 < 5, 1, 0.4)
    live, result = run(rng.normal(centres[:-72], 2), 3600)
    assert (onsets(result) < 24 * 7 * 3).all()
    assert np.mean(abs(live.forecast(72)["forecast"] - centres[-72:])) < 3


def test_the_day_follows_the_local_clock(rng):
    instants = pd.date_range("2024-03-01", "2024-04-08", freq="h", tz="Europe/Berlin")
    table = {
        "time": instants,
        "value": rng.normal(np.where((instants.hour > 7) & (instants.hour < 17), 90, 10)),
    }
    after = instants >= "2024-03-31"
    local, fixed = (
        Filter("metric", timezone=zone).run(pd.DataFrame(table)) for zone in ("Europe/Berlin", "UTC")
    )
    assert abs(table["value"] - local["expected"])[after].max() < 6
    assert abs(table["value"] - fixed["expected"])[after].max() > 60


def test_readings_without_times_take_a_period_in_steps(rng):
    pattern = rng.normal(0, 10, 17)
    live = Filter("metric", period=17)
    live.run(rng.normal(np.tile(pattern, 40)))
    assert abs(live.forecast(17)["forecast"] - pattern).max() < 2
    with pytest.raises(InputError, match="no time"):
        Filter("metric", period="1h").update(1.0)
    with pytest.raises(ConfigError, match="period"):
        Filter("metric", period="1h", step="1h")


def test_a_gap_in_the_times_equals_blank_rows(rng):
    values, gap = daily(rng), slice(2000, 2040)
    kept = np.delete(ROWS, gap)
    sparse = Filter("metric").run({"time": times(len(ROWS))[kept], "value": values[kept]})
    values[gap] = np.nan
    np.testing.assert_allclose(sparse["forecast"][gap.start], run(values)[1]["forecast"][gap.stop], rtol=1e-9)


def test_a_holiday_flag_is_learned_and_raises_nothing(rng):
    holiday = 1.0 * np.isin(ROWS // DAY, (3, 7, 11))
    live = Filter("metric", covariates=["holiday"])
    result = live.run({"time": times(len(ROWS)), "value": daily(rng) - 50 * holiday, "holiday": holiday})
    assert not (onsets(result) > DAY).any()
    on, off = (live.forecast(10, future={"holiday": [flag] * 10})["forecast"] for flag in (1, 0))
    assert np.mean(on - off) == pytest.approx(-50, abs=2)


@pytest.mark.parametrize("height", [-70, 80, 1e6])
def test_an_incident_gives_one_alert_and_leaves_no_trace(height, rng):
    clean = daily(rng)
    spoilt = added(clean.copy(), (2600, 2680, height), (3500, 3505, 60))
    (_, before), (_, after) = run(clean), run(spoilt)
    assert [row for row in onsets(after) if row > SETTLED] == [2600, 3500]
    assert [each["state"] for each in after.alerts[-4:]] == ["raised", "cleared"] * 2
    echoes = slice(2600 + DAY, 3500)
    assert np.median(after["forecast_sd"][echoes] / before["forecast_sd"][echoes]) < 1.15
    assert abs(after["forecast"] - before["forecast"])[echoes].max() < 3


def test_the_message_says_what_was_seen_and_expected(rng):
    values = daily(rng)[: 9 * DAY + 40]
    values[9 * DAY] = 12345
    raised, cleared = run(values)[1].alerts[-2:]
    assert raised["expected"] == pytest.approx(100, abs=2)
    assert raised["message"].startswith(f"Anomaly: saw 12345, expected {raised['expected']:.3g}"[:-1])
    assert cleared["message"] == "Anomaly (cleared)"


def test_a_spike_every_night_becomes_normal_and_hides_no_other(rng):
    values = added(
        daily(rng), *[(day * DAY + 30, day * DAY + 33, 200) for day in range(DAYS)], (3600, 3603, 600)
    )
    assert [row for row in onsets(run(values)[1]) if row > SETTLED] == [3600]


def test_a_new_level_gives_one_alert_and_keeps_its_cycle(rng):
    live, result = run(added(daily(rng), (2700, None, 300)))
    assert [row for row in onsets(result) if row > SETTLED] == [2700]
    assert np.mean(abs(live.forecast(DAY)["forecast"] - 400 - 30 * CYCLE[:DAY])) < 2


def test_a_feed_that_stops_moving_is_an_anomaly(rng):
    values = daily(rng)
    values[3000:3100] = values[3000]
    (row,) = [row for row in onsets(run(values)[1]) if row > SETTLED]
    assert 3000 < row < 3030


def test_a_slow_dip_within_the_daily_range_is_an_anomaly(rng):
    minutes = np.arange(10 * 1440)
    dip = 25 * np.exp(-(((minutes - 11900) / 90) ** 2))
    _, result = run(rng.normal(100 + 30 * np.sin(2 * np.pi * minutes / 1440) - dip, 2), 60)
    (row,) = [row for row in onsets(result) if row > 4 * 1440]
    assert 11700 < row < 11900


def test_a_square_wave_without_noise_is_soon_normal():
    assert (onsets(run(20 + 60 * (CYCLE > 0.1))[1]) < 2 * DAY).all()


def test_a_flat_line_then_spikes():
    assert onsets(run(added(np.zeros(1000), (500, 501, 250), (801, 802, 20)))[1]).tolist() == [500, 801]


@pytest.mark.parametrize("start", [0, 100])
def test_a_vast_incident_on_the_first_day_is_forgotten(start, rng):
    values = added(daily(rng), (start, start + (20 if start else 1), 1e6), (3500, 3505, 60))
    live, result = run(values)
    assert 3500 in onsets(result)
    assert np.mean(abs(live.forecast(DAY)["forecast"] - 100 - 30 * CYCLE[:DAY])) < 1.5


@pytest.mark.parametrize("sensitivity", [0.1, 1])
def test_sensitivity_is_about_the_false_alerts_a_day_on_noise(sensitivity, rng):
    """Readings without times count as five minutes each."""
    found = as_keys(Metric(sensitivity=sensitivity), value=rng.normal(size=(12, 2 * len(ROWS))))
    count = np.count_nonzero(np.diff(found["anomalous"][:, len(ROWS) :]) > 0)
    allowed = sensitivity * 12 * DAYS
    assert stats.poisson.ppf(1e-4, allowed / 4) < count < stats.poisson.isf(1e-4, allowed)


@pytest.mark.parametrize("days", [0.5, 1, 1.5, 7, 8])
def test_a_ramp_is_carried_on_across_the_ends_of_the_first_cycles(days, rng):
    count = int(1440 * days) - 10
    path = run(rng.normal(40 + 0.006 * np.arange(count), 0.3), 60)[0].forecast(600)
    assert abs(path["forecast"] - 40 - 0.006 * np.arange(count, count + 600)).max() < 1.5
