"""Reads intervals or event times, and merges overlapping ones into periods and gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.wording import counted
from ..periods.recording import Recording
from . import cells
from .clock import DAY, Clock
from .clues import Roles
from .counters import column_of_cycles, dead_time_of, refuse_mixed_detectors, refuse_times_between
from .groups import Groups, lasts
from .holes import find_holes, find_nights
from .marks import enclosed_kind
from .precision import Precision
from .restarts import good_time_of
from .runs import already_running
from .states import flags, states
from .table import Table
from .timeline import read_timeline


@dataclass
class Spans:
    """The merged intervals in order of time, each with the gap after it, or NaN."""

    rows: np.ndarray  # the first row of each span
    lengths: np.ndarray
    gaps: np.ndarray
    censored: np.ndarray
    gaps_censored: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, firsts: np.ndarray, lengths: np.ndarray, before: np.ndarray
    ) -> "Spans":
        """Build spans from their lengths and the gap `before` each. `firsts` marks new records."""
        gaps = np.where(lasts(firsts), np.nan, np.roll(before, -1))
        censored, gaps_censored = np.zeros((2, rows.size), bool)
        return cls(rows, lengths, gaps, censored, gaps_censored, np.ones(rows.size, bool))


def read_intervals(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from intervals, merging those that overlap or touch."""
    import pandas as pd

    kind = enclosed_kind(table, roles)
    clock, groups, unit = read_timeline(table, roles, groups)
    start, end = clock.ticks
    unknown, outages = _unknown_rows(table, roles)
    end = np.where(unknown, start, end) if unknown.any() else end
    rows = groups.order(start)
    start, firsts = start[rows], groups.firsts(rows)
    reach = pd.Series(end[rows]).groupby(groups.numbers[rows], sort=False).cummax().to_numpy()
    gaps = clock.lengths(start - np.roll(reach, 1))
    opens = firsts | (gaps > 0)
    heads = np.flatnonzero(opens)
    lengths = clock.lengths(reach[lasts(opens)] - start[heads])
    spans = Spans.of(rows[heads], firsts[heads], lengths, gaps[heads])
    if merged := rows.size - heads.size:
        table.notes.append(
            f"Merged {counted(merged, 'overlapping or touching interval')} into others."
        )

    if "censored" in roles:
        flagged = flags(table, roles["censored"], table.options.censored_mark)
        spans.censored = np.logical_or.reduceat(flagged[rows], heads)
        spans.kept = ~already_running(table, spans.censored, firsts[heads], lengths)
        # Nobody saw where the gap after a cut period began.
        spans.gaps[spans.censored & spans.kept] = np.nan
    if unknown.any():
        open_ended = np.logical_or.reduceat(unknown[rows], heads)
        spans.censored |= open_ended
        spans.kept &= ~open_ended | (lengths > 0)
        spans.gaps[open_ended] = np.nan
        spans.gaps_censored = np.roll(outages[spans.rows], -1)
    fields = period_fields(table, roles, clock, groups, spans, kind)
    if "customers" in roles:
        if kind == "idle":
            raise table.error(
                f"idle intervals have no customers; --ignore {table.choice(roles['customers'])}"
            )
        served = cells.customers(table, roles["customers"], ~unknown)
        fields["customers"] = np.add.reduceat(served[rows], heads)[spans.kept]
    recording = Recording(has_edges=True, has_summed_ends="length" in roles)
    return fields | {"unit": unit, "recording": recording}


