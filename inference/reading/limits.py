"""How much input is accepted."""

from ..errors import InputError

MOST_ROWS = 20_000_000
MOST_BYTES = 2**30
MOST_COLUMNS = 16_384  # as in a spreadsheet
# XML takes far longer to read than text. A full sheet of five columns fits.
MOST_WORKBOOK_BYTES = 2**28


def check_rows(rows: int, source: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{source}: more than the limit of {MOST_ROWS:,} rows; split the data")


def check_columns(columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{source}: more than the limit of {MOST_COLUMNS:,} columns; give each period a row"
        )


def check_bytes(size: int, source: str, workbook: bool = False) -> None:
    most = MOST_WORKBOOK_BYTES if workbook else MOST_BYTES
    if size > most:
        remedy = "save the sheet as CSV" if workbook else "split the data, or remove unused columns"
        raise InputError(f"{source}: holds more than the limit of {most >> 20:,} MiB; {remedy}")
