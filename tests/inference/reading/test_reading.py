"""Text files as people save them, and what is said about those that cannot be read."""

import argparse
import hashlib
import inspect
import subprocess
import sys

import numpy as np
import pytest

from jaxq.inference import InputError, Periods, read_periods
from jaxq.inference.reading.flags import add_reading_flags, reading_keywords
from jaxq.inference.reading.formats import delimited

CLEAN = "blob,gap\n1.5,0.25\n2.125,3\n"


def read(tmp_path, content, **options):
    path = tmp_path / "lengths.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_periods(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        f"```csv\n{CLEAN}```\n",
        f"sep=,\n{CLEAN}",
        f"Exported,2024-01-31\nRows,2\nState,Ohio\n\n{CLEAN}",
        "# a note\n" * 300 + CLEAN,
        CLEAN.replace("1.5", "１．５").replace("gap\n", "gap\nmm,[mm]\n"),
        CLEAN.replace("gap\n", "gap\n-,-\n"),
        CLEAN.replace("1.5", "1.5 mm").replace("3", "3mm"),
        CLEAN.replace("1.5", "0.15D+01"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("25\n2", "25\nblob,gap\n2"),
        CLEAN.rstrip(),
        'blob ,gap ,note \n1.5,0.25,"a, 1"\n2.125,3,"b, 2"\n',
        "# busy idle\n 1.5   0.25\n# moved the stage\n2.125 3 # again\n",
        "# busy idle\n1.5\t0.25\n2.125\t3\n",
        "blob (mm) gap (mm)\n1.5 0.25\n2.125 3\n",
        "Blob length   Gap length\n1.5   0.25\n2.125   3\n",
        '"blob" "gap"\n"1" 1.5 0.25\n"2" 2.125 3\n',
        "| blob | gap |\n|---|---|\n| 1.5 | 0.25 |\n| 2.125 | 3 |\n",
        "Run 7: blob and gap lengths\n\n,Idle,BUSY\n0,0.25,1.5\n,,\n1,3,2.125\n",
        'Blob (µm),gap_length\n"1,5","0,25"\n"2,125",3\n'.encode("cp1252"),
        "трек,onTime,offTime\nа,1.5,0.25\nб,2.125,3\n".encode("cp1251"),
        'remark,blob,gap\n"two\nlines, one cell",1.5,0.25\n5" wide,2.125,3\n',
        "id,blob,gap\na,1.5,0.25\nSubtotal,1.5,0.25\nb,2.125,3\nTotal,3.625,3.25\nMean,1.8,1.6\n",
        '"Blob\n(µm)",gap\n1.5,0.25\n2.125,3\n',
        "who,blob,gap\nMax,1.5,0.25\nMax,2.125,3\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    periods = read(tmp_path, content)
    assert periods.busy.tolist() == [1.5, 2.125]
    assert periods.idle.tolist() == [0.25, 3]


@pytest.mark.parametrize(
    ("content", "options", "busy"),
    [
        ("blob\n1,5\n2\n2,125\n", {}, [1.5, 2, 2.125]),
        ("blob, mm\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"decimal": "comma"}, [1.5, 2.25]),
        (",blob\n0,15\n1,20\n", {}, [15, 20]),
        ("blob length\n1.5\n2\n", {}, [1.5, 2]),
        ("blob;gap\n1.234,5;1\n2.000;1\n", {}, [1234.5, 2000]),
        ("blob;gap\n1\u00a0234,5;1\n", {}, [1234.5]),
        ('blob,gap\n"1,234.5",1\n', {}, [1234.5]),
        ("blob;gap\n1,500;2\n", {"decimal": ","}, [1.5]),
        ("blob;gap\n1,500;2\n", {"decimal": "point"}, [1500]),
        ("blob\n0:01:30\n1:00:00.5\n", {}, [90, 3600.5]),
        ("a,b\n1,2\n", {"busy": "B"}, [2]),
        ("1 2\n3 4\n", {"busy": 2}, [2, 4]),
        ("Dauer (s);x\n1;2\n", {"busy": "dauer"}, [1]),
        ("blob,busy\n1,2\n", {"busy": "2"}, [2]),
        ("blob,gap,count\n1,2,3\n", {"ignore": "count"}, [1]),
    ],
)
def test_numbers_and_chosen_columns(tmp_path, content, options, busy):
    assert read(tmp_path, content, **options).busy.tolist() == busy


@pytest.mark.parametrize("content", ["blob,gap\n1,2\n3,NaN\n4,\n", "blob gap\n1 2\n3\n4\n"])
def test_columns_may_differ_in_length(tmp_path, content):
    assert read(tmp_path, content).counts == {"busy": 3, "idle": 1}


def test_whatever_is_skipped_is_reported(tmp_path):
    content = "Run 7\ntrack,blob [mm],gap\n1,1.5,\n\n# moved\n1,2,3\n2,,\n2,,4\nTotal,3.5,7\n"
    periods = read(tmp_path, content)
    assert periods.unit == "mm"
    assert periods.checksum == hashlib.sha256(content.encode()).hexdigest()
    assert periods.notes == (
        "Read 4 rows of columns 'blob [mm]', 'gap' as lengths: 2 busy and 2 idle periods.",
        "Skipped 1 row above the header.",
        "Skipped 1 comment row.",
        "Skipped 1 empty row.",
        "Skipped 1 row of totals.",
        "Ignored the column 'track'.",
        "Skipped 1 cell with no value in 'gap', first in row 3.",
        "Skipped 1 row with no length, first in row 7.",
    )


def test_a_total_without_a_label_is_pointed_out(tmp_path):
    assert "remove row 7" in read(tmp_path, "blob\n1.5\n2\n1\n4\n3\n11.5\n").notes[-1]


def test_every_digit_and_row_number_survives_the_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 500)
    lengths = np.random.default_rng(0).lognormal(0, 8, 400).tolist()
    lines = ["note,blob", *(f'"a\nb",{length!r}' for length in lengths), "# note", "", "c,2 mm"]
    assert read(tmp_path, "\n".join(lines)).busy.tolist() == [*lengths, 2]
    with pytest.raises(InputError, match="row 405: 'x'"):
        read(tmp_path, "\n".join([*lines, "d,x"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("blob\n", "no lengths"),
        ("a,b\n1,2\n", "no column is named.*1 'a', 2 'b'.*--busy"),
        ("1,5\n2,25\n", "--decimal comma"),
        ("blob\n1\n\nlong\n", "row 4: 'long' in column 'blob' is not a number"),
        ("blob\nlong\n1\n", "row 2: 'long'"),
        ("1\n2\nlong\n3\n", "row 3: 'long'"),
        ("blob,gap\n1,-2\n", "row 2: '-2' in column 'gap' is negative"),
        ("blob\n1\n(2.5)\n", r"row 3: '\(2.5\)' .* is negative"),
        ("blob\n5:30\n", "row 2: '5:30' .* h:mm:ss"),
        ("blob,gap\n1,TRUE\n", "row 2: 'True' .* not a number"),
        ("blob\n1\n1_0\n", "row 3: '1_0' .* not a number"),
        ("blob\n1\n#DIV/0!\n", "row 3: '#DIV/0!' .* not a number"),
        ("blob\n1\ninf\n", "row 3: 'inf' .* not a finite"),
        ("blob,gap\n1,5,0,25\n", "row 2: 4 cells"),
        ('blob,gap\n1,2\n"3,4\n5,6\n', "row 3: a quote is not closed"),
        ("blob;gap\n1,500;2\n", "row 2: .* decimals or thousands.*--decimal"),
        ("blob;gap\n1.500;2\n", "row 2: .* decimals or thousands.*--decimal"),
        ("blob;gap\n1,5;2.5\n", "one decimal mark"),
        ("blob gap\n1.5  2\n     3\n", "row 3: the first cell seems to be empty"),
        ("blob,busy\n1,2\n", "same kind.*--busy"),
        ("blob (mm),gap (cm)\n1,2\n", "different units"),
        ("blob\n1 mm\n2 cm\n", "row 3: '2 cm' .* not in mm"),
        ("blob,gap,count\n1,2,20\n", "cannot use the column 'count'.*--ignore"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\x02", "not a text file"),
    ],
)
def test_bad_files_are_named_with_row_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"lengths.csv.*{message}") as caught:
        read(tmp_path, content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"busy": 3}, "--busy 3 is not among 1 'blob', 2 'gap'"),
        ({"busy": 1, "idle": 1}, "two options name the column 'blob'"),
        ({"busy": 1, "time": 2}, "--busy and --time do not go together"),
        ({"start": 1}, "beside --start, name the column for --end"),
        ({"time": 1}, "--time needs --event-duration"),
        ({"event_duration": 1}, "needs the column named with --time"),
        ({"event_duration": float("nan")}, "--event-duration must be a positive number"),
        ({"event_duration": 1, "sample_interval": 1}, "not both"),
        ({"busy_state": "on"}, "--busy-state needs"),
        ({"decimal": "dot"}, "point or comma"),
        ({"sheet": 1}, "not a workbook"),
        ({"where": "blob"}, "COLUMN=VALUE"),
        ({"where": "blob=7"}, "finds no '7' in column 'blob', which holds '1.5', '2.125'"),
        ({"where": ["blob=1.5", "gap=3"]}, "no row meets all"),
        ({"intervals": "gaps"}, "busy or idle"),
        ({"intervals": "idle"}, "--intervals needs the columns"),
        ({"clock": "wraps"}, "restarts or continuous"),
        ({"encoding": "klingon"}, "--encoding klingon is unknown"),
        ({"encoding": "hex"}, "--encoding hex is unknown"),
        ({"hysteresis": 1}, "needs --threshold"),
        ({"threshold": float("nan")}, "--threshold must be a number"),
        ({"threshold": 1, "hysteresis": -1}, "zero or positive"),
        ({"threshold": 1, "busy_state": "on"}, "high or low"),
        ({"threshold": 1, "event_duration": 1}, "not both"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN, **options)


def test_flags_and_keywords_are_the_same():
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    assert {"source", *vars(parser.parse_args([]))} == {*inspect.signature(read_periods).parameters}
    given = parser.parse_args(["--group", "a", "--group", "2", "--event-duration", "2"])
    assert reading_keywords(given) == {"group": ["a", "2"], "event_duration": 2}


def test_flags_need_no_numpy_and_a_pipe_needs_no_jax():
    code = (
        "import sys, jaxq.inference.reading.flags\n"
        "assert 'numpy' not in sys.modules\n"
        "from jaxq.inference import read_periods\n"
        "assert read_periods('-').busy.tolist() == [1.5, 2.125]\n"
        "assert not {'jax', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], input=CLEAN.encode("utf-16"), check=True)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [([1, -2], r"busy\[1\] is -2"), ([np.nan], "nan"), ([[[1, 2]]], "shape"), (["a"], "numbers")],
)
def test_bad_arrays_are_named(lengths, message):
    with pytest.raises(InputError, match=message):
        Periods(busy=lengths)
