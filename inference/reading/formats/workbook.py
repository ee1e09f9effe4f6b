"""From the sheets of a workbook to a table.

An outline of the sheet goes through the reader of text, which finds the header and the rows of
data by the same rules. The cells themselves are then taken as they are typed.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..clock import DAY, SPREADSHEET_EPOCH
from ..column import Column, spell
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


class DayNumber(float):
    """A cell that is formatted as a date or a time: days since 1900, or a number of days."""

    @classmethod
    def of(cls, days: float, since_1904: bool) -> "DayNumber":
        return cls(days + 1462 * (since_1904 and days >= FIRST_DATE))


def read_sheets(sheets: Sheets, options: Options) -> Table:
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
    size = 0
    for number, row in enumerate(rows):
        if number == MAX_SHEET_ROWS:
            raise InputError(f"more than the {number:,} rows that a sheet can hold")
        # Empty cells and shared strings take no room in the file, but do here.
        size += 8 * len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
        check_bytes(size, workbook=True)
        yield row


def _outline(row: Row) -> bytes:
    return "\t".join(map(_stand_in, row)).rstrip("\t").encode(errors="replace") + b"\n"


def _stand_in(cell: Any) -> str:
    """Numbers lose their fractions, so that only text can speak for a decimal mark."""
    if cell is None:
        return ""
    if isinstance(cell, DayNumber):
        return "0:00:00"
    if isinstance(cell, float) and abs(cell) < 1e15:
        return str(int(cell)) + "e0" * (not cell.is_integer())
    if isinstance(cell, float):
        return "1e15"
    return " ".join(str(cell).replace('"', "'").replace("\0", " ").split())


def _column(cells: Row) -> Column:
    """Keep numbers as they are typed, and write out times, which are then read as in any text."""
    days = [row for row, cell in enumerate(cells) if isinstance(cell, DayNumber)]
    for row, time in zip(days, _from_days(np.array([cells[row] for row in days])), strict=True):
        cells[row] = time
    cells = [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in cells]
    return Column.of(np.array(cells, object))


def _from_days(days: np.ndarray) -> list[str]:
    """Without the errors of binary fractions of a day, but with every digit that they can hold."""
    valid, dated = np.abs(days) < 100_000, days >= FIRST_DATE
    since = np.where(valid, days - SPREADSHEET_EPOCH * dated, 0)
    whole = np.floor(since)
    rest = (since - whole) * DAY
    # Some programs save only 15 digits of a date, and a duration may be a difference of two.
    blur = 6000 if dated.any() else 1300 * (np.abs(since).max(initial=0) * 86_400 >= 1)
    on_milliseconds = (np.abs(rest - np.round(rest, -6)) <= blur).all()
    rest = np.round(rest, -6 if on_milliseconds else -3 if dated.any() else 0)
    ticks = whole.astype(np.int64) * DAY + rest.astype(np.int64)
    return [
        spell((np.datetime64 if is_date else np.timedelta64)(tick, "ns")) if is_valid else "#NUM!"
        for tick, is_date, is_valid in zip(ticks.tolist(), dated, valid, strict=True)
    ]
