"""What the user asked to fit, checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict

import numpy as np
from numpyro.distributions import Distribution

import jaxq

from ..errors import InputError, finite
from ..models.custom import Custom
from ..models.kendall import Kendall, checked_value
from ..models.model import Model
from ..models.priors import as_prior
from ..periods import KINDS, Periods

MIN_PERIODS = 10
MAX_BATCH_SIZES = 12
METHODS = ("nuts", "map", "svi", "moments", "simulation")
Data = Periods | Sequence[Periods] | Mapping[Any, Periods]
Family = str | Callable[..., jaxq.Queue]


class FitOptions(TypedDict, total=False):
    """The keywords that every kind of fit takes. docs/reference/fitting.md explains them."""

    fixed: Mapping[str, float] | None
    priors: Mapping[str, Distribution | str] | None
    order: int
    batch: int | str | None
    warmup: str | None
    noise: float | Literal["fit"] | None
    step: float | None
    min_idle: float | None
    min_busy: float | None
    short_busy: Literal["merge", "drop"] | None
    vary: str | None


@dataclass(frozen=True)
class Request:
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
    alone: bool = True  # and not one of many records

    def error(self, cause: str) -> InputError:
        """An error in the data, named after its file."""
        return InputError(f"{self.periods.source}: {cause}" if self.periods.source else cause)

    @property
    def uses_customers(self) -> bool:
        return bool(self.periods.customers.size) and not self.why_no_customers

    @property
    def why_no_customers(self) -> str | None:
        if self.model.edge and self.model.edge.kind == "lattice":
            return "the lengths already tell them"
        if self.method == "moments" or self.vary:
            return "this method takes lengths only" if not self.vary else "a parameter varies"
        if self.periods.busy_censored.mean() > 0.01:
            return "too many periods are censored"
        if self.method == "simulation":
            return None
        if "customers" not in self.model.laws:
            return "the model has no formula for them; --method simulation uses them"
        if "busy" in self.thresholds or (self.thresholds and not self.model.has_fixed_duration):
            return "short periods go unrecorded; --method simulation uses them"
        return None


def make_request(data: Data, family: Family, method: str | None, options: FitOptions) -> Request:
    return about(settings(family, method, options), data)


def settings(
    family: Family, method: str | None, options: FitOptions, only_own: bool = False
) -> Request:
    """A request with no data yet. `only_own` passes over other models' values and priors."""
    if unknown := sorted(options.keys() - FitOptions.__optional_keys__):
        raise TypeError(
            f"unknown keyword {unknown[0]!r}; a fit takes {', '.join(FitOptions.__annotations__)}"
        )
    if method is not None and method not in METHODS:
        raise InputError(f"unknown method {method!r}; the methods are: {', '.join(METHODS)}")
    priors = {name: as_prior(name, one) for name, one in (options.get("priors") or {}).items()}
    fixed = dict(options.get("fixed") or {})
    model, vary = _model(family, options, priors, fixed), options.get("vary")
    known = (*model.parameters, "noise", *([f"{vary}_spread"] if vary else []))
    if only_own:
        fixed = {name: one for name, one in fixed.items() if name in known}
        priors = {name: one for name, one in priors.items() if name in known}
    for name in (*fixed, *priors):
        if name not in known:
            raise InputError(f"unknown parameter {name!r}; {model.name} has: {', '.join(known)}")
    noisy = _take_noise(options.get("noise"), fixed, priors)
    if both := sorted(fixed.keys() & priors.keys()):
        raise InputError(f"{both[0]} is both fixed and given a prior; choose one")
    short_busy, step = options.get("short_busy"), options.get("step")
    if short_busy not in (None, "merge", "drop"):
        raise InputError(f"short_busy must be 'merge' or 'drop', got {short_busy!r}")
    least: dict[str, Any] = {"busy": options.get("min_busy"), "idle": options.get("min_idle")}
    if not model.laws and method not in (None, "simulation"):
        raise InputError(f"{model.name} has no formula for its periods; use the method simulation")
    return Request(
        Periods(),
        model,
        method or "",
        _fixed_values(model, fixed),
        priors,
        noisy,
        None if step is None else _not_negative("step", step),
        {kind: _not_negative(f"min_{kind}", one) for kind, one in least.items() if one is not None},
        short_busy,
        vary,
    )


