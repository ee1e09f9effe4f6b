"""Turns a table's clock columns into starts and ends, in records whose clocks never restart."""

import numpy as np

from ..common.wording import counted
from . import cells
from .clock import DAY, Clock, holds_times_of_day, read_clock, read_nanoseconds
from .clues import Roles
from .groups import Groups
from .names import SECONDS, standard_unit
from .restarts import good_time_of, separate_records
from .table import Table
from .timestamps import NOT_A_TIME

HOUR = DAY // 24
# Intervals that start at the clock's zero are refused as placeholders if their median length is
# over this many times that of the longest other interval.
PLACEHOLDER_RATIO = 10
# Rows at the clock's zero are placeholders only if they are over this many times as numerous as the
# rows that share any other instant.
PILE_RATIO = 3
# With at least this many intervals that end after they start, their longest limits the length of an
# interval that is taken to pass midnight.
MIN_ORDINARY = 5


def read_timeline(table: Table, roles: Roles, groups: Groups) -> tuple[Clock, Groups, str | None]:
    """Return the clock of starts and any ends, the records and the unit. `table` may lose rows."""
    columns = [roles[role] for role in ("time", "start", "end") if role in roles]
    clock = read_clock(table, *columns)
    unit = None
    if "length" in roles:
        lengths, unit = lengths_beside(table, clock, columns[0], roles["length"])
        clock = clock.with_ends(np.nan_to_num(lengths))
    unit = unit or table.unit(*columns)
    kept = np.ones(table.rows.size, bool)
    if "state" not in roles or "end" in roles:
        kept &= ~_placeholders(table, columns[0], clock, groups)
    if "date" in roles:
        _add_dates(table, roles, clock)
    table.is_dated = clock.kind == "date"
    if "end" in roles:
        kept &= _mend_ends(table, roles["end"], clock, kept, "end_date" not in roles)
    if table.good_times is not None:
        if table.names[columns[0]].upper() != "TIME":
            raise table.error(
                f"the good times are on the clock of TIME, not of {table.title(columns[0])}; "
                "give --ignore TIME to read all rows without them"
            )
        outside = good_time_of(table, clock) < 0
        table.notes.append(
            f"Read {counted(len(table.good_times), 'good-time interval')}, each as a record."
        )
        table.note_rows(outside, "Left out {row} outside the good times")
        kept &= ~outside
    if not kept.any():
        raise table.error(" ".join(["no periods are left.", *table.notes]))
    if not kept.all():
        table.keep(kept)
        clock, groups = clock.take(kept), groups.take(kept)
    return clock, separate_records(table, columns[0], clock, groups), unit


def lengths_beside(
    table: Table, clock: Clock, start: int, length: int
) -> tuple[np.ndarray, str | None]:
    """Return the column `length` in the unit of `clock`, and that unit.

    `start` is the column from which the clock was read.
    """
    lengths = cells.lengths(table, length)
    if clock.kind == "number":
        return lengths, table.unit(start, length)
    unit = table.own_unit(length) or table.options.unit
    if standard_unit(unit or "") not in SECONDS:
        raise table.error(
            f"beside timestamps, column {table.title(length)} needs a unit; "
            f"give --unit as one of {', '.join(SECONDS)}"
        )
    scale = SECONDS[standard_unit(unit or "")] / cells.seconds_per_unit(table, start)
    table.refuse(lengths * scale * clock.per_unit >= 2**60, length, "is too long for a time")
    # Dividing by 1000 is exact where multiplying by 0.001 is not.
    return lengths * scale if scale >= 1 else lengths / round(1 / scale), table.unit(start)


