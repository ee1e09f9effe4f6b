"""Parse and check a fit's options, and turn them into a `Request` that has no data yet."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from numpyro.distributions import Distribution

import jaxq

from ..common.errors import InputError, finite
from ..models.counters import COUNTER, FAULTS, parse_model
from ..models.custom import Custom
from ..models.kendall import Kendall, checked_value
from ..models.model import Model
from ..models.priors import as_prior
from ..models.trends import TrendOption, parse_trends
from ..periods import Periods
from .request import Request

MAX_BATCH_SIZES = 12
MAX_POPULATIONS = 6
METHODS = ("nuts", "map", "svi", "moments", "simulation")
SUM_SLACK = 1e-6  # how far the sum of fixed batch probabilities may be from 1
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
