"""Files that are easily misread: each gives its periods, or a refusal that names the flag."""

import datetime

import numpy as np
import pandas as pd
import pytest
from file_writers import csv
from test_reading import read

from jaxq.inference import Histogram, InputError, Periods, fit, read_periods


def arrivals(size, mean=10.0, seed=0):
    return np.cumsum(np.random.default_rng(seed).exponential(mean, size)).round(3)


def lengths(periods):
    return periods.busy.tolist(), periods.idle.tolist()


def merged(*records):
    """Unit intervals from these starts, record by record, the slow way."""
    busy, idle = [], []
    for starts in records:
        first = last = starts[0]
        for start in starts[1:]:
            if round(start - last, 3) > 1:
                busy.append(round(last + 1 - first, 3))
                idle.append(round(start - last - 1, 3))
                first = start
            last = start
        busy.append(round(last + 1 - first, 3))
    return busy, idle


def unit_intervals(start, **others):
    return {"start": start, "end": (start + 1).round(3), **others}


@pytest.mark.parametrize(("runs", "size"), [(4, 200), (2, 8), (60, 4)])
@pytest.mark.parametrize("name", ["replication", "batch", None])
def test_a_restarting_clock_is_refused_and_then_read(runs, size, name):
    records = [arrivals(size, seed=seed) for seed in range(runs)]
    labels = {name: np.repeat(np.arange(runs), size)} if name else {}
    start = np.concatenate(records)
    for data, options in (
        (unit_intervals(start, **labels), {}),
        ({"time": start, **labels}, {"event_duration": 1}),
    ):
        with pytest.raises(InputError, match=f"restarts.*--group ?{name or ''}"):
            read_periods(data, **options)
        if name:
            assert lengths(read_periods(data, group=name, **options)) == merged(*records)
        if size > 4:  # a run can end before the next one's first arrival
            assert lengths(read_periods(data, clock="restarts", **options)) == merged(*records)
        assert lengths(read_periods(data, clock="continuous", **options)) == merged(np.sort(start))


@pytest.mark.parametrize("end", ["\n", "\t\n"])
def test_a_space_within_a_label_is_no_separator_beside_tabs(end, tmp_path):
    (path := tmp_path / "runs.tsv").write_text(f"blob [um]\trun\n1.5\trun 0{end}2.5\trun 1{end}")
    assert read_periods(path, group="run").busy_group.tolist() == ["run 0", "run 1"]


def test_replications_are_seen_however_they_are_sorted():
    frame = pd.concat(pd.DataFrame(unit_intervals(arrivals(50, seed=k), run=k)) for k in range(3))
    for rows in (frame.sort_values("start"), frame.sample(frac=1, random_state=0)):
        with pytest.raises(InputError, match="--group run"):
            read_periods(rows)


@pytest.mark.parametrize("origin", [0, 60_000])
@pytest.mark.parametrize("size", [100, 3000])
def test_a_counter_that_wraps_is_refused(size, origin):
    ticks = (origin + arrivals(size, 100 if origin else 1000).astype(int)) % 2**16
    with pytest.raises(InputError, match=r"restarts or wraps.*--clock restarts"):
        read_periods({"time": ticks}, event_duration=5)


def test_harmless_disorder_is_sorted():
    start = arrivals(300)
    rows, rng = np.arange(300), np.random.default_rng(1)
    for order in (
        np.argsort(start + rng.uniform(0, 40, 300)),
        np.append(np.delete(rows, 7), 7),
        np.roll(rows, 100),
    ):
        assert lengths(read_periods(unit_intervals(start[order]))) == merged(start)
    agents = rng.integers(3, size=300)
    order = np.argsort(agents, kind="stable")
    by_agent = unit_intervals(1.7e9 + start[order], agent=agents[order])
    assert lengths(read_periods(by_agent)) == merged(start)


def clock(seconds):
    return [str(datetime.timedelta(seconds=int(one % 86_400))) for one in seconds]


