"""Drops comments, totals and footers from a table, but keeps data whose labels resemble them."""

import re
from collections import Counter

import numpy as np

from ...common.errors import InputError
from ...common.wording import counted
from .. import cells
from ..names import is_missing, plain
from ..options import find_all
from ..table import Table
from ..timestamps import DATE, MONTH
from .layout import PHRASE, is_value

TOTAL = re.compile(r"(?<![^\W_])(?:sub|grand)?totals?(?![^\W_])")
BARE_TOTAL = re.compile(r"(?:sub|sub-|sub |grand )?totals?:?")
AVERAGE = re.compile(r"(?:sum|mean|average|avg|median|std|stdev|std dev|variance)\b:?")
# Labels of statistics that may also be names of people or places, such as Max or SD.
EXTREME = re.compile(r"(min|max|count|sd)(?:imum)?\b:?")
# Matches a text that ends in a month and day, as when a comma split the year off a date.
CUT_DATE = re.compile(rf"\w+ \w+ {MONTH} \d\d?$", re.IGNORECASE)
MAX_FOOTER = 50  # only this many last rows are searched for remarks and statistics
SUM_RTOL = 1e-4  # a printed total may differ from the sum by this share
MAX_EMPTY_SHARE = 0.2  # a column with a smaller share of empty cells counts as normally filled
SD_RTOL = 0.01  # a printed sd may differ from the computed one by this share


def drop_commented_rows(table: Table, hashed: np.ndarray) -> int:
    """Drop the rows that are comments, and return their number.

    The mask `hashed` marks the rows that begin with #. Such a row is kept if the # seems to be part
    of a label, as in `#3` among other names.
    """
    if hashed.all() or not hashed.any():
        return 0
    codes, spellings = table.columns[0].labels()
    usual = {spellings[code] for code in np.unique(codes[~hashed]).tolist()}
    numbered = all(map(is_value, list(usual - {""})[:1000]))
    counts: Counter[str] = Counter()
    for code, count in zip(*np.unique(codes[hashed], return_counts=True), strict=True):
        counts[spellings[code]] += count
    labels = set()
    for label, count in counts.items():
        rest = label.lstrip("# ")
        if rest in usual:
            continue
        if numbered and rest.isdecimal() and count > 1:
            table.refuse(
                np.equal(spellings, label)[codes],
                0,
                "may begin a comment or be a label; put a space after the # of a comment, "
                "or take it out of a label",
            )
        common = count > 1 or hashed.mean() >= 0.5
        if is_missing(label) or (not numbered and (rest.isdecimal() or common)):
            labels.add(label)
    comments = hashed & ~np.array([spelling in labels for spelling in spellings])[codes]
    table.note_rows(hashed & ~comments, "Took the # of {row} as part of a label")
    table.keep(~comments)
    return int(comments.sum())


def drop_summaries(table: Table) -> None:
    """Drop totals anywhere, and remarks, means and the like at the bottom."""
    end = table.rows.size
    while end > max(table.rows.size - MAX_FOOTER, 1) and _is_remark(table, end - 1):
        end -= 1
    table.note_rows(np.arange(table.rows.size) >= end, "Skipped {remark} below the data")
    table.keep(slice(end))
    dropped = _totals(table)
    dropped |= _footer(table, dropped)
    if dropped.all():
        raise table.error("no lengths, but only rows of totals")
    if dropped.any():
        table.notes.append(f"Skipped {counted(dropped.sum(), 'row')} of totals.")
        table.keep(~dropped)


def _is_remark(table: Table, row: int) -> bool:
    """Tell a line such as `Printed: 12/03/2024` from a row that begins with a label."""
    filled = [column for column in table.columns if column.cell(row)] or table.columns
    (first, *rest), above = (column.cell(row) for column in filled), filled[0].head(min(row, 200))
    if is_value(first) or first in above or not PHRASE.match(first):
        return False
    misplaced = is_value(above[0]) and (":" in first or DATE.search(" ".join([first, *rest])))
    is_key = first.endswith(":") and not above[0].endswith(":")
    return bool(misplaced or is_key or CUT_DATE.search(first) or not any(map(is_value, rest)))


