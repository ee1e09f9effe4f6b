"""Measured periods: their lengths, or a histogram or summary of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .recording import Recording
from .report.cut import Cut

KINDS = ("busy", "idle")
LENGTHS = (*KINDS, "cycle")
MARKS = ("", "_censored", "_group", "_start")  # the fields that each kind has
NOTHING = np.broadcast_to(0.0, 0)


@dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """`counts[k]` lengths lay from `edges[k]` up to `edges[k + 1]`. The last edge may be inf.

    Args:
        edges: The bins' edges, in increasing order.
        counts: How many lengths lay in each bin.
        closed: The edge that each bin holds: "left" as in NumPy, or "right" as in `pandas.cut`.

    Raises:
        InputError: If the edges do not increase, or the counts are not whole numbers.
    """

    edges: np.ndarray
    counts: np.ndarray
    closed: str

    def __init__(self, edges: ArrayLike, counts: ArrayLike, closed: str = "left") -> None:
        if closed not in ("left", "right"):
            raise InputError(f"a histogram's closed must be 'left' or 'right', got {closed!r}")
        edges, counts = _flat("a histogram's edges", edges), _lengths("counts", counts)
        if edges.size != counts.size + 1 or counts.size < 2:
            raise InputError(
                "a histogram needs at least 2 counts and one edge more than counts, "
                f"got {edges.size} edges and {counts.size} counts"
            )
        if not (np.isfinite(edges[:-1]).all() and (np.diff(edges) > 0).all() and edges[1] > 0):
            raise InputError("a histogram's edges must increase, and only the first may be ≤ 0")
        if (counts != np.round(counts)).any():
            raise InputError("a histogram's counts must be whole numbers, not shares or densities")
        vars(self).update(edges=edges, counts=counts, closed=closed)

    @property
    def count(self) -> int:
        """The number of lengths."""
        return round(self.counts.sum())


@dataclass(frozen=True)
class Summary:
    """Lengths as a paper gives them.

    Args:
        mean: Their mean.
        variance: Their sample variance.
        count: How many there were.

    Raises:
        InputError: Unless all three are positive.
    """

    mean: float
    variance: float
    count: int

    def __post_init__(self) -> None:
        if not (_lengths("a summary's values", [self.mean, self.variance, self.count]) > 0).all():
            raise InputError("a summary needs a positive mean, variance and count")
        if self.count != int(self.count):
            raise InputError(f"a summary's count must be a whole number, got {self.count}")


Lengths = ArrayLike | Histogram | Summary | None


@dataclass(frozen=True, eq=False, init=False)
class Periods:
    """Lengths of busy periods (blobs) and idle periods (gaps), or of cycles, in one unit.

    Busy and idle periods need not be equally many. If they are, each idle period is taken to follow
    the busy one at its index.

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
        cut: From the reader, if it was given a threshold: `cut.plot()` shows where that cut.
        recording: From the reader: what the file tells of how the periods were recorded.

    Raises:
        InputError: If a length is negative or not finite, or an array has the wrong size.

    Example:
        >>> from jaxq.inference import Periods
        >>> Periods(busy=[1.0, 2.5, 1.0], idle=[0.4, 0.9]).counts
        {'busy': 3, 'idle': 2}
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
        fields: dict[str, Any] = {"histograms": {}, "summaries": {}}
        for kind, (one, censored, group, start) in given.items():
            if isinstance(one, Histogram | Summary):
                fields["histograms" if isinstance(one, Histogram) else "summaries"][kind] = one
                one = None
            fields[kind] = lengths = _lengths(kind, one)
            fields[f"{kind}_censored"] = _flags(f"{kind}_censored", censored, lengths)
            fields[f"{kind}_group"] = _beside(f"{kind}_group", group, lengths)
            fields[f"{kind}_start"] = _starts(f"{kind}_start", start, lengths)
        vars(self).update(fields, source=source, checksum=checksum, unit=unit, notes=(*notes,))
        for mark in ("group", "start"):
            if len({fields[f"{kind}_{mark}"] is None for kind in self._kinds}) > 1:
                raise InputError(
                    f"give the {mark}s of both the busy and the idle periods, or of neither"
                )
        if self.counts.get("cycle") and self.counts["busy"] + self.counts["idle"]:
            raise InputError("give cycles, or else busy and idle periods, which tell more")
        counts = _lengths("customers", _beside("customers", customers, fields["busy"]))
        if ((counts < 1) | (counts != np.round(counts))).any():
            raise InputError("customers must be whole numbers, 1 or more")
        columns = {
            str(name): self._covariate(name, one) for name, one in (covariates or {}).items()
        }
        vars(self).update(customers=counts, covariates=columns, cut=cut)
        vars(self).update(recording=recording or Recording())

    @classmethod
    def join(cls, records: "Mapping[Any, Periods] | Sequence[Periods]") -> "Periods":
        """Several records as one.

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
            sizes = [getattr(part, kind).size for part in parts]
            if having or kind in KINDS:
                fields[f"{kind}_group"] = np.repeat(list(map(str, named)), sizes)
            if not having:
                continue
            for name in (kind, f"{kind}_censored", *[f"{kind}_start"] * is_placed):
                fields[name] = np.concatenate([getattr(part, name) for part in having])
            for name, column in covariates.items():
                column[kind] = np.concatenate([part.covariates[name][kind] for part in having])
        recording = Recording.joined([part.recording for part in parts])
        unit = next(iter(units), None)
        return cls(**fields, covariates=covariates, unit=unit, recording=recording)

    def split(self) -> dict[str, "Periods"]:
        """The record of each group.

        Returns:
            The records by label, in the order in which the groups first appear.

        Raises:
            InputError: If the periods have no groups.
        """
        labels, numbers = self._numbered_groups()
        rows = {
            kind: np.split(
                np.argsort(one, kind="stable"), np.bincount(one, minlength=len(labels)).cumsum()
            )
            for kind, one in numbers.items()
        }
        return {
            label: self._take({kind: own[place] for kind, own in rows.items()})
            for place, label in enumerate(labels)
        }

    @property
    def counts(self) -> dict[str, int]:
        """How many periods of each kind there are, censored ones included."""
        counts = {kind: getattr(self, kind).size for kind in LENGTHS}
        counts |= {kind: int(one.count) for kind, one in (self.histograms | self.summaries).items()}
        return {kind: count for kind, count in counts.items() if count or kind in KINDS}

    @property
    def _kinds(self) -> list[str]:
        """Those of which there are single lengths."""
        return [kind for kind in LENGTHS if getattr(self, kind).size]

    @property
    def _is_placed(self) -> bool:
        return any(getattr(self, f"{kind}_start") is not None for kind in self._kinds)

    @property
    def _is_grouped(self) -> bool:
        return any(getattr(self, f"{kind}_group") is not None for kind in LENGTHS)

    def _take(self, rows: Mapping[str, np.ndarray]) -> "Periods":
        """As one record."""
        fields: dict[str, Any] = {
            kind + mark: values[rows[kind]]
            for kind in self._kinds
            for mark in MARKS
            if mark != "_group" and (values := getattr(self, kind + mark)) is not None
        }
        covariates = {
            name: {kind: values[rows[kind]] for kind, values in column.items()}
            for name, column in self.covariates.items()
        }
        return Periods(
            **fields,
            customers=self.customers[rows["busy"]] if self.customers.size else None,
            covariates=covariates,
            unit=self.unit,
            recording=self.recording.take(rows),
        )

    def _numbered_groups(self) -> tuple[list[str], dict[str, np.ndarray]]:
        groups = (getattr(self, f"{kind}_group") for kind in LENGTHS)
        if not (present := [one for one in groups if one is not None]):
            raise InputError("the periods have no groups; name their column with --group")
        labels, firsts, index = np.unique(
            np.concatenate([one for one in present if one.size] or present), True, True
        )
        order = np.argsort(firsts)
        numbers = np.split(np.argsort(order)[index], np.cumsum([self.busy.size, self.idle.size]))
        return list(map(str, labels[order].tolist())), dict(zip(LENGTHS, numbers, strict=True))

    def _covariate(self, name: str, given: Any) -> dict[str, np.ndarray]:
        if self.histograms or self.summaries:
            raise InputError("covariates need single lengths, not a histogram or a summary")
        column = {}
        for kind in self._kinds:
            lengths, own = (
                getattr(self, kind),
                given.get(kind) if isinstance(given, Mapping) else given,
            )
            if own is None:
                raise InputError(f"the covariate {name} has no values for the {kind} periods")
            if np.ndim(own) == 0:
                own = np.full(lengths.size, own)
            elif kind == "idle" and np.size(own) == self.busy.size == lengths.size + 1:
                own = np.asarray(own)[:-1]
            column[kind] = values = _beside(f"the covariate {name}", own, lengths)
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                raise InputError(f"the covariate {name} must be finite")
        return column


def _flat(name: str, values: ArrayLike | None) -> np.ndarray:
    if values is None:
        return NOTHING
    if np.ma.is_masked(values):
        values = np.ma.compressed(values)  # type: ignore[arg-type]
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if numbers.ndim != 1:
        raise InputError(f"{name} must be a flat list, not of shape {numbers.shape}")
    numbers.flags.writeable = False
    return numbers


def _lengths(name: str, values: ArrayLike | None) -> np.ndarray:
    lengths = _flat(name, values)
    if not lengths.size:
        return lengths
    wrong = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if wrong.size:
        raise InputError(
            f"{name}[{wrong[0]}] is {lengths[wrong[0]]:g}: it must be finite and not negative"
        )
    return lengths


def _beside(name: str, values: ArrayLike | None, lengths: np.ndarray) -> Any:
    if values is not None and np.shape(values) != lengths.shape:
        raise InputError(
            f"{name} needs one entry for each of {lengths.size} lengths, got {np.size(values)}"
        )
    if values is None:
        return None
    entries = np.array(values)
    return entries.astype(str) if entries.dtype == object else entries


def _starts(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray | None:
    if values is None:
        return None
    if not np.isfinite(starts := _flat(name, _beside(name, values, lengths))).all():
        raise InputError(f"{name} must be finite")
    return starts


def _flags(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray:
    flags = _beside(name, values, lengths)
    if flags is not None and not np.isin(_flat(name, flags), (0, 1)).all():
        raise InputError(f"{name} must hold true or false, 1 or 0")
    return np.zeros(lengths.size, bool) if flags is None else flags.astype(float) > 0
