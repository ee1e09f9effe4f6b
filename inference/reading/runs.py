"""Reads a table in long form: a row for each period, with its state."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.wording import counted
from ..periods.recording import Recording, since_record_began
from . import cells
from .clock import read_clock
from .clues import Roles
from .groups import Groups, in_file, lasts
from .precision import Precision
from .states import flags, states
from .table import Table
from .timeline import lengths_beside, read_timeline

# A space is the distance from a row's end to the next row's start. If more than this share of the
# spaces are equal, each end is taken as inclusive: the time of its period's last sample.
INCLUSIVE_SHARE = 0.8
# A small space is put down to rounding only if the median length exceeds this many units of the
# last printed digit.
MIN_LAST_DIGITS = 10


def read_runs(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from states with lengths, or with starts and ends."""
    if "length" in roles:
        lengths, unit = cells.lengths(table, roles["length"]), table.unit(roles["length"])
        rows = groups.order()
        lengths, firsts = lengths[rows], groups.firsts(rows)
        holes, starts = _clock_beside_lengths(table, roles, rows, firsts)
        # Rows of lengths may be sorted by state. They are in order of time if no state repeats.
        classes = table.columns[roles["state"]].classes()[rows]
        in_order = bool(((classes != np.roll(classes, 1)) | firsts).all())
        if starts is None and in_order:
            starts = since_record_began(np.nan_to_num(lengths), firsts)
    else:
        clock, groups, unit = read_timeline(table, roles, groups)
        rows = groups.order(clock.ticks[0])
        start, end = (ticks[rows] for ticks in clock.ticks)
        lengths, firsts = clock.lengths(end - start), groups.firsts(rows)
        spaces = clock.spaces(rows, firsts)
        lengths, holes = _close_spaces(table, roles, rows, firsts, lengths, spaces)
        in_order, starts = True, clock.places(start)
    busy, outage, empty = (mask[rows] for mask in states(table, roles["state"]))
    unknown = np.isnan(lengths) & ~outage
    table.refuse(in_file(empty & ~unknown, rows), roles["state"], cells.EMPTY)
    table.note_rows(in_file(unknown, rows), "Skipped {row} with no length")
    table.note_rows(in_file(outage, rows), "Ended a record at {outage}")
    table.note_rows(in_file(holes, rows), "Began a new record after {hole}")
    breaks = (holes | outage | np.roll(outage, 1)) & ~firsts

    # A period may go on over several rows, as where a log starts a row at each midnight.
    opens = firsts | breaks | (busy != np.roll(busy, 1)) | unknown | np.roll(unknown, 1)
    heads = np.flatnonzero(opens | (not in_order))
    flagged = flags(table, roles.get("censored"), table.options.censored_mark)[rows]
    if heads.size < rows.size:
        table.notes.append(
            f"Joined {counted(rows.size - heads.size, 'row')} to one of the same state."
        )
        lengths = Precision(lengths[~np.isnan(lengths)]).tidy(np.add.reduceat(lengths, heads))
    censored, breaks = np.logical_or.reduceat(flagged, heads), breaks[heads]
    kept = ~(unknown | outage)[heads]
    kept &= ~already_running(table, censored, firsts[heads] | breaks, lengths)
    if (breaks & kept).any():
        note_already_running(table, int(np.sum(breaks & kept)))
    kept &= ~breaks
    censored |= np.roll(breaks, -1)

    starts = None if starts is None else starts[heads][kept]
    fields = by_state(
        rows[heads][kept], busy[heads][kept], starts, lengths[kept], censored[kept], groups
    )
    if "customers" in roles:
        served = cells.customers(table, roles["customers"], in_file(busy & ~unknown, rows))
        fields["customers"] = np.add.reduceat(served[rows], heads)[busy[heads] & kept]
    return fields | {"unit": unit, "recording": Recording(has_edges="length" not in roles)}