def _totals(table: Table) -> np.ndarray:
    """Flag the rows that are labelled as totals, and whose values or position confirm it."""
    dropped = np.zeros(table.rows.size, bool)
    for index, column in enumerate(table.columns):
        texts = column.texts
        near = (np.strings.find(texts, "otal") >= 0) | (np.strings.find(texts, "OTAL") >= 0)
        near[near] = [bool(TOTAL.search(plain(text))) for text in texts[near].tolist()]
        rows = np.flatnonzero(column.spread(near, False))
        if not rows.size:
            continue
        rows_of: dict[str, list[int]] = {}
        for row, text in zip(rows.tolist(), texts[column.codes[rows]].tolist(), strict=True):
            rows_of.setdefault(plain(text), []).append(row)
        sums, holds_values = _adds_up(table, rows), _holds_values(table, index, rows)
        sparse = _lacks_cells(table)
        for label, label_rows in rows_of.items():
            alone = (
                not (np.diff(label_rows) == 1).any() and len(label_rows) <= table.rows.size / 3 + 1
            )
            bare = bool(BARE_TOTAL.fullmatch(label))
            if sums[label_rows].all() or (
                alone and (bare or holds_values or sparse[label_rows].all())
            ):
                dropped[label_rows] = True
    return dropped


def _holds_values(table: Table, index: int, apart_from: np.ndarray) -> bool:
    """Tell whether the column mostly holds numbers or times, so that a word in it is no label."""
    if index in find_all(table.names, table.options.labels, "group"):
        return False
    others = np.setdiff1d(np.arange(min(table.rows.size, 200)), apart_from)
    head = [cell for row in others.tolist() if (cell := table.columns[index].cell(row))]
    return sum(map(is_value, head)) >= len(head) / 2


def _numeric_columns(table: Table) -> list[np.ndarray]:
    columns = []
    for index in range(min(len(table.columns), 50)):
        try:
            values = cells.numbers(table, index)
        except InputError:
            continue
        columns.append(np.where(np.isfinite(values), values, np.nan))
    return columns


def _adds_up(table: Table, rows: np.ndarray) -> np.ndarray:
    """Return a mask over the table of those `rows` that hold a total in some numeric column.

    A total is the sum of the rows since the previous one of `rows`, of those up to the next one, or
    of all rows outside `rows`.
    """
    matches = np.zeros(table.rows.size, bool)
    for values in _numeric_columns(table):
        others = np.nan_to_num(values)
        others[rows] = 0
        running = np.cumsum(others)
        stretches = np.diff(running[rows], prepend=0, append=running[-1])
        for sums in (stretches[:-1], stretches[1:], running[-1]):
            matches[rows] |= (values[rows] > 0) & np.isclose(values[rows], sums, SUM_RTOL, 0)
    return matches


def _lacks_cells(table: Table) -> np.ndarray:
    """Flag the rows that leave a cell empty which nearly all others fill."""
    sparse = np.zeros(table.rows.size, bool)
    for column in table.columns:
        if (empty := column.empty).mean() < MAX_EMPTY_SHARE:
            sparse |= empty
    return sparse


def _footer(table: Table, totals: np.ndarray) -> np.ndarray:
    """Flag the footer: the first of the closing rows that surely is a statistic, and all below it.

    `totals` marks the rows that are already known to be totals.
    """
    labelled: list[tuple[int, int, str]] = []
    for row in range(table.rows.size - 1, max(table.rows.size - MAX_FOOTER, 0), -1):
        named = [] if totals[row] else _statistics(table, row)
        if not (named or totals[row]):
            break
        labelled.insert(0, (row, *(named[0] if named else (0, ""))))
    dropped = np.zeros_like(totals)
    rows = np.array([row for row, _, _ in labelled], int)
    for row, index, label in labelled:
        sure = totals[row] or AVERAGE.fullmatch(label) or _holds_values(table, index, rows)
        if sure or _is_statistic(table, row, label, int(rows[0])):
            dropped[row:] = True
            break
    return dropped


def _statistics(table: Table, row: int) -> list[tuple[int, str]]:
    """Return (column, label) for each cell that names a statistic and occurs only in this row.

    A label that also occurs elsewhere may be a name, such as Max.
    """
    named = []
    for index, column in enumerate(table.columns):
        label = plain(column.cell(row)[:60]) if column.codes[row] >= 0 else ""
        if AVERAGE.match(label) or EXTREME.match(label):
            classes = column.classes()
            if np.sum(classes == classes[row]) == 1:
                named.append((index, label))
    return named


def _is_statistic(table: Table, row: int, label: str, end: int) -> bool:
    """Tell whether a row holds the min, max, count or sd, as labelled, of the rows before `end`."""
    if not (named := EXTREME.fullmatch(label)):
        return False
    of = {
        "min": np.min,
        "max": np.max,
        "count": np.size,
        "sd": lambda sample: np.std(sample, ddof=1),
    }
    rtol = SD_RTOL if named[1] == "sd" else 0.0
    matches = [
        data.size > 1 and np.isclose(values[row], of[named[1]](data), rtol, 0)  # type: ignore[operator]
        for values in _numeric_columns(table)
        if not np.isnan(values[row])
        for data in [values[:end][~np.isnan(values[:end])]]
    ]
    return bool(matches) and all(matches)
