"""Measured periods: their lengths, or a histogram or summary of them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError
from .arrays import checked_beside, checked_flags, checked_lengths, checked_starts, checked_unit
from .cut import Cut
from .padded import Padded
from .recording import Recording
from .summaries import Histogram, Summary

KINDS = ("busy", "idle")
LENGTHS = (*KINDS, "cycle")
MARKS = ("", "_censored", "_group", "_start")  # suffixes of a kind's fields, ordered as in `Series`

Lengths = ArrayLike | Histogram | Summary | None


class Series(NamedTuple):
    """The periods of one kind, with what is known of each."""

    lengths: np.ndarray
    censored: np.ndarray
    groups: np.ndarray | None
    starts: np.ndarray | None


@functools.cache
def _field_names(kind: str) -> tuple[str, ...]:
    """Return the names that `Periods` has for one kind's fields, in the order of `Series`."""
    return tuple(kind + mark for mark in MARKS)


def _as_fields(kind: str, series: Series) -> dict[str, Any]:
    """Return a series as fields, or keywords, of `Periods`."""
    return dict(zip(_field_names(kind), series, strict=True))


class Runs(NamedTuple):
    """The groups of one kind of period, as runs of neighbours that share a label."""

    numbers: np.ndarray  # the index of each run's label
    sizes: np.ndarray


