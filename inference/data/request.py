"""A `Request` holds a fit's data, model and options. This module parses and checks the options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
from numpyro.distributions import Distribution

import jaxq

from ..common.errors import InputError, finite
from ..models.counters import COUNTER, FAULTS, parse_model
from ..models.custom import Custom
from ..models.kendall import Kendall, checked_value
from ..models.model import Edge, Model
from ..models.priors import as_prior
from ..models.trends import Trend, TrendOption, parse_trends
from ..periods import Periods

MAX_BATCH_SIZES = 12
MAX_POPULATIONS = 6
METHODS = ("nuts", "map", "svi", "moments", "simulation")
SUM_SLACK = 1e-6  # how far the sum of fixed batch probabilities may be from 1
Data = Periods | Sequence[Periods] | Mapping[Any, Periods]
Family = str | Callable[..., jaxq.Queue]


class _Default(str):
    """A model that the user did not name, so that a counter's fault may imply another."""


DEFAULT_MODEL = _Default("M/D/inf")


class FitOptions(TypedDict, total=False):
    """The keywords that every kind of fit takes. `fit` explains them."""

    fixed: Mapping[str, float] | None
    priors: Mapping[str, Distribution | str] | None
    order: int
    batch: int | str | None
    warmup: str | None
    noise: float | Literal["fit"] | None
    noise_on: Literal["edges", "lengths", "diameters"] | None
    step: float | None
    sampled: float | None
    window: tuple[float, float] | str | None
    min_idle: float | Literal["auto"] | None
    min_busy: float | None
    short_busy: Literal["merge", "drop"] | None
    vary: str | None
    populations: int | None
    trend: TrendOption
    keep_outliers: bool
    afterpulses: bool
    recovery: bool
    extending: bool
    min_cycle: float | None
    max_cycle: float | None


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


def settings(
    family: Family, method: str | None, options: FitOptions, only_own: bool = False
) -> Request:
    """Check the options, and return a request with no data yet.

    With `only_own`, fixed values and priors of parameters that the model lacks are ignored.
    """
    if unknown := sorted(options.keys() - FitOptions.__optional_keys__):
        raise TypeError(
            f"unknown keyword {unknown[0]!r}; a fit takes {', '.join(FitOptions.__annotations__)}"
        )
    if method is not None and method not in METHODS:
        raise InputError(f"unknown method {method!r}; the methods are: {', '.join(METHODS)}")
    priors = {name: as_prior(name, prior) for name, prior in (options.get("priors") or {}).items()}
    fixed = dict(options.get("fixed") or {})
    model, vary = _model(family, options, priors, fixed), options.get("vary")
    trends, mentioned = parse_trends(options.get("trend")), [*fixed, *priors]
    known = [*model.parameters, "noise", *([f"{vary}_spread"] if vary else [])]
    known += [name for trend in trends for name in trend.parameters(mentioned)]
    # The data will tell which effects there are.
    known += [name for name in mentioned if name.startswith("rate_effect_")]
    if model.has_free_service:
        known = [name for name in known if name not in ("service_mean", "service_cv")]
    if only_own:
        fixed = {name: value for name, value in fixed.items() if name in known}
        priors = {name: prior for name, prior in priors.items() if name in known}
    for name in (*fixed, *priors):
        if name not in known:
            raise InputError(f"unknown parameter {name!r}; {model.name} has: {', '.join(known)}")
    noisy = _take_noise(options.get("noise"), fixed, priors)
    if both := sorted(fixed.keys() & priors.keys()):
        raise InputError(f"{both[0]} is both fixed and given a prior; choose one")
    short_busy, step = options.get("short_busy"), options.get("step")
    if short_busy not in (None, "merge", "drop"):
        raise InputError(f"short_busy must be 'merge' or 'drop', got {short_busy!r}")
    noise_on, sampled = options.get("noise_on"), options.get("sampled")
    check_noise_on(noise_on, model)
    if sampled and step and step != sampled:
        raise InputError("runs of samples are not rounded again; give --sampled or --step")
    least: dict[str, Any] = {"busy": options.get("min_busy"), "idle": options.get("min_idle")}
    least["cycle"], max_cycle = options.get("min_cycle") or None, options.get("max_cycle")
    if isinstance(least["idle"], str) and least["idle"] == "auto":
        if not model.has_renewals or method == "moments":
            raise InputError(
                "--min-idle auto needs Poisson arrivals, periods of order 1, and another method "
                "than moments; give the length"
            )
        least["idle"] = None
    return Request(
        Periods(),
        model,
        method or "",
        _fixed_values(model, fixed),
        priors,
        noisy,
        None if step is None else _not_negative("step", step),
        {
            kind: _not_negative(f"min_{kind}", length)
            for kind, length in least.items()
            if length is not None
        },
        short_busy,
        vary,
        noise_on,
        None if sampled is None else _not_negative("sampled", sampled),
        checked_window(options.get("window")),
        trends,
        method_is_given=method is not None,
        keep_outliers=bool(options.get("keep_outliers")),
        seeks_resolution=least["idle"] is None,
        max_cycle=0.0 if max_cycle is None else _not_negative("max_cycle", max_cycle),
        may_add_trap=True,
        populations=_populations(options.get("populations"), vary),
    )


