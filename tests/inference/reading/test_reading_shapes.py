"""Every shape of table gives the periods of the clean file."""

import numpy as np
import pytest
from test_reading import read

from jaxq.inference import InputError, read_periods

BUSY, IDLE = [0.3, 0.2, 0.4], [0.1, 0.2]
SAMPLES = "00111011001111"


def lines(*rows):
    return "\n".join(rows) + "\n"


def stamped(pattern):
    spans = [("00.1", "00.4"), ("00.5", "00.7"), ("00.9", "01.3")]
    return lines("start;end", *(";".join(map(pattern.format, span)) for span in spans))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("busy,idle\n.3,.1\n.2,.2\n.4,\n", {}),
        ("state,length\nbusy,.3\nidle,.1\nBusy,.2\nIDLE,.2\nbusy,.4\n", {}),
        ("centre,blob,gap\n1,.3,.1\n2,.2,.2\n9,.4,\n", {}),
        ("from,to,blob,gap\n0,.3,.3,.1\n.4,.6,.2,.2\n.8,1.2,.4,\n", {}),
        ("length,what\n.3,blob\n.2,blob\n.4,blob\n.1,gap\n.2,gap\n", {}),
        ("length,busy\n.3,TRUE\n.1,FALSE\n.2,TRUE\n.2,FALSE\n.4,TRUE\n", {}),
        ("a .3\nb .1\na .2\nb .2\na .4\n", {"state": 1, "length": 2, "busy_state": "a"}),
        ("state,start,end\non,0,.3\noff,.3,.4\non,.4,.6\noff,.6,.8\non,.8,1.2\n", {}),
        ("start,end\n1000.1,1000.4\n1000.5,1000.7\n1000.9,1001.3\n", {}),
        ("from,to,type\n.9,1.3,a\n.1,.3,a\n.15,.2,b\n.3,.4,a\n.5,.7,a\n1,1.1,c\n", {}),
        ("arrival,duration\n.1,.2\n.3,.1\n.5,.2\n.9,.4\n", {}),
        ("start,duration (ms)\n10:00:00.1,300\n10:00:00.5,200\n10:00:00.9,400\n", {}),
        (stamped("17000000{}"), {}),
        (stamped("2024-01-31T23:59:{}"), {}),
        (stamped("2024-01-31 23:59:{}+01:00"), {}),
        (stamped("31.01.2024 23:59:{}"), {}),
        (stamped("1/31/2024 11:59:{} PM"), {}),
        (stamped("31 Jan 2024 23:59:{}"), {}),
        (stamped("23:59:{}"), {}),
        (lines(*SAMPLES), {"sample_interval": 0.1}),
        (
            lines("busy", *({"0": "idle", "1": "busy"}[s] for s in SAMPLES)),
            {"sample_interval": 0.1},
        ),
        (lines("time,state", *(f"{100 + k / 10},{s}" for k, s in enumerate(SAMPLES))), {}),
        (lines("t busy", *[f"{k / 10} {s}" for k, s in enumerate(SAMPLES)][::-1]), {}),
        ("time,state\n0,off\n1,on\n1.3,off\n1.4,on\n1.6,off\n1.8,on\n2.2,off\n", {}),
        (lines("7000.1", "7000.2", "7000.5", "7000.9", "7001.1"), {"event_duration": 0.2}),
        ("n,t,v\n1,.1,5\n2,.2,5\n3,.5,5\n4,.9,5\n5,1.1,5\n", {"event_duration": 0.2}),
    ],
)
def test_each_shape_gives_the_clean_periods(tmp_path, content, options):
    periods = read(tmp_path, content, **options)
    assert (periods.busy.tolist(), periods.idle.tolist()) == (BUSY, IDLE)
    assert not periods.customers.size


