"""The reader's entry point, `read_periods`.

`formats` turns the source into a `Table`. `roles` finds the table's shape (lengths, intervals, a
trace, ...) and each column's role. That shape's function in `READERS` returns the fields of
`Periods`.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError
from ..common.wording import counted, counted_periods
from ..periods import LENGTHS, Periods
from ..periods.recording import Recording
from ..periods.summaries import Histogram
from .bins import HINT, read_bins
from .clues import Roles
from .counters import read_cycles
from .covariates import read_covariate
from .formats.sources import read_table
from .groups import Groups, read_groups
from .histogram import read_histogram
from .intervals import read_events, read_intervals
from .lengths import read_lengths
from .logs import read_log
from .options import Choice, Options, find_all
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
    "cycles": (read_cycles, "times between events"),
    "bins": (read_bins, "counts per bin"),
    "log": (read_log, "a log of customers"),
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
    live: Choice | None = None,
    cycle: Choice | None = None,
    arrival: Choice | None = None,
    censored: Choice | None = None,
    customers: Choice | None = None,
    ignore: Choice | Sequence[Choice] | None = None,
    covariate: Choice | Sequence[Choice] | None = None,
    where: str | Sequence[str] | Mapping[Choice, Any] | None = None,
    intervals: str | None = None,
    clock: str | None = None,
    busy_state: str | float | None = None,
    idle_state: str | float | None = None,
    threshold: float | str | None = None,
    hysteresis: float | None = None,
    event_duration: float | None = None,
    recorded: bool = False,
    binned: bool = False,
    rows: bool = False,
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
            ods, Parquet, HDF5, netCDF, FITS, PTU, npy or npz, perhaps packed, of up to 20 million
            rows.
        group: The columns that label each record, such as a day or a track.
        busy, idle: The columns of those lengths, or of their counts in a histogram.
        length: The column of lengths beside a state, a start or a count.
        state: The column that tells busy from idle, or holds the levels for `threshold`.
        start, end: The columns of the ends of intervals or bins.
        time: The column that tells when or where each event or sample was.
        count: The column of a histogram's counts, or of the events in each bin.
        live: The column of each bin's live time. It implies `binned`.
        cycle: The column of the times between a counter's events. They stay valid if rows were
            removed from the file.
        arrival: The column of a log that tells when each customer came. A `start` is then that of
            the service.
        censored: The column with 1 where a period was cut off; "event=0" means that 0 in
            the column `event` marks such a period.
        customers: The column of the number served in each busy period.
        ignore: Columns to leave out.
        covariate: Columns of numbers or categories on which the rate depends. A row's value holds
            for its period, and for the gap after it.
        where: The rows to read, as "site=A", "site!=A", a list of such, or {"site": ["A", "B"]}.
        intervals: What the starts and ends enclose, "busy" or "idle". By default their names tell.
        clock: "restarts" begins a record wherever the clock falls back. "continuous" sorts the
            rows, and keeps every gap however long.
        busy_state: The state that means busy, or several joined by commas.
        idle_state: Likewise for idle. Any state that is neither then ends a record.
        threshold: The level above which a trace is busy; below, if `busy_state` is "low".
            With "auto" it lies midway between the two usual levels, and a column named grey is
            busy where it is dark.
        hysteresis: The width of the band around the threshold that a change must cross. By
            default it follows from the noise.
        event_duration: How long each event lasts, if the rows are event times.
        recorded: Whether the rows are the times of those events that got through a counter. The
            result then holds cycles, and `event_duration` is the dead time, if that is known.
        binned: Whether each row is a stretch of time, with the number of events that a counter
            recorded in it. Its width is a `length`, or follows from the times.
        rows: Whether each row is a customer, and is to be fitted as such. The result then holds the
            services as `busy`, and the times between arrivals as `idle`.
        sample_interval: The time between rows, if they are samples or bins.
        unit: A label for the lengths. Timestamps and durations are converted to it.
        decimal: "point" or "comma", for numbers that are written as text.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        encoding: A text file's encoding, if it is neither Unicode nor Windows-1252.
        sheet: The sheet, table or member of an archive to read, by name or number.

    Returns:
        The periods. Their `notes` say what was read and skipped.

    Raises:
        InputError: With the file, the row and the cause.

    Example:
        >>> from jaxq.inference import read_periods
        >>> read_periods({"start": [0, 1, 5, 9], "end": [2, 3, 6, 11]}).busy
        array([3., 1., 2.])
    """
    options = Options.of(locals())
    name = os.fsdecode(source) if isinstance(source, str | os.PathLike) else "the data"
    name = "standard input" if name == "-" else name
    try:
        return Periods(**_read(source, options), source=name)
    except InputError as error:
        joint = "," if str(error).startswith("row ") else ":"
        raise InputError(f"{name}{joint} {error}") from None


