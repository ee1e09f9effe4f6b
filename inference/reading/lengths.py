"""Reads columns of busy and idle lengths, or a single column of lengths."""

from typing import Any

import numpy as np

from ..periods import KINDS
from . import cells
from .clues import Roles
from .groups import Groups
from .states import flags
from .table import Table

# From this many values on, a column that is sorted or all 0 and 1 is suspected not to be lengths.
TELLING = 10
CENTRAL = (0.35, 0.65)  # evenly spread values have their median in this part of their range
EVENT_FLAGS = "--event-duration or --recorded"
MIN_ZEROS = 3  # fewer zeros are never reported as placeholders
# Zeros are reported if they are over this many times as frequent as the smallest positive value.
ZERO_EXCESS = 3


def read_lengths(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods` from columns of lengths."""
    columns = {kind: roles[kind] for kind in KINDS if kind in roles} or {"busy": roles["length"]}
    values = {kind: cells.lengths(table, index) for kind, index in columns.items()}
    present = {kind: ~np.isnan(lengths) for kind, lengths in values.items()}
    if not any(rows.any() for rows in present.values()):
        raise table.error(f"no lengths in column {table.title(min(columns.values()))}")
    if len(columns) == 1 and not table.options.columns.keys() & {*KINDS, "length"}:
        ((kind, index),) = columns.items()
        _check_is_lengths(table, index, values[kind][present[kind]])
    if "length" in roles:
        table.notes.append(
            f"Took column {table.title(roles['length'])} as busy periods; "
            "if it holds idle periods, name it with --idle."
        )
    fields: dict[str, Any] = {"unit": table.unit(*columns.values())}
    cut_off = flags(table, roles.get("censored"), table.options.censored_mark)
    any_length = np.logical_or.reduce(list(present.values()))
    for kind, rows in present.items():
        # Columns may differ in length, so an empty cell is reported only if a value follows it.
        holes = ~rows & np.logical_or.accumulate(rows[::-1])[::-1] & any_length
        table.note_rows(holes, f"Skipped {{cell}} with no value in {table.title(columns[kind])}")
        ends_row = ~present["idle"] if kind == "busy" and "idle" in present else True
        censored = cut_off & ends_row | flags(table, roles.get(f"{kind}_censored"))
        fields |= {kind: values[kind][rows], f"{kind}_censored": censored[rows]}
        fields |= groups.marks(kind, np.flatnonzero(rows))
    table.note_rows(~any_length, "Skipped {row} with no length")
    _note_zeros(table, list(values.values()))
    if "customers" in roles and (busy := present.get("busy")) is not None:
        fields["customers"] = cells.customers(table, roles["customers"], busy)[busy]
    elif "customers" in roles:
        table.notes.append("Ignored the customers, as there are no busy periods.")
    return fields


def _note_zeros(table: Table, columns: list[np.ndarray]) -> None:
    """Add a note if more lengths are 0 than rounding explains, as they may be placeholders."""
    zeros = np.logical_and.reduce([values == 0 for values in columns])
    if zeros.sum() < MIN_ZEROS or zeros.all():
        return
    first = columns[0]
    if zeros.sum() > ZERO_EXCESS * np.sum(first == first[first > 0].min(initial=np.inf)):
        table.note_rows(zeros, "Found a pile of {row} of length 0")
        table.notes.append("If they are placeholders, leave them out with --where COLUMN!=0.")


def _check_is_lengths(table: Table, index: int, values: np.ndarray) -> None:
    """Refuse a single column that looks like an on/off trace or like event times."""
    title, remedy = table.title(index), "for lengths, name it with --busy or --idle"
    role = table.role(index)
    if values.size >= TELLING and values.min() == 0 and np.isin(values, (0, 1)).all():
        raise table.error(
            f"column {title} holds only 0 and 1: for a trace give --sample-interval; {remedy}"
        )
    if role not in (*KINDS, "length") and values[0] < values[-1] and (np.diff(values) >= 0).all():
        if role == "time":
            raise table.error(
                f"column {title} only rises: for event times give {EVENT_FLAGS}; {remedy}"
            )
        # Sorted lengths crowd at their low end, while the times of events are spread evenly.
        middle = (np.median(values) - values[0]) / (values[-1] - values[0])
        if values.size >= 2 * TELLING and CENTRAL[0] < middle < CENTRAL[1]:
            raise table.error(
                f"column {title} rises evenly: for event times give {EVENT_FLAGS}; {remedy}"
            )
        if values.size >= TELLING:
            table.notes.append(
                "The values only rise. If they are event times, give --event-duration."
            )