@pytest.mark.parametrize("content", [".3\n.2\n.4\n", "x\n.3\n.2\n.4\n", ",x\n0,.3\n1,.2\n2,.4\n"])
def test_a_bare_column_is_busy_and_says_so(tmp_path, content):
    periods = read(tmp_path, content)
    assert periods.busy.tolist() == BUSY
    assert "as busy periods" in periods.notes[-1]


def test_a_rows_flag_belongs_to_its_last_period(tmp_path):
    rows = ("1,2,1,0", "3,,7,1", ",4,2,0", "5,6,1,1", ",,1,0")
    periods = read(tmp_path, lines("# simulated: M/D/inf", "busy,idle,customers,censored", *rows))
    assert periods.customers.tolist() == [1, 7, 1]
    assert periods.busy_censored.tolist() == [False, True, False]
    assert periods.idle_censored.tolist() == [False, False, True]
    periods = read(tmp_path, "busy,busy_censored,idle,idle_censored\n1,yes,2,\n3,no,4,yes\n")
    assert [*periods.busy_censored, *periods.idle_censored] == [True, False, False, True]


@pytest.mark.parametrize(
    ("flags", "group", "kept", "censored"),
    [
        ("10011001", "line", [2, 3, 4, 6, 7, 8], [4, 8]),
        ("10011001", None, [2, 3, 4, 6, 7, 8], [4, 8]),
        ("00011000", "line", [1, 2, 3, 4, 6, 7, 8], [4]),
        ("10000001", None, [2, 3, 4, 5, 6, 7, 8], [8]),
        ("10100100", None, [1, 2, 3, 4, 5, 6, 7, 8], [1, 3, 6]),
        ("10100100", "line", [1, 2, 3, 4, 5, 6, 7, 8], [1, 3, 6]),
        ("00011001", None, [1, 2, 3, 4, 5, 6, 7, 8], [4, 5, 8]),
    ],
)
def test_only_the_edges_of_records_are_left_out(tmp_path, flags, group, kept, censored):
    rows = (f"{'ab'[k // 4]},{k % 2},{k + 1},{flag}" for k, flag in enumerate(flags))
    periods = read(tmp_path, lines("line,state,length,censored", *rows), group=group)
    assert sorted([*periods.busy, *periods.idle]) == kept
    cut = [*periods.busy[periods.busy_censored], *periods.idle[periods.idle_censored]]
    assert sorted(cut) == censored
    assert any("already running" in note for note in periods.notes) == (len(kept) < 8)


def test_lengths_capped_at_a_limit_are_all_kept(tmp_path):
    periods = read(tmp_path, "state,length,censored\n1,9,1\n1,2,0\n1,9,1\n1,9,1\n1,3,0\n")
    assert periods.busy.tolist() == [9, 2, 9, 9, 3]


def test_intervals_merge_within_their_groups(tmp_path):
    content = "day,desk,start,end\n1.1,a,0,5\n1.10,a,1,2\n1.1,A,4,6\n1.10,a,3,4\n1.1,b,0,1\n"
    records = read(tmp_path, content, group="day,desk").split()
    found = {name: (one.busy.tolist(), one.idle.tolist()) for name, one in records.items()}
    assert found == {"1.1/a": ([6], []), "1.10/a": ([1, 1], [1]), "1.1/b": ([1], [])}
    assert any("backwards" in note and "--group" in note for note in read(tmp_path, content).notes)


def test_random_intervals_cover_what_painting_them_covers():
    rng = np.random.default_rng(0)
    start = rng.integers(1, 2000, 300)
    end = start + rng.integers(1, 15, 300)
    painted = np.zeros(2020, int)
    for first, last in zip(start, end, strict=True):
        painted[first:last] = 1
    merged = read_periods({"start": start / 100, "end": end / 100})
    sampled = read_periods(painted, sample_interval=0.01)
    assert merged.busy.tolist() == sampled.busy.tolist()
    assert merged.idle.tolist() == sampled.idle[~sampled.idle_censored].tolist()


