"""Reads columns of words: states, censoring flags, and the conditions of --where."""

from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from ..common.wording import counted
from .cells import refuse_unsaved
from .names import BLANK, BUSY_STATES, IDLE_STATES, NO, OUTAGES, YES, plain
from .options import find
from .spelling import is_number, narrow
from .table import Table

MAX_STATES = 20
MAX_DIGITS = 40  # a number this long is compared as text


class States(NamedTuple):
    """Boolean masks over the rows. A row that is in none of them is idle."""

    busy: np.ndarray
    outage: np.ndarray  # the row says that the state was not known
    empty: np.ndarray


def states(table: Table, index: int) -> States:
    """Classify each row of a column of states as busy, idle, an outage or empty."""
    codes, words = _words(table, index)
    held, options = set(words) - BLANK, table.options
    busy = _named(table, index, held, "busy") or BUSY_STATES
    if idle := _named(table, index, held, "idle"):
        if options.busy_state is not None and idle & busy:
            raise table.error("--busy-state and --idle-state name the same state")
        busy = busy - idle
        if not held & busy and len(held - idle - OUTAGES) == 1:
            busy = held - idle - OUTAGES
    elif options.busy_state is not None:
        idle = _others(table, index, held - busy)
    else:
        idle = IDLE_STATES
        table.refuse(
            _among(codes, words, held - busy - idle - OUTAGES),
            index,
            "is neither busy nor idle; give the values as --busy-state and --idle-state, "
            "a level's cut as --threshold, or --ignore the column",
        )
    sets = (busy, held - busy - idle, BLANK)
    return States(*(_among(codes, words, chosen) for chosen in sets))


def _named(table: Table, index: int, held: set[str], kind: str) -> set[str]:
    """Return the states named by --busy-state or --idle-state, which the column must hold."""
    if (given := getattr(table.options, f"{kind}_state")) is None:
        return set()
    whole = {word(str(given))}
    named = whole if whole <= held else set(map(word, str(given).split(",")))
    if not named <= held:
        raise table.error(
            f"--{kind}-state {given} is not in column {table.title(index)}, "
            f"which holds {shown(held)}"
        )
    return named


def _others(table: Table, index: int, others: set[str]) -> set[str]:
    """Return the states that count as idle when only the busy one was named."""
    if len(others) > MAX_STATES:
        raise table.error(f"column {table.title(index)} has too many values to be a --state")
    idle = others - OUTAGES or others
    # Beside `off` or 0, a third state is as likely to be an outage as to be idle.
    if idle & IDLE_STATES and idle - IDLE_STATES:
        raise table.error(
            f"{shown(idle - IDLE_STATES)} in column {table.title(index)} may mean idle "
            "or an outage; list the idle ones as --idle-state a,b, and the rest will end a record"
        )
    if idle:
        noun = "states" if len(idle) > 1 else "state"
        table.notes.append(f"Took the {noun} {shown(idle)} as idle.")
    return idle


def flags(table: Table, index: int | None, mark: str | None = None) -> np.ndarray:
    """Flag the rows that are marked as censored. An empty cell is no mark."""
    if index is None:
        return np.zeros(table.rows.size, bool)
    codes, words = _words(table, index)
    if mark is not None:
        marks = set(map(word, mark.split(",")))
        for same in (YES, NO):
            marks |= same if marks & same else set()
        if not marks & set(words) and len(set(words)) > 1:
            raise table.error(
                f"--censored names the mark {mark!r}, but column {table.title(index)} holds "
                f"{shown(set(words))}"
            )
        return _among(codes, words, marks)
    yes, no = YES | {"x", "censored"}, NO | BLANK | {"complete", "uncensored"}
    table.refuse(
        ~_among(codes, words, yes | no),
        index,
        "is not 1 or 0, true or false, yes or no; name the mark with --censored COLUMN=VALUE",
    )
    return _among(codes, words, yes)


def select_rows(table: Table) -> None:
    """Keep only the rows that --where chooses."""
    if not table.options.where:
        return
    kept = matching_rows(table)
    table.notes.append(
        f"Kept the {kept.sum():,} of {counted(kept.size, 'row')} that --where chose."
    )
    table.keep(kept)


def matching_rows(table: Table) -> np.ndarray:
    """Mark the rows that match --where.

    In every column named, a row must equal one of the values given with = and none of those given
    with !=.
    """
    wanted: dict[tuple[int, bool], list[str]] = {}
    for column, value, equal in table.options.where:
        index = find(table.names, column, "where")
        wanted.setdefault((index, equal), []).append(value)
    kept = np.ones(table.rows.size, bool)
    for (index, equal), values in wanted.items():
        matches = [_matches(table, index, value) for value in values]
        for value, matched in zip(values, matches, strict=True):
            if equal and not matched.any():
                held = shown(set(table.columns[index].head(1000)))
                raise table.error(
                    f"--where finds no {value!r} in column {table.title(index)}, which holds {held}"
                )
        kept &= np.logical_or.reduce(matches) == equal
    if not kept.any():
        raise table.error("no row meets all the conditions of --where")
    return kept


def _matches(table: Table, index: int, value: str) -> np.ndarray:
    codes, spellings = table.columns[index].labels()
    # The labels 1.1 and 1.10 may be two records, so an exact spelling is tried before numeric
    # equality.
    if "." in value and not value.endswith(".0") and value in spellings:
        return _among(codes, spellings, {value})
    wanted = BLANK if word(value) in BLANK else {word(value)}
    return _among(codes, list(map(word, spellings)), wanted)


def _words(table: Table, index: int) -> tuple[np.ndarray, list[str]]:
    """Return each cell's index into a list of normalised words, and that list."""
    column = table.columns[index]
    if len(set(column.head())) > 2 * MAX_STATES:
        raise table.error(
            f"column {table.title(index)} has too many values to be a state or a flag; "
            "cut a level with --threshold, or --ignore it"
        )
    refuse_unsaved(table, index)
    codes, spellings = column.labels()
    return codes, list(map(word, spellings))


def _among(codes: np.ndarray, words: list[str], chosen: set[str]) -> np.ndarray:
    return np.array([text in chosen for text in words])[codes]


def word(text: str) -> str:
    """Normalise a cell, so that equal numbers and equal words have one spelling."""
    if len(text) < MAX_DIGITS and is_number(text):
        try:
            number = Decimal(narrow(text).replace(",", "."))
            if number.is_finite() and abs(number.adjusted()) < MAX_DIGITS:
                return f"{number.normalize() + 0:f}"
        except InvalidOperation:
            pass
    return {"true": "1", "false": "0"}.get(plain(text), plain(text))


def shown(words: set[str]) -> str:
    """List some of the words, quoted, for a message."""
    some = ", ".join(repr(text[:20]) for text in sorted(words)[:MAX_STATES])
    return some + (", ..." if len(words) > MAX_STATES else "")
