"""`fit`, and the NumPyro model behind it."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Unpack

import jax
from tqdm.auto import tqdm

from .assembly import assemble
from .compiling import searching
from .errors import InputError
from .likelihood.model import PeriodModel
from .methods import nuts
from .methods.check import check_fit
from .methods.outcomes import conclude
from .methods.settle import settle
from .methods.settled import Settled
from .request import Data, Family, Options, checked_seed, make_request
from .result import FitResult


def fit(
    periods: Data,
    model: Family = "M/D/inf",
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[Options],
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
        return finish(settle(make_request(periods, model, method, options), seed), seed, advance)


def finish(settled: Settled, seed: int, progress: nuts.Progress) -> FitResult:
    outcome = conclude(settled, seed, progress)
    return assemble(settled, settled.doubts, outcome, check_fit(settled), seed)


def numpyro_model(
    periods: Data, model: Family = "M/D/inf", **options: Unpack[Options]
) -> PeriodModel:
    """The NumPyro model that `fit` samples with the same arguments, for use in a larger one.

    Call it with no arguments to sample its parameters from `.priors`, or pass any of them by
    name. It needs float64: call `numpyro.enable_x64()` first.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("a sum over many periods needs float64: call numpyro.enable_x64() first")
    request = make_request(periods, model, None, options)
    if request.uses_customers:
        raise InputError("counts of customers depend on the lengths; leave them out of this model")
    with searching():
        posterior = settle(request, 0).posterior
    return PeriodModel(posterior.space, posterior.likelihood)


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[nuts.Progress]:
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
