"""Counts per bin, times between events, and lists that are not what they seem."""

import struct

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from jaxq.inference import InputError, fit, read_periods

COUNTS = np.random.default_rng(0).poisson(80, 40)
TIMES = 0.5 * np.arange(40)
CYCLES = (2 + np.random.default_rng(1).exponential(4, 2000)).round(3)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"time [s]": TIMES, "counts": COUNTS}, {}),
        ({"t": TIMES[::-1], "Photons": COUNTS[::-1]}, {}),
        ({"start": TIMES, "end": TIMES + 0.5, "n": COUNTS}, {}),
        ({"counts": COUNTS, "real_time": 0.5 + 0 * TIMES}, {}),
        ({"time": TIMES, "count rate": 2.0 * COUNTS, "error": COUNTS**0.5}, {}),
        (COUNTS, {"sample_interval": 0.5}),
        (np.column_stack([TIMES, COUNTS]), {}),
        ({"time": TIMES, "a": 0 * COUNTS, "b": COUNTS}, {"count": "b", "recorded": True}),
    ],
)
def test_bins_however_they_are_written(table, options):
    periods = read_periods(table, binned=True, **options)
    order = np.arange(40) if periods.cycle_start is None else periods.cycle_start.argsort()
    assert_array_equal(periods.recording.events[order], COUNTS)
    assert_allclose(periods.cycle, 0.5)


@pytest.mark.parametrize(
    ("name", "value"), [("live_time", 0.4), ("live fraction", 0.8), ("live (%)", 80)]
)
def test_live_times_as_times_and_as_shares(name, value):
    periods = read_periods({"time": TIMES, "counts": COUNTS, name: value + 0 * TIMES}, binned=True)
    assert_allclose(periods.recording.live, 0.4)


def test_a_fits_light_curve(tmp_path):
    exposed, rates = np.ones(40), 2.0 * COUNTS
    exposed[3], exposed[7], rates[3], rates[7] = 0.5, 0, 4.0 * COUNTS[3], np.nan
    named = {
        "TIME": ("D", TIMES + 0.25),
        "RATE": ("E", rates),
        "ERROR": ("E", rates),
        "FRACEXP": ("E", exposed),
    }
    columns = [fits.Column(name, kind, array=values) for name, (kind, values) in named.items()]
    table = fits.BinTableHDU.from_columns(columns, name="RATE")
    table.header["TIMEDEL"] = 0.5
    table.writeto(path := tmp_path / "curve.lc")
    periods = read_periods(path, binned=True)
    assert_array_equal(periods.recording.events, np.delete(COUNTS, 7))
    assert_allclose(periods.cycle, 0.5 * np.delete(exposed, 7))
    assert_allclose(periods.cycle_start, np.delete(TIMES, 7))


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ({"time_us": TIMES, "counts": COUNTS}, {}, "give --binned"),
        ({"time_us": TIMES, "counts": COUNTS}, {"recorded": True}, "give --binned"),
        ({"counts": COUNTS, "real_time": TIMES, "live_time": TIMES}, {}, "give --binned"),
        ({"counts": COUNTS}, {"binned": True}, "width is unknown"),
        ({"time": TIMES, "counts": 1.07 * COUNTS}, {"binned": True}, "before any correction"),
        (
            {"time": TIMES, "counts": COUNTS, "live": 1 + TIMES},
            {"binned": True},
            "longer than its bin",
        ),
        ({"time": TIMES**2, "counts": COUNTS}, {"binned": True}, "not evenly spaced"),
        ({"delta_t_us": CYCLES}, {"recorded": True}, "give --cycle delta_t_us"),
    ],
)
def test_a_refusal_names_its_cause(table, options, cause):
    with pytest.raises(InputError, match=cause):
        read_periods(table, **options)


def test_a_histogram_against_time_is_still_one():
    counts = np.histogram(CYCLES, 30)[0]
    assert read_periods({"time": 1 + np.arange(30), "counts": counts}).counts["busy"] == 2000


def test_times_between_events_survive_cuts():
    kept = np.random.default_rng(2).uniform(size=CYCLES.size) < 0.5
    table = {"time_us": CYCLES.cumsum()[kept].round(3), "delta_t_us": CYCLES[kept]}
    periods = read_periods(table, cycle="delta_t_us")
    assert_array_equal(periods.cycle, CYCLES[kept])
    result = fit(periods, "M/D/1/1", method="map")
    assert result.derived["share_lost"].estimate == pytest.approx(1 / 3, abs=0.025)
    assert "events" not in result.derived
    naive = fit(read_periods(table, recorded=True), "M/D/1/1", method="map")
    assert "--cycle delta_t_us" in " ".join(naive.warnings)


def test_several_detectors_in_one_list():
    times = np.concatenate(
        [np.random.default_rng(k).permutation(CYCLES).cumsum() for k in range(3)]
    )
    order = times.argsort()
    table = {"time": times[order], "det_id": order // CYCLES.size}
    with pytest.raises(InputError, match="give --group det_id"):
        read_periods(table, recorded=True)
    assert read_periods(table, recorded=True, group="det_id").cycle.min() >= 2 - 1e-9
    harmless = {"time": CYCLES.cumsum(), "channel": np.arange(CYCLES.size) ** 2 % 3}
    assert read_periods(harmless, recorded=True).counts["cycle"] == 1999


def ptu(picoseconds, channels):
    """HydraHarp's T2 records, in which an overflow stands for 2^25 ticks."""
    records, wraps = [], 0
    for time, channel in zip(picoseconds.tolist(), channels.tolist(), strict=True):
        if skipped := (time >> 25) - wraps:
            records.append(1 << 31 | 63 << 25 | skipped)
        wraps += skipped
        records.append(channel << 25 | time & (1 << 25) - 1)
    tags = {
        "Measurement_Mode": 2,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": 0x01010204,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records),
    }
    header = [
        struct.pack("<32siIq", key.encode(), -1, 0x10000008, one) for key, one in tags.items()
    ]
    for key in (b"MeasDesc_GlobalResolution", b"MeasDesc_Resolution"):
        header.append(struct.pack("<32siId", key, -1, 0x20000008, 1e-12))
    header.append(struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0))
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(header) + np.array(records, "<u4").tobytes()


def test_a_ptu_file_with_its_unit_and_channels(tmp_path):
    picoseconds, channels = (
        (1e6 * CYCLES).round().astype(int).cumsum(),
        np.arange(CYCLES.size) // 1000,
    )
    (path := tmp_path / "tags.ptu").write_bytes(raw := ptu(picoseconds, channels))
    periods = read_periods(path, where="channel=1")
    assert periods.unit == "s"
    assert_allclose(periods.cycle, 1e-6 * CYCLES[1001:], rtol=1e-12)
    path.write_bytes(raw[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_periods(path)


def test_a_doubled_bin_is_named():
    with pytest.raises(InputError, match="row 3: '1' in column 'time' is repeated"):
        read_periods({"time": [0, 1, 1, 2, 3], "counts": [4, 6, 6, 3, 5]}, binned=True)
