"""Reads the cells of an OpenDocument spreadsheet."""

import functools
import io
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from ..limits import check_bytes
from ..names import UNSAVED
from ..options import Options
from ..table import Table
from .libraries import damage
from .workbook import Row, read_sheets

CELL_BYTES = 32  # the memory that calamine takes for a cell


def read_ods(raw: bytes, options: Options) -> Table:
    from python_calamine import CalamineWorkbook

    def rows(title: str) -> Iterator[Row]:
        cells: list[Row] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        for (row, column), flaw in survey.flaws.get(title, {}).items():
            cells += [[] for _ in range(row + 1 - len(cells))]
            cells[row] += [None] * (column + 1 - len(cells[row]))
            cells[row][column] = flaw
        yield from cells

    survey = _Survey()
    with damage("workbook", "damaged or encrypted"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open("content.xml") as content:
            parser = expat.ParserCreate()
            parser.StartElementHandler = survey.visit
            parser.ParseFile(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    return read_sheets({name: functools.partial(rows, name) for name in book.sheet_names}, options)


class _Survey:
    """Scans a sheet's XML for what the calamine library hides: errors and uncomputed formulas.

    It also checks the size first, since a few bytes can repeat a cell a billion times, and calamine
    allocates every repeat.
    """

    def __init__(self) -> None:
        self.flaws: dict[str, dict[tuple[int, int], str]] = {}
        self.sheet: dict[tuple[int, int], str] = {}
        self.rows, self.columns = range(0), range(0)
        self.computed = False
        self.width = self.cells = self.cells_before = 0

    def visit(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("table:table-cell", "table:covered-table-cell"):
            self.columns = _next(self.columns, attributes.get("table:number-columns-repeated"))
            if "office:value-type" in attributes or "table:formula" in attributes:
                self._visit_filled(attributes)
        elif tag == "table:table-row":
            self.rows = _next(self.rows, attributes.get("table:number-rows-repeated"))
            self.columns = range(0)
        elif tag == "table:table":
            self.sheet = self.flaws[attributes.get("table:name", "")] = {}
            self.rows, self.width, self.cells_before = range(0), 0, self.cells

    def _visit_filled(self, attributes: dict[str, str]) -> None:
        self.width = max(self.width, self.columns.stop)
        self.cells = self.cells_before + self.rows.stop * self.width
        check_bytes(self.cells * CELL_BYTES, workbook=True)
        self.computed |= "calcext:value-type" in attributes
        is_error = attributes.get("calcext:value-type") == "error"
        # LibreOffice computes every formula, but gives no type to one whose value is empty.
        unsaved = "office:value-type" not in attributes and not self.computed
        if is_error or unsaved:
            for row in self.rows:
                self.sheet |= {(row, k): "#VALUE!" if is_error else UNSAVED for k in self.columns}


def _next(last: range, repeats: str | None) -> range:
    """Return the rows or columns that the next element covers, given its count of repeats."""
    return range(last.stop, last.stop + max(int(repeats or 1), 1))
