"""From a column to numbers, lengths, flags or states."""

import re

import numpy as np

from .names import (
    BUSY_STATES,
    IDLE_STATES,
    NO,
    NO_VALUE,
    SECONDS,
    YES,
    parse_heading,
    plain,
    split_unit,
    standard_unit,
)
from .spelling import is_number, narrow, parse_number, shows_thousands
from .table import Table

HOURS = re.compile(r"(\d+):([0-5]\d):([0-5]\d)(?:[.,](\d+))?")
MAX_STATES = 20
EMPTY = "is empty; fill it in or remove the row"


def numbers(table: Table, index: int) -> np.ndarray:
    """The column as floats, with NaN for empty cells and for the padding below its last value."""
    column = table.columns[index]
    if column.numbers.dtype.kind == "M":
        raise table.cell_error(0, index, "is a date; name its column with --start or --time")
    if column.numbers.dtype.kind == "m":
        return column.numbers / np.timedelta64(1, "s") / seconds_per_unit(table, index)
    if not column.texts.size:
        return column.numbers.astype(float, copy=False)
    mark = table.decimal
    thousands = bool(table.options.decimal) or any(
        shows_thousands(text, mark) for text in column.each_text()
    )
    parsed = np.full(column.texts.size, np.nan)
    timed = np.zeros(column.texts.size, bool)
    for code, text in enumerate(column.each_text()):
        number, unit = split_unit(text) if text[-1:].isalpha() else (text, None)
        try:
            parsed[code] = parse_number(number, mark, thousands)
            if unit:
                _adopt_unit(table, index, unit)
        except ValueError as error:
            if clock := HOURS.fullmatch(text):
                whole = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
                parsed[code], timed[code] = float(f"{whole}.{clock[4] or 0}"), True
            elif text and plain(text) not in NO_VALUE:
                table.refuse(column.codes == code, index, str(error))
    values = column.spread(parsed, column.numbers)
    known = ~np.isnan(values)
    above_a_value = np.logical_or.accumulate(known[::-1])[::-1]
    table.refuse(
        above_a_value & ~known & (column.codes >= 0),
        index,
        "is not a number; empty the cell to skip it",
    )
    if timed.any():
        table.refuse(known & ~column.spread(timed, False), index, "is not h:mm:ss like the rest")
        values /= seconds_per_unit(table, index)
    return values


def _adopt_unit(table: Table, index: int, unit: str) -> None:
    usual = table.units.setdefault(index, parse_heading(table.names[index]).unit or unit)
    if unit != usual and standard_unit(unit) != standard_unit(usual):
        raise ValueError(f"is not in {usual} like the rest; convert it")


def seconds_per_unit(table: Table, index: int) -> float:
    """Settle the unit of a column of timestamps or durations: --unit, or else seconds."""
    unit = table.units[index] = table.options.unit or "s"
    if standard_unit(unit) not in SECONDS:
        raise table.error(
            f"column {table.title(index)} holds times; give --unit as one of {', '.join(SECONDS)}"
        )
    return SECONDS[standard_unit(unit)]


def lengths(table: Table, index: int) -> np.ndarray:
    values = numbers(table, index)
    table.refuse(np.isinf(values), index, "is not a finite number")
    table.refuse(values < 0, index, "is negative, which a length cannot be")
    if (
        values.size > 5
        and values[-1] > 0
        and np.isclose(np.nansum(values[:-1]), values[-1], atol=0)
    ):
        table.notes.append(
            f"The last value of column {table.title(index)} is the sum of the others. "
            f"It was read as a length; if it is a total, remove row {table.rows[-1]}."
        )
    return values


def customers(table: Table, index: int, needed: np.ndarray) -> np.ndarray:
    values = numbers(table, index)
    whole = np.isfinite(values) & (values >= 1) & (values == np.round(values))
    table.refuse(
        needed & ~whole,
        index,
        "is not a number of customers, 1 or more; --ignore leaves the column out",
    )
    return values[needed]


def flags(table: Table, index: int | None) -> np.ndarray:
    """Which rows are marked as censored. An empty cell is no mark."""
    if index is None:
        return np.zeros(table.rows.size, bool)
    codes, words = _words(table, index)
    yes, no = YES | {"x", "censored"}, NO | NO_VALUE | {"", "complete", "uncensored"}
    unknown = np.array([word not in yes and word not in no for word in words])
    table.refuse(unknown[codes], index, "is not 1 or 0, true or false, yes or no")
    return np.array([word in yes for word in words])[codes]


def states(table: Table, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are busy, and which have no state."""
    codes, words = _words(table, index)
    missing = np.array([not word or word in NO_VALUE for word in words])[codes]
    if table.options.busy_state is None:
        busy = BUSY_STATES
        unknown = np.array([word not in busy and word not in IDLE_STATES for word in words])
        table.refuse(
            unknown[codes] & ~missing,
            index,
            "is neither busy nor idle; give the busy value as --busy-state, or --ignore the column",
        )
    else:
        busy = {_word(str(table.options.busy_state))}
        others = sorted(set(words) - busy - NO_VALUE - {""})
        shown = ", ".join(repr(word[:20]) for word in others[:MAX_STATES])
        if not busy & set(words):
            raise table.error(
                f"--busy-state {table.options.busy_state} is not in column {table.title(index)}, "
                f"which holds {shown}"
            )
        if len(others) > MAX_STATES:
            raise table.error(f"column {table.title(index)} has too many values to be a --state")
        if others:
            table.notes.append(f"Took the state(s) {shown} as idle.")
    return np.array([word in busy for word in words])[codes], missing


def _words(table: Table, index: int) -> tuple[np.ndarray, list[str]]:
    column = table.columns[index]
    if len(set(column.head())) > 2 * MAX_STATES:
        raise table.error(
            f"column {table.title(index)} has too many values to be a state or a flag; "
            "turn it into 1 and 0, or --ignore it"
        )
    codes, spellings = column.labels()
    return codes, list(map(_word, spellings))


def _word(text: str) -> str:
    if is_number(text):
        try:
            return f"{float(narrow(text).replace(',', '.')):.15g}"
        except ValueError:
            pass
    return {"true": "1", "false": "0"}.get(plain(text), plain(text))
