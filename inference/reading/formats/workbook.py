"""Turns the sheets of any workbook into a table.

The sheet is first written as tab-separated text with simplified cells, its outline. The reader of
delimited text finds the header and the data rows in that. The values are then taken from the
sheet's own cells, with their types.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..clock import DAY, SPREADSHEET_EPOCH
from ..column import FileColumn, spell
from ..limits import MAX_SHEET_ROWS, check_bytes
from ..options import Options
from ..table import Table
from .asides import drop_summaries
from .delimited import read_delimited
from .layout import find_layout
from .libraries import choose_table, damage

PREVIEW_ROWS = 200
# Day numbers below this are durations or times of day, and no dates.
FIRST_DATE = 1000
Row = list[Any]
Sheets = dict[str, Callable[[], Iterator[Row]]]
MAX_DAYS = 100_000  # int64 nanoseconds reach only 292 years
DATE_BLUR = 6000  # the nanoseconds by which a date may miss a whole millisecond
DURATION_BLUR = 1300  # the nanoseconds by which a duration may miss a whole millisecond


class DayNumber(float):
    """A cell that is formatted as a date or a time: days since 1900, or a number of days."""

    @classmethod
    def of(cls, days: float, since_1904: bool) -> "DayNumber":
        return cls(days + 1462 * (since_1904 and days >= FIRST_DATE))


def read_sheets(sheets: Sheets, options: Options) -> Table:
    """Choose a sheet and read it. `sheets` maps each title to a function that yields its rows."""
    notes: list[str] = []
    with damage("workbook"):
        names = {title: _names(rows(), options) for title, rows in sheets.items()}
        if not any(names.values()):
            raise InputError("the workbook is empty")
        rows = list(_limited(sheets[choose_table(names, options, notes, "sheet")]()))
    table = read_delimited(b"".join(map(_outline, rows)), options, notes, "\t")
    rows = [rows[number - 1] for number in table.rows.tolist()]
    for index in range(len(table.columns)):
        table.columns[index] = _column([row[index] if index < len(row) else None for row in rows])
    if table.overflow:  # no cell of a sheet can shift another
        extra, table.overflow = table.overflow.widths > 0, None
        table.note_rows(extra, "Ignored the cells beyond the named columns in {row}")
    drop_summaries(table)
    return table


def _names(rows: Iterator[Row], options: Options) -> list[str]:
    preview = b"".join(map(_outline, itertools.islice(_limited(rows), PREVIEW_ROWS)))
    return find_layout(preview, options, "\t").names if preview.strip() else []


def _limited(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows, and raise once they exceed the limits on size."""
    size = 0
    for number, row in enumerate(rows):
        if number == MAX_SHEET_ROWS:
            raise InputError(f"more than the {number:,} rows that a sheet can hold")
        # Empty cells and shared strings take no room in the file, but do here.
        size += 8 * len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
        check_bytes(size, workbook=True)
        yield row


def _outline(row: Row) -> bytes:
    """Return a row as a line of tab-separated stand-ins for its cells."""
    return "\t".join(map(_stand_in, row)).rstrip("\t").encode(errors="replace") + b"\n"


def _stand_in(cell: Any) -> str:
    """Return a cell's simplified text for the outline.

    Numbers are written without a decimal point, so that only text cells decide the decimal mark.
    """
    if cell is None:
        return ""
    if isinstance(cell, DayNumber):
        return "0:00:00"
    if isinstance(cell, float) and abs(cell) < 1e15:
        return str(int(cell)) + ("" if cell.is_integer() else "e0")
    if isinstance(cell, float):
        return "1e15"
    return " ".join(str(cell).replace('"', "'").replace("\0", " ").split())


def _column(cells: Row) -> FileColumn:
    """Build a column that keeps numbers, and holds dates and times as text to be parsed."""
    days = [row for row, cell in enumerate(cells) if isinstance(cell, DayNumber)]
    for row, time in zip(days, _from_days(np.array([cells[row] for row in days])), strict=True):
        cells[row] = time
    cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
    return FileColumn.of(np.array(cells, object))


def _from_days(days: np.ndarray) -> list[str]:
    """Format day numbers as dates or durations, rounding off only floating-point noise."""
    valid, dated = np.abs(days) < MAX_DAYS, days >= FIRST_DATE
    since = np.where(valid, days - SPREADSHEET_EPOCH * dated, 0)
    whole = np.floor(since)
    rest = (since - whole) * DAY
    # `blur` is the rounding error to tolerate, in nanoseconds. Some programs save only 15 digits of
    # a date, and a duration may be the difference of two dates.
    blur = (
        DATE_BLUR if dated.any() else DURATION_BLUR * (np.abs(since).max(initial=0) * 86_400 >= 1)
    )
    on_milliseconds = (np.abs(rest - np.round(rest, -6)) <= blur).all()
    rest = np.round(rest, -6 if on_milliseconds else -3 if dated.any() else 0)
    ticks = whole.astype(np.int64) * DAY + rest.astype(np.int64)
    return [
        spell((np.datetime64 if is_date else np.timedelta64)(tick, "ns")) if is_valid else "#NUM!"
        for tick, is_date, is_valid in zip(ticks.tolist(), dated, valid, strict=True)
    ]
