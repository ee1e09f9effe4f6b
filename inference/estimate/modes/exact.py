"""Find the mode of the exact likelihood under one measurement model."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data.cells import Cells
from ...data.columns import SAFE_SDS, usable
from ...data.entries import window_cells
from ...data.measurement_models import STRAY_SHARE, MeasurementModel, edge_name
from ...data.request import Request
from ...instruments.closed_form_noise import MAX_NOISE
from ...instruments.instrument import TOLERANCES, Instrument
from ...instruments.noise import Noise
from ...instruments.row import make_instrument
from ...instruments.strays import Strays
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem
from ...models.model import Values
from ...runtime.batching import gather
from ..intervals.importance import even_levels
from ..prepared import PreparedFit
from .ahead import compile_ahead
from .evaluate import log_cells, totals
from .search import newton_refine
from .starts import modes_of_posterior, secondary_modes_of, space_of

# The most, in sd, by which the solver's error may be able to move an estimate.
MAX_SHIFT = 0.5
# With noise on edges, the closed form for joined blobs is approximate. It is not used if (number of
# blobs) × (noise / duration)³ exceeds this, where the test of fit would notice.
MAX_MISFIT = 200
# Outliers are modelled only if some length is one with more than this probability. The noise's own
# tail then gives about one clean track in 1,000 an outlier.
PLAIN_STRAY = 0.998
# The most refits after updating the outliers and the floors (the shortest lengths used), which both
# depend on the fitted noise.
MAX_UPDATES = 5
AT_REST_SDS = 1.5  # those refits go on while the mode moves by more sd than this
STRAY_TOLERANCE = 0.1  # or while the outliers' share or range changes by more than this share
EM_STEPS = 30  # for the outliers' share


def instrument_for(
    request: Request, measurement: MeasurementModel, longest: float | None = None
) -> Instrument:
    """Build the instrument of a measurement model, for lengths up to its own or to `longest`."""
    model, noise, strays = request.model, None, None
    if measurement.noisy:
        noise = Noise(bool(_uses_closed_form(request, measurement)))
    if model.edge and not request.is_recorded:
        strays = Strays(measurement.stray_share, measurement.stray_top)
    lengths = (column for kind, column in measurement.columns.items() if kind != "customers")
    longest = longest or max((column.longest for column in lengths), default=1.0)
    instrument = make_instrument(model, request.setup, noise, strays, 2 * longest)
    return replace(instrument, tolerance=TOLERANCES[measurement.refinements])


async def fit_exactly(request: Request, measurement: MeasurementModel) -> PreparedFit:
    """Find the mode under one measurement model.

    The fit starts again if the closed form for noise, or the solver's grid, proves too rough.
    """
    model, instrument = request.model, instrument_for(request, measurement)
    columns = usable(request, measurement.columns, measurement.start.get("noise"))
    compressed = {kind: column.sketch(instrument.capacity) for kind, column in columns.items()}
    compressed |= window_cells(request, columns)
    problem = CellProblem.of(instrument, compressed)
    draft = Posterior(space_of(request, measurement), problem)
    if request.alone:
        await compile_ahead(request, draft, measurement.start)
    local_modes = await modes_of_posterior(request, draft, measurement)
    secondary_modes = secondary_modes_of(draft.space, local_modes)
    fit = PreparedFit(
        request, measurement, instrument, draft, local_modes[0], secondary_modes=secondary_modes
    ).moved(local_modes[0])
    log_sd = dict(zip(fit.space.names, fit.mode.sd, strict=True)).get("noise", 0)
    if not _uses_closed_form(request, fit.measurement, log_sd):
        if _uses_closed_form(request, measurement):
            return await fit_exactly(request, replace(measurement, large_noise=True))
        fit = replace(fit, measurement=replace(fit.measurement, large_noise=True))
    fit = await _refine(fit, measurement)
    if model.has_closed_form or not (shift := await possible_shift(fit)) > MAX_SHIFT:
        return fit
    if model.suits_grids and measurement.refinements + 1 < len(TOLERANCES):
        finer = replace(measurement, start=fit.measurement.start, other_starts=[])
        return await fit_exactly(request, replace(finer, refinements=measurement.refinements + 1))
    return replace(fit, solver_shift=shift)


def _uses_closed_form(request: Request, measurement: MeasurementModel, log_sd: float = 0) -> bool:
    if not measurement.noisy or measurement.large_noise:
        return False
    return bool(noise_is_slight(request, measurement.start, request.periods.counts["busy"], log_sd))


def noise_is_slight(request: Request, at: Values, blobs: Any, log_sd: Any) -> Any:
    """Tell whether the closed form holds for the noise `at` some values, or arrays of them.

    The noise over the duration must be at most `MAX_NOISE`. At two sd above its estimate it must be
    at most twice that, where `log_sd` is the sd of the noise's logarithm. `blobs` is the number of
    busy periods.
    """
    model, step = request.model, request.ticks.step
    if not (model.has_closed_form and model.edge) or request.is_recorded:
        return np.False_
    if step and request.noise_source == "lengths":
        return np.False_
    share = np.hypot(at["noise"], step / 6**0.5) / at[model.edge.name]
    misfits = request.noise_on_edges & (blobs * share**3 > MAX_MISFIT)
    return ~misfits & (share * np.maximum(1, np.exp(2 * log_sd) / 2) <= MAX_NOISE)


async def possible_shift(fit: PreparedFit) -> float:
    """Return how many sd the solver's errors can move an estimate at most (Cauchy–Schwarz)."""
    _, squared_errors = await totals(fit.posterior.problem.parts(), fit.measurement.start)
    return math.sqrt(squared_errors[0])


