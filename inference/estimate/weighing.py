"""Decide how the data was measured, by fitting each measurement model up to its mode.

Most choices concern the edge: the parameter, such as a fixed duration, that sets the shortest
possible busy period. Noise may blur the edge. It may also be hidden below the floor, the length
under which periods are not used.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from ..data import measurement_models as models
from ..data.cells import Cells
from ..data.columns import Columns
from ..data.lattice import on_lattice
from ..data.measurement_models import MAX_STRAYS, MeasurementModel
from ..data.request import Request
from ..instruments.closed_form_noise import MAX_NOISE
from ..runtime.batching import gather
from .checks.goodness import check_fit
from .modes.evaluate import log_cells, log_likelihood
from .modes.exact import fit_exactly, instrument_for
from .prepared import PreparedFit

# An effect, such as noise, is accepted if it raises the log-likelihood by more than this. That
# happens by chance under 1% of the time.
EVIDENCE = 3.0
# Below this p-value, another measurement model is tried.
DOUBTFUL = 0.02
# With fewer lone arrivals than this, the lack of a repeated length says nothing about noise.
MIN_ATOMS = 3.0
# Noise is evident if at least PLAIN_BELOW lengths lie below the edge, and its sd exceeds
# PLAIN_NOISE times the rounding step.
PLAIN_BELOW, PLAIN_NOISE = 8, 0.8
# A hidden edge is accepted at once if it lies below this share of the floor, and the test of fit
# gives more than this p-value.
WELL_BELOW, ACCEPTABLE_P = 0.97, 0.01
VISIBLE_SDS = 3  # an edge shows if it lies within so many sd of the noise below the floor
# The periods reach the floor if it lies within `FLOOR_SPACINGS` mean spacings of the `LOWEST_COUNT`
# shortest ones.
LOWEST_COUNT, FLOOR_SPACINGS = 10, 8
# The noiseless model is not fitted if its start's log-likelihood is this far below the noisy one's.
DECISIVE_EVIDENCE = 10 * EVIDENCE
# An atom shows no noise if it holds so many periods, and its neighbouring cells exceed their
# expected counts by less than so many sd.
LARGE_ATOM, MAX_SPILL_SDS = 30, 2


def guess_measurement(request: Request, columns: Columns) -> MeasurementModel:
    """Guess the measurement model from the lengths alone, without evaluating a likelihood."""
    edge, busy = request.edge, columns.get(request.main)
    if edge is None or busy is None:
        return models.smooth(request, columns)
    if "cycle" in request.thresholds and not request.noisy:
        return models.from_long_cycles(request, columns)
    if request.ticks.step and edge.kind != "start" and not request.noisy:
        trials = models.on_ticks(request, columns)
        if edge.kind == "atom" or edge.name in request.fixed:
            return trials[0]
        lattice_start = on_lattice(replace(request, noisy=None), columns).start
        other_starts = [
            {name: lattice_start[name] for name in trials[0].start},
            *trials[0].other_starts,
        ]
        return replace(trials[0], other_starts=other_starts)
    if edge.kind == "lattice":
        return on_lattice(request, columns)
    if edge.kind == "atom" and not request.noisy and models.shows_atom(busy):
        return models.sharp(request, columns)[0]
    blurred = edge.kind == "atom" and not busy.step and request.noisy is None and not busy.least
    if request.noisy or blurred:
        rough = models.rough_parameters(request, columns)
        known = {"noise": rough["noise"], edge.name: rough[edge.name]}
        return models.starting_at(request, columns, known)
    return models.below_shortest(request, columns, hidden=bool(busy.least))


def evident_measurement(request: Request, columns: Columns) -> MeasurementModel | None:
    """Return the measurement model if only one is plausible for these lengths, and else None."""
    edge, busy = request.edge, columns.get(request.main)
    if edge is None or busy is None or edge.kind == "lattice" or request.is_recorded:
        return guess_measurement(request, columns)
    if edge.kind == "atom" and {edge.name, "noise"} <= request.fixed.keys():
        return models.blurred(request, columns)[0]
    if request.noisy or _ticks_may_hide_noise(request):
        return None
    is_sharp = edge.kind == "start" or models.shows_atom(busy)
    return guess_measurement(request, columns) if is_sharp else None


def _ticks_may_hide_noise(request: Request) -> bool:
    has_atom = request.edge is not None and request.edge.kind == "atom"
    return bool(request.ticks.step) and has_atom and not request.noisy


async def weigh_measurements(request: Request, columns: Columns) -> PreparedFit:
    """Fit the plausible measurement models, and return the fit that the data supports."""
    if evident := evident_measurement(request, columns):
        return await fit_exactly(request, evident)
    edge, busy = request.edge, columns[request.main]
    assert edge
    if _ticks_may_hide_noise(request):
        return await _sampled_or_blurred(request, columns)
    if request.noisy is not False and (noisy := await _plainly_blurred(request, columns)):
        return noisy
    if request.noisy:
        return await fit_exactly(
            request, (await _best(request, models.blurred(request, columns)))[0]
        )
    if not _reaches_floor(columns) or request.fixed.get(edge.name, 0) > busy.least:
        return await _sharp_or_blurred(request, columns)
    hidden = await fit_exactly(request, models.below_shortest(request, columns, hidden=True))
    well_below = hidden.measurement.start[edge.name] < WELL_BELOW * busy.least
    if well_below and (await check_fit(hidden) or 0) > ACCEPTABLE_P:
        return hidden
    shown = await _sharp_or_blurred(request, columns)
    at = shown.measurement.start
    in_sight = at[edge.name] + VISIBLE_SDS * at.get("noise", 0) > busy.least
    better = (
        in_sight and await log_likelihood_gain(shown, hidden, shown.measurement.columns) > EVIDENCE
    )
    return shown if better else hidden


async def _sampled_or_blurred(request: Request, columns: Columns) -> PreparedFit:
    """Fit sampled lengths, adding noise only if the ticks alone do not explain the short runs."""
    trials = models.on_ticks(request, columns)
    noiseless = await fit_exactly(
        request, trials[0] if len(trials) == 1 else (await _best(request, trials))[0]
    )
    if request.noisy is False or request.periods.recording.event_duration:
        return noiseless
    if not noiseless.strays and (
        (p_value := await check_fit(noiseless)) is None or p_value > DOUBTFUL
    ):
        return noiseless
    noisy = await fit_exactly(request, (await _best(request, models.blurred(request, columns)))[0])
    return noisy if await _needs_noise(noisy, noiseless) else noiseless


async def _plainly_blurred(request: Request, columns: Columns) -> PreparedFit | None:
    """Return a fit with slight noise on an atom, if it is so evident that no other is needed."""
    edge, busy = request.model.edge, columns["busy"]
    if not (edge and edge.kind == "atom" and (guess := models.plainly_blurred(request, columns))):
        return None
    fit = await fit_exactly(request, guess)
    place, noise = (fit.measurement.start[name] for name in (edge.name, "noise"))
    below = busy.lengths.weights[busy.lengths.values < place].sum()
    shows = below >= PLAIN_BELOW and PLAIN_NOISE * busy.step < noise < MAX_NOISE * place
    return fit if shows and fit.mode.found and fit.stray_share <= MAX_STRAYS else None


def _reaches_floor(columns: Columns) -> bool:
    """Tell whether busy periods go right down to a floor, below which the edge may lie."""
    busy = columns["busy"]
    if not busy.least:
        return False
    lowest = busy.lengths.where(
        np.cumsum(busy.lengths.weights) - busy.lengths.weights < LOWEST_COUNT
    )
    low, high = busy.bounds(lowest.values)
    spacing = (high[-1] - low[0]) / lowest.weights.sum()
    return bool(low[0] - busy.least <= FLOOR_SPACINGS * spacing)


async def _sharp_or_blurred(request: Request, columns: Columns) -> PreparedFit:
    """Choose between a sharp edge and one that noise blurs, and return the chosen fit."""
    (sharp, sharp_score), busy = (
        await _best(request, models.sharp(request, columns)),
        columns["busy"],
    )
    if request.noisy is False or busy.lengths.values.size == 1:
        return await fit_exactly(request, sharp)
    blurred, blurred_score = await _best(request, models.blurred(request, columns))
    if not busy.step or sharp.lone_edge is not None:
        at = {name: blurred.start[name] for name in sharp.start}
        edge = np.array([at[models.edge_name(request)]])
        log_mass = await log_cells(
            instrument_for(request, sharp), at, "busy", Cells(edge, edge, edge)
        )
        visible = busy.count * math.exp(log_mass[0, 0]) >= MIN_ATOMS
        return await fit_exactly(request, blurred if visible else sharp)
    if sharp_score < blurred_score - DECISIVE_EVIDENCE and not sharp.other_starts:
        return await fit_exactly(request, blurred)
    without = await fit_exactly(request, sharp)
    if await _atom_is_whole(without):
        return without
    with_noise = await fit_exactly(request, blurred)
    return with_noise if await _needs_noise(with_noise, without) else without


async def _needs_noise(noisy: PreparedFit, noiseless: PreparedFit) -> bool:
    """Tell whether noise improves the fit by more than `EVIDENCE`.

    The comparison includes the gaps that are too short for the noisy fit to use.
    """
    columns, idle = noisy.measurement.columns, noiseless.measurement.columns.get("idle")
    if (gain := await log_likelihood_gain(noisy, noiseless, columns)) <= EVIDENCE or idle is None:
        return gain > EVIDENCE
    if kept := columns.get("idle"):
        gain += await log_likelihood_gain(noisy, noiseless, columns, ["idle"])
    floor = kept.least if kept else idle.bounds(idle.lengths.values[-1:])[1][0]
    if not idle.least < floor < np.inf:
        return gain > EVIDENCE
    above, cells = kept.count if kept else 0, idle.beyond(np.array([idle.least, floor]))
    scores = []
    for fit in (noisy, noiseless):
        positive, beyond = (await log_cells(fit.observation, fit.measurement.start, "idle", cells))[
            0
        ]
        # An instrument may lose the gaps that the noise closes, or record them as very short.
        logs = np.maximum([beyond, beyond - positive], -700)
        scores.append(np.nanmax(above * logs + xlogy(idle.count - above, -np.expm1(logs))))
    return gain + scores[0] - scores[1] > EVIDENCE


async def _atom_is_whole(sharp: PreparedFit) -> bool:
    """Tell whether the atom is large, and none of it spills into the neighbouring cells."""
    busy, at = sharp.measurement.columns["busy"], sharp.measurement.start
    if busy.edges is not None:
        return False
    values = busy.lengths.values
    atom = values[np.abs(values - at[models.edge_name(sharp.request)]).argmin()]
    edges = atom + busy.step * np.arange(-1.5, 2)
    terms = await log_cells(sharp.observation, at, "busy", busy.within(edges[:-1], edges[1:]))
    observed, expected = busy.counts(edges), busy.count * np.exp(terms[0])
    excess = (observed - expected) / np.sqrt(expected + 0.25)
    return bool(min(observed[1], expected[1]) >= LARGE_ATOM and excess[::2].max() < MAX_SPILL_SDS)


async def _best(request: Request, trials: list[MeasurementModel]) -> tuple[MeasurementModel, float]:
    """Return the trial whose start fits the busy periods best, and that log-likelihood."""
    cells = {"busy": trials[0].columns["busy"].sketch(instrument_for(request, trials[0]).capacity)}
    scores = await gather(
        log_likelihood(instrument_for(request, trial), trial.start, cells) for trial in trials
    )
    return trials[np.argmax(scores)], max(scores)


async def log_likelihood_gain(
    fit: PreparedFit, baseline: PreparedFit, columns: Columns, kinds: Sequence[str] = ("busy",)
) -> float:
    """Return the log-likelihood of `fit` minus that of `baseline`, on the same data."""
    cells = {kind: columns[kind].sketch(fit.instrument.capacity) for kind in kinds}
    scores = await gather(
        log_likelihood(candidate.instrument, candidate.measurement.start, cells)
        for candidate in (fit, baseline)
    )
    return scores[0] - scores[1]
