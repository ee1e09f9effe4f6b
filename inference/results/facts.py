"""Define `Facts`: the numbers found for one record, from which a result's sentences are made."""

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


class PeriodUsage(NamedTuple):
    """How many of a record's periods entered its fit, and how. Each field is by kind of period."""

    counts: dict[str, int]
    censored: dict[str, int]
    unused: dict[str, int]
    steps: dict[str, float]
    censoring_limits: dict[str, list[float | None]]

    @classmethod
    def of(cls, fit: PreparedFit) -> "PeriodUsage":
        periods, columns = fit.request.periods, fit.measurement.columns
        if fit.request.is_binned:
            return cls(periods.counts, {}, {}, {}, {})
        used = {kind: column.count for kind, column in (columns | periods.summaries).items()}
        lengths = {kind: column for kind, column in columns.items() if kind in LENGTHS}
        return cls(
            periods.counts,
            {kind: int(np.sum(periods._series(kind).censored)) for kind in periods.counts},
            {kind: int(count - used.get(kind, 0)) for kind, count in periods.counts.items()},
            {kind: column.step for kind, column in lengths.items() if column.edges is None},
            {
                kind: column.censoring_limits()
                for kind, column in lengths.items()
                if column.censored[0].size
            },
        )


def stray_place(periods: Periods) -> str:
    """Return a sentence that locates the shortest uncensored busy period in the user's data."""
    if not periods.busy.size:
        return ""
    index = int(np.where(periods.busy_censored, np.inf, periods.busy).argmin())
    return f" The shortest, of {periods.busy[index]:.6g}, is in {place_of(periods, 'busy', index)}."


class Facts(NamedTuple):
    """All that a result is made of, whether its record was fitted alone or in a cohort.

    A cohort is a batch of records that were measured alike and are fitted together. How to model
    their measurement, such as its noise, is decided on one of them, the pilot.
    """

    # The record's own fit, or in a cohort the pilot's. Since it may be another record's, read only
    # the settings and the model of the measurement from it.
    fit: PreparedFit
    lengths: PeriodUsage
    notes: Sequence[str]  # on how the periods were read and changed
    mode: dict[str, float]
    estimates: Estimates
    unidentified: Sequence[str]  # the parameters that the data cannot fix
    strays: int
    p_value: float | None
    p_values: dict[str, float]  # of the single tests
    clues: Clues
    diagnostics: dict[str, Any]
    converged: bool = True
    troubles: Sequence[str] = ()  # warnings from the search and the method
    secondary_modes: Sequence[dict[str, float]] = ()  # other modes, which the intervals leave out
    stray_place: str = ""  # a sentence that names the shortest stray
    # Returns the classical estimates, such as the gaps' slope. It is lazy, since a table of records
    # omits them.
    classical: Callable[[], Estimates] = dict
    # Returns a counter's cycles, from which its fault is diagnosed.
    cycles: Callable[[], Column | None] = lambda: None
    # A customer log's observed waits, and those that the model's servers would have given its
    # customers.
    waits: Waits | None = None

    @property
    def request(self) -> Request:
        return self.fit.request
