"""Measured periods: their lengths, or a histogram or summary of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .report.cut import Cut

KINDS = ("busy", "idle")


@dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """`counts[k]` lengths lay from `edges[k]` up to `edges[k + 1]`. The last edge may be inf.

    `closed` is the edge that each bin holds: "left" as in NumPy, or "right" as in `pandas.cut`.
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
        return round(self.counts.sum())


@dataclass(frozen=True)
class Summary:
    """The mean and variance of `count` lengths, as a paper gives them."""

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
    """Lengths of busy periods (blobs), idle periods (gaps) or both, in one unit.

    The two need not be equally many. If they are, each idle period is taken to follow the busy
    one at its index. `customers` counts those served in each busy period. A `censored` period was
    cut off by the end of its record, so it lasted at least its length. `group` labels the record
    of each period. `source` names the data in messages, `checksum` identifies it, `unit` labels
    the output, and `notes` say what the reader skipped or assumed. If it was given a threshold,
    `cut.plot()` shows where that cut the trace.
    """

    busy: np.ndarray
    idle: np.ndarray
    customers: np.ndarray
    busy_censored: np.ndarray
    idle_censored: np.ndarray
    busy_group: np.ndarray | None
    idle_group: np.ndarray | None
    histograms: dict[str, Histogram]
    summaries: dict[str, Summary]
    source: str | None
    checksum: str | None
    unit: str | None
    notes: tuple[str, ...]
    cut: Cut | None

    def __init__(
        self,
        busy: Lengths = None,
        idle: Lengths = None,
        *,
        customers: ArrayLike | None = None,
        busy_censored: ArrayLike | None = None,
        idle_censored: ArrayLike | None = None,
        busy_group: ArrayLike | None = None,
        idle_group: ArrayLike | None = None,
        source: str | None = None,
        checksum: str | None = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
        cut: Cut | None = None,
    ) -> None:
        given = {"busy": busy, "idle": idle}
        fields: dict[str, Any] = {
            "histograms": {k: one for k, one in given.items() if isinstance(one, Histogram)},
            "summaries": {k: one for k, one in given.items() if isinstance(one, Summary)},
        }
        marks = zip(KINDS, (busy_censored, idle_censored), (busy_group, idle_group), strict=True)
        for kind, censored, group in marks:
            one = given[kind]
            lengths = _lengths(kind, None if isinstance(one, Histogram | Summary) else one)
            fields[kind] = lengths
            fields[f"{kind}_censored"] = _flags(f"{kind}_censored", censored, lengths)
            fields[f"{kind}_group"] = _beside(f"{kind}_group", group, lengths)
        grouped = {fields[f"{kind}_group"] is not None for kind in KINDS if fields[kind].size}
        if len(grouped) > 1:
            raise InputError("give the groups of both the busy and the idle periods, or of neither")
        counts = _lengths("customers", _beside("customers", customers, fields["busy"]))
        if ((counts < 1) | (counts != np.round(counts))).any():
            raise InputError("customers must be whole numbers, 1 or more")
        vars(self).update(fields, customers=counts, source=source, checksum=checksum, unit=unit)
        vars(self).update(notes=(*notes,), cut=cut)

    @classmethod
    def join(cls, records: "Mapping[Any, Periods] | Sequence[Periods]") -> "Periods":
        """Several records as one, grouped by their keys or their places in the list."""
        named = dict(records if isinstance(records, Mapping) else enumerate(records))
        parts = list(named.values())
        if not parts or not all(isinstance(part, Periods) for part in parts):
            raise InputError("the data must be Periods(busy=..., idle=...), or several of them")
        if any(part.histograms or part.summaries for part in parts):
            raise InputError("only records of single lengths can be joined")
        if len(units := {part.unit for part in parts if part.unit}) > 1:
            raise InputError(f"the records have different units: {', '.join(sorted(units))}")
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*KINDS, "busy_censored", "idle_censored", "customers")
        }
        if not fields["customers"].size:
            del fields["customers"]
        for kind in KINDS:
            sizes = [getattr(part, kind).size for part in parts]
            fields[f"{kind}_group"] = np.repeat(list(map(str, named)), sizes)
        return cls(**fields, unit=next(iter(units), None))

    def split(self) -> dict[str, "Periods"]:
        """The record of each group, in the order in which the groups first appear."""
        labels, numbers = self._numbered_groups()
        rows = {
            kind: np.split(
                np.argsort(one, kind="stable"), np.bincount(one, minlength=len(labels)).cumsum()
            )
            for kind, one in numbers.items()
        }
        return {
            label: Periods(
                self.busy[busy],
                self.idle[idle],
                customers=self.customers[busy] if self.customers.size else None,
                busy_censored=self.busy_censored[busy],
                idle_censored=self.idle_censored[idle],
                unit=self.unit,
            )
            for label, busy, idle in zip(labels, rows["busy"], rows["idle"], strict=False)
        }

    @property
    def counts(self) -> dict[str, int]:
        """How many periods of each kind there are, censored ones included."""
        condensed: dict[str, Histogram | Summary] = {**self.histograms, **self.summaries}
        return {
            kind: int(condensed[kind].count) if kind in condensed else getattr(self, kind).size
            for kind in KINDS
        }

    def _numbered_groups(self) -> tuple[list[str], dict[str, np.ndarray]]:
        present = [one for one in (self.busy_group, self.idle_group) if one is not None]
        if not present:
            raise InputError("the periods have no groups; name their column with --group")
        labels, firsts, index = np.unique(
            np.concatenate([one for one in present if one.size] or present), True, True
        )
        order = np.argsort(firsts)
        numbers = np.split(np.argsort(order)[index], [self.busy.size])
        return list(map(str, labels[order].tolist())), dict(zip(KINDS, numbers, strict=True))


def _flat(name: str, values: ArrayLike | None) -> np.ndarray:
    if np.ma.is_masked(values):
        values = np.ma.compressed(values)  # type: ignore[arg-type]
    try:
        numbers = np.array([] if values is None else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if numbers.ndim != 1:
        raise InputError(f"{name} must be a flat list, not of shape {numbers.shape}")
    numbers.flags.writeable = False
    return numbers


def _lengths(name: str, values: ArrayLike | None) -> np.ndarray:
    lengths = _flat(name, values)
    wrong = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if wrong.size:
        raise InputError(
            f"{name}[{wrong[0]}] is {lengths[wrong[0]]:g}: it must be finite and not negative"
        )
    return lengths


def _beside(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray | None:
    if values is not None and np.shape(values) != lengths.shape:
        raise InputError(
            f"{name} needs one entry for each of {lengths.size} lengths, got {np.size(values)}"
        )
    if values is None:
        return None
    entries = np.array(values)
    return entries.astype(str) if entries.dtype == object else entries


def _flags(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray:
    flags = _beside(name, values, lengths)
    if flags is not None and not np.isin(_flat(name, flags), (0, 1)).all():
        raise InputError(f"{name} must hold true or false, 1 or 0")
    return np.zeros(lengths.size, bool) if flags is None else flags.astype(float) > 0