def test_dates_beside_times_and_calls_past_midnight(tmp_path):
    start = np.sort(np.append(arrivals(250, 1000).astype(int), 86_300))
    day = [f"2024-01-{1 + one // 86_400:02}" for one in start]
    end_day = [f"2024-01-{1 + (one + 200) // 86_400:02}" for one in start]
    numbers = {"start": start, "end": start + 200, "date": day}
    times = {"date": day, "start": clock(start), "end": clock(start + 200)}
    pairs = {
        "StartDate": day,
        "StartTime": clock(start),
        "EndDate": end_day,
        "EndTime": times["end"],
    }
    clean = lengths(read_periods(numbers))
    assert lengths(read(tmp_path, csv(times))) == clean
    assert lengths(read(tmp_path, csv(times, sep=" "))) == clean
    assert lengths(read(tmp_path, csv(pairs))) == clean
    assert lengths(read(tmp_path, csv(times), ignore="date")) == clean
    by_day = lengths(read_periods(numbers, group="date"))
    assert lengths(read(tmp_path, csv(times), group="date")) == by_day
    events = read(tmp_path, csv({"date": day, "time": clock(start)}), event_duration=200)
    assert lengths(events) == clean


@pytest.mark.parametrize("size", [8, 40])
def test_nights_are_no_gaps(tmp_path, size):
    days = [36_000 + arrivals(size, 300, seed).astype(int) for seed in range(3)]
    start, day = np.concatenate(days), np.repeat(["2024-01-01", "2024-01-02", "2024-01-03"], size)
    by_day = lengths(read_periods({"start": start, "end": start + 9, "day": day}, group="day"))
    times = {"date": day, "start": clock(start), "end": clock(start + 9)}
    assert lengths(read(tmp_path, csv(times))) == by_day
    with pytest.raises(InputError, match="--group"):
        read(tmp_path, csv(times), ignore="date")


def test_a_hole_among_events_ends_a_record():
    before, after = arrivals(100), (60_000 + arrivals(100, seed=1)).round(3)
    data = {"time": np.append(before, after)}
    periods = read_periods(data, event_duration=1, unit="s")
    assert lengths(periods) == merged(before, after)
    assert "1 hole " in periods.notes[-1]
    assert read_periods(data, event_duration=1, clock="continuous").idle.max() > 40_000


def test_a_heavy_tail_has_no_holes():
    for seed in range(50):
        gaps = np.random.default_rng(seed).lognormal(0, 2, 500)
        assert read_periods({"time": np.cumsum(gaps)}, event_duration=1e-9).idle.size == 499


@pytest.mark.parametrize(
    ("name", "whole", "cut"),
    [
        ("event", 1, 0), ("observed", "TRUE", "FALSE"), ("is_complete", "yes", "no"),
        ("delta", 1, 0), ("truncated", 0, 1), ("uncensored", 1, 0), ("not_censored", 1, 0),
        ("status", 2, 1), ("outcome", "died", "censored"), ("touches_edge", "", "x"),
    ],
)  # fmt: skip
def test_a_flag_of_censoring_is_never_ignored(tmp_path, name, whole, cut):
    content = csv({"gap": [8.5, 13, 9, 22, 0.7], name: [whole, whole, cut, cut, whole]})
    with pytest.raises(InputError, match=f"'{name}' looks like a flag") as caught:
        read(tmp_path, content)
    advice = str(caught.value).split("--censored ")[1].split()[0]
    flagged = read(tmp_path, content, censored=advice).idle_censored
    assert flagged.tolist() == [False, False, True, True, False]
    assert not read(tmp_path, content, ignore=name).idle_censored.any()


def test_the_gap_after_a_cut_interval_is_unknown(tmp_path):
    periods = read(tmp_path, "start,end,right_censored\n0,1,0\n2,4,1\n9,10,0\n13,14,0\n")
    assert lengths(periods) == ([1, 2, 1, 1], [1, 3])
    assert periods.busy_censored.tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("bins", "closed"),
    [
        (["(0, 1]", "(1, 2]", "(2, inf]"], "right"),
        (["[0,1]", "(1,2]", "(2,Inf)"], "right"),
        (["]0;1]", "]1;2]", "]2;inf["], "right"),
        (["<=1", "1-2", ">2"], "right"),
        (["0<x<=1", "1<x<=2", ">2"], "right"),
        (["1", "2", "More"], "right"),
        (["[0, 1)", "[1, 2)", "[2, inf]"], "left"),
        (["0-<1", "1-<2", "2+"], "left"),
    ],
)
def test_the_closed_side_of_bins(tmp_path, bins, closed):
    found = read(tmp_path, csv({"bin": bins, "count": [5, 3, 2]})).histograms["busy"]
    assert (found.edges.tolist(), found.counts.tolist()) == ([0, 1, 2, np.inf], [5, 3, 2])
    assert found.closed == closed


