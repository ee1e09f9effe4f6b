"""Limits on the size of the input, and the checks that enforce them."""

from ..common.errors import InputError

MAX_ROWS = 20_000_000
MAX_BYTES = 2**30
MAX_SHEET_ROWS = 2**20
MAX_COLUMNS = 16_384  # as in a spreadsheet
# XML takes far longer to read than text. A full sheet of five columns fits.
MAX_WORKBOOK_BYTES = 2**28


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"more than the limit of {MAX_ROWS:,} rows; split the data")


def check_columns(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"more than the limit of {MAX_COLUMNS:,} columns; give each period a row")


def check_bytes(size: int, workbook: bool = False) -> None:
    most = MAX_WORKBOOK_BYTES if workbook else MAX_BYTES
    if size > most:
        remedy = "save the sheet as CSV" if workbook else "split the data, or remove unused columns"
        raise InputError(f"holds more than the limit of {most >> 20:,} MiB; {remedy}")
