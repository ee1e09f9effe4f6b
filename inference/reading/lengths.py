"""From a table's cells to lengths."""

import math
import os
import re
from array import array
from pathlib import Path

from ..errors import InputError
from ..periods import Periods
from .table import Heading, Table, find_table, is_unit, parse_heading
from .text import read_text

# These may pad the end of the shorter of two columns. Anywhere else they are an error.
PADDING = {"na", "n/a", "#n/a", "nan", "null", "none"}
# These change what a row means, so to ignore one would give a wrong answer.
MEANINGFUL = {"censored", "count", "counts", "frequency", "weight"}
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
COMMENT = re.compile(r"```|#(?!N/A$|[A-Z/0]+[!?]$)")
THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


PLAIN_SIGNS = str.maketrans("−．，＋－", "-.,+-")


def read_periods(path: str | os.PathLike[str]) -> Periods:
    """Read a CSV file with a `busy` or `blob` column, an `idle` or `gap` column, or both.

    Raises `InputError` with the file, row and cause. Whatever is skipped is listed in `.notes`.
    """
    source = os.fspath(path)
    table = find_table(read_text(Path(path)), source)
    headings = _length_columns(table, source)
    columns = {index: _Column(table.names[index], source) for index in headings}
    comments = 0
    for number, cells in table.rows:
        if not any(cells):
            continue
        if COMMENT.match(cells[0]):
            comments += 1
            continue
        if len(table.names) == 1 and len(cells) == 2 and all(map(str.isdigit, cells)):
            cells = [",".join(cells)]  # a lone column with decimal commas has no separator
        if any(cells[len(table.names) :]):
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells, but the header has {len(table.names)}"
            )
        own = {index: cells[index] if index < len(cells) else "" for index in columns}
        if number == table.header_row + 1 and all(map(is_unit, own.values())) and any(own.values()):
            headings = {
                index: Heading(one.kind, one.unit or own[index].strip("[]()-") or None)
                for index, one in headings.items()
            }
            continue
        may_pad = any(cell and cell.lower() not in PADDING for cell in own.values())
        for index, column in columns.items():
            column.add(own[index], number, may_pad)

    if not any(column.lengths for column in columns.values()):
        raise InputError(f"{source}: no lengths below the header in row {table.header_row}")
    _check_units(headings, table, source)
    _check_decimal_marks(list(columns.values()), source)
    others = [name for index, name in enumerate(table.names) if name and index not in columns]
    notes = [f"Skipped {table.header_row - 1} row(s) above the header."] * (table.header_row > 1)
    notes += [f"Skipped {comments} comment row(s)."] * (comments > 0)
    notes += [f"Ignored the column(s) {', '.join(map(repr, others))}."] * bool(others)
    notes += [
        f"Skipped {column.missing} cell(s) with no value in {column.name!r}."
        for column in columns.values()
        if column.missing
    ]
    lengths = {headings[index].kind: column.lengths for index, column in columns.items()}
    unit = next((heading.unit for heading in headings.values() if heading.unit), None)
    return Periods(
        lengths.get("busy"), lengths.get("idle"), source=source, unit=unit, notes=tuple(notes)
    )


def _length_columns(table: Table, source: str) -> dict[int, Heading]:
    place = f"{source}, row {table.header_row}"
    headings = {
        index: heading for index, name in enumerate(table.names) if (heading := parse_heading(name))
    }
    listed = ", ".join(repr(table.names[index]) for index in headings)
    if len({heading.kind for heading in headings.values()}) < len(headings):
        raise InputError(f"{place}: two of the columns {listed} hold the same kind; keep one")
    for name in table.names:
        if name.lower() in MEANINGFUL:
            raise InputError(
                f"{place}: cannot use the column {name!r}; each row must be one whole period"
            )
    return headings


def _check_units(headings: dict[int, Heading], table: Table, source: str) -> None:
    units = {re.sub("[µμ]", "u", one.unit.lower()) for one in headings.values() if one.unit}
    if len(units) > 1:
        raise InputError(
            f"{source}, row {table.header_row}: the columns have different units, "
            f"{' and '.join(sorted(units))}; convert one"
        )


class _Column:
    """Collects one column's lengths, and the evidence on its decimal mark."""

    def __init__(self, name: str, source: str) -> None:
        self.name, self.source = name, source
        self.lengths = array("d")
        self.missing = 0
        self.first_seen: dict[str, tuple[int, str]] = {}
        self._pending = 0  # empty cells count only above a value: columns may differ in length

        self._padding: InputError | None = None

    def add(self, cell: str, row: int, may_pad: bool) -> None:
        if not cell:
            self._pending += 1
            return
        if may_pad and cell.lower() in PADDING:
            self._padding = self._padding or self._error(row, cell, "is not a number")
            return
        if self._padding:
            raise self._padding
        if not cell.isascii():
            cell = cell.translate(PLAIN_SIGNS)
        if "," in cell:
            self.first_seen.setdefault(
                "unclear" if THOUSANDS.fullmatch(cell) else "comma", (row, cell)
            )
        elif "." in cell:
            self.first_seen.setdefault("point", (row, cell))
        try:
            length = float(cell.replace(",", ".").replace("_", "?"))
        except ValueError:
            raise self._error(row, cell, "is not a number") from None
        if not math.isfinite(length):
            raise self._error(row, cell, "is not a finite number")
        if length < 0:
            raise self._error(row, cell, "is negative, which a length cannot be")
        self.lengths.append(length)
        self.missing, self._pending = self.missing + self._pending, 0

    def _error(self, row: int, cell: str, cause: str) -> InputError:
        return InputError(
            f"{self.source}, row {row}: {cell[:40]!r} in column {self.name!r} {cause}"
        )


def _check_decimal_marks(columns: list[_Column], source: str) -> None:
    seen = {mark: place for column in columns for mark, place in column.first_seen.items()}
    if "point" in seen and (comma := seen.get("comma") or seen.get("unclear")):
        raise InputError(
            f"{source}, row {comma[0]}: {comma[1]!r} has a comma but row {seen['point'][0]} has a "
            "point; use one decimal mark and no thousands separator"
        )
    if "unclear" in seen and "comma" not in seen:
        row, cell = seen["unclear"]
        raise InputError(
            f"{source}, row {row}: the comma in {cell!r} may mark decimals or thousands; "
            "save the file with decimal points and no thousands separator"
        )