def test_clocks_keep_their_precision(tmp_path):
    tick = 1_700_000_000_000_000_000
    assert read(tmp_path, f"start,end\n{tick + 1},{tick + 4}\n").busy.tolist() == [3]
    times = np.array([0.1, 5.3, 5.3 + 1 / 3, 9.7]) + 1e4 * np.pi
    periods = read_periods(times, event_duration=1 / 3)
    assert periods.busy.tolist() == [1 / 3, pytest.approx(2 / 3), 1 / 3]


def test_time_zones_date_order_and_unit(tmp_path):
    zoned = read(tmp_path, "start,end\n2024-03-31T01:30+01:00,2024-03-31T03:30+02:00\n", unit="min")
    assert (zoned.busy.tolist(), zoned.unit) == ([60], "min")
    content = "start,end\n01/02/2024,02/02/2024\n"
    assert read(tmp_path, content, date_order="dmy", unit="d").busy.tolist() == [1]
    assert read(tmp_path, content, date_order="mdy", unit="d").busy.tolist() == [31]


@pytest.mark.parametrize("pause", [[], ["6,"]])
def test_a_pause_in_a_trace_ends_a_record(tmp_path, pause):
    before = (f"{k},{state}" for k, state in enumerate("001100"))
    after = (f"{k},{state}" for k, state in enumerate("0001110", 7))
    periods = read(tmp_path, lines("time,state", *before, *pause, *after))
    assert (periods.busy.tolist(), periods.idle.tolist()) == ([2, 3], [2, 1])
    assert periods.idle_censored.all()
    assert not periods.busy_censored.any()


OPEN = [0, 1, 2, np.inf]


