"""A sampled on/off trace, or a log of changes of state."""

from typing import Any

import numpy as np

from . import cells
from .clock import Precision, readings
from .clues import Roles
from .groups import Groups, lasts
from .runs import by_state, note_already_running
from .table import Table

# Samples are regular if this share of their steps is within a quarter of the usual one.
REGULAR_SHARE = 0.8


def read_trace(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    busy, missing = cells.states(table, roles["state"])
    rows = groups.order()
    firsts = groups.firsts(rows)
    if step := table.options.sample_interval:
        times = np.arange(rows.size) * float(step)
        precision, unit = Precision(step, np.ceil(rows.size * step)), table.options.unit
    else:
        (times,) = readings(table, roles["time"])
        precision, unit = Precision(times), table.unit(roles["time"])
        rows = _in_time(table, roles["time"], times, rows, firsts, groups)
        times = times[rows]
        step = _regular_step(precision.tidy(np.diff(times)), busy[rows], firsts)
        holes = ~firsts & (np.diff(times, prepend=times[0]) > 1.5 * step) & (step > 0)
        if holes.any():
            table.notes.append(
                f"The sampling pauses {holes.sum():,} time(s), first before row "
                f"{table.rows[rows[holes.argmax()]]}; each pause ends a record."
            )
        firsts |= holes
    table.note_rows(missing, "Ended a record at {} sample(s) with no state")
    busy, missing = busy[rows], missing[rows]
    firsts |= missing | np.roll(missing, 1)

    starts = np.flatnonzero(firsts | (busy != np.roll(busy, 1)))
    stops = np.append(starts[1:], rows.size) - 1
    censored = lasts(firsts)[stops]
    ends = np.where(censored, times[stops] + step, np.roll(times[starts], -1))
    lengths = precision.tidy(ends - times[starts])
    if table.options.sample_interval and precision.decimals is None:
        lengths = (stops + 1 - starts) * step
    running = firsts[starts]
    note_already_running(table, int(np.sum(running & ~missing[starts])))
    if unseen := np.sum(~running & (lengths == 0)):
        table.notes.append(f"Left out {unseen:,} period(s) that began as their record ended.")
    kept = ~running & (lengths > 0)
    if not kept.any():
        raise table.error(
            f"no period begins within the trace in column {table.title(roles['state'])}"
        )
    starts = starts[kept]
    return by_state(rows[starts], busy[starts], lengths[kept], censored[kept], groups) | {
        "unit": unit
    }


def _in_time(
    table: Table,
    index: int,
    times: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
    groups: Groups,
) -> np.ndarray:
    steps, within = np.diff(times[rows]), ~firsts[1:]
    if (steps[within] < 0).all():  # a log with the newest row on top
        return groups.order(times)
    if (wrong := (steps <= 0) & within).any():
        raise table.cell_error(
            rows[1:][wrong.argmax()],
            index,
            "is not later than the sample before; separate records with --group, "
            "give --sample-interval, or name a column of lengths with --length",
        )
    return rows


def _regular_step(steps: np.ndarray, busy: np.ndarray, firsts: np.ndarray) -> float:
    """The time between samples, or 0 if each row's state simply holds until the next row."""
    within = ~firsts[1:]
    steps = steps[within]
    if (busy[1:] != busy[:-1])[within].all():
        return 0.0
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return usual if np.mean(np.abs(steps - usual) <= usual / 4) >= REGULAR_SHARE else 0.0
