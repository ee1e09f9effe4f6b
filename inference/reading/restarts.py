"""Decides whether rows that are out of order share one clock, or come from one that restarts.

A fall is a row whose clock reading is earlier than that of the row before. A restart is a fall at
which a new record begins. Throughout, `rows` lists the rows record by record, `firsts` marks each
record's first row, and `key` holds the readings in that order, from `_sorting_key`.
"""

import numpy as np

from ..common.wording import counted
from .clock import DAY, Clock
from .groups import Groups, in_file
from .table import Table

# Columns whose values are separate records, even beside dates.
REPEATS = {
    "replication", "replicate", "rep", "repeat", "repetition", "run", "trial", "seed", "sim",
    "simulation", "realisation", "realization", "iteration", "episode", "experiment",
}  # fmt: skip
RECORDS = {
    "day",
    "date",
    "frame",
    "track",
    "transect",
    "line",
    "record",
    "session",
    "sweep",
    "shot",
}
NUMBERING = {"id", "no", "nr", "num", "number", "index", "idx", "name"}
# A fall by more than this many median steps is too deep for a row that was merely logged late.
DEEP = 20
# A deep fall is a restart if it also shows between the medians of this many rows on each side.
NEIGHBOURS = 9
# The rows count as rising if their number of falls is this many sd below that of a random order.
MIN_RISING_Z = 3.3
MAX_FALL_SHARE = 0.4  # in rising rows, less than this share of the steps are falls
MIN_LAG_ROWS = 100  # more rows than this are also tested for a rise across eight rows
MAX_LAG_FALLS = 0.25  # across eight rows, rising rows fall less often than this
MIN_ABSOLUTE = 1e9  # a clock that reads at least this much may count from 1970
MAX_ABSOLUTE_RATIO = 1.2  # the readings of such a clock differ by less than this factor
# The values of a column such as `run` cover the same times if their time spans add up to more than
# this multiple of the whole span.
MAX_OVERLAP = 1.05


def separate_records(table: Table, index: int, clock: Clock, groups: Groups) -> Groups:
    """Return the records, divided at good times or at restarts of the clock.

    Times of day are carried past midnight. Rows that seem to come from separate records on
    overlapping clocks are refused.
    """
    if table.good_times is not None:
        return groups.divide(good_time_of(table, clock))
    rows = groups.order()
    firsts = groups.firsts(rows)
    if clock.kind == "time of day":
        _pass_midnights(table, clock, rows, firsts)
    if table.options.clock == "continuous":
        return groups
    key = _sorting_key(clock, rows, firsts)
    falls = (np.diff(key, prepend=key[0]) < 0) & ~firsts
    restarts = _restarts(key, falls, firsts) if falls.any() else falls
    if table.options.clock == "restarts":
        restarts = restarts if restarts.any() else falls
        table.note_rows(in_file(restarts, rows), "Began a new record at {restart} of the clock")
        return groups.divide(in_file(np.cumsum(restarts), rows))
    _refuse_named_records(table, clock, groups)
    if not falls.any():
        return groups
    suspects = restarts if restarts.any() else falls
    column = _explaining_column(table, rows, firsts, suspects)
    # Dates never restart, so the falls only mean that the file is sorted by that column.
    shared = column is not None and _is_absolute(clock)
    lengths = np.diff(clock.lengths(clock.ticks[-1][rows] - clock.ticks[0][rows]))[~firsts[1:]]
    by_length = lengths.any() and ((lengths >= 0).all() or (lengths <= 0).all())
    doubtful = (restarts.any() or column is not None) and not (shared or by_length)
    if doubtful and not _fit_together(key, suspects, firsts, _is_absolute(clock)):
        remedy = (
            "if a record begins there, give --clock restarts or label the records with --group"
            if column is None
            else f"if each value of {table.title(column)} is a record, give "
            f"--group {table.choice(column)}"
        )
        raise table.cell_error(
            rows[suspects.argmax()],
            index,
            f"is far earlier than the row before, so the clock restarts or wraps "
            f"({counted(suspects.sum(), 'time')}); {remedy}; "
            "to merge the rows, give --clock continuous",
        )
    table.notes.append(
        f"The clock runs backwards {counted(falls.sum(), 'time')}, first in row "
        f"{table.rows[rows[falls.argmax()]]}. The rows were sorted; "
        "if they hold separate records, such as days, name their column with --group."
    )
    return groups


def good_time_of(table: Table, clock: Clock) -> np.ndarray:
    """Return the index of the good-time interval that holds each row, or -1."""
    assert table.good_times is not None
    starts, stops = (table.good_times * clock.per_unit - clock.origin).T
    number = np.searchsorted(starts, clock.ticks[0], side="right") - 1
    return np.where(clock.ticks[0] <= stops[number], number, -1)


