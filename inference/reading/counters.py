"""A counter's list of events: times between them, and signs that the list is not what it seems."""

from typing import Any

import numpy as np

from ..periods.recording import Recording
from . import cells
from .clock import read_clock
from .clues import Roles, head_numbers
from .groups import Groups
from .names import SECONDS, standard_unit
from .table import Table

SAME = 0.01  # a time between events equals a step of the clock if it is within this share of it
SAMPLE, MAX_DETECTORS = 200_000, 64
LONGER = 5  # times the whole list's dead time: that of each detector, if they stand in one list


def read_cycles(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    index, rows = roles["cycle"], groups.order()
    cycles, firsts = cells.lengths(table, index)[rows], groups.firsts(rows)
    # Nothing came before a record's first event, for which programs write 0 or leave a blank.
    kept = ~np.isnan(cycles) & ~(firsts & (cycles == 0))
    table.note_rows(np.isnan(cycles)[rows.argsort()], "Skipped {row} with no time between events")
    fields: dict[str, Any] = {"cycle": cycles[kept], "unit": table.unit(index)}
    has_cuts = is_dated = False
    if (time := roles.get("time")) is not None:
        clock = read_clock(table, time)
        times = clock.places(clock.ticks[0][rows]) * _scale(table, time, index)
        steps = np.where(firsts, np.nan, np.diff(times, prepend=times[0]))
        before, after = (_share_equal(cycles, own) for own in (steps, np.roll(steps, -1)))
        if max(before, after) > 0.05:
            fields["cycle_start"] = (times - cycles * (before >= after))[kept]
        has_cuts, is_dated = max(before, after) < 0.98, clock.kind == "date"
        if has_cuts:
            table.notes.append("The times between events do not fill the clock: rows were cut.")
    recording = Recording(
        has_edges=True,
        event_duration=table.options.event_duration,
        has_cuts=has_cuts,
        is_dated=is_dated,
    )
    return fields | groups.marks("cycle", rows[kept]) | {"recording": recording}


def _scale(table: Table, column: int, other: int) -> float:
    """Return the factor from one column's unit to another's, or 1 if either is unknown."""
    own, wanted = (SECONDS.get(standard_unit(table.own_unit(k) or "")) for k in (column, other))
    return own / wanted if own and wanted else 1.0


def _share_equal(cycles: np.ndarray, steps: np.ndarray) -> float:
    known = ~np.isnan(cycles + steps)
    return float(np.sum(np.abs(cycles - steps) <= SAME * steps) / max(known.sum(), 1))


def dead_time_of(steps: np.ndarray) -> float:
    """Return the third shortest step, if Poisson arrivals would have left far more below it."""
    if steps.size < 50:
        return 0.0
    third = float(np.partition(steps, 2)[2])
    return third if steps.size * third > 20 * steps.mean() else 0.0


def refuse_times_between(table: Table, index: int) -> None:
    """Shuffled tags are spread evenly, while times between events crowd at their low end."""
    values = head_numbers(table, index)
    if values.size < 30 or table.options.clock or not 0.35 < np.mean(np.diff(values) < 0) < 0.65:
        return
    if values.min() >= 0 and np.median(values) - values.min() < 0.3 * np.ptp(values):
        raise table.error(
            f"column {table.title(index)} is in no order, and looks like times between events; "
            f"give --cycle {table.choice(index)}, or --clock continuous to sort it as their times"
        )


def refuse_mixed_detectors(
    table: Table, rows: np.ndarray, steps: np.ndarray, firsts: np.ndarray
) -> None:
    """Look for a column within whose values the events have a far longer dead time.

    `rows` are in order of time, and `steps` lead to each.
    """
    rows, times, records = rows[:SAMPLE], steps[:SAMPLE].cumsum(), firsts[:SAMPLE].cumsum()
    whole = steps[:SAMPLE][~firsts[:SAMPLE]]
    for index in table.unused[:50] if whole.size > 50 else ():
        classes = table.columns[index].take(rows).classes()
        if not 0 < classes.max() < MAX_DETECTORS:
            continue
        order = np.lexsort((classes, records))
        same = (np.diff(classes[order]) == 0) & (np.diff(records[order]) == 0)
        if (own := dead_time_of(np.diff(times[order])[same])) > LONGER * np.partition(whole, 2)[2]:
            name = table.choice(index)
            raise table.error(
                f"each value of column {table.title(index)} has a dead time of about {own:.3g}, "
                "but the whole list has none, so it holds several detectors; "
                f"give --group {name}, choose one with --where, or --ignore {name}"
            )


def column_of_cycles(table: Table, time: int) -> str:
    """Name any unused column of times between events that shows rows to have been cut."""
    steps = np.diff(head_numbers(table, time), prepend=np.nan)
    for index in table.unused[:50]:
        cycles = head_numbers(table, index) * _scale(table, index, time)
        is_within = np.mean(cycles > steps * (1 + SAME)) < 0.02
        if is_within and 0.1 < _share_equal(cycles, steps) < 0.98:
            return table.choice(index)
    return ""
