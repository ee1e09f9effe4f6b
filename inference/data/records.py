"""Many records in flat arrays, from which any of them can be taken as rows or as `Periods`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..periods import LENGTHS, Periods, Series
from ..runtime.devices import most_lanes

ALONE = -1  # the family of a record that cannot join a cohort, as with covariates or a histogram
CHUNK = 1024  # the most records that are worked on together
WORKING_BYTES = 150  # the peak memory for each length of a chunk


@dataclass(frozen=True)
class Records:
    """The periods of many records, with one flat array for each kind of length."""

    labels: list[str]
    series: dict[str, Series]  # by kind, record after record
    offsets: dict[str, np.ndarray]  # where each record's periods of a kind begin, and the end
    # Records of one family have the same kinds of length, and were read in the same way.
    families: np.ndarray
    record: Callable[[int], Periods]
    notes: Callable[[int], tuple[str, ...]]  # the file reader's notes on one record

    @classmethod
    def of(cls, data: Any) -> "Records":
        """Take `Periods` with groups, or a list or mapping of them."""
        if isinstance(data, Periods):
            return _from_groups(data)
        try:
            named = dict(data if isinstance(data, Mapping) else enumerate(data))
        except TypeError:
            named = {0: None}
        if not all(isinstance(record, Periods) for record in named.values()):
            raise InputError("the records must be a list of Periods(busy=..., idle=...)")
        return _from_list(list(map(str, named)), list(named.values()))

    def __len__(self) -> int:
        return len(self.labels)

    def sizes(self, kind: str, index: Any) -> np.ndarray:
        """Return the number of periods of a kind in each indexed record."""
        return self.offsets[kind][index + 1] - self.offsets[kind][index]

    def kinds(self, number: int) -> list[str]:
        return [kind for kind in self.series if self.sizes(kind, number)]

    def widths(self, index: np.ndarray) -> np.ndarray:
        """Return each record's number of periods, of the kind of which it has most."""
        return np.max([0 * index, *(self.sizes(kind, index) for kind in self.series)], 0)

    def chunks(self, index: np.ndarray) -> Iterator[np.ndarray]:
        """Cut records into chunks of similar sizes, each of which fits the memory budget."""
        widths = self.widths(index)
        order = np.argsort(-widths, kind="stable")
        start = 0
        while start < index.size:
            count = self.chunk_size(widths[order[start]])
            yield index[order[start : start + count]]
            start += count

    def chunk_size(self, width: int) -> int:
        """Return how many records of `width` periods fit the memory budget together."""
        return most_lanes(WORKING_BYTES * len(self.series) * max(width, 1), CHUNK, on_host=True)

    def padded(self, index: np.ndarray, kinds: Sequence[str] = ()) -> dict[str, Series]:
        """Return some records as rows in order of time that are padded with NaN.

        Each must have the `kinds` of length, which are by default those of the first record.
        """
        columns, padded = np.arange(self.widths(index).max()), {}
        for kind in kinds or self.kinds(index[0]):
            present = columns < self.sizes(kind, index)[:, None]
            places = np.where(present, self.offsets[kind][index, None] + columns, 0)
            lengths, censored, _, starts = self.series[kind]
            if starts is not None and np.isnan(starts[places[0, 0]]):
                starts = None
            if starts is not None:
                starts = np.where(present, starts[places], np.nan)
                if (np.diff(starts) < 0).any():
                    order = starts.argsort(1, kind="stable")
                    places, starts = (
                        np.take_along_axis(array, order, 1) for array in (places, starts)
                    )
            lengths = np.where(present, lengths[places], np.nan)
            padded[kind] = Series(lengths, censored[places] & present, None, starts)
        return padded

    def joined(self, index: np.ndarray) -> Periods:
        """Return some records of one family as one `Periods`, whose groups are their indices."""
        first = self.record(index[0])
        fields: dict[str, Any] = {}
        for kind in first._kinds:
            sizes, (lengths, censored, _, starts) = self.sizes(kind, index), self.series[kind]
            places = np.arange(sizes.sum()) + np.repeat(
                self.offsets[kind][index] - sizes.cumsum() + sizes, sizes
            )
            fields |= {kind: lengths[places], f"{kind}_censored": censored[places]}
            fields[f"{kind}_group"] = np.repeat(index, sizes)
            if first._is_placed and starts is not None:
                fields[f"{kind}_start"] = starts[places]
        return Periods(**fields, unit=first.unit, recording=first.recording.with_records({}))

    def changed_to(self, periods: Periods) -> "Records":
        """Return these records with the lengths of `periods`, a changed result of `joined`."""
        series, offsets = {}, {}
        for kind in periods._kinds:
            changed = periods._series(kind)
            assert changed.groups is not None
            series[kind], offsets[kind], _ = _by_record(changed, changed.groups, None, len(self))
        return replace(self, series=series, offsets=offsets)