@pytest.mark.slow
def test_blobs_on_a_closed_edge_give_their_rate():
    blobs = read_periods({"time": arrivals(20_000, 1.0)}, event_duration=1).busy
    counts = pd.Series(pd.cut(blobs, [0, 0.5, 1, 1.25, 1.5, 2, 3, 4, 6, np.inf])).value_counts()
    result = fit(read_periods(counts), method="map", fixed={"duration": 1})
    assert result.parameters["rate"].estimate == pytest.approx(1, abs=0.03)
    assert "noise" not in result.parameters
    with pytest.raises(InputError, match="'left' or 'right'"):
        Periods(Histogram([0, 1, 2], [1, 1], closed="both"))


@pytest.mark.parametrize(
    ("header", "options", "idle"),
    [
        ("GapStart,GapEnd", {"start": "GapStart", "end": "GapEnd"}, True),
        ("idle_start,idle_end", {}, True),
        ("gapstart,gapend", {"start": 1, "end": 2}, True),
        ("t_off,t_on", {"start": 1, "end": 2}, True),
        ("blob_end,next_blob_start", {"start": 1, "end": 2}, True),
        ("start,end", {"intervals": "idle"}, True),
        ("gap_start,gap_end", {"intervals": "busy"}, False),
        ("on_time,off_time", {"start": 1, "end": 2}, False),
        ("blob_start,gap_start", {"start": 1, "end": 2}, False),
        ("take_off,landing", {"start": 1, "end": 2}, False),
    ],
)
def test_what_intervals_enclose(tmp_path, header, options, idle):
    found = lengths(read(tmp_path, f"{header}\n0,2\n3,7\n12,18\n", **options))
    assert found == (([1, 5], [2, 4, 6]) if idle else ([2, 4, 6], [1, 5]))


@pytest.mark.parametrize(
    ("outage", "options"),
    [
        ("unavailable", {}),
        ("unavailable", {"busy_state": "on"}),
        ("Unknown", {}),
        ("broken", {"idle_state": "off"}),
    ],
)
def test_an_outage_ends_a_record(tmp_path, outage, options):
    state = ["off", "on", "off", "on", outage, "on", "off", "on", "off", "on"]
    edges = np.cumsum([0, 1, 2, 3, 4, 500, 6, 7, 8, 9, 10])
    spans = {"state": state, "start": edges[:-1], "end": edges[1:]}
    hole = {name: np.delete(one, 4) for name, one in spans.items()}
    for data, ends in (
        ({"time": edges[:-1], "state": state}, False),
        ({"state": state, "length": np.diff(edges)}, True),
        (spans, True),
        (hole, True),
    ):
        periods = read(tmp_path, csv(data), **options)
        assert lengths(periods) == ([2, 4, 8] + [10] * ends, [1] * ends + [3, 7, 9])
        assert periods.busy[periods.busy_censored].tolist() == [4]
        assert not periods.idle_censored.any()


def test_a_pause_shows_in_the_times_beside_a_sample_interval():
    data = {"time": [*range(6), *range(50, 56)], "state": [0, 1, 1, 0, 0, 1] * 2}
    assert lengths(read_periods(data, sample_interval=1)) == lengths(read_periods(data))


TICK = 1_700_000_000_000_000_000