@dataclass(frozen=True, eq=False, init=False)
class Periods:
    """Lengths of busy periods (blobs) and idle periods (gaps), or of cycles, in one unit.

    Busy and idle periods need not be equally many. If they are, each idle period is taken to follow
    the busy one at its index.

    Many records can be given as 2-D arrays, in which a row is a record and NaN pads it. Whatever
    goes with the lengths then has their shape, or one value for each row. The records are labelled
    by their rows' numbers, by a data frame's index, or by the groups that you give.

    Args:
        busy, idle: Those lengths, or a `Histogram` or `Summary` of them.
        cycle: In their place, the times from one busy period's start to the next, such as those
            between the events that a counter records.
        customers: How many were served in each busy period.
        busy_censored, idle_censored, cycle_censored: True where a period was cut off by the end of
            its record, so that it lasted at least its length.
        busy_group, idle_group, cycle_group: The label of each period's record.
        busy_start, idle_start, cycle_start: Where each period begins, on its record's clock.
        covariates: By name, numbers or categories on which the rate depends. Each is one value for
            the whole record, one for each busy period and the idle one after it, or a mapping
            such as `{"busy": ..., "idle": ...}`.
        source: A name for the data, for messages.
        checksum: What identifies the data in a saved result.
        unit: A label for the lengths.
        notes: What the reader skipped or assumed.
        cut: How the reader split a signal into busy and idle periods, if it was given a threshold.
            `cut.plot()` shows it.
        recording: From the reader: what the file tells of how the periods were recorded.

    Raises:
        InputError: If a length is negative or not finite, or an array has the wrong size.

    Example:
        >>> from jaxq.inference import Periods
        >>> Periods(busy=[1.0, 2.5, 1.0], idle=[0.4, 0.9]).counts
        {'busy': 3, 'idle': 2}
        >>> list(Periods(busy=[[1.0, 2.5], [1.0, float("nan")]]).split())
        ['0', '1']
    """

    busy: np.ndarray
    idle: np.ndarray
    cycle: np.ndarray
    customers: np.ndarray
    busy_censored: np.ndarray
    idle_censored: np.ndarray
    cycle_censored: np.ndarray
    busy_group: np.ndarray | None
    idle_group: np.ndarray | None
    cycle_group: np.ndarray | None
    busy_start: np.ndarray | None
    idle_start: np.ndarray | None
    cycle_start: np.ndarray | None
    covariates: dict[str, dict[str, np.ndarray]]
    histograms: dict[str, Histogram]
    summaries: dict[str, Summary]
    source: str | None
    checksum: str | None
    unit: str | None
    notes: tuple[str, ...]
    cut: Cut | None
    recording: Recording
    # If the lengths came as 2-D arrays: the label of each row, even of one that holds no period.
    _row_labels: np.ndarray | None = field(repr=False)

    def __init__(
        self,
        busy: Lengths = None,
        idle: Lengths = None,
        *,
        cycle: Lengths = None,
        customers: ArrayLike | None = None,
        busy_censored: ArrayLike | None = None,
        idle_censored: ArrayLike | None = None,
        cycle_censored: ArrayLike | None = None,
        busy_group: ArrayLike | None = None,
        idle_group: ArrayLike | None = None,
        cycle_group: ArrayLike | None = None,
        busy_start: ArrayLike | None = None,
        idle_start: ArrayLike | None = None,
        cycle_start: ArrayLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        source: str | None = None,
        checksum: str | None = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
        cut: Cut | None = None,
        recording: Recording | None = None,
    ) -> None:
        given = {
            "busy": (busy, busy_censored, busy_group, busy_start),
            "idle": (idle, idle_censored, idle_group, idle_start),
            "cycle": (cycle, cycle_censored, cycle_group, cycle_start),
        }
        fields: dict[str, Any] = {"histograms": {}, "summaries": {}, "_row_labels": None}
        padded = None
        if Padded.applies_to(all_lengths := {"busy": busy, "idle": idle, "cycle": cycle}):
            padded = Padded(all_lengths)
            fields["_row_labels"] = padded.labels([busy_group, idle_group, cycle_group])
            customers = padded.beside("customers", "busy", customers)
            covariates = {
                name: padded.covariate(name, values) for name, values in (covariates or {}).items()
            }
        for kind, (data, censored, group, start) in given.items():
            if isinstance(data, Histogram | Summary):
                fields["histograms" if isinstance(data, Histogram) else "summaries"][kind] = data
                data = None
            if padded and data is not None:
                lengths, group = (
                    padded.lengths(kind),
                    padded.beside(kind, kind, fields["_row_labels"]),
                )
                censored = padded.beside(f"{kind}_censored", kind, censored)
                start = padded.beside(f"{kind}_start", kind, start)
            else:
                lengths = checked_lengths(kind, data)
                group = checked_beside(f"{kind}_group", group, lengths)
            flags = checked_flags(f"{kind}_censored", censored, lengths)
            starts = checked_starts(f"{kind}_start", start, lengths)
            fields |= _as_fields(kind, Series(lengths, flags, group, starts))
        unit = checked_unit(unit, busy, idle, cycle, busy_start, idle_start, cycle_start)
        vars(self).update(recording=recording or Recording())
        vars(self).update(fields, source=source, checksum=checksum, unit=unit, notes=(*notes,))
        for mark in ("group", "start"):
            if len({fields[f"{kind}_{mark}"] is None for kind in self._kinds}) > 1:
                raise InputError(
                    f"give the {mark}s of both the busy and the idle periods, or of neither"
                )
        if self.counts.get("cycle") and self.counts["busy"] + self.counts["idle"]:
            raise InputError("give cycles, or else busy and idle periods, which tell more")
        counts = checked_lengths(
            "customers", checked_beside("customers", customers, fields["busy"])
        )
        if ((counts < 1) | (counts != np.round(counts))).any():
            raise InputError("customers must be whole numbers, 1 or more")
        columns = {
            str(name): self._covariate(name, values) for name, values in (covariates or {}).items()
        }
        vars(self).update(customers=counts, covariates=columns, cut=cut)

    @classmethod
    def join(cls, records: "Mapping[Any, Periods] | Sequence[Periods]") -> "Periods":
        """Combine several records into one `Periods`, with a group for each.

        Args:
            records: The records, which are labelled by their keys or their places in the list.

        Returns:
            Their periods, with those labels as groups.

        Raises:
            InputError: If they differ in unit or covariates, or hold no single lengths.
        """
        named = dict(records if isinstance(records, Mapping) else enumerate(records))
        parts = list(named.values())
        if not parts or not all(isinstance(part, Periods) for part in parts):
            raise InputError("the data must be Periods(busy=..., idle=...), or several of them")
        if any(part.histograms or part.summaries for part in parts):
            raise InputError("only records of single lengths can be joined")
        if len(units := {part.unit for part in parts if part.unit}) > 1:
            raise InputError(f"the records have different units: {', '.join(sorted(units))}")
        if len({frozenset(part.covariates) for part in parts}) > 1:
            raise InputError("the records have different covariates")
        customers = np.concatenate([part.customers for part in parts])
        fields: dict[str, Any] = {"customers": customers if customers.size else None}
        covariates: dict[str, dict] = {name: {} for name in parts[0].covariates}
        is_placed = all(part._is_placed for part in parts if part._kinds)
        for kind in LENGTHS:
            having = [part for part in parts if kind in part._kinds]
            sizes = [part._series(kind).lengths.size for part in parts]
            groups = np.repeat(list(map(str, named)), sizes)
            if not having:
                if kind in KINDS:  # empty labels still mark the result as grouped
                    fields[f"{kind}_group"] = groups
                continue
            lengths, censored, _, starts = zip(
                *(part._series(kind) for part in having), strict=True
            )
            joined = Series(
                np.concatenate(lengths),
                np.concatenate(censored),
                groups,
                np.concatenate(starts) if is_placed else None,
            )
            fields |= _as_fields(kind, joined)
            for name, column in covariates.items():
                column[kind] = np.concatenate([part.covariates[name][kind] for part in having])
        recording = Recording.joined([part.recording for part in parts])
        unit = next(iter(units), None)
        return cls(**fields, covariates=covariates, unit=unit, recording=recording)

    def split(self) -> dict[str, "Periods"]:
        """Split the periods into one record for each group.

        Returns:
            The records by label, in the order in which the groups first appear.

        Raises:
            InputError: If the periods have no groups.
        """
        labels, numbers = self._numbered_groups()
        rows = {
            kind: np.split(
                np.argsort(group_numbers, kind="stable"),
                np.bincount(group_numbers, minlength=len(labels)).cumsum(),
            )
            for kind, group_numbers in numbers.items()
        }
        return {
            label: self._take({kind: by_group[place] for kind, by_group in rows.items()})
            for place, label in enumerate(labels)
        }

    @property
    def counts(self) -> dict[str, int]:
        """The number of periods of each kind, censored ones included.

        If the data is a counter's counts per time bin, the key "bin" holds the number of bins.
        """
        if self.recording.events is not None:
            return {"busy": 0, "idle": 0, "bin": self.cycle.size}
        counts = {kind: getattr(self, kind).size for kind in LENGTHS}
        counts |= {
            kind: int(data.count) for kind, data in (self.histograms | self.summaries).items()
        }
        return {kind: count for kind, count in counts.items() if count or kind in KINDS}

    @property
    def _kinds(self) -> list[str]:
        """The kinds that have individual lengths, as opposed to a histogram or a summary."""
        return [kind for kind in LENGTHS if getattr(self, kind).size]

    @property
    def _is_placed(self) -> bool:
        """Whether the periods have start times."""
        return any(self._series(kind).starts is not None for kind in self._kinds)

    @property
    def _is_grouped(self) -> bool:
        return any(self._series(kind).groups is not None for kind in LENGTHS)

    def _series(self, kind: str) -> Series:
        """Return the lengths of one kind, with their censoring flags, groups and starts."""
        return Series._make(getattr(self, name) for name in _field_names(kind))

    def _only(self, rows: Mapping[str, np.ndarray]) -> "Periods":
        """Return the periods that `rows` indexes by kind, keeping groups, source and notes."""
        groups = {
            f"{kind}_group": labels[rows[kind]]
            for kind in self._kinds
            if (labels := self._series(kind).groups) is not None
        }
        known = {name: getattr(self, name) for name in ("source", "checksum", "notes", "cut")}
        return self._take(rows, **groups, **known, **self.histograms, **self.summaries)

    def _take(self, rows: Mapping[str, np.ndarray], **extra: Any) -> "Periods":
        """Return the periods that `rows` indexes by kind, ungrouped. `extra` adds keywords."""
        fields: dict[str, Any] = {
            name: values[rows[kind]]
            for kind in self._kinds
            for name, values in _as_fields(kind, self._series(kind)._replace(groups=None)).items()
            if values is not None
        }
        covariates = {
            name: {kind: values[rows[kind]] for kind, values in column.items()}
            for name, column in self.covariates.items()
        }
        return Periods(
            **fields,
            **extra,
            customers=self.customers[rows["busy"]] if self.customers.size else None,
            covariates=covariates,
            unit=self.unit,
            recording=self.recording.take(rows),
        )

    def _numbered_groups(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """Return the labels in order of appearance, and by kind each period's index into them."""
        labels, runs = self._group_runs()
        return labels, {kind: np.repeat(*kind_runs) for kind, kind_runs in runs.items()}

    def _group_runs(self) -> tuple[list[str], dict[str, Runs]]:
        """Return the labels in order of appearance, and each kind's groups run-length encoded.

        Numbering the runs is far quicker than sorting every period's label.
        """
        if not self._is_grouped:
            raise InputError("the periods have no groups; name their column with --group")
        heads, sizes = [], dict.fromkeys(LENGTHS, np.zeros(0, int))
        for kind in self._kinds:
            groups = self._series(kind).groups
            assert groups is not None  # `__init__` requires groups for every kind or for none
            firsts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
            heads.append(groups[firsts])
            sizes[kind] = np.diff(firsts, append=groups.size)
        known = np.zeros(0, int) if self._row_labels is None else self._row_labels
        every = np.concatenate([known, *heads] if known.size or not heads else heads)
        labels, firsts, index = np.unique(every, True, True)
        order = np.argsort(firsts)
        ends = np.cumsum([run_sizes.size for run_sizes in sizes.values()])
        numbers = np.split(np.argsort(order)[index[known.size :]], ends[:-1])
        runs = {
            kind: Runs(indices, sizes[kind]) for kind, indices in zip(LENGTHS, numbers, strict=True)
        }
        return list(map(str, labels[order].tolist())), runs

    def _covariate(self, name: str, given: Any) -> dict[str, np.ndarray]:
        """Check a covariate, and return its value for each period, by kind."""
        if self.histograms or self.summaries:
            raise InputError("covariates need single lengths, not a histogram or a summary")
        column = {}
        for kind in self._kinds:
            lengths, entries = (
                getattr(self, kind),
                given.get(kind) if isinstance(given, Mapping) else given,
            )
            if entries is None:
                raise InputError(f"the covariate {name} has no values for the {kind} periods")
            if np.ndim(entries) == 0:
                entries = np.full(lengths.size, entries)
            elif kind == "idle" and np.size(entries) == self.busy.size == lengths.size + 1:
                entries = np.asarray(entries)[:-1]
            column[kind] = values = checked_beside(f"the covariate {name}", entries, lengths)
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                raise InputError(f"the covariate {name} must be finite")
        return column
