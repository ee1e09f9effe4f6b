"""What a file tells of how its periods were recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common.errors import InputError

OF_BINS = ("events", "live")


@dataclass(frozen=True, eq=False)
class Log:
    """What a log of customers tells beyond the arrivals and the lengths."""

    waits: np.ndarray | None  # one for each customer
    has_stays: bool = False  # whether the lengths may include the waits
    has_ends: bool = False  # whether they surely include them, since they end at a departure
    gave_up: int = 0


@dataclass(frozen=True)
class Recording:
    """Facts about the recording that the reader found, and that the lengths do not show."""

    sample_interval: float = 0.0  # the time between a regular trace's samples, or 0
    # Whether lengths are differences of starts and ends; and whether each end is in turn the sum
    # of a start and a length, which were rounded one by one.
    has_edges: bool = False
    has_summed_ends: bool = False
    event_duration: float | None = None
    # About the shortest time between events, if that is too long to be chance; otherwise 0.
    dead_time: float = 0.0
    is_dated: bool = False  # the clock counts from 1970
    has_lost_signals: bool = False  # whether a state is ever reported twice in a row
    keeps_gaps: bool = False  # whether the user has said that every gap is real
    has_cuts: bool = False  # whether cycles may be missing between those that are given
    cycle_column: str = (
        ""  # an unused column which shows that rows of a list of events were removed
    )
    # If the cycles are really bins: the number of pulses in each, and perhaps its live time.
    events: np.ndarray | None = field(default=None, repr=False)
    live: np.ndarray | None = field(default=None, repr=False)
    # If the busy periods are really customers' services, and the idle ones lie between arrivals.
    log: Log | None = field(default=None, repr=False)
    # If a log's rows were merged into busy periods: the unmerged `Periods`, one for each customer.
    by_rows: Any = field(default=None, repr=False)
    words: tuple[str, ...] = ()  # the user's words for a busy and an idle period, if any
    # By kind, the number of each period's record. Several records may share a label, or have none.
    records: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    # By kind, the file's row of each period.
    rows: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def joined(cls, parts: Sequence["Recording"]) -> "Recording":
        """Merge the recordings of several records: keep shared facts, and concatenate arrays."""
        shared = {
            name: value
            for name, value in vars(parts[0]).items()
            if name not in ("records", "rows", "log", "by_rows", *OF_BINS)
            and all(getattr(part, name) == value for part in parts)
        }
        shared["dead_time"] = min(part.dead_time for part in parts)
        for name in OF_BINS:
            columns = [column for part in parts if (column := getattr(part, name)) is not None]
            if 0 < len(columns) < len(parts):
                raise InputError("only some of the records are bins, or have live times")
            shared[name] = np.concatenate(columns) if columns else None
        if logs := [part.log for part in parts if part.log]:
            if len(logs) < len(parts):
                raise InputError("only some of the records are the rows of a log")
            waits = [log.waits for log in logs if log.waits is not None]
            shared["log"] = replace(
                logs[0],
                waits=np.concatenate(waits) if len(waits) == len(logs) else None,
                gave_up=sum(log.gave_up for log in logs),
            )
        kinds = {kind for part in parts for kind in part.records}
        if all(part.records.keys() == kinds for part in parts):
            shared["records"] = {
                kind: np.concatenate([part.records[kind] for part in parts]) for kind in kinds
            }
        return cls(**shared)

    def take(self, chosen: Mapping[str, np.ndarray]) -> "Recording":
        """Return the recording of the periods that `chosen` indexes, by kind."""
        records, rows = (
            {kind: numbers[chosen[kind]] for kind, numbers in marks.items() if numbers.size}
            for marks in (self.records, self.rows)
        )
        bins = {
            name: column[chosen["cycle"]]
            for name in OF_BINS
            if (column := getattr(self, name)) is not None
        }
        if not (self.records or self.rows or bins or self.log):
            return self
        log = self.log
        if log:
            log = replace(
                log, waits=None if log.waits is None else log.waits[chosen["busy"]], gave_up=0
            )
        return replace(self, records=records, rows=rows, log=log, by_rows=None, **bins)

    def with_records(self, records: Mapping[str, np.ndarray]) -> "Recording":
        """Return this recording for new periods, which belong to `records` and to no file row."""
        has_marks = records or self.records or self.rows
        log = self.log and replace(self.log, waits=None)
        return replace(self, records=records, rows={}, log=log) if has_marks or log else self


def since_record_began(lengths: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return each period's start within its record, if the `lengths` follow without a break.

    `firsts` flags the first period of each record.
    """
    before = np.cumsum(lengths) - lengths
    return before - before[firsts][np.cumsum(firsts) - 1]