def about(request: Request, data: Data) -> Request:
    """The settings applied to some data."""
    if not isinstance(data, Periods | Mapping | list | tuple):
        raise InputError("the data must be given as Periods(busy=..., idle=...) or by read_periods")
    periods = data if isinstance(data, Periods) else Periods.join(data)
    usual = "moments" if periods.summaries else "nuts" if request.model.laws else "simulation"
    thresholds = {kind: least for kind, least in request.thresholds.items() if least}
    if request.thresholds.get("busy") == 0 and periods.busy.size and periods.busy.all():
        thresholds["busy"] = 1e-6 * float(periods.busy.min())  # it loses the periods of length 0
    request = replace(
        request, periods=periods, method=request.method or usual, thresholds=thresholds
    )
    _check_data(request)
    _check_method(request)
    return request


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, got {seed!r}")
    return int(seed)


def _model(family: Any, options: FitOptions, priors: dict, fixed: dict) -> Model:
    shape = options.get("order", 1), options.get("batch"), options.get("warmup")
    if isinstance(family, str):
        model = Kendall.parse(family, *shape)
        if len(model.simplex) > MAX_BATCH_SIZES:
            raise InputError(f"a fit takes --batch up to {MAX_BATCH_SIZES}, or 'geometric'")
        return model
    if not callable(family) or isinstance(family, jaxq.Queue):
        raise InputError("a model is Kendall's notation, or a function from parameters to a queue")
    if shape != (1, None, None):
        raise InputError("order, batch and warmup go into your own function, not beside it")
    return Custom.of(family, priors, {name: finite(name, one) for name, one in fixed.items()})


def _take_noise(noise: Any, fixed: dict, priors: dict) -> bool | None:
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
    check = checked_value if isinstance(model, Kendall) else finite
    values = {name: check(name, value) for name, value in fixed.items()}
    total = sum(values.get(name, 0.0) for name in model.simplex)
    free = [name for name in model.simplex if name not in values]
    if model.simplex and (total > 1 + 1e-6 or (not free and total < 1 - 1e-6)):
        raise InputError(f"{', '.join(model.simplex)} must add up to 1")
    if len(free) == 1 or total > 1 - 1e-9:
        values |= dict.fromkeys(free, max(round(1 - total, 12), 0.0))
    return values


def _not_negative(name: str, value: Any) -> float:
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} must be zero or positive, got {value}")
    return number


def _check_data(request: Request) -> None:
    periods = request.periods
    total = sum(periods.counts.values())
    if total < MIN_PERIODS:
        raise request.error(f"too few periods: {total}, and a fit needs at least {MIN_PERIODS}")
    for kind in KINDS:
        lengths = getattr(periods, kind)
        if kind in periods.histograms and np.count_nonzero(periods.histograms[kind].counts) < 2:
            raise request.error(f"the histogram of {kind} periods has fewer than 2 filled bins")
        if not lengths.size:
            continue
        if getattr(periods, f"{kind}_censored").all():
            raise request.error(f"every {kind} period is censored; a fit needs some whole ones")
        if not lengths[~getattr(periods, f"{kind}_censored")].any():
            raise request.error(f"every {kind} period has length 0")
        if not 1e-100 < lengths.max() < 1e100:
            raise request.error(f"a {kind} length of {lengths.max():g} is out of range; rescale")
    if total == periods.busy.size and periods.busy.min() == periods.busy.max():
        raise request.error("all busy periods are equally long, so they hold no rate; add the gaps")
    if not periods.counts["busy"] and request.noisy and "noise" not in request.fixed:
        raise request.error("the noise cannot be fitted from idle periods alone; give its size")


def _check_method(request: Request) -> None:
    periods, model, method, vary = request.periods, request.model, request.method, request.vary
    if periods.summaries and method != "moments":
        raise InputError("a mean and variance can only be fitted by the method moments")
    partial = periods.busy_censored.any() or periods.idle_censored.any() or request.thresholds
    if method == "moments" and (partial or periods.histograms):
        raise InputError(
            "censored, binned or unrecorded periods spoil the moments; use the method nuts or map"
        )
    if vary is None:
        return
    smooth = [name for name in model.parameters if not model.edge or name != model.edge.name]
    allowed = [name for name in smooth if name not in ("beta", "batch_mean", *model.simplex)]
    if vary not in allowed or vary in request.fixed:
        raise InputError(
            f"--vary takes a parameter that is not fixed, from {', '.join(allowed)}; got {vary!r}. "
            "--each lets all differ"
        )
    if method in ("moments", "simulation"):
        raise InputError("--vary needs a model with a formula, and the method nuts, map or svi")
    if periods.busy_group is None and periods.idle_group is None:
        raise InputError("--vary needs several records: name their column with --group")
