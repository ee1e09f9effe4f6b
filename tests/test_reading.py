import numpy as np
import pytest

from jaxq.inference import InputError, Periods, read_periods

CLEAN = "blob,gap\n1.5,0.25\n2.125,3\n"


def read(tmp_path, content):
    path = tmp_path / "lengths.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_periods(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("1.5", "１．５").replace("gap\n", "gap\nmm,[mm]\n"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "# busy idle\n 1.5   0.25\n# moved the stage\n2.125 3\n",
        "Run 7: blob and gap lengths\n\n,Idle,BUSY\n0,0.25,1.5\n,,\n1,3,2.125\n",
        'Blob (µm),gap_length\n"1,5","0,25"\n"2,125",3\n'.encode("cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    periods = read(tmp_path, content)
    assert periods.busy.tolist() == [1.5, 2.125]
    assert periods.idle.tolist() == [0.25, 3]


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "blob\n1,5\n2\n2,125\n").busy.tolist() == [1.5, 2, 2.125]


def test_the_shorter_column_may_be_padded(tmp_path):
    assert read(tmp_path, "blob,gap\n1,2\n3,NaN\n4,\n").counts == {"busy": 3, "idle": 1}


def test_whatever_is_skipped_is_reported(tmp_path):
    periods = read(tmp_path, "Run 7\ntrack,blob [mm],gap\n1,1.5,\n1,2,3\n2,,4\n")
    assert periods.counts == {"busy": 2, "idle": 2}
    assert periods.unit == "mm"
    assert periods.notes == (
        "Skipped 1 row(s) above the header.",
        "Ignored the column(s) 'track'.",
        "Skipped 1 cell(s) with no value in 'gap'.",
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("blob\n", "no lengths"),
        ("a,b\n1,2\n", "no column is named"),
        ("blob\n1\n\nlong\n", "row 4: 'long' in column 'blob' is not a number"),
        ("blob,gap\n1,-2\n", "row 2: '-2' in column 'gap' is negative"),
        ("blob,gap\nn/a,1\n2,3\n", "row 2: 'n/a' .* not a number"),
        ("blob\n1\n#DIV/0!\n", "row 3: '#DIV/0!' .* not a number"),
        ("blob\n1\ninf\n", "row 3: 'inf' .* not a finite"),
        ("blob,gap\n1,5,0,25\n", "row 2: 4 cells"),
        ("blob;gap\n1,500;2\n", "row 2: .* decimals or thousands"),
        ("blob;gap\n1,5;2.5\n", "one decimal mark"),
        ("blob,busy\n1,2\n", "same kind"),
        ("blob (mm),gap (cm)\n1,2\n", "different units"),
        ("blob,count\n1,20\n", "cannot use the column 'count'"),
        (b"PK\x03\x04\x00\x00\xff\x01abcdefgh", "not a text file"),
    ],
)
def test_bad_files_are_named_with_row_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"lengths.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [([1, -2], r"busy\[1\] is -2"), ([np.nan], "nan"), ([[1, 2]], "shape"), (["a"], "numbers")],
)
def test_bad_arrays_are_named(lengths, message):
    with pytest.raises(InputError, match=message):
        Periods(busy=lengths)