@pytest.mark.parametrize("origin", [TICK, 2**63 - 5, 2**64 - 50])
def test_long_clocks_keep_every_tick(tmp_path, origin):
    start, end = [origin + 1, origin + 7], [origin + 4, origin + 8]
    unsigned = {"start": np.array(start, np.uint64), "end": np.array(end, np.uint64)}
    seconds = {
        name: [f"{t // 10**9}.{t % 10**9:09}" for t in map(int, one)]
        for name, one in unsigned.items()
    }
    for periods in (
        read_periods(unsigned),
        read_periods({"start": start, "end": end}),
        read_periods({"start": [*start, None], "duration": [3.0, 1.0], "note": list("abc")}),
        read_periods(pd.DataFrame(unsigned).convert_dtypes()),
        read(tmp_path, csv(unsigned)),
        read(tmp_path, csv(unsigned) + b"Total,\n"),
        read(tmp_path, pd.DataFrame(unsigned).to_parquet()),
    ):
        assert lengths(periods) == ([3, 1], [3])
    assert lengths(read(tmp_path, csv(seconds))) == ([3e-9, 1e-9], [3e-9])
    assert lengths(read_periods(unsigned["start"], event_duration=2)) == ([2, 2], [4])


def test_a_clock_that_was_saved_as_floats_is_refused():
    with pytest.raises(InputError, match="saved as floats"):
        read_periods({"time": TICK + arrivals(50, 300)}, event_duration=10)


@pytest.mark.parametrize(
    "labels",
    [
        ("#1", "#2"),
        ("#1", "South"),
        ("Total North", "South"),
        ("South", "North Total"),
        ("# 1", "# 2"),
    ],
)
@pytest.mark.parametrize("group", [None, "site"])
def test_labels_are_no_comments_or_totals(tmp_path, labels, group):
    content = csv({"site": np.repeat(labels, 2), "blob": [1.5, 2, 3, 4.25], "gap": [5, 6, 7, 8]})
    assert lengths(read(tmp_path, content, group=group)) == ([1.5, 2, 3, 4.25], [5, 6, 7, 8])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("site,blob\nA,1.5\n#A,9\n# moved, 3 mm\nA,2\n#gain,5\nB,4\n", {}),
        ("n,blob\n1,1.5\n#2,9\n3,2\n4,4\n", {}),
        ("blob,gap\n1.5,1\n#9,1\n#9,1\n2,1\n4,1\n", {}),
        ("site,blob\nA,1.5\nA,2\nA Total,3.5\nB,4\nTotal B,4\nGrand Total,7.5\n", {}),
        ("who,blob\nAnn,1.5\nBob,2\nEve,4\nMax,4\nMin,1.5\n", {}),
        ("who,blob\nAnn,1.5\nBob,4\nMax,2\n", {}),
        ("#1,1.5\n#1,2\n#2,4\n", {"group": 1, "busy": 2}),
        ("blob\n1.5\n2\n4\nTotal: 7.5\nMean 2.5\n", {}),
        (pd.Series([1.5, 2, 4]).to_csv(index=False), {}),
        (pd.Series([1.5, 2, 4]).to_csv(), {}),
        (pd.DataFrame([[1.5, 1.5], [2, 1], [4, 1]]).to_csv(index=False), {"busy": 1}),
        ("blob,gap\n1.5,1\nNA,1\n2,NaN\nnan,\n4,n/a\n.,.\n", {}),
        ("blob\n1.5\nblob\n2\n<NA>\n4\n", {}),
        ("blob,gap\n1.5,1,remeasured\n2.0,1,7,8\n4,1\n", {}),
        ("blob,length,service\n1,1.5,web\n2,2,db\n3,4,db\n4,,db\n", {}),
        ("customer,duration,signal\n7,1.5,0.31\n3,2,0.5\n9,4,0.7\n", {}),
        ("start,end,finished,status\n0,1.5,1,0\n2,4,1,0\n5,9,1,0\n", {}),
        ("start,duration,finished,weight\n0,1.5,yes,\n2,2,yes,\n5,4,yes,\n", {}),
        ("start,end,weight,from\n0,1.5,0.5,Ann\n2,4,7.25,Bob\n5,9,1,Eve\n", {}),
        ("site blob note\nA 1.5 ok\nB 2 seen twice\nC 4 ok\n", {}),
        ("start,end,weight,type,stop\n10,11.5,70,1,3\n12,14,82,2,7\n15,19,60,3,1\n", {}),
        ("start,end,state\n0,1.5,busy\n2,4,busy\n5,9,busy\n", {}),
        ("start,end\n0:00:00,0:00:00\n9:00:00,9:00:01.5\n9:01:00,9:01:02\n9:02:00,9:02:04\n", {}),
        ("site,blob\nA,1.5\nB,9\na,2\nC,4\n", {"where": {"site": ["A", "C"]}}),
        ("ch,blob\n1,1.5\n2,9\n1.0,2\n3,4\n", {"where": "ch!=2"}),
        ("ж,x\nа,1.5\nб,9\nа,2\nа,4\n".encode("cp1251"), {"encoding": "cp1251", "where": "ж=а"}),
    ],
)  # fmt: skip
def test_untidy_files(tmp_path, content, options):
    periods = read(tmp_path, content, **options)
    assert sorted(periods.busy.tolist()) == [1.5, 2, 4]
    assert not periods.customers.size


