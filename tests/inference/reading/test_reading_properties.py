"""Random periods come back from every shape and format, and damage never gives a traceback."""

import numpy as np
import pytest
from file_writers import FORMATS, PACKINGS
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxq.inference import InputError, read_periods

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=6)
EVENT = 5  # ticks, of a hundredth each


def spans(ticks, origin):
    """The start and end of each period, busy and idle in turn."""
    edges = origin + np.append(0, np.cumsum(ticks))
    return edges[:-1] / 100, edges[1:] / 100


def lengths(ticks, origin):
    return {"busy": ticks[:-1:2] / 100, "idle": ticks[1::2] / 100}, {}


def long_form(ticks, origin):
    return {"state": np.resize(["busy", "idle"], ticks.size), "length": ticks / 100}, {}


def timed_long_form(ticks, origin):
    start, end = spans(ticks, origin)
    return {"state": np.resize(["on", "off"], ticks.size), "start": start, "end": end}, {}


def intervals(ticks, origin):
    start, end = spans(ticks, origin)
    return {"start": start[::2], "end": end[::2]}, {}


def starts_and_lengths(ticks, origin):
    return {"start": spans(ticks, origin)[0][::2], "duration": ticks[::2] / 100}, {}


def gaps(ticks, origin):
    start, end = spans([7, *ticks[:-1]], origin)
    return {"gap_start": start[::2], "gap_end": end[::2]}, {}


def events(ticks, origin):
    edges = origin + np.append(0, np.cumsum(ticks))
    times = [
        time
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        for time in (*range(start, end - EVENT, EVENT), end - EVENT)
    ]
    return {"time": np.array(times) / 100}, {"event_duration": EVENT / 100}


def samples(ticks):
    return np.repeat(np.resize([0, 1], ticks.size + 2), [2, *ticks, 2])


def trace(ticks, origin):
    states = samples(ticks)
    return {"time": (origin + np.arange(states.size)) / 100, "state": states}, {}


def levels(ticks, origin):
    return {"volts": 0.25 + 3.25 * samples(ticks)}, {"threshold": 2, "sample_interval": 0.01}


def changes(ticks, origin):
    edges = origin + np.cumsum([0, 3, *ticks])
    return {"time": edges / 100, "state": np.resize(["off", "on"], edges.size)}, {}


SHAPES = [
    lengths, long_form, timed_long_form, intervals, starts_and_lengths, gaps, events, trace, levels,
    changes,
]  # fmt: skip
TICKS = st.lists(st.tuples(st.integers(EVENT, 25), st.integers(1, 25)), min_size=3, max_size=6).map(
    lambda pairs: np.ravel(pairs)[:-1]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data"


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", FORMATS)
@SEEDED
@given(ticks=TICKS, origin=st.integers(0, 10**6), packing=st.sampled_from(list(PACKINGS)))
def test_periods_come_back(path, form, shape, ticks, origin, packing):
    columns, options = shape(ticks, origin)
    path.write_bytes(PACKINGS[packing](FORMATS[form](columns)))
    periods = read_periods(path, **options)
    busy, idle = (ticks[::2] / 100).tolist(), (ticks[1::2] / 100).tolist()
    assert periods.busy.tolist() == (busy[:-1] if shape in (lengths, gaps) else busy)
    assert periods.idle[~periods.idle_censored].tolist() == [0.07] * (shape is gaps) + idle
    assert not periods.busy_censored.any()


@pytest.mark.parametrize("form", FORMATS)
@SEEDED
@given(bins=st.lists(st.tuples(st.integers(1, 99), st.integers(1, 999)), min_size=2, max_size=8))
def test_histograms_come_back(path, form, bins):
    widths, counts = np.transpose(bins)
    edges = np.append(0, np.cumsum(widths)) / 100
    path.write_bytes(FORMATS[form]({"low": edges[:-1], "high": edges[1:], "count": counts}))
    found = read_periods(path).histograms["busy"]
    assert (found.edges.tolist(), found.counts.tolist()) == (edges.tolist(), counts.tolist())


@settings(SEEDED, max_examples=60)
@given(seed=st.integers(0, 2**32), size=st.integers(2, 400))
def test_the_order_of_intervals_does_not_matter(seed, size):
    rng = np.random.default_rng(seed)
    start = np.cumsum(rng.integers(1, 400, size))
    end = start + rng.integers(1, 600, size)
    clean = read_periods({"start": start, "end": end})
    for order in (
        rng.permutation(size),
        np.argsort(end),
        np.argsort(end - start),
        np.argsort(-start),
    ):
        periods = read_periods({"start": start[order], "end": end[order]})
        assert (periods.busy.tolist(), periods.idle.tolist()) == (
            clean.busy.tolist(),
            clean.idle.tolist(),
        )


COLUMNS = long_form(np.arange(5, 40), 0)[0]
BINARY = {name: write for name, write in FORMATS.items() if name not in ("csv", "semicolons")}
BINARY |= {
    name: lambda columns, pack=pack: pack(FORMATS["csv"](columns))
    for name, pack in PACKINGS.items()
}


@pytest.mark.parametrize("form", sorted(BINARY.keys() - {"plain"}))
def test_a_truncated_file_is_refused_unless_it_only_lost_padding(path, form):
    raw = BINARY[form](COLUMNS)
    refused = 0
    for size in np.linspace(9, len(raw) - 1, 25).astype(int):
        path.write_bytes(raw[:size])
        try:
            assert read_periods(path).busy.tolist() == COLUMNS["length"][::2].tolist()
        except InputError:
            refused += 1
    assert refused >= 12


@pytest.mark.parametrize("form", BINARY)
def test_a_damaged_file_gives_periods_or_one_line(path, form):
    raw, rng = BINARY[form](COLUMNS), np.random.default_rng(0)
    messages = []
    for _ in range(25):
        damaged = np.frombuffer(raw, np.uint8).copy()
        damaged[rng.integers(len(raw), size=8)] = rng.integers(256, size=8)
        path.write_bytes(damaged.tobytes())
        try:
            read_periods(path)
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all(one.startswith(str(path)) and "\n" not in one for one in messages)
