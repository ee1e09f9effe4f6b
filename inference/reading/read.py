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
from .options import Choice, Options, conditions, listed
from .roles import assign_roles
from .runs import read_runs
from .states import select_rows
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
    where: str | Sequence[str] | Mapping[Choice, Any] | None = None,
    intervals: str | None = None,
    clock: str | None = None,
    busy_state: str | float | None = None,
    idle_state: str | float | None = None,
    threshold: float | None = None,
    hysteresis: float | None = None,
    event_duration: float | None = None,
    sample_interval: float | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: Choice | None = None,
) -> Periods:
    """Read periods from a file, an array, a mapping of columns or a data frame.

    The columns tell the shape: `busy` and `idle` lengths; `state` and `length`; `start` and `end`
    intervals; bins with a `count`; a `state` at each `time`; or the `time` of events. A keyword
    that takes a column takes its name, or its number from 1.

    Args:
        source: The data, a path, or "-" for standard input. A file is delimited text, xlsx, xls,
            ods, Parquet, HDF5, FITS, npy or npz, perhaps compressed, of up to 20 million rows.
        group: The columns that label each record, such as a day or a track.
        busy, idle: The columns of those lengths, or of their counts in a histogram.
        length: The column of lengths beside a state, a start or a count.
        state: The column that tells busy from idle, or holds the levels for `threshold`.
        start, end: The columns of the ends of intervals or bins.
        time: The column that tells when or where each event or sample was.
        count: The column of a histogram's counts.
        censored: The column with 1 where a period was cut off; "event=0" names another mark.
        customers: The column of the number served in each busy period.
        ignore: Columns to leave out.
        where: The rows to read, as "site=A", "site!=A", a list of such, or {"site": ["A", "B"]}.
        intervals: What the starts and ends enclose, "busy" or "idle". By default their names tell.
        clock: "restarts" begins a record wherever the clock falls back. "continuous" sorts the
            rows, and keeps every gap however long.
        busy_state: The state that means busy, or several joined by commas.
        idle_state: Likewise for idle. Any state that is neither then ends a record.
        threshold: The level above which a trace is busy; below, if `busy_state` is "low".
        hysteresis: The width of the band around the threshold that a change must cross. By
            default it follows from the noise.
        event_duration: How long each event lasts, if the rows are event times.
        sample_interval: The time between rows, if they are samples.
        unit: A label for the lengths. Timestamps and durations are converted to it.
        decimal: "point" or "comma", for numbers that are written as text.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        encoding: That of a text file, if it is neither Unicode nor Windows-1252.
        sheet: The sheet, table or member of an archive to read, by name or number.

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
        where=conditions(where),
        intervals=intervals,
        clock=clock,
        busy_state=busy_state,
        idle_state=idle_state,
        threshold=threshold,
        hysteresis=hysteresis,
        event_duration=event_duration,
        sample_interval=sample_interval,
        unit=unit,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
    )
    table, checksum = read_table(source, options)
    select_rows(table)
    shape, roles, group_columns = assign_roles(table)
    if shape in ("events", "intervals") or "time" in roles:
        _drop_padding(table, roles)
    rows = table.rows.size
    groups = read_groups(table, group_columns)
    reader, description = READERS[shape]
    fields = reader(table, roles, groups)
    notes = [_summary(table, rows, description, roles, groups, fields), *table.notes]
    name = table.source
    del table, groups  # `Periods` copies its arrays, and the memory is better spent on that
    return Periods(**fields, source=name, checksum=checksum, notes=notes)


def _drop_padding(table: Table, roles: Roles) -> None:
    """Other columns may be longer than those that are read."""
    filled = np.logical_or.reduce([~table.columns[index].empty for index in roles.values()])
    if padding := int(filled[::-1].argmax()):
        table.notes.append(f"Skipped {padding:,} row(s) at the end that only fill other columns.")
        table.keep(slice(-padding))


def _summary(
    table: Table, rows: int, description: str, roles: Roles, groups: Groups, fields: dict[str, Any]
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
    return f"Read {rows:,} row(s) of column(s) {titles} as {description}: {found}."