def test_what_is_left_out_is_counted(tmp_path):
    notes = read(tmp_path, "blob,gap\n1,NA\nNaN,2\nNA,3\n4,5\n").notes
    assert "Skipped 2 cells with no value in 'blob', first in row 3." in notes
    notes = read(tmp_path, "start,end\n5,7\n0,0\n0,0\n0,0\n8,9\n").notes
    assert "Left out 3 placeholder rows, starting and ending at 0, first in row 3." in notes
    assert "pile of 4" in read(tmp_path, "blob\n1.5\n0\n0\n0\n0\n2\n").notes[-2]
    blobs = np.arange(1.5, 20)[::-1]
    assert read_periods([*blobs, blobs.sum()]).busy.tolist() == blobs.tolist()


def test_a_start_without_a_length_leaves_no_false_gap(tmp_path):
    assert lengths(read(tmp_path, "start,length\n0,1\n3,NA\n9,2\n15,1\n")) == ([1, 2, 1], [2, 4])


def test_ragged_rows_of_events(tmp_path):
    rows = [f"{n}, {time:.3f}, 0.1, 0.0" for n, time in enumerate(arrivals(400))]
    rows[300] += ", 0.2, 0.0"
    content = "\n".join(["# n, time, v1, t1, ..., vN, tN", *rows])
    assert lengths(read(tmp_path, content, time=2, event_duration=1)) == merged(arrivals(400))


@pytest.mark.parametrize(
    "cell",
    [
        "1-09:57:26", "1+09:57:26", "1.09:57:26", "1:09:57:26", "1 days 09:57:26", "1 day, 9:57:26",
        "1d 9h 57m 26s", "P1DT9H57M26S", "33:57:26", "2037:26.0",
    ],
)  # fmt: skip
def test_durations_with_days(tmp_path, cell):
    periods = read(tmp_path, csv({"duration": [cell, "0:00:05"]}))
    assert (periods.busy.tolist(), periods.unit) == ([86_400 + 9 * 3600 + 57 * 60 + 26, 5], "s")


@pytest.mark.parametrize("digits", [6, 10])
def test_a_spreadsheets_date_numbers_give_seconds(tmp_path, digits):
    start = arrivals(30, 500).astype(int)
    days = {"start": 45_000 + start / 86_400, "end": 45_000 + (start + 200) / 86_400}
    periods = read(tmp_path, csv(days, float_format=f"%.{digits}f"))
    assert lengths(periods) == lengths(read_periods({"start": start, "end": start + 200}))
    assert periods.unit == "s"


def test_customers_add_up_as_intervals_merge(tmp_path):
    periods = read(tmp_path, "start,end,customers\n5,6,4\n0,2,1\n1,3,2\n")
    assert (periods.busy.tolist(), periods.customers.tolist()) == ([3, 1], [3, 4])