def _pass_midnights(table: Table, clock: Clock, rows: np.ndarray, firsts: np.ndarray) -> None:
    """Add a day at each midnight, if that orders the rows and leaves no unusual gap at night."""
    for sign in (1, -1):
        for ticks in clock.ticks:
            times = ticks[rows] % DAY
            steps = np.where(firsts, 0, sign * np.diff(times, prepend=times[0]))
            wraps = steps < 0
            if not wraps.any():
                return
            if (steps[wraps] + DAY <= np.clip(3 * steps.max(), DAY // 24, DAY // 4)).all():
                shift = in_file(sign * np.cumsum(wraps) * DAY + times, rows) - ticks
                clock.ticks = [readings + shift for readings in clock.ticks]
                table.note_rows(in_file(wraps, rows), "The clock passes midnight {time}")
                return


def _sorting_key(clock: Clock, rows: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return the starts or the ends, forwards or backwards: whichever is most nearly in order."""
    falls = {}
    for place, ticks in enumerate(clock.ticks):
        steps = np.diff(ticks[rows])[~firsts[1:]]
        falls[place, 1], falls[place, -1] = np.sum(steps < 0), np.sum(steps > 0)
    place, sign = min(falls, key=lambda choice: falls[choice])
    ticks = clock.ticks[place]
    return sign * (ticks[rows] - ticks.min()).astype(float)


def _restarts(key: np.ndarray, falls: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Flag the falls that are restarts, as opposed to shuffled, slightly late or stray rows."""
    steps = np.where(firsts, 0, np.diff(key, prepend=key[0]))
    moves, heads = np.count_nonzero(steps), np.flatnonzero(firsts)
    # In random order, half of the steps are falls. Their number has the variance (n + 1) / 12 for a
    # record of n rows, so `excess` is a z-score.
    excess = (moves / 2 - falls.sum()) / np.sqrt((moves + 2 * heads.size) / 12)
    rising = excess > MIN_RISING_Z and falls.sum() < MAX_FALL_SHARE * moves
    if not rising and not (key.size > MIN_LAG_ROWS and np.mean(key[8:] < key[:-8]) < MAX_LAG_FALLS):
        return np.zeros_like(falls)
    record = np.cumsum(firsts) - 1
    to_the_start = falls & (-steps > key - np.minimum.reduceat(key, heads)[record])

    usual = np.median(np.abs(steps[steps != 0]))
    deep = np.flatnonzero(-steps > DEEP * usual)
    low, high = heads[record[deep]], np.append(heads[1:], key.size)[record[deep]] - 1
    around = np.arange(NEIGHBOURS)[:, None]
    before = np.median(key[np.maximum(deep - 1 - around, low)], axis=0)
    after = np.median(key[np.minimum(deep + around, high)], axis=0)
    lasting = np.zeros_like(falls)
    lasting[deep] = (before - after > DEEP / 2 * usual) & (deep - low > 2) & (high - deep >= 2)

    stretches = np.diff(np.flatnonzero(falls | firsts), append=key.size)
    short_records = (
        rising
        and to_the_start.sum() > falls.sum() / 2
        and (key < np.roll(key, 2))[falls].any()  # or else single rows leap ahead
        and np.quantile(stretches, 0.5, method="lower") > 1
    )
    return lasting | to_the_start if lasting.any() or short_records else lasting


def _explaining_column(
    table: Table, rows: np.ndarray, firsts: np.ndarray, restarts: np.ndarray
) -> int | None:
    """Return the unused column that changes at every restart and least often elsewhere, if any."""
    changes = {}
    for index in table.unused[:50]:
        classes = table.columns[index].classes()[rows]
        changed = (classes != np.roll(classes, 1)) & ~firsts
        few = (changed | firsts).sum() <= rows.size / 2 and changed.sum() <= 3 * restarts.sum()
        if few and changed[restarts].all():
            changes[index] = changed.sum()
    return min(changes, key=lambda index: changes[index], default=None)


def _fit_together(
    key: np.ndarray, restarts: np.ndarray, firsts: np.ndarray, any_distance: bool
) -> bool:
    """Tell whether the stretches between restarts are pieces of one record, in the wrong order.

    Once sorted, they must not overlap. Unless `any_distance` is set, each must also begin within
    `DEEP` mean steps of the end of the one before.
    """
    heads = np.flatnonzero(restarts | firsts)
    low, high = np.minimum.reduceat(key, heads), np.maximum.reduceat(key, heads)
    record = np.cumsum(firsts)[heads]
    order = np.lexsort((low, record))
    spaces = (low[order][1:] - high[order][:-1])[np.diff(record[order]) == 0]
    usual = (high - low).sum() / max(key.size - heads.size, 1)
    return bool((spaces >= 0).all() and (any_distance or (spaces <= DEEP * usual).all()))


def _is_absolute(clock: Clock) -> bool:
    """Tell whether the clock holds dates, or numbers such as the seconds since 1970."""
    low, high = (clock.origin + float(end(clock.ticks[0])) for end in (np.min, np.max))
    far = (
        clock.kind == "number"
        and low >= MIN_ABSOLUTE * clock.per_unit
        and high < MAX_ABSOLUTE_RATIO * low
    )
    return clock.kind == "date" or far


def _refuse_named_records(table: Table, clock: Clock, groups: Groups) -> None:
    """Refuse an unused column such as `run` whose values cover the same times, in any row order."""
    import pandas as pd

    known = REPEATS if _is_absolute(clock) else REPEATS | RECORDS
    for index in table.unused:
        words = {word.removesuffix("s") for word in table.words(index)} - NUMBERING
        if not (words and words <= known):
            continue
        times = pd.Series(clock.ticks[0] - clock.ticks[0].min(), dtype=float)
        parts = times.groupby([groups.numbers, table.columns[index].classes()])
        records = times.groupby(groups.numbers)
        if (parts.max() - parts.min()).sum() > MAX_OVERLAP * (records.max() - records.min()).sum():
            raise table.error(
                f"the clock restarts for each value of column {table.title(index)}, so their rows "
                f"cover the same times; give --group {table.choice(index)} if they are separate "
                "records, or --clock continuous to merge them"
            )
