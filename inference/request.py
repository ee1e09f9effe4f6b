"""What the user asked to fit, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from numpyro.distributions import Distribution

from .errors import InputError
from .models import Model, find_model
from .periods import Periods
from .priors import as_prior

FEWEST_PERIODS = 10
Noise = float | Literal["fit"] | None


@dataclass(frozen=True)
class Request:
    periods: Periods
    model: Model
    fixed: dict[str, float]
    priors: dict[str, Distribution]
    noisy: bool | None  # None: to be worked out. A given size is in `fixed`.
    step: float | None

    def error(self, cause: str) -> InputError:
        """An error in the data, named after its file."""
        return InputError(f"{self.periods.source}: {cause}" if self.periods.source else cause)


def make_request(
    periods: Periods,
    model: str,
    fixed: Mapping[str, float] | None,
    priors: Mapping[str, Distribution | str] | None,
    noise: Noise,
    step: float | None,
) -> Request:
    if not isinstance(periods, Periods):
        raise InputError("the data must be given as Periods(busy=..., idle=...) or by read_periods")
    family, fixed, priors = find_model(model), dict(fixed or {}), dict(priors or {})
    known = (*family.parameters, "noise")
    for name in (*fixed, *priors):
        if name not in known:
            raise InputError(f"unknown parameter {name!r}; {family.name} has: {', '.join(known)}")
    if noise is not None and "noise" in fixed:
        raise InputError("noise is given twice: as an option and as a fixed parameter")
    if noise is not None and not isinstance(noise, str):
        fixed["noise"] = noise
    elif noise not in (None, "fit"):
        raise InputError(f"noise must be a standard deviation or 'fit', got {noise!r}")
    if both := sorted(fixed.keys() & priors.keys()):
        raise InputError(f"{both[0]} is both fixed and given a prior; choose one")

    values = {name: _number(name, value, zero=name == "noise") for name, value in fixed.items()}
    noisy = True if noise == "fit" or "noise" in priors else None
    if "noise" in values:
        noisy = values["noise"] > 0
        if not noisy:
            del values["noise"]
    request = Request(
        periods,
        family,
        values,
        {name: as_prior(name, prior) for name, prior in priors.items()},
        noisy,
        None if step is None else _number("step", step, zero=True),
    )
    _check_data(request)
    return request


def _number(name: str, value: Any, zero: bool) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        least = "zero or positive" if zero else "positive"
        raise InputError(f"{name} must be a finite number, {least}, got {value}")
    return number


def _check_data(request: Request) -> None:
    periods = request.periods
    total = sum(periods.counts.values())
    if total < FEWEST_PERIODS:
        raise request.error(f"too few periods: {total}, and a fit needs at least {FEWEST_PERIODS}")
    for kind, lengths in periods.columns.items():
        if not lengths.any():
            raise request.error(f"every {kind} period has length 0")
        if not 1e-100 < lengths.max() < 1e100:
            raise request.error(f"a {kind} length of {lengths.max():g} is out of range; rescale")
    if not periods.idle.size and periods.busy.min() == periods.busy.max():
        raise request.error("all busy periods are equally long, so they hold no rate; add the gaps")
    if not periods.busy.size and request.noisy and "noise" not in request.fixed:
        raise request.error("the noise cannot be fitted from idle periods alone; give its size")
