"""Reads a sampled on/off trace, a level that is cut at a threshold, or a log of state changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.wording import counted
from ..periods.recording import Recording, since_record_began
from .clock import Clock, read_clock
from .clues import Roles
from .groups import Groups, in_file, lasts
from .holes import find_holes
from .precision import Precision
from .runs import by_state, note_already_running
from .states import states
from .table import Table
from .threshold import cut_levels
from .timeline import read_timeline

# Samples are regular if this share of their steps is within a quarter of the usual one.
REGULAR_SHARE = 0.8
# Irregular samples repeat their state at least half of the time. If less than this share of rows
# do, the table is a log of changes, and each repeat means that a change was lost.
LOST_SHARE = 1 / 3
PAUSE_STEPS = 1.5  # in regular samples, a step longer than this many usual ones is a pause
COARSE_PAUSE_STEPS = 5  # on a clock coarser than the samples, a pause exceeds this many ticks


def read_trace(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from the runs of equal states in a trace."""
    interval, fields = table.options.sample_interval, {}
    if interval:
        rows, unit = groups.order(), table.options.unit
        clock = Clock([np.arange(rows.size)])
        times = clock.ticks[0]
        readings = interval * since_record_began(np.ones(rows.size), groups.firsts(rows))
    else:
        clock, groups, unit = read_timeline(table, roles, groups)
        rows = _in_time(table, roles["time"], clock.ticks[0], groups)
        times = clock.ticks[0][rows]
        readings = clock.places(times)
    firsts = groups.firsts(rows)

    if table.options.threshold is None:
        busy, outage, empty = (mask[rows] for mask in states(table, roles["state"]))
        missing = outage | empty
    else:
        places = times * interval if interval else readings
        if clock.kind != "number":
            places = clock.lengths(times - times[0])
        busy, missing, fields["cut"] = cut_levels(table, roles["state"], rows, firsts, places, unit)
    table.note_rows(in_file(missing, rows), "Ended a record at {row} with an outage or no state")
    changes = (busy != np.roll(busy, 1)) | (missing != np.roll(missing, 1))
    if interval:
        step, pauses = 1, _pauses_beside_samples(table, roles, rows, firsts)
    else:
        is_log = table.options.threshold is None and changes[~firsts].all()
        step, pauses = (0, np.zeros_like(firsts)) if is_log else _sampling(table, times, firsts)
    table.note_rows(in_file(pauses, rows), "Began a new record after {pause} of the sampling")
    firsts |= pauses
    lost = np.zeros_like(firsts)
    if not step and table.options.threshold is None and table.options.clock != "continuous":
        lost = _repeats(table, roles["state"], rows, firsts | missing | lasts(firsts))

    starts = np.flatnonzero(firsts | changes | lost)
    stops = np.append(starts[1:], rows.size) - 1
    at_end = lasts(firsts)[stops]
    ticks = np.where(at_end, times[stops] + step, np.roll(times[starts], -1)) - times[starts]
    lengths = _sampled(ticks, interval) if interval else clock.lengths(ticks)
    censored = at_end | np.roll(missing[starts], -1)
    seen = ~missing[starts]
    running = firsts[starts] | np.roll(~seen, 1)
    note_already_running(table, int(np.sum(running & seen)))
    if unseen := np.sum(seen & ~running & (lengths == 0)):
        table.notes.append(f"Left out {counted(unseen, 'period')} that began as a record ended.")
    kept = seen & ~running & (lengths > 0) & ~np.roll(lost[starts], -1)
    if not kept.any():
        raise table.error(
            f"no period begins within the trace in column {table.title(roles['state'])}"
        )
    starts = starts[kept]
    fields |= by_state(
        rows[starts], busy[starts], readings[starts], lengths[kept], censored[kept], groups
    )
    interval = interval or float(clock.lengths(np.array(step)))
    recording = Recording(float(interval), has_edges=True, has_lost_signals=bool(lost.any()))
    return fields | {"unit": unit, "recording": recording}


def _repeats(table: Table, index: int, rows: np.ndarray, excused: np.ndarray) -> np.ndarray:
    """Mark the rows of a log of changes that repeat the state before, so that a change was lost.

    Rows in the mask `excused` are never marked. No row is if repeats are as common as in samples.
    """
    classes = table.columns[index].classes()[rows]
    repeats = (classes == np.roll(classes, 1)) & ~excused
    repeats &= repeats.sum() < LOST_SHARE * np.sum(~excused)
    cause = "as a signal seems to be lost there (--clock continuous keeps it)"
    table.note_rows(in_file(repeats, rows), f"Left out the time before {{repeated state}}, {cause}")
    return repeats


def _sampled(samples: np.ndarray, interval: float) -> np.ndarray:
    """Convert numbers of samples to lengths, without floating-point noise."""
    lengths = samples * float(interval)
    return Precision(interval, np.ceil(lengths.max())).tidy(lengths)


def _in_time(table: Table, index: int, times: np.ndarray, groups: Groups) -> np.ndarray:
    """Return the rows in order of record and time. Raise if the times do not increase."""
    rows = groups.order()
    within = ~groups.firsts(rows)[1:]
    newest_first = (np.diff(times[rows])[within] < 0).all()
    if newest_first or table.options.clock == "continuous" or table.good_times is not None:
        rows = groups.order(times)
    table.refuse(
        (np.diff(times[rows]) <= 0) & within,
        index,
        "is not later than the sample before; separate records with --group, sort them with "
        "--clock continuous, give --sample-interval, or name a column of lengths with --length",
        rows[1:],
    )
    return rows


def _sampling(table: Table, times: np.ndarray, firsts: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the ticks between samples (0 if irregular), and a mask of the rows after a pause."""
    steps = np.diff(times, prepend=times[0])
    if firsts.all():
        return 0, ~firsts
    usual = np.quantile(steps[~firsts], 0.5, method="lower")
    if np.mean(np.abs(steps[~firsts] - usual) <= usual / 4) >= REGULAR_SHARE and usual > 0:
        return usual, ~firsts & ((steps > PAUSE_STEPS * usual) | (steps < 0))
    if table.options.clock == "continuous":
        return 0, np.zeros_like(firsts)
    return 0, find_holes(np.where(firsts, np.nan, steps), np.cumsum(firsts))


def _pauses_beside_samples(
    table: Table, roles: Roles, rows: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """Flag the rows that follow missing samples, in a trace with --sample-interval.

    Missing samples show as jumps in a column of times, or else as rows that --where left out.
    """
    if "time" in roles and table.options.clock != "continuous":
        try:
            times = read_clock(replace(table, notes=[]), roles["time"]).ticks[0][rows]
        except InputError:
            return np.zeros_like(firsts)
        step, pauses = _sampling(table, times, firsts)
        # A clock that is coarser than the samples stands still between its ticks.
        steps = np.diff(times, prepend=times[0])
        moves = steps[~firsts & (steps > 0)]
        if not step and moves.size:
            return ~firsts & (np.abs(steps) > COARSE_PAUSE_STEPS * np.median(moves))
        return pauses
    if table.options.where:  # the rows that --where left out took time too
        return _sampling(table, table.rows[rows], firsts)[1]
    return np.zeros_like(firsts)
