"""The entry points for one record: `fit`, and `numpyro_model` for the model behind it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack, cast

import jax
import numpy as np
from numpyro.distributions import Distribution
from tqdm.auto import tqdm

from .data.applying import make_request
from .data.options import DEFAULT_MODEL, Family, FitOptions, checked_seed
from .data.request import Data, Request
from .data.timeline import group_numbers, of_all_kinds
from .estimate.influence import prepare_robustly
from .estimate.intervals.chains import Progress
from .estimate.modes.exact import condensed, instrument_for
from .estimate.modes.hierarchy import WIDEST, cells_by_record
from .estimate.prepared import PreparedFit
from .estimate.thresholds import scan_thresholds
from .instruments.instrument import Instrument
from .likelihood.groups import GroupProblem, OwnValues
from .likelihood.posterior import PeriodModel, Posterior
from .models.trends import TrendOption
from .results.assembly import finish
from .results.result import FitResult
from .results.thresholds import with_threshold_scan
from .runtime.batching import run
from .runtime.threads import searching

EXTRA_LOG_RANGE = 2  # room for a sampler, beyond the range of the records' log mean lengths


def fit(
    periods: Data,
    model: Family = DEFAULT_MODEL,
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    order: int = 1,
    batch: int | str | None = None,
    warmup: str | None = None,
    noise: float | Literal["fit"] | None = None,
    noise_on: Literal["edges", "lengths", "diameters"] | None = None,
    step: float | None = None,
    sampled: float | None = None,
    window: tuple[float, float] | str | None = None,
    min_idle: float | Literal["auto"] | None = None,
    min_busy: float | None = None,
    short_busy: Literal["merge", "drop"] | None = None,
    vary: str | None = None,
    populations: int | None = None,
    trend: TrendOption = None,
    keep_outliers: bool = False,
    afterpulses: bool = False,
    recovery: bool = False,
    extending: bool = False,
    min_cycle: float | None = None,
    max_cycle: float | None = None,
) -> FitResult:
    """Estimate a model's parameters from measured periods, in float64 whatever JAX's setting.

    Args:
        periods: The data: `Periods`, or a list or mapping of records. The rate depends on any
            covariates that they have.
        model: Kendall's notation, such as "M/Gamma/1", "M/D/1/1" or "M/G/inf"; or a function from
            named parameters to a queue.
        method: "nuts", "map", "svi", "moments" or "simulation". By default "nuts", wherever that
            applies.
        seed: For all random numbers. The same seed gives the same result.
        progress: Whether to show a progress bar on standard error.
        fixed: Values at which to hold parameters, by name.
        priors: By name, NumPyro laws or text such as "Gamma(2, 4)". The defaults are weak, and
            follow the data's unit.
        order: With infinite servers, count only the busy periods that serve so many or more.
        batch: For one server, the largest size of a batch, or "geometric".
        warmup: For one server, the law of a warm-up: "M", "D" or "Gamma".
        noise: The sd of Gaussian noise on a length; 0 for none, or "fit". By default it is fitted
            where the shortest busy periods show it.
        noise_on: "edges" if each start and end moves, so that short gaps close; "lengths"; or
            "diameters" if the bubbles of M/D/inf differ in size. Unless the short gaps tell, it is
            on the edges if the data came as starts and ends, or as samples.
        step: The step to which lengths were rounded, or 0. By default it is found in the data.
        sampled: The distance between samples or pixels, if lengths are runs of those; or 0. A
            regular trace and a coarse clock imply it.
        window: The stretch (low, high) of the clock in which each record was observed. The data
            shows whether the periods that it cut were kept or dropped.
        min_idle: Shorter gaps go unseen, and join their neighbours. Any in the data are closed.
            By default it is "auto": found from the short gaps, if they show a resolution.
        min_busy: Shorter busy periods go unrecorded.
        short_busy: Whether those "merge" the gaps beside them, or just "drop" out. By default the
            data decides.
        vary: A parameter that differs between records, and is log-normal among them.
        populations: With `vary`, the number of species among the records. Each has a log-normal
            law of its own.
        trend: How the rate changes along the record: "linear", "smooth", "periodic:24h", a
            function `rate(position, **parameters)` written with `jax.numpy`, or a list of those.
        keep_outliers: Whether to keep the few periods that lie far from all the others and would
            decide an estimate. By default they are left out, and a warning names them.
        afterpulses, recovery, extending: A counter's faults, as in `jaxq.Counter`. Each makes
            "M/D/1/1" the default model. Afterpulses get a second time scale if they show one.
        min_cycle: Use only a counter's longer cycles, which no such fault reaches.
        max_cycle: Longer cycles hold a spell in which the counter was blind.

    Returns:
        The estimates. Check `converged`, `fit_p_value`, `unidentified` and `warnings`.

    Raises:
        InputError: For bad data or options, with the cause.

    Example:
        >>> import numpy as np
        >>> from jaxq.inference import Periods, fit
        >>> cycles = 0.5 + np.random.default_rng(0).exponential(1 / 4, 5000)  # simulated
        >>> result = fit(Periods(cycle=cycles), "M/D/1/1", method="map", fixed={"duration": 0.5})
        >>> rate = result.parameters["rate"]
        >>> round(rate.low, 2), round(rate.high, 2)
        (3.83, 4.05)
    """
    given = locals()
    options = cast(FitOptions, {name: given[name] for name in FitOptions.__annotations__})
    seed = checked_seed(seed)
    with searching(), progress_bar(progress) as advance:
        return run(fit_record(make_request(periods, model, method, options), seed, advance))


async def fit_record(
    request: Request, seed: int, progress: Progress, whole: bool = True
) -> FitResult:
    """Fit one request. Unless `whole`, skip the draws, the curves and the threshold scan."""
    fit = await prepare_robustly(request, seed)
    result = await finish(fit, seed, progress, whole)
    return with_threshold_scan(result, await scan_thresholds(fit, seed)) if whole else result


def numpyro_model(
    periods: Data, model: Family = DEFAULT_MODEL, **options: Unpack[FitOptions]
) -> PeriodModel:
    """Return the NumPyro model that `fit` samples with these arguments, for use in a larger one.

    Args:
        periods: The data, as for `fit`.
        model: The family of queues, as for `fit`.
        **options: The keywords of `fit`, from `fixed` on.

    Returns:
        A model. Call it with no arguments to sample its parameters from `.priors`, or pass any of
        them by name. `.log_likelihood(**parameters)` is the likelihood alone. With several
        records, a parameter may be passed as a vector with a value for each record.

    Raises:
        InputError: For bad data or options.
        RuntimeError: Without float64. Call `numpyro.enable_x64()` first.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("a sum over many periods needs float64: call numpyro.enable_x64() first")
    with searching():
        fit = run(prepare_robustly(make_request(periods, model, None, options), 0))
        return PeriodModel(run(_wide_posterior(fit)), _own_values(fit))