def _unknown_rows(table: Table, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks: the rows with an unknown end, and those among them that are outages.

    A row's end is unknown if it has no length or is an outage. Nothing is then known from its start
    until the next row's start.
    """
    no_length, outages = np.zeros((2, table.rows.size), bool)
    if "length" in roles:
        no_length = cells.missing(table, roles["length"])
        table.note_rows(no_length, "Skipped {row} with no length, and the gap after each")
    if "only_state" in roles:
        outages = states(table, roles["only_state"]).outage
        table.note_rows(outages, "Ended a record at {outage}")
    return no_length | outages, outages


def read_events(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from event times: cycles if --recorded, else periods."""
    column = roles.get("time", roles.get("start", 0))
    if table.options.recorded:
        refuse_times_between(table, column)
    clock, groups, unit = read_timeline(table, roles, groups)
    rows = groups.order(clock.ticks[0])
    times, firsts = clock.ticks[0][rows], groups.firsts(rows)
    steps = clock.spaces(rows, firsts)
    recording = Recording(
        has_edges=True,
        event_duration=table.options.event_duration,
        dead_time=dead_time_of(steps[~firsts]),
    )
    if table.options.recorded:
        refuse_mixed_detectors(table, rows, steps, firsts)
        recording = replace(recording, cycle_column=column_of_cycles(table, column))
        # Each event is a point, and a cycle is the gap after it.
        spans = Spans.of(rows, firsts, np.zeros(rows.size), steps)
        fields = period_fields(table, roles, clock, groups, spans, "busy")
        fields = {key.replace("idle", "cycle"): fields[key] for key in fields if "idle" in key}
        return fields | {"unit": unit, "recording": recording}
    duration = float(table.options.event_duration or 0)
    # Integer ticks give exact steps, so their precision is that of the steps. Float times carry the
    # rounding error of the much larger times themselves.
    precision = Precision(steps if clock.is_whole else times, duration)
    gaps = precision.tidy(steps - duration)
    opens = firsts | (gaps > 0)
    reach = clock.lengths(times[lasts(opens)] - times[opens])
    lengths = np.where(reach > 0, precision.tidy(reach + duration), duration)
    spans = Spans.of(rows[opens], firsts[opens], lengths, gaps[opens])
    fields = period_fields(table, roles, clock, groups, spans, "busy")
    return fields | {"unit": unit, "recording": recording}


def period_fields(
    table: Table, roles: Roles, clock: Clock, groups: Groups, spans: Spans, kind: str
) -> dict[str, Any]:
    """Return the fields of `Periods`, with the spans as `kind` and the gaps as the other kind."""
    if table.good_times is not None:
        _end_at_good_times(table, clock, groups, spans)
    elif table.options.clock != "continuous":
        _end_at_holes(table, roles, clock, groups, spans, kind)
    gap_kind, seen = "idle" if kind == "busy" else "busy", ~np.isnan(spans.gaps)
    starts = clock.places(clock.ticks[0][spans.rows])
    return {
        kind: spans.lengths[spans.kept],
        f"{kind}_start": starts[spans.kept],
        f"{kind}_censored": spans.censored[spans.kept],
        **groups.marks(kind, spans.rows[spans.kept]),
        gap_kind: spans.gaps[seen],
        f"{gap_kind}_censored": spans.gaps_censored[seen],
        f"{gap_kind}_start": (starts + spans.lengths)[seen],
        **groups.marks(gap_kind, spans.rows[seen]),
    }


def _end_at_good_times(table: Table, clock: Clock, groups: Groups, spans: Spans) -> None:
    """Censor, in place, the span or gap that is running when each good-time interval ends.

    Dropping that period instead would favour short periods.
    """
    assert table.good_times is not None
    last = np.flatnonzero(lasts(groups.firsts(spans.rows)))
    rows = spans.rows[last]
    stops = table.good_times[good_time_of(table, clock.take(rows)), 1]
    room = stops - clock.places(clock.ticks[0][rows])
    rest = room - spans.lengths[last]
    spans.gaps[last] = np.where((rest > 0) & ~spans.censored[last], rest, np.nan)
    spans.censored[last] |= rest < 0
    spans.lengths[last] = np.minimum(spans.lengths[last], room)
    spans.kept[last] &= room > 0
    spans.gaps_censored[last] = True


def _end_at_holes(
    table: Table, roles: Roles, clock: Clock, groups: Groups, spans: Spans, kind: str
) -> None:
    """Remove, in place, the gaps that are so long that nobody can have been watching."""
    holes = np.zeros(spans.rows.size, bool)
    if "date" in roles:
        days = clock.ticks[0][spans.rows] // DAY
        holes = find_nights(spans.gaps, days != np.roll(days, -1))
    far = find_holes(np.where(holes, np.nan, spans.gaps), groups.numbers[spans.rows])
    if kind == "busy":
        holes |= far
    # Here the gaps are busy periods, whose tail can really be this heavy, so the user must decide.
    elif far.any():
        raise table.cell_error(
            spans.rows[far.argmax() + 1],
            roles["start"],
            f"comes after {spans.gaps[far.argmax()]:g} without a gap, which may be a hole in the "
            "record; label the records with --group, or keep it with --clock continuous",
        )
    if holes.any():
        table.notes.append(
            f"Ended a record at {counted(holes.sum(), 'hole')} of {spans.gaps[holes].min():g} "
            f"or more, far longer than the other gaps, first before row "
            f"{table.rows[spans.rows[holes.argmax() + 1]]}; --clock continuous keeps them as gaps."
        )
        spans.gaps[holes] = np.nan
