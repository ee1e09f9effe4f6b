"""What is particular to workbooks, FITS, Parquet, HDF5 and archives."""

import datetime
import decimal
import functools
import gzip
import io
import os
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from file_writers import (
    FORMATS,
    PACKINGS,
    fits_of,
    fits_table,
    hdf5,
    ods_of,
    written,
    xls_of,
    xlsx_of,
    zip_of,
)  # fmt: skip
from test_reading import CLEAN, read
from test_reading_faults import TICK, lengths

from jaxq.inference import InputError, read_periods
from jaxq.inference.reading import limits
from jaxq.inference.reading.formats import archives, libraries

COLUMNS = {"busy": [1.5, 2.125], "idle": [0.25, 3]}
LENGTHS = tuple(COLUMNS.values())


@pytest.mark.parametrize("write", [xlsx_of, xls_of, ods_of])
def test_typed_numbers_ignore_the_decimal_mark(tmp_path, write):
    rows = [
        ["Run 7"],
        ["site", "blob"],
        ["#1", 1.234],
        ["#1", 2.345],
        ["#2", "3,5"],
        ["Total", 7.079],
    ]
    assert read(tmp_path, write(rows), decimal="comma").busy.tolist() == [1.234, 2.345, 3.5]
    assert read(tmp_path, write([[0], [1.234], [2.345]])).busy.tolist() == [1.234, 2.345]


def test_typed_numbers_in_a_list_ignore_the_decimal_mark():
    for values in ([1.234, None, "3,5"], [1.234, "3,5"], [decimal.Decimal("1.234"), 3.5]):
        assert read_periods({"busy": values}, decimal="comma").busy.tolist() == [1.234, 3.5]


@pytest.mark.parametrize("write", [xlsx_of, xls_of])
def test_time_cells_keep_their_digits(tmp_path, write):
    seconds = [0.000123456, 1.5000004, 129_600.25]
    rows = [["blob"], *([one / 86_400] for one in seconds)]
    assert read(tmp_path, write(rows, {0: "[h]:mm:ss.000"})).busy.tolist() == seconds
    rows = [["start", "end"], [45_000.5 + 0.0004 / 86_400, 45_000.5 + 0.00123 / 86_400]]
    periods = read(tmp_path, write(rows, dict.fromkeys([0, 1], "yyyy-mm-dd h:mm:ss")))
    assert (periods.busy.tolist(), periods.unit) == ([pytest.approx(0.00083, abs=1.5e-6)], "s")


def test_typed_dates_beside_typed_times(tmp_path):
    day, time = datetime.date, datetime.time
    rows = [
        ["date", "start", "end"],
        [day(2024, 1, 31), time(23, 59), time(0, 0, 30)],
        [day(2024, 2, 1), time(0, 2), "00:03:30"],
    ]
    assert lengths(read(tmp_path, xlsx_of(rows))) == ([90, 90], [90])
    assert list(read(tmp_path, xlsx_of(rows), group="date").split()) == ["2024-01-31", "2024-02-01"]


