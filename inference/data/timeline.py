"""Put the periods of all kinds in order of time, for whatever needs to know their neighbours."""

from typing import Any, NamedTuple

import numpy as np

from ..periods import LENGTHS, Periods
from ..periods.periods import MARKS
from ..periods.recording import since_record_began

BUSY, IDLE, CYCLE = range(3)  # as in `LENGTHS`
TOUCHING = 0.02  # a period follows on if it begins within this share of the mean length
# Count the rises and falls between successive lengths. The lengths count as sorted if there are at
# least `MIN_MOVES`, and |rises − falls| exceeds `SORTED_SHARE` of them. That difference must also
# exceed `SORTED_SURPLUS`, unless all go in one direction.
MIN_MOVES, SORTED_SHARE, SORTED_SURPLUS = 3, 0.8, 8


class Timeline(NamedTuple):
    """A row for each period, record by record."""

    kind: np.ndarray
    # The index of the original period, counting busy periods, then idle ones, then cycles. A merged
    # period takes its group and covariates from that one.
    source: np.ndarray
    record: np.ndarray
    start: np.ndarray
    length: np.ndarray
    censored: np.ndarray
    customers: np.ndarray

    @property
    def end(self) -> np.ndarray:
        return self.start + self.length

    @property
    def firsts(self) -> np.ndarray:
        return np.append(True, self.record[1:] != self.record[:-1])

    @property
    def lasts(self) -> np.ndarray:
        return np.append(self.record[1:] != self.record[:-1], True)

    @property
    def follows(self) -> np.ndarray:
        """Whether each period begins where the one before it ends."""
        slack = TOUCHING * self.length.mean() + 4 * np.spacing(np.abs(self.start).max())
        touches = np.abs(self.start[1:] - self.end[:-1]) <= slack
        turns = (self.kind[1:] != self.kind[:-1]) | (self.kind[1:] == CYCLE)
        return ~self.firsts & np.append(False, touches & turns & ~self.censored[:-1])

    def take(self, rows: np.ndarray) -> "Timeline":
        return Timeline._make(column[rows] for column in self)

    def joined(self, unseen: np.ndarray) -> "Timeline":
        """Merge each period that is flagged `unseen` with its two neighbours."""
        follows, unseen = self.follows, unseen & ~self.censored
        kind = np.where(unseen, BUSY + IDLE - self.kind, self.kind)
        heads = np.flatnonzero(~follows | (kind != np.roll(kind, 1)))
        tails = np.append(heads[1:], kind.size) - 1
        whole = self.take(heads)._replace(
            kind=kind[heads],
            length=np.add.reduceat(self.length, heads),
            censored=(self.censored | unseen)[tails],
            customers=np.add.reduceat(self.customers, heads),
        )
        # A merged period that begins with an unseen one really began before the record.
        return whole.take(~unseen[heads] & ~(whole.censored & (whole.length == 0)))

    def as_periods(self, old: Periods, *notes: str) -> Periods:
        """Convert back to `Periods`, with the groups, covariates and metadata of `old`."""
        rows = {name: self.kind == index for index, name in enumerate(LENGTHS)}
        rows = {name: chosen for name, chosen in rows.items() if chosen.any()}
        groups = of_all_kinds(old, "_group") if old._is_grouped else None
        fields: dict[str, Any] = {}
        for name, chosen in rows.items():
            fields[name], fields[f"{name}_censored"] = self.length[chosen], self.censored[chosen]
            fields[f"{name}_start"] = self.start[chosen] if old._is_placed else None
            fields[f"{name}_group"] = None if groups is None else groups[self.source[chosen]]
        covariates = {}
        for name, column in old.covariates.items():
            values = np.concatenate([column[kind] for kind in old._kinds])
            covariates[name] = {kind: values[self.source[chosen]] for kind, chosen in rows.items()}
        records = {name: self.record[chosen] for name, chosen in rows.items()}
        return Periods(
            **fields,
            customers=self.customers[self.kind == BUSY] if old.customers.size else None,
            covariates=covariates,
            source=old.source,
            checksum=old.checksum,
            unit=old.unit,
            notes=(*old.notes, *notes),
            cut=old.cut,
            recording=old.recording.with_records(records),
        )