async def _refine(fit: PreparedFit, original: MeasurementModel) -> PreparedFit:
    """Update the floors, the outliers' share and the cells, then refit, until they settle."""
    new = await _updated(fit, original)
    for round_ in range(MAX_UPDATES):
        instrument, anchor = instrument_for(fit.request, new.measurement), fit.mode.centre
        posterior = replace(fit.posterior, problem=await condensed(new, instrument))
        fit = replace(new, observation=instrument, posterior=posterior)
        fit = fit.moved(await newton_refine(posterior, fit.mode))
        # Without noise, neither the floors nor the outliers depend on the mode.
        new = await _updated(fit, original) if original.noisy else fit
        at_rest = _same(new.measurement, fit.measurement) and fit.mode.sds_to(anchor) < AT_REST_SDS
        if at_rest or (round_ and not fit.mode.found):
            break
    return fit


async def _updated(fit: PreparedFit, original: MeasurementModel) -> PreparedFit:
    """Return the fit with the floors and the outliers' share that suit its current mode."""
    columns = usable(fit.request, original.columns, fit.measurement.start.get("noise"))
    measurement, count = replace(fit.measurement, columns=columns), 0
    if original.stray_share:
        top = measurement.start[edge_name(fit.request)] if original.noisy else original.stray_top
        share, count = await _weigh_strays(fit.request, measurement, top)
        measurement = replace(measurement, stray_share=share, stray_top=top)
    return replace(fit, measurement=measurement, strays=count)


async def condensed(fit: PreparedFit, instrument: Instrument, far: bool = False) -> CellProblem:
    """Return the likelihood, compressed into few cells that are accurate near the mode.

    If `far`, the cells are also accurate wherever a prior may lead.
    """
    mode, size = fit.mode, fit.mode.centre.size

    async def at_probes(kind: str, cells: Cells) -> np.ndarray:
        points = [mode.around(3.0 / max(1, 3 * mode.sd.max()))[1:]]
        if fit.measurement.bounds:
            # As a fitted duration changes, the density's jumps cross measured lengths. So the
            # compressed likelihood is checked at more parameter sets.
            points.append(mode.centre + (8 * even_levels(16, size) - 4) @ mode.scale.T)
        if far:
            points += [mode.centre + step * np.eye(size) for step in (-2, -0.7, -0.2, 0.2, 0.7, 2)]
        return await log_cells(instrument, fit.space.parameters(np.vstack(points)), kind, cells)

    columns, capacity = fit.measurement.columns, instrument.capacity
    cells = await gather(
        columns[kind].condensed(partial(at_probes, kind), capacity) for kind in columns
    )
    by_kind = dict(zip(columns, cells, strict=True)) | window_cells(fit.request, columns)
    return CellProblem.of(instrument, by_kind)


def _same(new: MeasurementModel, old: MeasurementModel) -> bool:
    """Tell whether two measurement models have equal floors and nearly equal outliers."""
    floors = [
        {kind: column.floor for kind, column in model.columns.items()} for model in (new, old)
    ]
    pairs = (new.stray_share, old.stray_share), (new.stray_top, old.stray_top)
    return floors[0] == floors[1] and all(
        math.isclose(*pair, rel_tol=STRAY_TOLERANCE) for pair in pairs
    )


async def _weigh_strays(
    request: Request, measurement: MeasurementModel, top: float
) -> tuple[float, int]:
    """Return the outliers' share by EM, and their likely number; both 0 if none is evident."""
    at, busy = measurement.start, measurement.columns["busy"]
    low, high = busy.bounds(busy.outline.values)
    if not may_be_stray(low[0], top, at.get("noise", 0)):
        return 0.0, 0
    suspects = Cells(low, high, busy.outline.weights).where(low < top * (1 - 1e-12))
    without_strays = instrument_for(request, replace(measurement, stray_share=0.0))
    regular = np.exp((await log_cells(without_strays, at, "busy", suspects))[0]) * top
    regular /= np.where(suspects.high > suspects.low, suspects.high - suspects.low.clip(0), 1)
    share, chances = weigh_suspects(regular, suspects.weight, busy.count)
    return float(share), round(suspects.weight @ (chances > 0.5))


def may_be_stray(length: Any, top: Any, noise: Any) -> Any:
    """Tell whether a length lies so far below the edge that outliers must be weighed."""
    return length < top * (1 - 1e-12) - SAFE_SDS * noise


def weigh_suspects(regular: np.ndarray, weights: np.ndarray, count: Any) -> tuple[Any, Any]:
    """Estimate the outliers' share by EM, and each suspect's chance of being one.

    Along a last axis of suspect lengths, `regular` is the density of regular periods as a multiple
    of the outliers' own. `count` is that of all busy periods. Unless one suspect is plainly an
    outlier, the share and all chances are 0.
    """
    share = np.full(np.shape(count), STRAY_SHARE)
    for _ in range(EM_STEPS):
        chances = share[..., None] / (share[..., None] + (1 - share[..., None]) * regular)
        share = np.minimum(np.maximum(np.sum(weights * chances, -1), 0.5) / count, 0.5)
    has_strays = np.any((weights > 0) & (chances > PLAIN_STRAY), -1)
    return share * has_strays, chances * (weights > 0) * has_strays[..., None]