def _close_spaces(
    table: Table,
    roles: Roles,
    rows: np.ndarray,
    firsts: np.ndarray,
    lengths: np.ndarray,
    spaces: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths, and a mask of the rows that follow an unobserved stretch (a hole).

    `spaces` holds each row's start minus the previous row's end. If nearly all spaces are equal,
    each end is taken as its period's last sample, and that space is added to the lengths.
    """
    state = table.title(roles["state"])
    remedy = f"separate records with --group, or --ignore column {state} to merge overlaps"
    table.refuse(spaces < 0, roles["start"], f"overlaps another period; {remedy}", rows)
    within = spaces[~firsts]
    if not within.any():
        return lengths, spaces > 0
    usual = float(np.quantile(within, 0.5, method="lower"))
    if (
        usual
        and within.size > 1
        and np.mean(within == usual) > INCLUSIVE_SHARE
        and usual <= np.median(lengths)
    ):
        table.notes.append(
            f"Took each end as the last sample of its period, which so lasts {usual:g} longer."
        )
        return Precision(lengths, usual).tidy(lengths + usual), spaces > usual
    holes = spaces > _last_digit(lengths, spaces)
    if holes.sum() > max(within.size / 2, 1):
        raise table.cell_error(
            rows[holes.argmax()],
            roles["start"],
            f"is later than the end before it, as most are, so {state} may not be a state; "
            "--ignore it to read intervals, or name it with --censored COLUMN=VALUE",
        )
    return lengths, holes


def _last_digit(lengths: np.ndarray, spaces: np.ndarray) -> float:
    """Return the largest space between rows that rounding explains: 1.5 units of the last digit.

    Return 0 if the periods themselves are only a few such units long.
    """
    digit = 10.0 ** -(15 if (decimals := Precision(lengths, spaces).decimals) is None else decimals)
    return 1.5 * digit if np.median(lengths) > MIN_LAST_DIGITS * digit else 0.0


def _clock_beside_lengths(
    table: Table, roles: Roles, rows: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a mask of the rows after a hole, and the starts, from an optional column of starts.

    The lengths need no starts, so the column is used only if most rows begin where the previous one
    ends.
    """
    holes, table = np.zeros(rows.size, bool), replace(table, notes=[])
    if "start" not in roles:
        return holes, None
    try:
        clock = read_clock(table, roles["start"])
        lengths = np.nan_to_num(lengths_beside(table, clock, roles["start"], roles["length"])[0])
    except InputError:
        return holes, None
    clock, lengths = clock.with_ends(lengths), lengths[rows]
    spaces = clock.spaces(rows, firsts)
    slack = _last_digit(lengths, spaces)
    if np.mean(np.abs(spaces) <= slack) > 0.5:
        return (spaces > slack) & (np.roll(lengths, 1) > 0), clock.places(clock.ticks[0][rows])
    return holes, None


def by_state(
    rows: np.ndarray,
    busy: np.ndarray,
    starts: np.ndarray | None,
    lengths: np.ndarray,
    censored: np.ndarray,
    groups: Groups,
) -> dict[str, Any]:
    """Split periods into the busy and idle fields of `Periods`, by the mask `busy`.

    `rows` holds each period's first row in the table, which determines its record.
    """
    fields: dict[str, Any] = {}
    for kind, is_kind in (("busy", busy), ("idle", ~busy)):
        fields[kind] = lengths[is_kind]
        fields[f"{kind}_censored"] = censored[is_kind]
        fields[f"{kind}_start"] = None if starts is None else starts[is_kind]
        fields |= groups.marks(kind, rows[is_kind])
    return fields


def already_running(
    table: Table, censored: np.ndarray, firsts: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Flag the censored periods that began before their record did.

    A record is more likely to begin within a long period, so these are a biased sample. `firsts`
    marks each record's first period. Nothing is flagged if the censoring does not seem to come from
    the records' starts and ends.
    """
    running, ends = np.zeros_like(censored), lasts(firsts)
    if not (censored & firsts & ~ends).any():
        return running
    after_flag, before_flag = np.roll(censored, 1) & ~firsts, np.roll(censored, -1) & ~ends
    capped = censored.sum() > 1 and (lengths[censored] == np.nanmax(lengths)).all()
    inner = censored & ~firsts & ~ends
    # Where records follow each other unlabelled, one's end stands beside the next one's start.
    paired = censored[firsts].all() and (after_flag | before_flag)[inner].all()
    if capped or (censored.all() and inner.any()) or (inner.any() and not paired):
        table.notes.append(
            "The censored rows are not just the edges of records, so all were taken as cut off at "
            "their end. If they are edges, label the records with --group."
        )
        return running
    running = censored & (firsts | after_flag & inner.any())
    note_already_running(table, int(running.sum()))
    return running


def note_already_running(table: Table, count: int) -> None:
    table.notes.append(
        f"Left out {counted(count, 'period')} already running when a record began, "
        "as such periods tend to be long."
    )
