"""`fit`, and the NumPyro model behind it."""

import contextlib
import threading
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from numpyro.distributions import Distribution
from tqdm.auto import tqdm

from .errors import InputError
from .likelihood.model import PeriodModel
from .methods import nuts
from .methods.estimates import METHODS, with_edge
from .methods.goodness import fit_p_value
from .methods.settle import settle
from .periods import Periods
from .report import remarks
from .request import Noise, make_request
from .result import Estimate, FitResult


def fit(
    periods: Periods,
    model: str = "M/D/inf",
    *,
    method: str = "nuts",
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    noise: Noise = None,
    step: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> FitResult:
    """Estimate a model's parameters from measured periods, in float64 whatever JAX's setting.

    `method` is "nuts" (posterior draws) or "map" (the mode, with intervals from the Hessian).
    `noise` is the sd of Gaussian noise on each length, or "fit"; `step` is the step to which
    lengths were rounded. For either, 0 means none and None means: work it out from the data.
    Raises `InputError` for bad data or options. Check `converged` and `warnings` in the result.
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; the methods are: {', '.join(METHODS)}")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, got {seed!r}")
    with jax.enable_x64(True), _progress_bar(progress) as advance:
        request = make_request(periods, model, fixed, priors, noise, step)
        settled = settle(request)
        p_value = fit_p_value(settled)
        outcome = METHODS[method](settled, int(seed), advance)

    warnings = outcome.warnings + remarks.data_warnings(request, settled, p_value)
    found = with_edge(settled, outcome.estimates)
    found |= {name: Estimate(value, 0.0, value, value) for name, value in request.fixed.items()}
    unidentified = [name for name in request.model.parameters if name not in found]
    warnings += [
        f"Idle periods say nothing of the {name}; measure busy periods too."
        for name in unidentified
    ]
    return FitResult(
        model=request.model.name,
        method=method,
        counts=periods.counts,
        parameters={
            name: found[name] for name in (*request.model.parameters, "noise") if name in found
        },
        converged=outcome.converged,
        fit_p_value=p_value,
        unidentified=unidentified,
        warnings=warnings,
        assumptions=remarks.assumptions(request, settled),
        fixed=list(request.fixed),
        measurement=remarks.describe_measurement(request, settled),
        diagnostics=outcome.diagnostics,
        unit=periods.unit,
        seed=int(seed),
        draws=outcome.draws,
        _hypothesis=settled.hypothesis,
    )


def numpyro_model(
    periods: Periods,
    model: str = "M/D/inf",
    *,
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    noise: Noise = None,
    step: float | None = None,
) -> PeriodModel:
    """The NumPyro model that `fit` samples with the same arguments, for use in a larger one.

    Call it with no arguments to sample its parameters from `.priors`, or pass any of them by
    name. It needs float64: call `numpyro.enable_x64()` first.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("a sum over many periods needs float64: call numpyro.enable_x64() first")
    settled = settle(make_request(periods, model, fixed, priors, noise, step))
    return settled.posterior.model


@contextlib.contextmanager
def _progress_bar(shown: bool) -> Iterator[nuts.Progress]:
    lock = threading.Lock()
    with tqdm(
        desc="finding the mode", bar_format="{desc} ...", disable=not shown, leave=False
    ) as bar:

        def advance(done: int, planned: int) -> None:
            with lock:
                if shown and planned:
                    bar.total = (bar.total or 0) + planned
                    bar.bar_format = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} draws"
                    bar.set_description_str("sampling")
                bar.update(done)

        yield advance
