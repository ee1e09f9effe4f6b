"""Reads the cells of xlsx and xls workbooks, with openpyxl and xlrd.

calamine reads both, but rounds their times to milliseconds, and gives errors as empty cells.
"""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..names import UNSAVED
from ..options import Options
from ..table import Table
from .libraries import damage
from .workbook import DayNumber, Row, Sheets, read_sheets

FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
UNCOMPUTED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_xlsx(raw: bytes, options: Options) -> Table:
    import openpyxl

    def load(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        with damage("workbook"):
            book, formulas = load(True), load(False) if _mentions(raw, FORMULA) else None
            # XlsxWriter saves 0 for every formula, and asks for them to be computed on loading.
            blanks = (None, 0) if formulas and _mentions(raw, UNCOMPUTED) else (None,)
            # No public setting keeps openpyxl from rounding times to milliseconds.
            book._date_formats = set()
        sheets: Sheets = {
            sheet.title: functools.partial(_xlsx_rows, sheet, formulas, blanks)
            for sheet in book.worksheets
        }
        return read_sheets(sheets, options)


def _mentions(raw: bytes, pattern: re.Pattern[bytes]) -> bool:
    """Tell whether any XML part of the workbook matches the pattern."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".xml")]
        return any(pattern.search(archive.read(name)) for name in names)


def _xlsx_rows(sheet: Any, formulas: Any, blanks: tuple) -> Iterator[Row]:
    """Yield a sheet's rows of values, with uncomputed formulas and day numbers marked.

    `formulas` is the same workbook loaded with its formulas, or None. `blanks` are the values that
    an uncomputed formula may have.
    """
    from openpyxl.styles.numbers import is_date_format

    is_time, formulas = functools.cache(is_date_format), formulas and formulas[sheet.title]
    for version in filter(None, (sheet, formulas)):
        version.reset_dimensions()  # some programs declare too few rows
    beside = formulas.iter_rows() if formulas else None
    for cells in sheet.iter_rows():
        row = [cell.value for cell in cells]
        written = next(beside) if beside else ()
        for index, cell in enumerate(cells):
            if cell.data_type != "n":
                continue
            if written and written[index].data_type == "f" and cell.value in blanks:
                row[index] = UNSAVED
            elif cell.value is not None and is_time(cell.number_format):
                row[index] = DayNumber.of(cell.value, sheet.parent.epoch.year == 1904)
        yield row


def read_xls(raw: bytes, options: Options) -> Table:
    import xlrd

    def value(kind: int, cell: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE:
            return DayNumber.of(cell, book.datemode == 1)
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell, "#VALUE!")
        return bool(cell) if kind == xlrd.XL_CELL_BOOLEAN else cell

    def rows(number: int) -> Iterator[Row]:
        sheet = book.sheet_by_index(number)
        book.unload_sheet(number)
        for row in range(sheet.nrows):
            yield list(map(value, sheet.row_types(row), sheet.row_values(row)))

    log = io.StringIO()
    with damage("workbook", "damaged, encrypted or not Excel's"):
        book = xlrd.open_workbook(file_contents=raw, logfile=log, on_demand=True, ragged_rows=True)
    sheets: Sheets = {name: functools.partial(rows, k) for k, name in enumerate(book.sheet_names())}
    return read_sheets(sheets, options)