@pytest.mark.parametrize(
    ("content", "edges", "counts"),
    [
        *(
            (f"low,high,count\n0,1,5\n1,2,3\n{last},2\n", OPEN, [5, 3, 2])
            for last in ("2,inf", "2,", ">2,", "2+,", "2,>2", ",>2", "2,∞")
        ),
        ("bin_start,bin_end,n\n2,inf,2\n1,2,3\n0,1,5\n", OPEN, [5, 3, 2]),
        ("from;frequency\n0;5\n1;3\n2;2\n", OPEN, [5, 3, 2]),
        ("length,count\n<1,5\n1-2,3\n2+,2\n", OPEN, [5, 3, 2]),
        ('bin,count\n"[0, 1)",5\n"[1, 2)",3\n"[2, inf)",2\n', OPEN, [5, 3, 2]),
        ("bin;count\n0-0,5;5\n0,5-1;3\n", [0, 0.5, 1], [5, 3]),
        ("min,max,count\n0,1,5\n1,2,3\n4,5,2\n", [0, 1, 2, 4, 5], [5, 3, 0, 2]),
        ("range,count\n1-5,5\n6-10,3\n", [0.5, 5.5, 10.5], [5, 3]),
        ("length,count\n1,5\n2,3\n4,2\n", [0.5, 1.5, 2.5, 3.5, 4.5], [5, 3, 0, 2]),
        ("blob,count\n1,5\n2,3\n3+,2\n", [0.5, 1.5, 2.5, np.inf], [5, 3, 2]),
    ],
)
def test_histograms(tmp_path, content, edges, counts):
    (kind, histogram), *others = read(tmp_path, content).histograms.items()
    assert (kind, others) == ("busy", [])
    assert (histogram.edges.tolist(), histogram.counts.tolist()) == (edges, counts)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("low,high,busy,idle\n0,1,5,1\n1,2,3,4\n", {}),
        ("low,high,blob_count,gap_count\n0,1,5,1\n1,2,3,4\n", {}),
        ("state,low,high,count\nbusy,0,1,5\nidle,0,1,1\nbusy,1,2,3\nidle,1,2,4\n", {}),
        ("0,1,5,1\n1,2,3,4\n", {"start": 1, "end": 2, "busy": 3, "idle": 4}),
    ],
)
def test_histograms_of_both_kinds(tmp_path, content, options):
    found = read(tmp_path, content, **options).histograms
    assert {kind: one.counts.tolist() for kind, one in found.items()} == {
        "busy": [5, 3],
        "idle": [1, 4],
    }


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("gap,count", {}),
        ("length,count", {"idle": 1}),
        ("length,count", {"idle": 2}),
        ("gap,count", {"start": 1}),
    ],
)
def test_a_histogram_of_idle_periods(tmp_path, header, options):
    assert read(tmp_path, f"{header}\n1,5\n2,3\n", **options).counts == {"busy": 0, "idle": 8}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state,length\nup,1\ndown,2\n", "row 2: 'up' .*--busy-state"),
        ("state,length\nbusy,1\n,2\n", "row 3: .*'state' is empty"),
        ("length,heather\n1,1\n2,0\n3,1\n4,0\n", "'heather' alternates.*--state"),
        ("busy,censored\n1,maybe\n", "row 2: 'maybe'"),
        ("busy,customers\n1,1.5\n", "row 2: '1.5' .*--ignore"),
        ("start,end\n5,4\n", "row 2: '4' .* before its start"),
        ("start,end\n1,2\n5,\n", "row 3: .*'end' is empty"),
        ("start,end,status\n0,5,1\n1,2,0\n", "row 3: .*overlaps.*--ignore"),
        ("start,end\n01/02/2024,02/02/2024\n", "row 2: .*--date-order"),
        ("start,end\n2024-02-30,2024-03-01\n", "row 2: .*not a valid date"),
        ("start,end\n2024-01-01T10:00Z,2024-01-01T11:00\n", "row 2: .*time zone"),
        ("start,duration\n10:00:00,5\n", "--unit"),
        ("timestamp,duration\n1,5\n3,4\n", "--start.*--busy"),
        ("time\n1\n2\n4\n", "--event-duration"),
        (lines(*SAMPLES), "--sample-interval"),
        ("time,state\n1,0\n2,1\n1,0\n", "row 4: .*--group"),
        ("time,state\n1,1\n2,1\n", "no period begins"),
        ("low,high,count\n0,2,5\n1,3,4\n", "row 3: .*overlaps"),
        ("low,high,count\n0,1,0.6\n1,2,0.4\n", "row 2: .*whole count"),
        ("blob,count\n1,2\n1,3\n", "row 3: .*twice.*--customers"),
        ("length,count\n1,2\n2,3\n4.4,1\n", "not evenly spaced.*--start"),
    ],
)
def test_what_is_unclear_names_its_option(tmp_path, content, message):
    with pytest.raises(InputError, match=f"lengths.csv.*{message}"):
        read(tmp_path, content)


def test_real_event_times_give_the_published_blobs(real_data):
    events = read_periods(real_data / "gamma_times.dat", time="EvT", event_duration=2.005)
    clean = read_periods(real_data / "gamma_blobs.csv")
    assert events.busy[:-1].tolist() == clean.busy.tolist()
    assert events.idle.tolist() == clean.idle.tolist()


@pytest.mark.parametrize("group", [None, "direction", ["direction", "line_px"]])
def test_real_transects_lose_one_run_a_line(real_data, group):
    periods = read_periods(real_data / "heather_transects.csv", state="heather", group=group)
    assert (periods.counts, periods.unit) == ({"busy": 1835, "idle": 1836}, "px")
    assert periods.busy_censored.sum() + periods.idle_censored.sum() == 235


def test_real_calls_merge_day_by_day(real_data):
    periods = read_periods(real_data / "bank_calls.csv", group="day")
    assert (periods.counts, len(periods.split())) == ({"busy": 478, "idle": 458}, 20)


def test_bins_of_rounded_lengths_meet_before_an_open_last_bin_too():
    periods = read_periods({"bin": ["1-5", "6-10", "11-15", ">15"], "count": [9, 7, 4, 2]})
    assert periods.histograms["busy"].edges.tolist() == [0.5, 5.5, 10.5, 15.5, np.inf]