def _by_record(
    series: Series, numbers: np.ndarray, sizes: np.ndarray | None, count: int
) -> tuple[Series, np.ndarray, np.ndarray | None]:
    """Sort periods by their records' `numbers`, each of which may stand for a run of `sizes`.

    Returns the sorted periods, the offsets, and the order; that is None if nothing had to move.
    """
    offsets = np.append(0, np.bincount(numbers, sizes, count).cumsum()).astype(int)
    if not (np.diff(numbers) < 0).any():
        return series, offsets, None
    order = np.argsort(numbers if sizes is None else np.repeat(numbers, sizes), kind="stable")
    starts = None if series.starts is None else series.starts[order]
    return Series(series.lengths[order], series.censored[order], None, starts), offsets, order


def _from_groups(periods: Periods) -> Records:
    """Split `Periods` into records by their groups."""
    labels, runs = periods._group_runs()
    series, offsets, orders, families = {}, {}, {}, np.zeros(len(labels), int)
    alone = np.full(len(labels), bool(periods.customers.size or periods.covariates))
    alone |= periods.recording.events is not None or periods.recording.log is not None
    for kind in periods._kinds:
        series[kind], offsets[kind], orders[kind] = _by_record(
            periods._series(kind), *runs[kind], len(labels)
        )
        families = 2 * families + (np.diff(offsets[kind]) > 0)
        if (parts := periods.recording.records.get(kind)) is not None:
            parts = parts if orders[kind] is None else parts[orders[kind]]
            breaks = np.setdiff1d(np.flatnonzero(parts[1:] != parts[:-1]) + 1, offsets[kind])
            alone[offsets[kind].searchsorted(breaks) - 1] = True

    def record(number: int) -> Periods:
        rows = {kind: np.zeros(0, int) for kind in LENGTHS}
        for kind, order in orders.items():
            places = np.arange(*offsets[kind][number : number + 2])
            rows[kind] = places if order is None else order[places]
        return periods._take(rows)

    families[alone | (families == 0)] = ALONE
    return Records(labels, series, offsets, families, record, lambda _: ())


def _from_list(labels: list[str], listed: list[Periods]) -> Records:
    series, offsets, numbers = {}, {}, {None: ALONE}
    families = [numbers.setdefault(_family(record), len(numbers)) for record in listed]  # type: ignore[arg-type]
    # Fields are read by name, since `_series` for every record makes this several times slower.
    fields = [record.__dict__ for record in listed]
    for kind in LENGTHS:
        lengths, censored, starts = (
            [record[name] for record in fields]
            for name in (kind, f"{kind}_censored", f"{kind}_start")
        )
        if not any(sizes := [part.size for part in lengths]):
            continue
        placed = None
        if [part for part in starts if part is not None]:
            pairs = zip(starts, sizes, strict=True)
            placed = np.concatenate(
                [np.full(n, np.nan) if part is None else part for part, n in pairs]
            )
        series[kind] = Series(np.concatenate(lengths), np.concatenate(censored), None, placed)
        offsets[kind] = np.append(0, np.cumsum(sizes))
    return Records(
        labels,
        series,
        offsets,
        np.array(families, int),
        listed.__getitem__,
        lambda k: listed[k].notes,
    )


def _family(periods: Periods) -> tuple | None:
    """Return what must be equal in a family, or None for a record that stands alone."""
    kinds = periods.busy.size > 0, periods.idle.size > 0, periods.cycle.size > 0
    recording = periods.recording
    if periods.histograms or periods.summaries or periods.covariates or periods.customers.size:
        return None
    if recording.events is not None or recording.log or recording.by_rows:
        return None
    groups = periods.busy_group, periods.idle_group, periods.cycle_group
    for labels in (*groups, *recording.records.values()):
        if labels is not None and labels.size and (labels != labels[0]).any():
            return None
    placed = periods.busy_start is None, periods.idle_start is None, periods.cycle_start is None
    # A dead time among the events is warned of, unless they are taken as a counter's.
    dead_time = 0.0 if kinds[2] else recording.dead_time
    read = recording.sample_interval, recording.has_edges, recording.has_summed_ends
    key = (periods.unit, kinds, placed, read, recording.event_duration, dead_time)
    return key if True in kinds else None
