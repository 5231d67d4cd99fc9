import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline.declare.stepping import NO_TIME
from driftline.formats.wire.encode import EstimateBatch
from driftline.models.general.level import Level
from driftline.plotting.buckets import Buckets
from driftline.plotting.figure import draw, render
from driftline.plotting.recording import Recording, Span
from driftline.plotting.track import MOST_EPISODES, Episodes
from support.examples import EXAMPLES

MINUTE = 60_000_000


def made(model, times, values, sd=1.0):
    """A batch without a kernel: every input and output is `values`, and every deviation `sd`."""
    count = len(times)
    outputs = [np.broadcast_to(sd if n.endswith("_sd") else values, count) for n in model.output_columns]
    estimates = EstimateBatch(model, ["a"] * count, times, np.arange(count), np.column_stack(outputs))
    return estimates, np.column_stack([values for _ in model.input_columns])


def recorded(model, times, values, sd=1.0):
    recording = Recording(model, [], Span())
    recording.add(*made(model, np.array(times), np.array(values, float), sd))
    return recording


def line(axes, colour):
    return next(each for each in axes.lines if each.get_color() == colour)


@given(st.integers(0, 1000), st.integers(1, 30_000), st.integers(1, 9))
def test_buckets_are_few_and_agree_with_the_rows_in_them(seed, count, batches):
    rng, buckets = np.random.default_rng(seed), Buckets(1)
    x, y = rng.integers(1, 50, count).cumsum().astype(float), rng.standard_cauchy((count, 1))
    for rows in np.array_split(np.arange(count), min(batches, count)):
        buckets.add(x[rows], y[rows])
    assert buckets.rows.sum() == count and len(buckets.rows) <= (count if count <= 2000 else 1001)
    for i in rng.integers(len(buckets.rows), size=10):
        inside = y[(x >= buckets.start[i]) & (x <= buckets.end[i])]
        kept = [buckets.low[i, 0], buckets.mean[i, 0], buckets.high[i, 0]]
        assert kept == pytest.approx([inside.min(), inside.mean(), inside.max()])


def test_episodes_are_bounded_and_still_cover_every_alert():
    episodes, starts = Episodes("info"), np.random.default_rng(0).integers(2, 99, 5000).cumsum()
    for start in starts:
        episodes.add(start, True)
        episodes.add(start + 1, False)
    spans = np.array(episodes.spans)
    assert episodes.count == 5000 and len(spans) <= MOST_EPISODES
    assert (spans[np.searchsorted(spans[:, 0], starts, "right") - 1, 1] > starts).all()


def test_a_vague_band_and_a_wild_reading_do_not_flatten_the_axis():
    values, sd = np.sin(np.arange(100)), np.r_[1e6, 1e3, np.ones(98)]
    values[50] = 1e9
    (axes,) = draw(recorded(Level(), np.arange(100) * MINUTE, values, sd), "").axes
    bottom, top = axes.get_ylim()
    assert -5 < bottom < -2.6 and 2.6 < top < 5
    assert [len(each.get_xdata()) for each in axes.lines if each.get_marker() == "^"] == [1]


def test_a_span_keeps_an_alert_that_was_already_raised():
    recording = Recording(Level(), [], Span("10..20"))
    events = [("over", 1, "raised"), ("over", 2, "cleared"), ("open", 5, "raised"), ("open", 12, "cleared")]
    alerts = [
        {"key": "a", "type": name, "time": time, "state": state, "severity": "info"}
        for name, time, state in [*events, ("late", 25, "raised")]
    ]
    recording.add(*made(Level(), np.full(30, NO_TIME), np.ones(30)), alerts)
    track = recording.tracks["a"]
    assert track.buckets.start.tolist() == list(range(10, 21))
    assert {name: each.spans for name, each in track.alerts.items()} == {"open": [[5, 12]]}


def test_lines_break_at_a_gap():
    (axes,) = draw(recorded(Level(), np.r_[0:20, 100:120] * MINUTE, np.arange(40)), "").axes
    assert np.flatnonzero(np.isnan(line(axes, "#0072b2").get_ydata())).tolist() == [20]


@pytest.mark.parametrize(
    ("model", "due"), [(Level(horizon=2), [4, 5, 6, 7]), (Level(horizon=2, step="10m"), [20, 21, 24, 25])]
)
def test_a_forecast_is_drawn_when_it_is_due(model, due):
    track = recorded(model, np.array([0, 1, 4, 5]) * MINUTE, np.zeros(4)).tracks["a"]
    assert (track.positions(track.panels[0]["series"][-1]) / MINUTE).tolist() == due


@pytest.mark.parametrize("model", EXAMPLES.values(), ids=EXAMPLES)
def test_every_example_gets_its_panels(model):
    recording = recorded(model, np.arange(9) * MINUTE, np.linspace(0.1, 0.9, 9))
    titles = [axes.get_ylabel().split("\n")[0] for axes in draw(recording, "").axes]
    assert titles == [panel["title"] for panel in recording.tracks["a"].panels]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([0], [0]),
        ([0, 0, 0], [5, 5, 5]),
        ([0, 1], [np.nan, np.nan]),
        ([-62135596800 * 10**6, 253402300799 * 10**6], [-1e100, 1e100]),
    ],
)
def test_odd_series_are_drawn_without_complaint(times, values):
    assert b"</svg>" in render(recorded(Level(), times, values, np.nan), "svg", "")