def test_rows_of_one_state_join_and_inclusive_ends_count(tmp_path):
    content = "state,start,end\non,0,2\non,2,3\noff,3,7\non,7,8\n"
    assert lengths(read(tmp_path, content)) == ([3, 1], [4])
    assert lengths(read(tmp_path, "state,start,end\non,0,2\noff,3,6\non,7,7\n")) == ([3, 1], [4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,state\n0,on\n1,off\n2,bad\n3,on\n", {"busy_state": "on"}, "'bad'.*--idle-state"),
        ("duration,status\n5,1\n3,1\n8,0\n2,1\n9,1\n", {}, "--state status.*--censored status=0"),
        ("time,status\n1,1\n2,1\n8,0\n9,0\n30,1\n", {}, "--state status.*--censored status=0"),
        ("gap,event\n5,1\n3,0\n", {"censored": "event"}, "--censored event=0"),
        ("start,end,type\n0,1,call\n2,9,outage\n10,11,call\n", {}, "outages.*--ignore type"),
        ("start,end,status\n0,1,0\n3,4,0\n7,9,1\n15,16,0\n", {}, "may not be a state.*--ignore"),
        ('bin,count\n"(0, 1]",3\n"[1, 2)",4\n', {}, "some their upper"),
        ("silence_start,silence_end\n0,1\n", {"start": 1, "end": 2}, "--intervals idle"),
        ("state,start,end\non,0,1\noff,1,3\n", {"intervals": "busy"}, "cannot use.*'state'"),
        ("gap_start,gap_end,customers\n0,1,2\n3,5,1\n", {}, "no customers"),
        ("start,end\n10:05:00,10:04:00\n", {}, "row 2: .*before its start"),
        ("start,end\n10:05,31:04\n", {}, "hours or minutes"),
        ("start,end\n0,900\n0,950\n800,805\n870,871\n", {}, "placeholder.*--where"),
        ("start,end\n45000.41667,45000.41801\n45000.5,45000.51234\n", {}, "--unit d"),
        ("blob,gap\n1.5,0.25\n2,5,0.75\n3.5,1.5\n", {}, "row 3: 3 cells.*shifted"),
        ("who blob\nAnn 1.5\nBob 2 2.5\nEve 1.5\nAl 3\n", {"busy": "blob"}, "row 3"),
        ("who,blob,note\nA,1.5,x\nB,2,2.5,y\nC,3,z\n", {}, "row 3: 4 cells"),
        ("start,end,count\n0,1,2\n3,5,1\n9,9.5,4\n", {}, "'count'.*--customers"),
        ("blob,gap\n7,1.5,0.25\n3,2.5,0.75\n", {}, "row 2: 3 cells"),
        ("n,blob\n1,2.5\n#2,1.5\n#2,3.5\n", {}, "row 3: '#2'.*comment or be a label"),
        ("\n".join(map(str, arrivals(50))), {}, "rises evenly.*--event-duration"),
        (b"blob\n1\n\xff\n", {"encoding": "utf-8"}, "row 3: this is not --encoding utf-8"),
    ],
)  # fmt: skip
def test_what_is_unclear_is_refused(tmp_path, content, options, message):
    with pytest.raises(InputError, match=f"lengths.csv.*{message}"):
        read(tmp_path, content, **options)


def test_real_busy_periods_of_a_processor_keep_their_customers(real_data):
    periods = read_periods(real_data / "cpu_periods.csv")
    assert (periods.busy.size, periods.customers.sum()) == (82, 166)


def test_an_outage_among_busy_intervals(tmp_path):
    content = "start,end,state\n0,1,on\n3,5,on\n7,90,unavailable\n93,96,on\n97,98,on\n"
    assert lengths(periods := read(tmp_path, content)) == ([1, 2, 3, 1], [2, 2, 1])
    assert periods.idle_censored.tolist() == [False, True, False]


def test_samples_that_are_missing_or_deselected_end_a_record(tmp_path):
    states = [0, 1, 1, 0, 0, 0, 1, np.nan, 1, 0, 0, 1, 0]
    checked = {"state": np.nan_to_num(states), "quality": np.where(np.isnan(states), "bad", "ok")}
    for periods in (
        read(tmp_path, csv({"state": states}), sample_interval=1),
        read_periods(checked, sample_interval=1, where="quality=ok"),
    ):
        assert lengths(periods) == ([2, 1, 1], [3, 2, 1])


def test_spaces_between_cells_and_within_timestamps(tmp_path):
    content = "start end\n2024-01-31 23:59:00 2024-02-01 00:00:30\n"
    assert read(tmp_path, content).busy.tolist() == [90]