def ods_with(cells, repeats=1):
    """A sheet with the header `blob`, one length, and then a row of these cells."""
    with zipfile.ZipFile(io.BytesIO(ods_of([["blob"], [1.5]]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    row = f'<table:table-row table:number-rows-repeated="{repeats}">'
    row += (
        "".join(f"<table:table-cell {one}/>" for one in cells) + "</table:table-row></table:table>"
    )
    members["content.xml"] = members["content.xml"].replace(b"</table:table>", row.encode())
    return zip_of(members)


def test_formulas_without_a_value_and_errors_are_refused(tmp_path):
    for content in (xlsx_of([["blob"], [1.5], ["=A2*2"]]), ods_with(['table:formula="of:=1+1"'])):
        with pytest.raises(InputError, match=r"row 3: .*formula with no saved value"):
            read(tmp_path, content)
    with pytest.raises(InputError, match=r"row 2: .*'gap'.*formula with no saved value"):
        read(tmp_path, xlsx_of([["blob", "gap"], [1.5, "=A2"], [2, "=A3"]]))
    assert read(tmp_path, xlsx_of([["blob", "twice"], [1.5, "=A2*2"]])).busy.tolist() == [1.5]
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    with pytest.raises(InputError, match="row 3: '#VALUE!'"):
        read(tmp_path, ods_with([error]))


def test_a_zero_that_only_stands_in_for_a_formula_is_refused(tmp_path):
    with zipfile.ZipFile(io.BytesIO(xlsx_of([["blob"], [1.5], ["=A2*0"]]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet, book = "xl/worksheets/sheet1.xml", "xl/workbook.xml"
    members[sheet] = re.sub(rb"</f><v.*?</c>", b"</f><v>0</v></c>", members[sheet])
    with pytest.raises(InputError, match="formula with no saved value"):
        read(tmp_path, zip_of(members))
    members[book] = members[book].replace(b'fullCalcOnLoad="1"', b"")
    assert read(tmp_path, zip_of(members)).busy.tolist() == [1.5, 0]


def test_repeated_ods_cells_count_in_full(tmp_path):
    two = 'office:value-type="float" office:value="2"'
    assert read(tmp_path, ods_with([two], 3)).busy.tolist() == [1.5, 2, 2, 2]
    hours = 'office:value-type="time" office:time-value="PT36H00M01.5S"'
    with pytest.raises(InputError, match=r"row 2: '1.5' .*h:mm:ss"):
        read(tmp_path, ods_with([hours]))
    assert read(tmp_path, ods_with(['table:number-columns-repeated="1024"'], 10**6)).busy.size == 1
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, ods_with([f'{two} table:number-columns-repeated="90"'], 10**6))


def good_times(*spans, name="GTI", **cards):
    return fits_table(
        name, dict(zip(("START", "STOP"), np.array(spans, float).T, strict=True)), **cards
    )


def test_each_good_time_is_a_record(tmp_path):
    times = np.array([1, 1.5, 4, 9.5, 12, 21, 25])
    events = fits_table("EVENTS", {"TIME": 3e8 + times, "PI": np.arange(7)})
    spans = 3e8 + np.array([(20, 30), (0, 6), (6, 10)])
    shifted = fits_table("EVENTS", {"TIME": times}, TIMEZERO=3e8)
    wider = good_times(3e8 + np.array([-5, 99]), name="STDGTI02")
    for tables in (
        [events, good_times(*spans)],
        [good_times(*spans), wider, events],
        [shifted, good_times(*spans, TIMEZERO=0.0)],
    ):
        periods = read(tmp_path, gzip.compress(fits_of(*tables)), event_duration=1)
        assert lengths(periods) == ([1.5, 1, 0.5, 1, 1], [1.5, 4.5, 3, 4])
        assert periods.busy_censored.tolist() == [False, False, True, False, False]
        assert periods.idle_censored.tolist() == [False, False, False, True]
        assert periods.unit == "s"
        assert "Left out 1 row outside the good times, first in row 5." in periods.notes


def test_many_short_good_times_give_the_true_rate(tmp_path):
    spans = [(k, k + 0.15) for k in range(2000)]
    times = np.cumsum(np.random.default_rng(0).exponential(1 / 35, 70_000))
    content = fits_of(fits_table("EVENTS", {"TIME": times}), good_times(*spans))
    periods = read(tmp_path, content, event_duration=0.03)
    whole = np.sum(~periods.idle_censored)
    assert whole / periods.idle.sum() == pytest.approx(35, abs=3 * 35 / whole**0.5)


def test_fits_that_lost_its_good_times_is_refused(tmp_path):
    content = fits_of(fits_table("EVENTS", {"TIME": [1.0, 5.0]}), good_times((0, 9)))
    for size in (len(content) - 2880, len(content) - 5000):
        with pytest.raises(InputError, match="damaged or cut short"):
            read(tmp_path, content[:size], event_duration=1)


def test_fits_columns_with_scales_nulls_units_and_vectors(tmp_path):
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("BUSY", "J", "ms", null=-1, array=[3, -1, 5]),
            fits.Column("FLAGS", "8X", array=np.zeros((3, 8), bool)),
            fits.Column("IDLE", "K", "ms", bzero=2**63, array=np.array([1, 2, 4], np.uint64)),
        ]
    )
    periods = read(tmp_path, fits_of(fits_table("EBOUNDS", {"E": [1.0]}), table))
    assert (lengths(periods), periods.unit) == (([3, 5], [1, 2, 4]), "ms")


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


def test_parquet_types(tmp_path):
    start, end = np.array([TICK + 1, TICK + 7]), np.array([TICK + 4, TICK + 8])
    zoned = pa.timestamp("ns", "Asia/Tokyo")
    exact = [[decimal.Decimal(int(tick)) for tick in one] for one in (start, end)]
    for content in (
        parquet(start=pa.array(start, zoned), end=pa.array(end, zoned), tags=[[1], [2, 3]]),
        parquet(start=pa.array(start, zoned), duration=pa.array(end - start, pa.duration("ns"))),
        parquet(start=exact[0], end=exact[1]),
        parquet(start=[*start, None], end=[*end, None], note=list("abc")),
        pd.DataFrame({"end": end}, pd.Index(start, name="start")).to_parquet(),
    ):
        assert lengths(read(tmp_path, content, unit="ns")) == ([3, 1], [3])


def test_hdf5_layouts(tmp_path):
    two_runs = hdf5({"a/busy": [9.0], "b/busy": LENGTHS[0], "b/idle": LENGTHS[1], "b/gain": 3})
    packed = hdf5(
        {"busy": [12, -1, 17], "idle": [[0.25, 3]], "settings/gain": [1, 2]},
        {"busy": {"scale_factor": 0.125, "_FillValue": -1, "units": "mm"}},
    )
    frame = {"axis0": [b"busy", b"idle"], "axis1": [0, 1], "block0_items": [b"busy", b"idle"]}
    frame["block0_values"] = np.transpose(LENGTHS)
    frame = hdf5({f"df/{k}": one for k, one in frame.items()}, {"df": {"pandas_type": "frame"}})
    assert lengths(read(tmp_path, two_runs, sheet="/b")) == LENGTHS
    assert lengths(read(tmp_path, hdf5({"x": np.transpose(LENGTHS)}), busy=1, idle=2)) == LENGTHS
    assert lengths(read(tmp_path, frame)) == LENGTHS
    assert (lengths(periods := read(tmp_path, packed)), periods.unit) == (LENGTHS, "mm")
    with pytest.raises(InputError, match="--sheet: 1 'a', 2 'b'"):
        read(tmp_path, two_runs)


def hdf5_declaring(**dataset):
    def save(file):
        with h5py.File(file, "w") as root:
            root.create_dataset("busy", dtype=float, **dataset)

    return written(save)


def test_hdf5_never_reads_other_files_or_huge_shapes(tmp_path):
    (other := tmp_path / "other").write_bytes(np.ones(2).tobytes())
    with pytest.raises(InputError, match="kept in other files"):
        read(tmp_path, hdf5_declaring(shape=(2,), external=[(str(other), 0, 16)]))
    for shape in ((10**12,), (10**7, 10**3)):
        with pytest.raises(InputError, match="more than the limit"):
            read(tmp_path, hdf5_declaring(shape=shape, chunks=True))


def test_a_broken_heap_of_texts_is_refused_when_it_hangs_the_library(tmp_path, monkeypatch):
    state = np.array(["busy", "idle"] * 2000, h5py.string_dtype())
    content = bytearray(hdf5({"state": state, "length": np.ones(4000)}))
    assert read(tmp_path, bytes(content)).counts == {"busy": 2000, "idle": 2000}
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)
    monkeypatch.setattr("jaxq.inference.reading.formats.hdf5.PATIENCE", 3)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, bytes(content))


def test_a_crash_of_a_library_becomes_an_error():
    with pytest.raises(InputError, match=r"damaged.*crashed"), libraries.damage("file"):
        libraries.in_own_process(functools.partial(os._exit, 139))


def test_members_of_an_archive(tmp_path):
    content = zip_of({"runs/a.csv": "blob\n9\n", "runs/b.csv": CLEAN, "__MACOSX/runs/._a.csv": "x"})
    assert lengths(read(tmp_path, content, sheet="b.csv")) == LENGTHS
    with pytest.raises(InputError, match=r"--sheet: 1 'runs/a.csv', 2 'runs/b.csv'$"):
        read(tmp_path, content)
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(InputError, match="times over"):
        read(tmp_path, content)


@pytest.mark.parametrize("packing", sorted(PACKINGS.keys() - {"plain"}))
def test_limits_apply_to_unpacked_data(tmp_path, monkeypatch, packing):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    monkeypatch.setattr(archives, "KEPT_BYTES", 10)
    assert lengths(read(tmp_path, PACKINGS[packing](CLEAN.encode()))) == LENGTHS
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, PACKINGS[packing](b"1" * 20_000))


@pytest.mark.parametrize("form", ["parquet", "hdf5", "fits", "xls", "ods"])
def test_too_many_rows_are_refused_in_each_format(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "MAX_ROWS", 50)
    with pytest.raises(InputError, match="more than the limit of 50 rows"):
        read(tmp_path, FORMATS[form]({"busy": np.ones(51)}))


@pytest.mark.parametrize(("form", "package"), [("fits", "astropy"), ("parquet", "pyarrow")])
def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch, form, package):
    content = FORMATS[form](COLUMNS)
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=f"python.* -m pip install {package}$"):
        read(tmp_path, content)


def test_text_needs_no_other_formats_library(tmp_path):
    (path := tmp_path / "lengths.csv").write_text(CLEAN)
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys('astropy pyarrow h5py xlrd python_calamine'.split()))\n"
        "from jaxq.inference import read_periods\n"
        "print(read_periods(sys.argv[1]).busy)"
    )
    shown = subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True)
    assert b"2.125" in shown.stdout