def _read(source: Any, options: Options) -> dict[str, Any]:
    """Return the keywords for `Periods`.

    This is a function of its own so that the table is freed before `Periods` copies the arrays.
    """
    table, checksum = read_table(source, options)
    select_rows(table)
    try:
        shape, roles, group_columns = assign_roles(table)
    except InputError as error:
        has_counts = any(table.role(index) == "count" for index in range(len(table.names)))
        raise (
            InputError(f"{error}; {HINT}") if has_counts and not options.binned else error
        ) from None
    if shape in ("events", "intervals") or "time" in roles:
        _drop_padding(table, roles)
    rows = table.rows.size
    groups = read_groups(table, group_columns)
    reader, description = READERS[shape]
    fields = reader(table, roles, groups)
    facts: dict[str, Any] = {"words": _own_words(table, roles)}
    if unmerged := fields.pop("by_rows", None):
        log_table, log_fields = unmerged[0], unmerged[1] | _marks(*unmerged)
        summary = _summary(log_table, rows, description, roles, groups, log_fields)
        facts["by_rows"] = Periods(**log_fields, notes=[summary, *log_table.notes])
    fields |= _marks(table, fields)
    if not fields["recording"].log:
        fields["recording"] = replace(fields["recording"], **facts)
    notes = [_summary(table, rows, description, roles, groups, fields), *table.notes]
    return fields | {"checksum": checksum, "notes": notes}


def _marks(table: Table, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields "covariates" and "recording" of `Periods`.

    They are built from each period's row and record number, which are popped from `fields`.
    """
    rows, records = (
        {kind: fields.pop(f"{kind}_{mark}") for kind in LENGTHS if f"{kind}_{mark}" in fields}
        for mark in ("row", "record")
    )
    indices = find_all(table.names, table.options.covariate, "covariate")
    if indices and not rows:
        raise table.error("a histogram has no single periods for --covariate to belong to")
    columns = dict(read_covariate(table, index) for index in indices)
    if len(columns) < len(indices):
        raise table.error("two columns of --covariate have the same name; rename one")
    return {
        "covariates": {
            name: {kind: values[kind_rows] for kind, kind_rows in rows.items()}
            for name, values in columns.items()
        },
        "recording": replace(
            fields.get("recording", Recording()),
            is_dated=table.is_dated,
            keeps_gaps=table.options.clock == "continuous",
            records=records,
            rows={kind: table.rows[kind_rows] for kind, kind_rows in rows.items()},
        ),
    }


def _own_words(table: Table, roles: Roles) -> tuple[str, ...]:
    """Return what the user calls a busy and an idle period, if a header says it."""
    used = {word.removesuffix("s") for index in roles.values() for word in table.words(index)}
    return ("blob", "gap") if used & {"blob", "grey"} else ()


def _drop_padding(table: Table, roles: Roles) -> None:
    """Drop trailing rows in which only unused columns, which may be longer, are filled."""
    filled = np.logical_or.reduce([~table.columns[index].empty for index in roles.values()])
    if padding := int(filled[::-1].argmax()):
        table.notes.append(
            f"Skipped {counted(padding, 'row')} at the end, with only other columns filled."
        )
        table.keep(slice(-padding))


def _summary(
    table: Table, rows: int, description: str, roles: Roles, groups: Groups, fields: dict[str, Any]
) -> str:
    """Return the note that says what was read. Raise if no periods are left."""
    sizes = {
        kind: data.count if isinstance(data, Histogram) else data.size
        for kind in LENGTHS
        if (data := fields.get(kind)) is not None
    }
    if not any(sizes.values()):
        raise table.error(" ".join(["no periods are left.", *table.notes]))
    contents = counted_periods({"bin": sizes["cycle"]} if table.options.binned else sizes)
    if fields["recording"].log:
        contents = counted(sizes["busy"], "customer")
    if groups.labels is not None:
        contents += f" in {counted(groups.labels.size, 'group')}"
    if cut := sum(np.count_nonzero(fields.get(f"{kind}_censored", 0)) for kind in LENGTHS):
        contents += f", {cut:,} of them censored"
    titles = ", ".join(map(table.title, roles.values()))
    columns = "columns" if len(roles) > 1 else "column"
    return f"Read {counted(rows, 'row')} of {columns} {titles} as {description}: {contents}."
