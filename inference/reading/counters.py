"""Reads the times between a counter's events, and detects event lists that would be misread."""

from typing import Any

import numpy as np

from ..periods.recording import Recording
from . import cells
from .clock import read_clock
from .clues import Roles, head_numbers
from .groups import Groups
from .names import SECONDS, standard_unit
from .table import Table

# A cycle (a time between events) matches the difference of two consecutive event times if they
# agree within this relative tolerance.
SAME = 0.01
SAMPLE = 200_000  # the number of events that are searched for mixed detectors
MAX_DETECTORS = 64  # a column with more values does not label detectors
# A list of events is taken to mix several detectors if the dead time within each exceeds that of
# the whole list by this factor.
LONGER = 5
MIN_MATCHING = 0.05  # cycles get start times if more than this share of them match
ALL_MATCHING = 0.98  # if a smaller share of the cycles match, rows were removed from the file
SOME_MATCHING = 0.1  # an unused column holds cycles only if more than this share match
# An unused column holds cycles only if less than this share of its values exceed the differences of
# the event times.
MAX_TOO_LONG = 0.02
MIN_STEPS = 50  # fewer times between events are not searched for a dead time
# A dead time is inferred if Poisson arrivals would be expected to give more than this many times
# between events that are shorter than it.
MIN_EXPECTED = 20
UNORDERED = (0.35, 0.65)  # in random order, the share of values below their predecessor is in here
MIN_VALUES = 30  # fewer event times are never refused as times between events
LOW_MEDIAN = 0.3  # values crowd at their low end if the median lies below this share of the range


def read_cycles(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from a column of times between events."""
    index, rows = roles["cycle"], groups.order()
    cycles, firsts = cells.lengths(table, index)[rows], groups.firsts(rows)
    # Nothing came before a record's first event, for which programs write 0 or leave a blank.
    kept = ~np.isnan(cycles) & ~(firsts & (cycles == 0))
    table.note_rows(np.isnan(cycles)[rows.argsort()], "Skipped {row} with no time between events")
    fields: dict[str, Any] = {"cycle": cycles[kept], "unit": table.unit(index)}
    has_cuts = False
    if (time := roles.get("time")) is not None:
        clock = read_clock(table, time)
        times = clock.places(clock.ticks[0][rows]) * _scale(table, time, index)
        steps = np.where(firsts, np.nan, np.diff(times, prepend=times[0]))
        before, after = (_share_equal(cycles, shifted) for shifted in (steps, np.roll(steps, -1)))
        if max(before, after) > MIN_MATCHING:
            fields["cycle_start"] = (times - cycles * (before >= after))[kept]
        has_cuts, table.is_dated = max(before, after) < ALL_MATCHING, clock.kind == "date"
        if has_cuts:
            table.notes.append("The times between events do not fill the clock: rows were cut.")
    recording = Recording(
        has_edges=True, event_duration=table.options.event_duration, has_cuts=has_cuts
    )
    return fields | groups.marks("cycle", rows[kept]) | {"recording": recording}


def _scale(table: Table, column: int, target: int) -> float:
    """Return the factor from one column's unit to another's, or 1 if either is unknown."""
    source_seconds, target_seconds = (
        SECONDS.get(standard_unit(table.own_unit(k) or "")) for k in (column, target)
    )
    return source_seconds / target_seconds if source_seconds and target_seconds else 1.0


def _share_equal(cycles: np.ndarray, steps: np.ndarray) -> float:
    """Return the share of the known cycles that equal the clock's steps."""
    known = ~np.isnan(cycles + steps)
    return float(np.sum(np.abs(cycles - steps) <= SAME * steps) / max(known.sum(), 1))


def dead_time_of(steps: np.ndarray) -> float:
    """Estimate a counter's dead time from the times between its events, or return 0 for none.

    The estimate is the third shortest of the `steps`, if Poisson arrivals would have given many
    shorter ones.
    """
    if steps.size < MIN_STEPS:
        return 0.0
    third = float(np.partition(steps, 2)[2])
    return third if steps.size * third > MIN_EXPECTED * steps.mean() else 0.0


def refuse_times_between(table: Table, index: int) -> None:
    """Refuse supposed event times that look like the times between events.

    Shuffled event times are spread evenly, while times between events crowd at their low end.
    """
    values = head_numbers(table, index)
    if (
        values.size < MIN_VALUES
        or table.options.clock
        or not UNORDERED[0] < np.mean(np.diff(values) < 0) < UNORDERED[1]
    ):
        return
    if values.min() >= 0 and np.median(values) - values.min() < LOW_MEDIAN * np.ptp(values):
        raise table.error(
            f"column {table.title(index)} is in no order, and looks like times between events; "
            f"give --cycle {table.choice(index)}, or --clock continuous to sort it as their times"
        )


def refuse_mixed_detectors(
    table: Table, rows: np.ndarray, steps: np.ndarray, firsts: np.ndarray
) -> None:
    """Refuse an event list in which an unused column seems to label several detectors.

    The sign is that events with the same label have a far longer dead time than the whole list.
    `rows` are in order of time, `steps` are the times since the previous event, and `firsts` marks
    each record's first event.
    """
    rows, times, records = rows[:SAMPLE], steps[:SAMPLE].cumsum(), firsts[:SAMPLE].cumsum()
    whole = steps[:SAMPLE][~firsts[:SAMPLE]]
    for index in table.unused[:50] if whole.size > MIN_STEPS else ():
        classes = table.columns[index].take(rows).classes()
        if not 0 < classes.max() < MAX_DETECTORS:
            continue
        order = np.lexsort((classes, records))
        same = (np.diff(classes[order]) == 0) & (np.diff(records[order]) == 0)
        dead_time = dead_time_of(np.diff(times[order])[same])
        if dead_time > LONGER * np.partition(whole, 2)[2]:
            name = table.choice(index)
            raise table.error(
                f"each value of column {table.title(index)} has a dead time of about "
                f"{dead_time:.3g}, but the whole list has none, so it holds several detectors; "
                f"give --group {name}, choose one with --where, or --ignore {name}"
            )


def column_of_cycles(table: Table, time: int) -> str:
    """Return the name of an unused column which shows that rows were removed, or "".

    Such a column holds the times between events. Some of its values equal the differences of the
    column `time`, and the rest are shorter, because the event before them is missing.
    """
    steps = np.diff(head_numbers(table, time), prepend=np.nan)
    for index in table.unused[:50]:
        cycles = head_numbers(table, index) * _scale(table, index, time)
        is_within = np.mean(cycles > steps * (1 + SAME)) < MAX_TOO_LONG
        if is_within and SOME_MATCHING < _share_equal(cycles, steps) < ALL_MATCHING:
            return table.choice(index)
    return ""
