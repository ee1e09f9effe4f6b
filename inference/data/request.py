"""A `Request` holds a fit's data, model and options, once `options.py` has checked them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from ..common.errors import InputError
from ..models.model import Edge, Model
from ..models.trends import Trend
from ..periods import Periods

Data = Periods | Sequence[Periods] | Mapping[Any, Periods]


class Ticks(NamedTuple):
    """The samples, or the clock, at which the state was seen."""

    step: float = 0.0
    # The size of the grid on which the exact law of sampled lengths is solved (0 if none is
    # needed), and a number of samples that exceeds the longest period's.
    cells: int = 0
    samples: int = 0
    duration: float | None = None  # how long events seem to last, if not their true duration


class Truncation(NamedTuple):
    """Windows that hold only the whole periods of one kind, and the gaps between those.

    Periods are numbered through all kinds in turn.
    """

    kind: str
    rooms: np.ndarray  # how long each period could have been, and still be in the data
    firsts: np.ndarray  # the index of each record's first period
    lasts: np.ndarray
    remainders: np.ndarray  # from each last period to the window's end


class Outlier(NamedTuple):
    """A period whose length, or whose value of a covariate, lies far from all the others."""

    kind: str
    index: int  # type: ignore[assignment]  # among the periods of its kind
    covariate: str  # empty for a length
    value: float
    place: str  # where the user finds it


class Resolution(NamedTuple):
    """What the short gaps show of the instrument."""

    least: float  # gaps above this length are recorded faithfully; 0 if all are
    lost: float  # as many gaps were lost as lie below this length
    has_spread: bool  # whether lone blobs scatter by more than noise could explain
    can_close: bool = True  # whether the periods have an order, so that gaps can be closed
    is_sure: bool = True  # False if noise on the lengths explains the gaps about as well


class Setup(NamedTuple):
    """What is known of the instrument before the fit."""

    thresholds: Mapping[str, float] = {}
    short_busy: str | None = None
    ticks: Ticks = Ticks()
    noise_on: str = "lengths"
    is_recorded: bool = False
    dropped: str | None = None  # the kind of a `Truncation`
    longest_remainder: float = 1.0


@dataclass(frozen=True)
class Request:
    """Everything that a fit was asked for, and what has since been learnt from its data."""

    periods: Periods
    model: Model
    method: str
    fixed: dict[str, float]
    priors: dict[str, Distribution]
    noisy: bool | None  # None: to be worked out. A given size is in `fixed`.
    step: float | None
    thresholds: dict[str, float]  # by kind: shorter periods go unrecorded
    short_busy: str | None
    vary: str | None
    noise_on: str | None = None
    sampled: float | None = None
    window: tuple[float, float] | None = None
    trends: tuple[Trend, ...] = ()
    method_is_given: bool = False
    keep_outliers: bool = False
    seeks_resolution: bool = False
    populations: int = 0
    max_cycle: float = 0.0  # longer cycles hold blind spells
    may_add_trap: bool = False  # whether afterpulses get a second time scale if they show one
    alone: bool = True  # whether this record is fitted alone, and not as one of many
    # Those of the `fixed` parameters that were estimated from all records together.
    shared: tuple[str, ...] = ()
    # What follows from the data.
    ticks: Ticks = Ticks()  # noqa: RUF009
    truncation: Truncation | None = None
    resolution: Resolution | None = None
    # Starting values for a counter's faults.
    rough_faults: Mapping[str, float] = field(default_factory=dict)
    # For counts per bin: each count's variance, and what the bin adds to the variance of the total
    # of many consecutive bins.
    bin_variances: tuple[np.ndarray, np.ndarray] | None = None
    # Gaps below this are not used, and the laws need not allow for that.
    false_gaps: float = 0.0
    cautions: tuple[str, ...] = ()
    noise_limit: float = 0.0  # an upper limit on noise that was to be fitted but does not show
    given: Periods | None = None  # as the user gave them
    measured: Periods | None = None  # those without outliers, before any gap is closed
    outliers: tuple[Outlier, ...] = ()  # the periods that were left out
    # The extreme periods that may be real, and the request as it stood when they were found.
    suspects: tuple[Outlier, ...] = ()
    unchanged: "Request | None" = None

    @property
    def rate_varies(self) -> bool:
        return bool(self.trends or self.periods.covariates)

    @property
    def is_recorded(self) -> bool:
        return self.main == "cycle"

    @cached_property
    def main(self) -> str:
        """The kind of length that carries information on the service: "busy" or "cycle"."""
        return "cycle" if self.is_binned or "cycle" in self.periods.counts else "busy"

    @property
    def is_binned(self) -> bool:
        """Whether the periods are bins, each with its number of a counter's pulses."""
        return self.periods.recording.events is not None

    @property
    def by_rows(self) -> bool:
        """Whether the periods are a log's services, and the times between its arrivals."""
        return self.periods.recording.log is not None

    @cached_property
    def has_main(self) -> bool:
        """Whether there are lengths of the `main` kind, and not idle periods alone."""
        if self.is_binned:  # live times alone say nothing of the dead time
            return bool(np.any(self.periods.recording.live != self.periods.cycle))
        return bool(self.periods.counts[self.main])

    @cached_property
    def edge(self) -> Edge | None:
        """Where the law of the `main` lengths begins. A cycle has no atom there."""
        edge = self.model.edge
        return Edge(edge.name, "start") if edge and self.is_recorded else edge

    @cached_property
    def has_two_rates(self) -> bool:
        """Whether a rate on each side of 1 / duration gives the very same law."""
        is_open = self.is_recorded and self.periods.recording.live is None
        return is_open and self.model.has_fixed_duration and self.model.has_renewals

    @property
    def fits_noise_on_atom(self) -> bool:
        """Whether the user has asked for the size of the noise, which an atom would show."""
        is_asked = self.noisy and "noise" not in self.fixed
        return bool(is_asked and self.edge and self.edge.kind == "atom")

    @property
    def noise_source(self) -> str:
        """What any noise lies on: "edges", "lengths" or "diameters"."""
        if self.noise_on or self.method == "moments":
            return self.noise_on or "lengths"
        has_edges = self.periods.recording.has_edges or self.ticks.step or self.window
        return "edges" if has_edges else "lengths"

    @property
    def noise_on_edges(self) -> bool:
        return self.noise_source == "edges"

    @property
    def fits_spread_share(self) -> bool:
        """Whether to fit what share of the blobs' scatter is a spread of diameters, and not noise.

        That is needed if the gaps are sharp and do not settle the question.
        """
        resolution = self.resolution
        return bool(resolution and not (resolution.least or resolution.has_spread))

    @property
    def setup(self) -> Setup:
        """What is known of the instrument before the fit."""
        setup = Setup(
            self.thresholds, self.short_busy, self.ticks, self.noise_source, self.is_recorded
        )
        if (truncation := self.truncation) is None:
            return setup
        longest = max(float(truncation.remainders.max()), 1e-3 * float(truncation.rooms.max()))
        return setup._replace(dropped=truncation.kind, longest_remainder=longest)

    def error(self, cause: str) -> InputError:
        """Return an error about the data, prefixed with its file's name if there is one."""
        return InputError(f"{self.periods.source}: {cause}" if self.periods.source else cause)

    @property
    def uses_customers(self) -> bool:
        return bool(self.periods.customers.size) and not self.why_no_customers

    @property
    def why_no_customers(self) -> str | None:
        """The reason why the fit cannot use counts of customers, or None if it can."""
        if self.model.edge and self.model.edge.kind == "lattice":
            return "the lengths already tell them"
        if self.vary or self.rate_varies or self.model.has_free_service:
            return (
                "the service has a free form"
                if self.model.has_free_service
                else "a parameter varies"
            )
        if self.method == "moments":
            return "this method takes lengths only"
        if self.periods.busy_censored.mean() > 0.01:
            return "too many periods are censored"
        if self.method == "simulation":
            return None
        if self.ticks.step or self.truncation:
            return "sampling joins periods" if self.ticks.step else "the window selects periods"
        if "customers" not in self.model.laws:
            return "the model has no formula for them; --method simulation uses them"
        if "busy" in self.thresholds or (self.thresholds and not self.model.has_fixed_duration):
            return "short periods go unrecorded; --method simulation uses them"
        return None
