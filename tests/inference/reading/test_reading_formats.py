"""Workbooks, NumPy's files and objects in memory, and the limits on all of them."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from test_reading import read

from jaxq.inference import InputError, read_periods
from jaxq.inference.reading import limits

COLUMNS = {"busy": [1.5, 2.125], "idle": [0.25, 3]}
ROWS = [["Blob (µm)", "gap"], [1.5, 0.25], [2.125, 3]]
RECORDS = np.array([(1.5, 0.25), (2.125, 3)], dtype=[("blob", ">f8"), ("gap", "f4")])
NUMBERED = {"busy": 1, "idle": 2}


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return file.getvalue()


def declared(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


FILES = {
    "xlsx": (workbook(data=ROWS), {}),
    "title": (
        workbook(about=[["Ann's run"]], data=[["Run 7"], [], *([None, *r] for r in ROWS)]),
        {},
    ),
    "text cells": (workbook(data=[ROWS[0], ["1,5", "0,25"], ["2,125", 3]]), {}),
    "sheet": (workbook(a=[["gap"], [1]], b=ROWS), {"sheet": "B"}),
    "npy": (saved(np.save, ROWS[1:]), NUMBERED),
    "records": (saved(np.save, RECORDS), {}),
    "npz": (saved(np.savez_compressed, **COLUMNS, seed=3), {}),
    "npz table": (saved(np.savez, ROWS[1:]), NUMBERED),
}


@pytest.mark.parametrize("name", FILES)
def test_binary_files_give_the_clean_periods(tmp_path, name):
    content, options = FILES[name]
    periods = read(tmp_path, content, **options)
    assert {"busy": periods.busy.tolist(), "idle": periods.idle.tolist()} == COLUMNS
    assert len(periods.checksum) == 64


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (COLUMNS, {}),
        (RECORDS, {}),
        (ROWS[1:], NUMBERED),
        ({"busy": np.ma.masked_less([1.5, -1, 2.125], 0), "idle": [0.25, 3]}, {}),
        ({"busy": [1.5, None, 2.125], "idle": ["0.25", "3", ""]}, {}),
        (pd.DataFrame(COLUMNS, index=[7, 9]), {}),
        (pd.DataFrame({"busy": [1.5, 2.125, None], "idle": [None, 0.25, 3]}).convert_dtypes(), {}),
        (pd.DataFrame(COLUMNS).apply(pd.to_timedelta, unit="s"), {}),
        (pd.DataFrame({"state": [True, False] * 2, "length": [1.5, 0.25, 2.125, 3]}), {}),
    ],
)
def test_objects_give_the_clean_periods(data, options):
    periods = read_periods(data, **options)
    assert {"busy": periods.busy.tolist(), "idle": periods.idle.tolist()} == COLUMNS
    assert periods.checksum is None


def test_single_columns():
    assert read_periods(np.array([2.0, 1.0])).counts == {"busy": 2, "idle": 0}
    assert read_periods(pd.Series([2.0, 1.0], name="gap")).counts == {"busy": 0, "idle": 2}


def test_dates_and_durations(tmp_path):
    start = pd.to_datetime(["2024-01-31 23:59:00", "2024-02-01 00:02:00"])
    frame = pd.DataFrame({"start": start, "end": start + pd.Timedelta(90, "s")})
    zoned = frame.apply(lambda column: column.dt.tz_localize("UTC"))
    rows = [["start", "duration"], *([one, datetime.timedelta(seconds=90)] for one in start)]
    for periods in (
        read_periods(frame),
        read_periods(zoned.set_index("start")),
        read_periods(start.to_numpy(), event_duration=90),
        read(tmp_path, workbook(calls=[list(frame), *map(list, frame.itertuples(index=False))])),
        read(tmp_path, workbook(calls=rows)),
    ):
        assert (periods.busy.tolist(), periods.idle.tolist(), periods.unit) == ([90, 90], [90], "s")


BAD_FILES = {
    "choose a sheet with --sheet": workbook(a=ROWS, b=ROWS),
    "the workbook is empty": workbook(),
    "row 4: '#DIV/0!'": workbook(data=[*ROWS, ["#DIV/0!", 1]]),
    "zip archive is damaged": workbook(data=ROWS)[:500],
    "the workbook is damaged": zipped("xl/workbook.xml", "<"),
    "damaged, encrypted or not Excel's": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "pickled objects": saved(np.save, np.array([{}])),
    "never loaded": saved(np.savez, busy=np.array([{}])),
    "cut short": declared((5,)),
    "limit of 20,000,000 rows": declared((10**12,)),
    "limit of 1,024 MiB": zipped("busy.npy", declared((10**6, 10**6))),
    "each period needs a row": saved(np.save, np.ones((2, 50))),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_binary_files_are_named(tmp_path, message):
    with pytest.raises(InputError, match=f"lengths.csv.*{message}"):
        read(tmp_path, BAD_FILES[message])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "not NoneType"),
        ([], "no lengths"),
        ([[1, 2], [3]], "differ in length"),
        ([1j, 2], "complex"),
        ({"busy": [1, -1]}, "row 2: '-1' in column 'busy' is negative"),
    ],
)
def test_bad_objects_are_named(data, message):
    with pytest.raises(InputError, match=message):
        read_periods(data)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_periods(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_periods(tmp_path)


def test_large_input_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10_000)
    assert read(tmp_path, "blob\n" + "2\n" * 100).counts["busy"] == 100
    for content in (
        b"blob\n" + b"2\n" * 101,
        b"x" * 10_001,
        zipped("xl/sharedStrings.xml", bytes(10**6)),
        zipped("busy.npy", bytes(10**6)),
    ):
        with pytest.raises(InputError, match="more than the limit"):
            read(tmp_path, content)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"2\n" * 1000)))
    for source in ("-", np.ones(101)):
        with pytest.raises(InputError, match="more than the limit"):
            read_periods(source)


def test_one_wild_row_does_not_pad_all_the_others(tmp_path):
    with pytest.raises(InputError, match="row 50002"):
        read(tmp_path, "blob,gap\n" + "1,2\n" * 50_000 + "1," * 50_000)
