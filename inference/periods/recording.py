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
    has_ends: bool = False  # and surely do, since they end at a departure
    gave_up: int = 0


@dataclass(frozen=True)
class Recording:
    sample_interval: float = 0.0  # of a regular trace
    # Whether lengths are differences of starts and ends; and whether each end is in turn the sum
    # of a start and a length, which were rounded one by one.
    has_edges: bool = False
    has_summed_ends: bool = False
    event_duration: float | None = None
    # Events come hardly any closer than this, if that is too far apart for chance.
    dead_time: float = 0.0
    is_dated: bool = False  # the clock counts from 1970
    has_lost_signals: bool = False  # whether a state is ever reported twice in a row
    keeps_gaps: bool = False  # whether the user has said that every gap is real
    has_cuts: bool = False  # whether cycles may be missing between those that are given
    cycle_column: str = ""  # an unused one, which shows that rows of a list of events were cut
    # If the cycles are really bins: the number of pulses in each, and perhaps its live time.
    events: np.ndarray | None = field(default=None, repr=False)
    live: np.ndarray | None = field(default=None, repr=False)
    # If the busy periods are really customers' services, and the idle ones lie between arrivals.
    log: Log | None = field(default=None, repr=False)
    # If such rows were merged into periods: the `Periods` that they give one by one.
    by_rows: Any = field(default=None, repr=False)
    words: tuple[str, ...] = ()  # the user's own for a busy and for an idle period, or ""
    # By kind, the number of each period's record. Several records may share a label, or have none.
    records: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    # By kind, the file's row of each period.
    rows: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def joined(cls, parts: Sequence["Recording"]) -> "Recording":
        """What all the parts have in common."""
        shared = {
            name: value
            for name, value in vars(parts[0]).items()
            if name not in ("records", "rows", "log", "by_rows", *OF_BINS)
            and all(getattr(part, name) == value for part in parts)
        }
        shared["dead_time"] = min(part.dead_time for part in parts)
        for name in OF_BINS:
            columns = [own for part in parts if (own := getattr(part, name)) is not None]
            if 0 < len(columns) < len(parts):
                raise InputError("only some of the records are bins, or have live times")
            shared[name] = np.concatenate(columns) if columns else None
        if logs := [part.log for part in parts if part.log]:
            if len(logs) < len(parts):
                raise InputError("only some of the records are the rows of a log")
            waits = [one.waits for one in logs if one.waits is not None]
            shared["log"] = replace(
                logs[0],
                waits=np.concatenate(waits) if len(waits) == len(logs) else None,
                gave_up=sum(one.gave_up for one in logs),
            )
        kinds = {kind for part in parts for kind in part.records}
        if all(part.records.keys() == kinds for part in parts):
            shared["records"] = {
                kind: np.concatenate([part.records[kind] for part in parts]) for kind in kinds
            }
        return cls(**shared)

    def take(self, chosen: Mapping[str, np.ndarray]) -> "Recording":
        records, rows = (
            {kind: own[chosen[kind]] for kind, own in marks.items() if own.size}
            for marks in (self.records, self.rows)
        )
        bins = {
            name: own[chosen["cycle"]]
            for name in OF_BINS
            if (own := getattr(self, name)) is not None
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
        """Return the recording of other periods, which stand in no row of the file."""
        has_marks = records or self.records or self.rows
        log = self.log and replace(self.log, waits=None)
        return replace(self, records=records, rows={}, log=log) if has_marks or log else self


def since_record_began(lengths: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Where each of a row of lengths starts. `firsts` marks those that begin a record."""
    before = np.cumsum(lengths) - lengths
    return before - before[firsts][np.cumsum(firsts) - 1]