def _placeholders(table: Table, index: int, clock: Clock, groups: Groups) -> np.ndarray:
    """Flag the rows at the clock's zero, if there are so many that zero must mean "no time".

    For dates, the zero is any midnight.
    """
    start, end = clock.ticks[0], clock.ticks[-1]
    zero = start % DAY == 0 if clock.kind == "date" else start == -clock.origin
    if not zero.any() or zero.all():
        return np.zeros_like(zero)
    pile, late = zero & (end == start), zero & (end > start)
    if (
        late.sum() > 1
        and np.median((end - start)[late]) > PLACEHOLDER_RATIO * (end - start)[~zero].max() > 0
    ):
        table.refuse(
            late,
            index,
            f"looks like a placeholder, as {late.sum():,} intervals that start there are far "
            "longer than the rest; leave them out with --where COLUMN!=VALUE",
        )
    if not pile.any():
        return pile
    # On a coarse clock, real rows share their instants too.
    usual, tallest = (_tallest_pile(start, groups, rows) for rows in (~zero & (end == start), pile))
    stray = clock.kind == "time of day" and len(clock.ticks) > 1 and not usual
    if tallest < (1 if stray else 2) + PILE_RATIO * usual:
        return np.zeros_like(zero)
    if table.options.clock == "restarts" or (len(clock.ticks) == 1 and _begin_runs(pile)):
        return np.zeros_like(zero)
    cell = table.columns[index].cell(int(pile.argmax()))[:40]
    table.note_rows(pile, f"Left out {{placeholder row}}, starting and ending at {cell}")
    return pile


def _tallest_pile(times: np.ndarray, groups: Groups, chosen: np.ndarray) -> int:
    """Return the largest number of chosen rows that share an instant and a record."""
    groups, times = groups.take(chosen), times[chosen]
    rows = groups.order(times)
    new = groups.firsts(rows) | (times[rows] != np.roll(times[rows], 1))
    return int(np.diff(np.flatnonzero(new), append=rows.size).max(initial=0))


def _begin_runs(zeros: np.ndarray) -> bool:
    """Tell whether the rows at time zero may each be the first event of a record.

    They may if the table begins with one, and no two are adjacent.
    """
    return bool(zeros[0] and not (zeros[1:] & zeros[:-1]).any())


def _add_dates(table: Table, roles: Roles, clock: Clock) -> None:
    """Add the columns of dates to a clock of times of day, in place."""
    indices = [roles["date"], roles.get("end_date", roles["date"])][: len(clock.ticks)]
    for place, midnights in enumerate(read_nanoseconds(table, indices)):
        table.refuse(midnights == NOT_A_TIME, indices[place], cells.EMPTY)
        clock.ticks[place] = clock.ticks[place] + midnights
    clock.kind = "date"


def _mend_ends(
    table: Table, index: int, clock: Clock, kept: np.ndarray, undated: bool
) -> np.ndarray:
    """Move ends past midnight to the next day, in place, and return a mask of the usable rows.

    Only `kept` rows are checked, and ends move only if `undated`: with no date of their own. Any
    other end before its start is refused, or with --clock restarts marked as unusable.
    """
    start, end = clock.ticks
    early = (end < start) & kept
    if early.any() and undated and holds_times_of_day(table.columns[index]):
        ordinary = (end - start)[~early & kept]
        longest = ordinary.max(initial=0)
        # An end that is a minute early is a typo, not a call of nearly a day.
        limit = max(12 * HOUR, 1.5 * longest)
        if ordinary.size >= MIN_ORDINARY:
            limit = min(limit, max(10 * longest, HOUR))
        limits = np.where(end % DAY == 0, min(limit, max(2 * longest, HOUR)), limit)
        overnight = early & (end + DAY - start <= limits) & (end + DAY >= start)
        table.note_rows(overnight, "Took {interval} to run past midnight")
        clock.ticks[1] = np.where(overnight, end + DAY, end)
        early &= ~overnight
    if table.options.clock == "restarts":
        table.note_rows(early, "Left out {interval} within which the clock restarts")
    else:
        table.refuse(
            early,
            index,
            "is before its start; give --clock restarts if the clock wraps there, "
            "or leave the row out with --where COLUMN!=VALUE",
        )
    return ~early
