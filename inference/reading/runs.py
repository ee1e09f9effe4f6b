"""The long form: a row for each period, with its state."""

from typing import Any

import numpy as np

from . import cells
from .clock import Precision, readings
from .clues import Roles
from .groups import Groups, lasts
from .table import Table


def read_runs(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    busy, stateless = cells.states(table, roles["state"])
    rows = groups.order()
    firsts = groups.firsts(rows)
    if "length" in roles:
        lengths, unit = cells.lengths(table, roles["length"]), table.unit(roles["length"])
    else:
        start, end = readings(table, roles["start"], roles["end"])
        tidy = Precision(start, end).tidy
        lengths, unit = tidy(end - start), table.unit(roles["start"], roles["end"])
        table.refuse(lengths < 0, roles["end"], "is before its start")
        rows = groups.order(start)
        if (overlaps := (tidy(start[rows[1:]] - end[rows[:-1]]) < 0) & ~firsts[1:]).any():
            raise table.cell_error(
                rows[1:][overlaps.argmax()],
                roles["start"],
                "overlaps another period; separate records with --group, "
                f"or --ignore column {table.title(roles['state'])} to merge overlaps",
            )
    kept = ~np.isnan(lengths)
    table.refuse(stateless & kept, roles["state"], cells.EMPTY)
    table.note_rows(~kept, "Skipped {} row(s) with no length")
    censored = cells.flags(table, roles.get("censored"))
    kept[rows[already_running(table, censored[rows], firsts, lengths[rows])]] = False
    fields = by_state(np.flatnonzero(kept), busy[kept], lengths[kept], censored[kept], groups)
    if "customers" in roles:
        fields["customers"] = cells.customers(table, roles["customers"], busy & kept)
    return fields | {"unit": unit}


def by_state(
    rows: np.ndarray, busy: np.ndarray, lengths: np.ndarray, censored: np.ndarray, groups: Groups
) -> dict[str, Any]:
    """Periods of both kinds, each with the row that gives its group, as fields of `Periods`."""
    fields: dict[str, Any] = {}
    for kind, own in (("busy", busy), ("idle", ~busy)):
        fields[kind] = lengths[own]
        fields[f"{kind}_censored"] = censored[own]
        fields[f"{kind}_group"] = groups.of(rows[own])
    return fields


def already_running(
    table: Table, censored: np.ndarray, firsts: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Which flagged periods began before their record did, if the flags mark records' edges.

    A record is more likely to begin within a long period, so these are no fair sample.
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
        f"Left out {count:,} period(s) already running when their record began, "
        "as such periods tend to be long."
    )
