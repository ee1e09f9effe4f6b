"""From an xlsx workbook to a table. A sheet becomes text, so that both follow the same rules."""

import datetime
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from ...errors import InputError
from ..limits import check_bytes
from ..options import Options, find, numbered
from ..table import Table
from .delimited import read_delimited
from .layout import find_layout

SHEET_ROWS = 2**20
PREVIEW_ROWS = 200


def read_workbook(raw: bytes, options: Options, source: str) -> Table:
    import openpyxl

    notes: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet = _choose(book.worksheets, options, source)
            if others := [one.title for one in book.worksheets if one is not sheet]:
                notes.append(
                    f"Read the sheet {sheet.title!r}, and not {', '.join(map(repr, others))}."
                )
            text = b"".join(_lines(sheet, source))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in too many ways to list
        cause = " ".join(str(error).split())[:80]
        raise InputError(f"{source}: the workbook is damaged ({cause}); save it again") from None
    return read_delimited(text, options, source, notes, separators="\t")


def _choose(sheets: list[Any], options: Options, source: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        return sheets[find(titles, options.sheet, "sheet", source)]
    previews = [b"".join(itertools.islice(_lines(one, source), PREVIEW_ROWS)) for one in sheets]
    filled = [k for k, text in enumerate(previews) if text.strip()]
    if not filled:
        raise InputError(f"{source}: the workbook is empty")
    named = [k for k in filled if find_layout(previews[k], options, source, "\t").known_names]
    if len(named or filled) > 1:
        raise InputError(f"{source}: choose a sheet with --sheet: {numbered(titles)}")
    return sheets[(named or filled)[0]]


def _lines(sheet: Any, source: str) -> Iterator[bytes]:
    sheet.reset_dimensions()  # some programs declare too few rows
    size = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number == SHEET_ROWS:
            raise InputError(f"{source}: more than the {SHEET_ROWS:,} rows that a sheet can hold")
        line = "\t".join(map(_cell, row)).rstrip("\t").encode(errors="replace") + b"\n"
        size += len(line) + 8 * len(row)  # empty cells take no room in the file, but time here
        check_bytes(size, source, workbook=True)
        yield line


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return " ".join(value.replace('"', "'").split())
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta():
        minutes, seconds = divmod(value.days * 86400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return str(value)
