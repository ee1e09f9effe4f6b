"""What a file tells of how its periods were recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..common.errors import InputError

OF_BINS = ("events", "live")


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
            if name not in ("records", "rows", *OF_BINS)
            and all(getattr(part, name) == value for part in parts)
        }
        shared["dead_time"] = min(part.dead_time for part in parts)
        for name in OF_BINS:
            columns = [own for part in parts if (own := getattr(part, name)) is not None]
            if 0 < len(columns) < len(parts):
                raise InputError("only some of the records are bins, or have live times")
            shared[name] = np.concatenate(columns) if columns else None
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
        has_marks = self.records or self.rows or bins
        return replace(self, records=records, rows=rows, **bins) if has_marks else self

    def with_records(self, records: Mapping[str, np.ndarray]) -> "Recording":
        """Return the recording of other periods, which stand in no row of the file."""
        has_marks = records or self.records or self.rows
        return replace(self, records=records, rows={}) if has_marks else self


def since_record_began(lengths: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Where each of a row of lengths starts. `firsts` marks those that begin a record."""
    before = np.cumsum(lengths) - lengths
    return before - before[firsts][np.cumsum(firsts) - 1]