def _populations(count: Any, vary: str | None) -> int:
    if count is None:
        return 0
    if not (isinstance(count, int | np.integer) and 1 <= count <= MAX_POPULATIONS):
        raise InputError(
            f"--populations must be a whole number from 1 to {MAX_POPULATIONS}, got {count!r}"
        )
    if not vary:
        raise InputError(
            "--populations needs the parameter in which they differ, as in --vary rate"
        )
    return int(count)


def check_noise_on(noise_on: str | None, model: Model) -> None:
    if noise_on not in (None, "edges", "lengths", "diameters"):
        raise InputError(f"noise_on must be 'edges', 'lengths' or 'diameters', got {noise_on!r}")
    if noise_on == "diameters" and not (model.has_fixed_duration and model.has_renewals):
        raise InputError("--noise-on diameters needs M/D/inf; else let the service law vary")


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, got {seed!r}")
    return int(seed)


def kendall_model(name: str, options: Mapping[str, Any]) -> Kendall:
    """Parse Kendall's notation. A counter's fault turns the default model into a counter."""
    has_faults = any(options.get(fault) for fault in FAULTS)
    return parse_model(COUNTER if has_faults and name is DEFAULT_MODEL else name, options)


def _model(family: Any, options: FitOptions, priors: dict, fixed: dict) -> Model:
    shape = options.get("order", 1), options.get("batch"), options.get("warmup")
    if isinstance(family, str):
        model = kendall_model(family, options)
        if len(model.simplex) > MAX_BATCH_SIZES:
            raise InputError(f"a fit takes --batch up to {MAX_BATCH_SIZES}, or 'geometric'")
        return model
    if not callable(family) or isinstance(family, jaxq.Queue):
        raise InputError("a model is Kendall's notation, or a function from parameters to a queue")
    if shape != (1, None, None) or any(options.get(fault) for fault in FAULTS):
        raise InputError("order, batch, warmup and a counter's faults go into your own function")
    return Custom.of(family, priors, {name: finite(name, value) for name, value in fixed.items()})


def _take_noise(noise: Any, fixed: dict, priors: dict) -> bool | None:
    """Move a given noise into `fixed`. Tell whether there is noise, or return None if unknown."""
    if noise is not None and "noise" in fixed:
        raise InputError("noise is given twice: as an option and as a fixed parameter")
    if noise is not None and not isinstance(noise, str):
        fixed["noise"] = noise
    elif noise not in (None, "fit"):
        raise InputError(f"noise must be a standard deviation or 'fit', got {noise!r}")
    if "noise" not in fixed:
        return True if noise == "fit" or "noise" in priors else None
    if not _not_negative("noise", fixed["noise"]):
        del fixed["noise"]
    return "noise" in fixed


def _fixed_values(model: Model, fixed: dict) -> dict[str, float]:
    """Check the fixed values, and add any batch probabilities that follow from them."""
    values = {
        name: (checked_value if isinstance(model, Kendall) and model.least(name) >= 0 else finite)(
            name, value
        )
        for name, value in fixed.items()
    }
    total = sum(values.get(name, 0.0) for name in model.simplex)
    free = [name for name in model.simplex if name not in values]
    if model.simplex and (total > 1 + SUM_SLACK or (not free and total < 1 - SUM_SLACK)):
        raise InputError(f"{', '.join(model.simplex)} must add up to 1")
    if len(free) == 1 or total > 1 - 1e-9:
        values |= dict.fromkeys(free, max(round(1 - total, 12), 0.0))
    return values


def _not_negative(name: str, value: Any) -> float:
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} must be zero or positive, got {value}")
    return number


def checked_window(given: Any) -> tuple[float, float] | None:
    """Return a window's two ends, from a pair or from the text LOW:HIGH."""
    if given is None:
        return None
    ends = given.split(":") if isinstance(given, str) else given
    if np.shape(ends) != (2,):
        raise InputError(f"--window takes LOW:HIGH, as numbers on the file's clock; got {given!r}")
    low, high = (finite("each end of --window", end) for end in ends)
    if low >= high:
        raise InputError(f"--window must end after it begins, got {low:g}:{high:g}")
    return low, high
