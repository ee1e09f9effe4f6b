"""`fit`, and the NumPyro model behind it."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Unpack

import jax
from tqdm.auto import tqdm

from .assembly import finish
from .batching import run
from .compiling import searching
from .data.request import Data, Family, FitOptions, Request, checked_seed, make_request
from .estimate.chains import Progress
from .estimate.exact import condensed, instrument_for
from .estimate.prepare import prepare
from .likelihood.groups import GroupProblem
from .likelihood.posterior import PeriodModel, Posterior
from .result import FitResult


def fit(
    periods: Data,
    model: Family = "M/D/inf",
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[FitOptions],
) -> FitResult:
    """Estimate a model's parameters from measured periods, in float64 whatever JAX's setting.

    `model` is Kendall's notation or a function from named parameters to a queue. `method` is
    "nuts", "map", "svi", "moments" or "simulation"; by default "nuts" wherever that applies.
    The options are `fixed`, `priors`; `order`, `batch`, `warmup`; `noise`, `step`, `min_idle`,
    `min_busy`, `short_busy`; and `vary`. Raises `InputError` for bad data or options. Check
    `converged`, `unidentified` and `warnings` in the result.
    """
    seed = checked_seed(seed)
    with searching(), progress_bar(progress) as advance:
        return run(fit_record(make_request(periods, model, method, options), seed, advance))


async def fit_record(
    request: Request, seed: int, progress: Progress, whole: bool = True
) -> FitResult:
    return await finish(await prepare(request, seed), seed, progress, whole)


def numpyro_model(
    periods: Data, model: Family = "M/D/inf", **options: Unpack[FitOptions]
) -> PeriodModel:
    """The NumPyro model that `fit` samples with the same arguments, for use in a larger one.

    Call it with no arguments to sample its parameters from `.priors`, or pass any of them by
    name. It needs float64: call `numpyro.enable_x64()` first.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("a sum over many periods needs float64: call numpyro.enable_x64() first")
    with searching():
        return PeriodModel(run(_wide_posterior(make_request(periods, model, None, options))))


async def _wide_posterior(request: Request) -> Posterior:
    """A larger model may lead far from the mode, where a fit's own shortcuts do not hold."""
    fit = await prepare(request, 0)
    if request.method in ("moments", "simulation"):
        return fit.posterior
    instrument = instrument_for(fit.request, replace(fit.measurement, loud=True))
    if isinstance(problem := fit.posterior.problem, GroupProblem):
        return replace(fit.posterior, problem=replace(problem, observation=instrument))
    return replace(fit.posterior, problem=await condensed(fit, instrument, far=True))


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    with tqdm(
        desc="finding the mode", bar_format="{desc} ...", disable=not shown, leave=False
    ) as bar:

        def advance(done: int, planned: int) -> None:
            if shown and planned:
                bar.total = (bar.total or 0) + planned
                bar.bar_format = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} draws"
                bar.set_description_str("sampling")
            bar.update(done)

        yield advance
