"""`compare`: rank models by how well they predict the same binned data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from .common.errors import InputError
from .data.applying import about
from .data.cells import Cells
from .data.columns import make_columns
from .data.entries import window_cells
from .data.measurement_models import MAX_STRAYS
from .data.options import Family, FitOptions, checked_seed, settings
from .data.request import Data, Request, Resolution
from .data.resolving import with_resolution
from .estimate.bin_laws import bin_scores
from .estimate.checks.goodness import PROBE
from .estimate.intervals.chains import Progress
from .estimate.modes.evaluate import log_cells
from .estimate.modes.search import slopes
from .estimate.prepare import prepare
from .estimate.prepared import PreparedFit
from .fitting import progress_bar
from .models.counters import COUNTER, FAULTS
from .periods import LENGTHS, Periods
from .results.assembly import finish
from .results.comparison import Comparison, Rank
from .results.report.text import model_name
from .runtime.batching import gather, run
from .runtime.threads import searching

MAX_BINS = 200  # into which each kind of length is cut for scoring
KINDS_OF_COUNTER = (COUNTER, "M/D/inf", *(f"{COUNTER}, {fault}" for fault in FAULTS))
MIN_BIN_COUNT = 5  # periods in a bin
MIN_LOG_CHANCE = -700  # keeps an impossible cell's score finite; e^−700 is near float64's limit


def compare(
    periods: Data,
    models: Sequence[Family] | None = None,
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit each model, by default with "map", and score it on the measured lengths.

    Args:
        periods: The data, as for `fit`.
        models: Two or more. Each may carry options of its own, as in "M/Gamma/1, batch 3" or
            "M/D/1/1, afterpulses". For a counter's data, the default is the kinds of counter.
        method: As for `fit`.
        seed: For all random numbers.
        progress: Whether to show a progress bar on standard error.
        **options: The keywords of `fit`, from `fixed` on. A fixed value or a prior applies to the
            models that have its parameter.

    Returns:
        The ranking and the fits, with the best model first.

    Raises:
        InputError: For bad data or options, with the model that they do not suit.
    """
    if models is None and isinstance(periods, Periods) and periods.cycle.size:
        models = KINDS_OF_COUNTER[: 2 if "bin" in periods.counts else None]
    if models is None or isinstance(models, str) or len(models) < 2:
        raise InputError("a comparison needs at least two models, each given with --model")
    seed = checked_seed(seed)
    with searching(), progress_bar(progress) as advance:
        requests = [_request(periods, model, method, options) for model in models]
        # All models must be scored on the same periods.
        if resolution := next(
            (request.resolution for request in requests if request.resolution), None
        ):
            requests = [_request(periods, model, method, options, resolution) for model in models]
        known = {name for request in requests for name in (*request.fixed, *request.priors)}
        for name in (*(options.get("fixed") or {}), *(options.get("priors") or {})):
            if name not in known and name != "noise":
                raise InputError(f"none of the models has a parameter {name!r}")
        if requests[0].periods.summaries:
            raise InputError("a comparison needs lengths or a histogram, not a mean and variance")
        return run(_compare(requests, seed, advance))


async def _compare(requests: list[Request], seed: int, progress: Progress) -> Comparison:
    """Fit all requests side by side, score them on common cells, and rank them."""
    fits = await gather(_prepare_plainly(request, seed) for request in requests)
    results = await gather(finish(fit, seed, progress) for fit in fits)
    if requests[0].is_binned:
        scores = np.array(await gather(map(bin_scores, fits)))
        weights = np.ones(scores.shape[1])
    else:
        cells = _common_cells(fits)
        scores = np.array(await gather(_scores(fit, cells) for fit in fits))
        weights = np.concatenate([kind_cells.weight for kind_cells in cells.values()])
    order = np.argsort(-scores @ weights, kind="stable")
    ranking = [
        Rank(
            model_name(results[index]),
            *_total(scores[index], weights),
            *_total(scores[index] - scores[order[0]], weights),
            results[index].fit_p_value,
            results[index].converged,
        )
        for index in order
    ]
    return Comparison(ranking, [results[index] for index in order])


def _request(
    periods: Data,
    model: Family,
    method: str | None,
    options: FitOptions,
    resolution: Resolution | None = None,
) -> Request:
    """Build one model's request. Unless a method was given, "map" replaces "nuts"."""
    request = settings(model, method, options, only_own=True)
    request = about(with_resolution(request, resolution) if resolution else request, periods)
    return replace(request, method="map") if not method and request.method == "nuts" else request


async def _prepare_plainly(request: Request, seed: int) -> PreparedFit:
    """Prepare a fit, and redo it without noise if the inferred noise is implausible.

    Otherwise a wrong model could score well by blaming its misfit on the instrument.
    """
    try:
        fit = await prepare(request, seed)
        edge, noise_was_inferred = request.edge, request.noisy is None and fit.measurement.noisy
        absurd = fit.noise_is_absurd(fit.measurement.start) or fit.stray_share > MAX_STRAYS
        if noise_was_inferred and absurd and edge and edge.kind == "atom":
            return await prepare(replace(request, noisy=False), seed)
    except InputError as error:
        raise InputError(f"with {request.model.name}: {error}") from None
    return fit


def _common_cells(fits: Sequence[PreparedFit]) -> dict[str, Cells]:
    """Return, by kind of period, the bins on which all models are scored.

    Probabilities of bins can be compared between models, whereas an atom's mass and a density
    cannot.
    """
    cells = {}
    for kind, column in make_columns(fits[0].request).items():
        if kind not in LENGTHS or not all(kind in fit.measurement.columns for fit in fits):
            continue
        if highest := max(fit.measurement.columns[kind].least for fit in fits):
            column = column.above(highest)
        edges = column.bins(column.lengths.weights.sum() / MAX_BINS, MIN_BIN_COUNT)
        if edges.size > 2 and column.edges is None and not column.step:
            # Otherwise an atom would share its bin with all the empty lengths below it.
            edges[0] = max(edges[0], 2 * column.lengths.values[0] - edges[1])
        cut, counts = column.thinned_censored
        cells[kind] = column.within(
            np.append(edges[:-1], cut),
            np.append(edges[1:], np.full(cut.size, np.inf)),
            np.append(column.counts(edges), counts),
        )
    request = fits[0].request
    if request.rate_varies or request.vary or not all(fit.request.truncation for fit in fits):
        return cells
    return cells | window_cells(request, fits[0].measurement.columns)


async def _scores(fit: PreparedFit, cells: Mapping[str, Cells]) -> np.ndarray:
    """Return each cell's log-probability less its posterior variance, as in WAIC."""
    near = fit.space.parameters(fit.mode.around(PROBE))
    terms = await gather(log_cells(fit.observation, near, *pair) for pair in cells.items())
    terms = np.nan_to_num(np.hstack(terms), nan=MIN_LOG_CHANCE).clip(MIN_LOG_CHANCE)
    return terms[0] - np.sum(slopes(terms, PROBE) ** 2, 0)


def _total(scores: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted sum of the cells' scores, and its standard error."""
    total = float(weights @ scores)
    return total, math.sqrt(weights @ (scores - total / weights.sum()) ** 2)