def test_short_floats_give_the_decimals_that_they_stand_for():
    start = arrivals(100)
    short = {name: one.astype(np.float32) for name, one in unit_intervals(start).items()}
    assert lengths(read_periods(short)) == merged(start)
    with pytest.raises(InputError, match="saved as floats"):
        read_periods({"time": (1e8 + start).astype(np.float32)}, event_duration=1)


def test_records_may_each_begin_at_zero():
    data = {"time": [0] * 6 + [3] * 6, "track": [*range(6)] * 2}
    assert read_periods(data, group="track", event_duration=1).busy.size == 12


FOOTERS = [
    "Printed: 12/03/2024", "Printed:,12/03/2024", "\nPrinted: 12/03/2024 14:05\nPage 1 of 1\n",
    "End of report", "(3 rows)", "Generated on March 12, 2024", "Source: simulated, by Ann",
    "Rows:,3", "*** END OF FILE ***",
]  # fmt: skip


@pytest.mark.parametrize("footer", FOOTERS)
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("blob\n1.5\n2\n4\n", {}),
        ("blob,gap\n1.5,1\n2,1\n4,3\n", {}),
        ("blob;gap\n1,5;1\n2;1\n4;3\n", {}),
        ("state,length\nbusy,1.5\nidle,1\nbusy,2\nidle,1\nbusy,4\nidle,3\n", {}),
        ("site\tblob\nNew York\t1.5\nOslo\t2\nOslo\t4\n", {"group": "site"}),
        ("start,end\n9:00:00,9:00:01.5\n9:01:00,9:01:02\n9:02:00,9:02:04\n", {}),
    ],
)
def test_remarks_below_the_data_are_skipped(tmp_path, content, options, footer):
    periods = read(tmp_path, content + footer, **options)
    assert periods.busy.tolist() == [1.5, 2, 4]
    assert any("below the data" in note for note in periods.notes)


def test_a_last_row_of_data_is_no_remark(tmp_path):
    for labels in (["Oslo", "New York"], ["site: A", "site: B"], ["Ann:", "Bob:"]):
        assert read(tmp_path, csv({"who": labels, "blob": [1.5, 2]})).busy.tolist() == [1.5, 2]
    states = csv({"state": ["not busy", "busy", "not busy", "not busy"]})
    assert lengths(read(tmp_path, states, sample_interval=1, busy_state="busy")) == ([1], [2])
    for content in ("blob,gap\n1.5,1\nnot seen,2\n", "blob\n1.5\nPrinted: 12/03/2024\n2\n"):
        with pytest.raises(InputError, match="row 3"):
            read(tmp_path, content)


def test_lengths_that_span_a_lost_signal_are_left_out():
    time = np.cumsum([0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144])
    log = {"time": np.delete(time, 4), "state": np.delete(["off", "on"] * 6, 4)}
    periods = read_periods(log)
    assert lengths(periods) == ([2, 13, 34, 89], [3, 21, 55, 144])
    assert not periods.busy_censored.any()
    assert any("1 repeated state" in note and "row 5" in note for note in periods.notes)
    assert read_periods(log, clock="continuous").busy.tolist() == [2, 5 + 8 + 13, 34, 89]


@pytest.mark.parametrize("share", [0.03, 0.25])
def test_lost_signals_leave_the_means_unbiased(share):
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.exponential(np.resize([10, 2], 40_000)))
    kept = rng.random(time.size) > share
    periods = read_periods({"time": time[kept], "state": np.resize([1, 0], time.size)[kept]})
    # The loss of two signals in a row leaves no trace, and adds a whole cycle to a period.
    unseen = 12 * share**2 / (1 - share**2)
    for found, mean in ((periods.busy, 2), (periods.idle, 10)):
        assert found.mean() == pytest.approx(mean + unseen, abs=4 * found.std() / found.size**0.5)


def test_samples_and_several_busy_states_are_no_lost_signals():
    time = arrivals(400, 1.0)
    sampled = read_periods({"time": time, "state": np.arange(400) // 5 % 2})
    assert sampled.busy[:-1] == pytest.approx(np.diff(time[::5])[1::2])
    calls = {"time": time, "state": np.resize(["free", "talk", "free", "talk", "hold"], 400)}
    assert read_periods(calls, busy_state="talk,hold").busy[1] == pytest.approx(time[5] - time[3])
