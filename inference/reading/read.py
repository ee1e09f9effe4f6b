"""The one way in: from a file, an array or a data frame to `Periods`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..periods import KINDS, Histogram, Periods
from .clues import Roles
from .formats.sources import read_table
from .groups import Groups, read_groups
from .histogram import read_histogram
from .intervals import read_events, read_intervals
from .lengths import read_lengths
from .options import Choice, Options, listed
from .roles import assign_roles
from .runs import read_runs
from .table import Table
from .trace import read_trace

READERS = {
    "lengths": (read_lengths, "lengths"),
    "runs": (read_runs, "states with lengths"),
    "intervals": (read_intervals, "intervals"),
    "events": (read_events, "event times"),
    "trace": (read_trace, "an on/off trace"),
    "histogram": (read_histogram, "a histogram"),
}


def read_periods(
    source: str | os.PathLike[str] | Mapping[str, ArrayLike] | ArrayLike,
    *,
    group: Choice | Sequence[Choice] | None = None,
    busy: Choice | None = None,
    idle: Choice | None = None,
    length: Choice | None = None,
    state: Choice | None = None,
    start: Choice | None = None,
    end: Choice | None = None,
    time: Choice | None = None,
    count: Choice | None = None,
    censored: Choice | None = None,
    customers: Choice | None = None,
    ignore: Choice | Sequence[Choice] | None = None,
    busy_state: str | float | None = None,
    event_duration: float | None = None,
    sample_interval: float | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: Choice | None = None,
) -> Periods:
    """Read periods from a path, "-" (standard input), an array, a mapping or a data frame.

    A file is delimited text, xlsx, npy or npz, of up to 20 million rows and 1 GiB. Its columns
    tell its shape: `busy` and `idle` lengths; `state` and `length`; `start` and `end` intervals;
    bins with a `count`; a `state` at each `time` or `sample_interval`; or the `time` of events
    that each cover `event_duration`. The keywords from `group` to `ignore` choose columns, by name
    or by number from 1, where the header does not.

    Raises `InputError` with the file, row and cause. `.notes` says what was read and skipped.
    """
    columns = {
        "busy": busy, "idle": idle, "length": length, "state": state, "start": start, "end": end,
        "time": time, "count": count, "censored": censored, "customers": customers,
    }  # fmt: skip
    options = Options(
        columns={role: choice for role, choice in columns.items() if choice is not None},
        group=listed(group),
        ignore=listed(ignore),
        busy_state=busy_state,
        event_duration=event_duration,
        sample_interval=sample_interval,
        unit=unit,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
    )
    table, checksum = read_table(source, options)
    shape, roles, group_columns = assign_roles(table)
    groups = read_groups(table, group_columns)
    reader, description = READERS[shape]
    fields = reader(table, roles, groups)
    notes = [_summary(table, description, roles, groups, fields), *table.notes]
    name = table.source
    del table, groups  # `Periods` copies its arrays, and the memory is better spent on that
    return Periods(**fields, source=name, checksum=checksum, notes=notes)


def _summary(
    table: Table, description: str, roles: Roles, groups: Groups, fields: dict[str, Any]
) -> str:
    sizes = {
        kind: one.count if isinstance(one, Histogram) else one.size
        for kind in KINDS
        if (one := fields.get(kind)) is not None
    }
    if not any(sizes.values()):
        raise table.error(" ".join(["no periods are left.", *table.notes]))
    found = " and ".join(f"{size:,} {kind}" for kind, size in sizes.items() if size) + " period(s)"
    if groups.labels is not None:
        found += f" in {groups.labels.size:,} group(s)"
    if cut := sum(np.count_nonzero(fields.get(f"{kind}_censored", 0)) for kind in KINDS):
        found += f", {cut:,} of them censored"
    titles = ", ".join(map(table.title, roles.values()))
    return f"Read {table.rows.size:,} row(s) of column(s) {titles} as {description}: {found}."