def of_all_kinds(periods: Periods, mark: str = "") -> np.ndarray:
    """Concatenate the lengths of all kinds, or their "_censored", "_group" or "_start" field."""
    return np.concatenate([periods._series(kind)[MARKS.index(mark)] for kind in periods._kinds])


def group_numbers(periods: Periods) -> np.ndarray:
    """Return the number of each period's group, for all kinds in turn."""
    return np.concatenate(list(periods._numbered_groups()[1].values()))


def record_numbers(periods: Periods) -> np.ndarray:
    """Return each period's record number, for all kinds in turn. A group may hold several."""
    kinds, records = periods._kinds, periods.recording.records
    numbers = np.zeros(sum(periods._series(kind).lengths.size for kind in kinds), np.int64)
    if periods._is_grouped:
        numbers = group_numbers(periods)
    if records:
        within = np.concatenate([records[kind] for kind in kinds])
        if within.any():
            numbers = np.unique(numbers * (int(within.max()) + 1) + within, return_inverse=True)[1]
    return numbers


def timeline_of(periods: Periods) -> Timeline | None:
    """Return the periods in order of time, or None if they have none (see `why_no_order`)."""
    line = _in_order(periods)
    return line if isinstance(line, Timeline) else None


def why_no_order(periods: Periods) -> str:
    return str(_in_order(periods))


def is_sorted(lengths: np.ndarray, records: np.ndarray) -> bool:
    """Tell whether the lengths seem to have been sorted within their records."""
    signs = np.sign(np.diff(lengths))[records[1:] == records[:-1]]
    return bool(are_monotonic(signs))


def are_monotonic(signs: np.ndarray) -> np.ndarray:
    """Tell whether lengths were sorted, from the signs of their changes along a last axis."""
    moves = np.count_nonzero(signs, axis=-1)
    return (moves >= MIN_MOVES) & (
        np.abs(signs.sum(-1))
        > np.maximum(SORTED_SHARE * moves, np.minimum(moves - 1, SORTED_SURPLUS))
    )


def _in_order(periods: Periods) -> Timeline | str:
    """Return the timeline, or the reason why there is none."""
    if periods.histograms or periods.summaries or not periods._kinds:
        return "a histogram or a summary has no order"
    sizes = [periods._series(kind).lengths.size for kind in LENGTHS]
    kind, lengths = np.repeat(np.arange(3), sizes), of_all_kinds(periods)
    customers = np.zeros(kind.size)
    customers[: periods.customers.size] = periods.customers
    line = Timeline(
        kind,
        np.arange(kind.size),
        record_numbers(periods),
        of_all_kinds(periods, "_start") if periods._is_placed else lengths,
        lengths,
        of_all_kinds(periods, "_censored"),
        customers,
    )
    if periods._is_placed:
        return line.take(np.lexsort((lengths > 0, line.start, line.record)))
    if not sizes[CYCLE] and not (sizes[BUSY] and sizes[IDLE]):
        return f"there are only {periods._kinds[0]} periods, with no starts"
    line = line.take(np.lexsort((kind, line.record)))
    part = 3 * line.record + line.kind
    counts = np.bincount(part, minlength=3 * line.record[-1] + 3).reshape(-1, 3)
    surplus = counts[:, IDLE] - counts[:, BUSY]
    if np.abs(surplus).max() > 1:
        return "the busy and idle periods are not equally many, so they do not alternate"
    if any(
        is_sorted(line.length[chosen], part[chosen])
        for chosen in (line.kind == IDLE, line.kind != IDLE)
    ):
        return "the lengths are sorted"
    turn = np.arange(part.size) - (counts.cumsum() - counts.ravel())[part]
    goes_second = (line.kind == IDLE) != (surplus > 0)[line.record]
    line = line.take(np.argsort((line.record * part.size + turn) * 2 + goes_second))
    if (line.censored & ~line.lasts).any():
        return "the periods after a censored one may lie anywhere"
    return line._replace(start=since_record_began(line.length, line.firsts))
