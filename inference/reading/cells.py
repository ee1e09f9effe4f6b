"""Parses a column's cells as numbers, lengths or counts, and refuses those that are not."""

import numpy as np

from .durations import duration
from .names import SECONDS, UNSAVED, is_missing, split_unit, standard_unit
from .precision import as_printed
from .spelling import parse_number, shows_thousands
from .table import Table
from .timestamps import BILLION, is_timestamp

EMPTY = "is empty; fill it in or remove the row"
DATED = "is a date; for event times give --event-duration, or name its column with --start"
# If a column has more positive values than this, a last value that equals the sum of the others is
# taken as their total, and not as a coincidence.
MIN_FOR_TOTAL = 10
TOO_FEW_FOR_TOTAL = 5  # a column this short is not checked for a total


def numbers(table: Table, index: int) -> np.ndarray:
    """Return the column as floats, with NaN where a cell is empty or marked as missing."""
    column = table.columns[index]
    if column.numbers.dtype.kind == "M":
        raise table.cell_error(0, index, DATED)
    if column.numbers.dtype.kind == "m":
        return column.numbers / np.timedelta64(1, "s") / seconds_per_unit(table, index)
    if not column.texts.size:
        printed = as_printed(column.numbers)
        return column.numbers.astype(float, copy=False) if printed is None else printed
    refuse_unsaved(table, index)
    mark = table.decimal
    thousands = bool(table.options.decimal) or any(
        shows_thousands(text, mark) for text in column.texts
    )
    parsed = np.full(column.texts.size, np.nan)
    units: dict[str, list[int]] = {}
    timed = np.zeros(column.texts.size, bool)
    for code, text in enumerate(column.texts):
        number, unit = split_unit(text) if text[-1:].isalpha() else (text, None)
        try:
            parsed[code] = parse_number(number, mark, thousands)
            if unit:
                units.setdefault(unit, []).append(code)
        except ValueError as error:
            if (ticks := duration(text)) is not None:
                parsed[code], timed[code] = ticks / BILLION, True
            elif not is_missing(text):
                table.refuse(column.codes == code, index, _why_no_number(text, str(error)))
    for unit, codes in units.items():
        seconds = 60 if unit == "m" else SECONDS.get(standard_unit(unit))
        if timed.any() and seconds:  # 45s beside 1m30s
            parsed[codes] *= seconds
            timed[codes] = True
        else:
            _adopt_unit(table, index, unit, codes[0])
    values = column.spread(parsed, column.numbers)
    if timed.any():
        bare = ~np.isnan(values) & (values != 0) & ~column.spread(timed, False)
        table.refuse(bare, index, "is not h:mm:ss like the rest")
        values /= seconds_per_unit(table, index)
    return values


def refuse_unsaved(table: Table, index: int) -> None:
    """Raise if a cell is a spreadsheet formula whose value was never saved."""
    column = table.columns[index]
    cause = "stands for a formula with no saved value; open the workbook and save it again"
    table.refuse(column.spread(column.texts == UNSAVED, False), index, cause)


def _why_no_number(text: str, otherwise: str) -> str:
    if text.count(":") == 1 and len(text) < 8 and is_timestamp(text):
        return "may be hours and minutes, or minutes and seconds; write it as h:mm:ss"
    return DATED if is_timestamp(text) else otherwise


def _adopt_unit(table: Table, index: int, unit: str, code: int) -> None:
    """Record a unit that is written in the cells, and refuse one that differs from the rest."""
    usual = table.units.setdefault(index, table.own_unit(index) or unit)
    if standard_unit(unit) != standard_unit(usual):
        wrong = table.columns[index].codes == code
        table.refuse(wrong, index, f"is not in {usual} like the rest; convert it")


def seconds_per_unit(table: Table, index: int) -> float:
    """Set a time column's unit to --unit, or else seconds, and return its length in seconds."""
    unit = table.units[index] = table.options.unit or "s"
    if standard_unit(unit) not in SECONDS:
        raise table.error(
            f"column {table.title(index)} holds times; give --unit as one of {', '.join(SECONDS)}"
        )
    return SECONDS[standard_unit(unit)]


def lengths(table: Table, index: int) -> np.ndarray:
    """Return the column as lengths, with NaN for missing cells and for a total in the last row."""
    values = numbers(table, index)
    table.refuse(np.isinf(values), index, "is not a finite number")
    table.refuse(values < 0, index, "is negative, which a length cannot be")
    if (
        values.size <= TOO_FEW_FOR_TOTAL
        or not values[-1] > 0
        or not np.isclose(np.nansum(values[:-1]), values[-1], atol=0)
    ):
        return values
    finding = f"The last value of column {table.title(index)} is the sum of the others"
    if np.count_nonzero(values > 0) > MIN_FOR_TOTAL:
        table.notes.append(f"{finding}, and was left out as their total.")
        return np.append(values[:-1], np.nan)
    table.notes.append(
        f"{finding}. It was read as a length; if it is a total, remove row {table.rows[-1]}."
    )
    return values


def customers(table: Table, index: int, needed: np.ndarray) -> np.ndarray:
    """Return each row's number of customers, or 0 outside the mask `needed`."""
    values = numbers(table, index)
    whole = np.isfinite(values) & (values >= 1) & (values == np.round(values))
    table.refuse(
        needed & ~whole,
        index,
        "is not a number of customers, 1 or more; --ignore leaves the column out",
    )
    return np.where(needed, values, 0)


def missing(table: Table, index: int) -> np.ndarray:
    """Flag the cells that are empty or hold a word such as NA."""
    column = table.columns[index]
    said = np.fromiter(map(is_missing, column.texts), bool, column.texts.size)
    return column.empty | column.spread(said, False)
