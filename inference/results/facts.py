"""What was found of one record, before any of it is put into words."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.column import Column
from ..data.logs import Waits
from ..data.outliers import place_of
from ..data.request import Request
from ..estimate.checks.clues import Clues
from ..estimate.intervals.estimates import Estimates
from ..estimate.prepared import PreparedFit
from ..periods import LENGTHS, Periods


class Lengths(NamedTuple):
    """How a record's periods entered its fit. Each field is by kind of period."""

    counts: dict[str, int]
    censored: dict[str, int]
    unused: dict[str, int]
    steps: dict[str, float]
    censoring_limits: dict[str, list[float | None]]

    @classmethod
    def of(cls, fit: PreparedFit) -> "Lengths":
        periods, columns = fit.request.periods, fit.measurement.columns
        if fit.request.is_binned:
            return cls(periods.counts, {}, {}, {}, {})
        used = {kind: own.count for kind, own in (columns | periods.summaries).items()}
        lengths = {kind: own for kind, own in columns.items() if kind in LENGTHS}
        return cls(
            periods.counts,
            {kind: int(np.sum(periods._series(kind).censored)) for kind in periods.counts},
            {kind: int(count - used.get(kind, 0)) for kind, count in periods.counts.items()},
            {kind: own.step for kind, own in lengths.items() if own.edges is None},
            {kind: one.censoring_limits() for kind, one in lengths.items() if one.censored[0].size},
        )


def stray_place(periods: Periods) -> str:
    """Name the shortest whole busy period of the user's own `periods`."""
    if not periods.busy.size:
        return ""
    index = int(np.where(periods.busy_censored, np.inf, periods.busy).argmin())
    return f" The shortest, of {periods.busy[index]:.6g}, is in {place_of(periods, 'busy', index)}."


class Facts(NamedTuple):
    """All that a result is made of, whether its record was fitted alone or in a cohort."""

    # The record's own fit, or its pilot's. Only the settings and the decision on the measurement
    # may be read from it.
    fit: PreparedFit
    lengths: Lengths
    notes: Sequence[str]  # on how the periods were read and changed
    mode: dict[str, float]
    estimates: Estimates
    doubted: Sequence[str]  # the parameters that the data cannot fix
    strays: int
    p_value: float | None
    p_values: dict[str, float]  # of the single tests
    clues: Clues
    diagnostics: dict[str, Any]
    converged: bool = True
    troubles: Sequence[str] = ()  # of the search and the method, as sentences
    secondary_modes: Sequence[dict[str, float]] = ()  # other modes, which the intervals leave out
    stray_place: str = ""  # a sentence that names the shortest stray
    classical: Callable[[], Estimates] = dict  # which a table of many records never needs
    cycles: Callable[[], Column | None] = lambda: None  # a counter's, which are read if it misfits

    waits: Waits | None = None  # of a log

    @property
    def request(self) -> Request:
        return self.fit.request
