"""Intervals, or events of a given duration, merged into busy periods with gaps between them."""

from typing import Any

import numpy as np

from . import cells
from .clock import Precision, holds_timestamps, readings
from .clues import Roles
from .groups import Groups, lasts
from .names import SECONDS, parse_heading, standard_unit
from .runs import already_running
from .table import Table


def read_intervals(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    import pandas as pd

    if "end" in roles:
        start, end = readings(table, roles["start"], roles["end"])
        precision, unit = Precision(start, end), table.unit(roles["start"], roles["end"])
        table.refuse(end < start, roles["end"], "is before its start; past midnight, add the dates")
    else:
        start, lengths, unit = _starts_and_lengths(table, roles["start"], roles["length"])
        precision, end = Precision(start, lengths), start + lengths
    _note_backward_clock(table, start, end, groups)
    rows = groups.order(start)
    start, firsts = start[rows], groups.firsts(rows)
    reach = pd.Series(end[rows]).groupby(groups.numbers[rows], sort=False).cummax().to_numpy()
    gaps = precision.tidy(start - np.roll(reach, 1))
    opens = firsts | (gaps > 0)
    busy = precision.tidy(reach[lasts(opens)] - start[opens])
    fields = _fields(rows, firsts, opens, busy, gaps, groups)
    if "censored" in roles:
        flagged = cells.flags(table, roles["censored"])[rows]
        censored = np.logical_or.reduceat(flagged, np.flatnonzero(opens))
        kept = ~already_running(table, censored, firsts[opens], busy)
        fields |= {
            "busy": busy[kept],
            "busy_censored": censored[kept],
            "busy_group": groups.of(rows[opens][kept]),
        }
    if merged := rows.size - busy.size:
        table.notes.append(f"Merged {merged:,} interval(s) into others that they overlap or touch.")
    return fields | {"unit": unit}


def read_events(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    (index,) = roles.values()
    (times,) = readings(table, index)
    duration = float(table.options.event_duration or 0)
    _note_backward_clock(table, times, times, groups)
    rows = groups.order(times)
    times, firsts = times[rows], groups.firsts(rows)
    clock, with_duration = Precision(times), Precision(times, duration)
    gaps = with_duration.tidy(clock.tidy(times - np.roll(times, 1)) - duration)
    opens = firsts | (gaps > 0)
    spans = clock.tidy(times[lasts(opens)] - times[opens])
    busy = np.where(spans > 0, with_duration.tidy(spans + duration), duration)
    return _fields(rows, firsts, opens, busy, gaps, groups) | {"unit": table.unit(index)}


def _fields(
    rows: np.ndarray,
    firsts: np.ndarray,
    opens: np.ndarray,
    busy: np.ndarray,
    gaps: np.ndarray,
    groups: Groups,
) -> dict[str, Any]:
    after_gap = opens & ~firsts
    return {
        "busy": busy,
        "idle": gaps[after_gap],
        "busy_group": groups.of(rows[opens]),
        "idle_group": groups.of(rows[after_gap]),
    }


def _starts_and_lengths(
    table: Table, start: int, length: int
) -> tuple[np.ndarray, np.ndarray, str | None]:
    (starts,) = readings(table, start)
    lengths = cells.lengths(table, length)
    table.refuse(np.isnan(lengths), length, cells.EMPTY)
    if not holds_timestamps(table, start):
        return starts, lengths, table.unit(start, length)
    unit = table.units.get(length) or parse_heading(table.names[length]).unit or table.options.unit
    if standard_unit(unit or "") not in SECONDS:
        raise table.error(
            f"beside timestamps, column {table.title(length)} needs a unit; "
            f"give --unit as one of {', '.join(SECONDS)}"
        )
    scale = SECONDS[standard_unit(unit or "")] / cells.seconds_per_unit(table, start)
    # Dividing by 1000 is exact where multiplying by 0.001 is not.
    return starts, lengths * scale if scale >= 1 else lengths / round(1 / scale), table.unit(start)


def _note_backward_clock(table: Table, start: np.ndarray, end: np.ndarray, groups: Groups) -> None:
    """Rows sorted by start or by end, either way round, raise no doubt."""
    rows = groups.order()
    within = ~groups.firsts(rows)[1:]
    for clock in (end, start):
        steps = np.diff(clock[rows])
        backward = (steps < 0) & within
        if not backward.any() or not (steps > 0)[within].any():
            return
    table.notes.append(
        f"The clock runs backwards {backward.sum():,} time(s), first in row "
        f"{table.rows[rows[1:][backward.argmax()]]}. The rows were sorted and merged; "
        "if they hold separate records, such as days, name their column with --group."
    )