def _wide_instrument(fit: PreparedFit) -> Instrument:
    """Return the fit's instrument in a form that also holds for large noise.

    A larger model may lead far from the mode, where the closed form for noise does not hold.
    """
    return instrument_for(fit.request, replace(fit.measurement, large_noise=True))


def _own_values(fit: PreparedFit) -> OwnValues | None:
    """Return the likelihood for values that are given record by record, if there can be any."""
    request = fit.request
    if not request.periods._is_grouped or request.vary or fit.flexible:
        return None
    if request.method in ("moments", "simulation") or request.is_binned:
        return None
    groups = group_numbers(request.periods)
    means = np.bincount(groups, of_all_kinds(request.periods)) / np.bincount(groups)
    # The records' values will differ about as their mean lengths do, and a sampler needs room.
    boxes = math.ceil((np.ptp(np.log(means[means > 0])) + EXTRA_LOG_RANGE) / WIDEST)
    records = cells_by_record(fit, _wide_instrument(fit), fineness=2)
    return OwnValues(records, boxes, request.edge.name if request.edge else None)


async def _wide_posterior(fit: PreparedFit) -> Posterior:
    """Return the posterior without the shortcuts that hold only near its mode."""
    request = fit.request
    if request.method in ("moments", "simulation") or request.is_binned:
        return fit.posterior
    instrument = _wide_instrument(fit)
    problem: Any = fit.posterior.problem
    if isinstance(problem, GroupProblem):
        records: Any = problem.records
        return replace(
            fit.posterior,
            problem=replace(problem, records=replace(records, observation=instrument)),
        )
    if fit.flexible:
        return replace(fit.posterior, problem=replace(problem, observation=instrument))
    return replace(fit.posterior, problem=await condensed(fit, instrument, far=True))


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    """Yield a callback `advance(done, planned)` that moves a progress bar of draws."""
    if not shown:  # Even a disabled bar would start a process, for its lock.
        yield lambda done, planned: None
        return
    with tqdm(desc="finding the mode", bar_format="{desc} ...", leave=False) as bar:

        def advance(done: int, planned: int) -> None:
            if planned:
                bar.total = (bar.total or 0) + planned
                bar.bar_format = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} draws"
                bar.set_description_str("sampling")
            bar.update(done)

        yield advance
