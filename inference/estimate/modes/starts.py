"""Build the parameter space of a fit, and run local searches from several starts."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.measurement_models import MeasurementModel, rough_parameters
from ...data.request import Request
from ...likelihood.posterior import Posterior
from ...models.space import Counted, Space, allowed_range, make_space
from ...runtime.batching import gather
from .evaluate import potentials as potentials_at
from .search import Mode, fisher_scoring

HEAVY_LOAD = 3.0  # above this, busy periods alone are fitted with the space's `odds` coordinate
LOCAL_SEARCHES = 3  # the number of best starts that are considered
# A second mode is reported if its log-posterior is within this much of the best.
SECONDARY_MODE_DEPTH = 4.0
FEW_PARAMETERS = 3  # with more, the starts are ranked only after a few steps from each
LEAST_BARRIER = 0.5  # a rise of the negative log-posterior (potential) that separates two modes
DISTINCT_SDS = 5  # modes that are closer count as one
Potentials = Callable[[np.ndarray], Awaitable[np.ndarray]]
# A search that takes a start and the most steps allowed.
LocalSearch = Callable[[np.ndarray, int], Awaitable[Mode]]


def space_of(
    request: Request,
    measurement: MeasurementModel,
    rough: dict | None = None,
    more: dict | None = None,
) -> Space:
    """Build the space of a fit's free parameters, with their priors.

    Default priors lie around the `rough` values, which by default come from the data. `more` adds
    to those values, or replaces some.
    """
    model, start, edge = request.model, measurement.start, request.model.edge
    rough = rough or (
        start if request.is_binned else rough_parameters(request, measurement.columns)
    )
    rough = rough | (more or {})
    rough = {name: rough.get(name, value) for name, value in start.items()}
    for name in measurement.pinned.keys() & request.priors.keys():
        allowed_range(model, name, request.priors[name], measurement.pinned[name])
    unseen = [] if request.has_main or request.short_busy == "merge" else model.busy_only
    fixed = {name: start[name] for name in (*measurement.pinned, *unseen)} | request.fixed
    overhang = {}
    if edge and measurement.lone_edge is not None and "rate" in start:
        # The shortest period may be a single service, which puts a point mass on the duration at
        # its upper bound. That mass equals the neighbouring density times 1 / rate, so the
        # duration's range is extended by 1 / rate to stand for it.
        overhang = {edge.name: 1 / start["rate"]}
    heavy = model.has_fixed_duration and start["rate"] * start["duration"] > HEAVY_LOAD
    odds = heavy and bool(model.busy_only) and not request.periods.counts["idle"]
    odds &= not request.is_recorded
    loading = ["rate"] if request.has_two_rates and "rate" not in request.priors else model.loading
    counted = None
    if request.is_binned and request.periods.recording.live is None and not request.vary:
        # Counts fix the recorded rate far better than the dead time, along a bent ridge.
        service = next(iter(model.busy_only), "")
        if more is None and service in ("duration", "service_mean"):
            is_free = not {"rate", service} & {*fixed, *request.priors}
            counted = Counted(service, request.has_two_rates) if is_free else None
    space = make_space(
        model,
        rough,
        fixed,
        request.priors,
        measurement.bounds,
        overhang,
        loading=[] if request.vary or more is not None or counted else loading,
        odds=odds and not request.vary and more is None,
    )
    space = replace(space, counted=counted)
    if not space.names and not model.has_free_service:
        raise request.error("no parameter is left to fit: all are fixed, by you or by the data")
    cut_short = any(space.limits[name][1] < measurement.bounds[name][1] for name in overhang)
    return replace(space, overhang={}) if cut_short else space


async def modes_of_posterior(
    request: Request, posterior: Posterior, measurement: MeasurementModel
) -> list[Mode]:
    """Return a posterior's local modes, best first, by Fisher scoring from the good starts."""
    return await best_local_modes(
        request,
        posterior.space,
        measurement,
        partial(potentials_at, posterior),
        partial(fisher_scoring, posterior),
    )


async def best_local_modes(
    request: Request,
    space: Space,
    measurement: MeasurementModel,
    potentials: Potentials,
    local_search: LocalSearch,
) -> list[Mode]:
    """Search from the best start, and from good ones in other basins. Return modes, best first."""
    starts = [measurement.start | changes for changes in ({}, *measurement.other_starts)]
    points = np.array([space.coordinates(start) for start in starts])
    points, values = points[np.isfinite(points).all(1)], np.zeros(1)
    if len(points) > 1:
        points = np.unique(points, axis=0)
        values = await potentials(points)
    order = [
        index
        for index in np.argsort(values[: len(points)], kind="stable")
        if values[index] < np.inf
    ]
    # With batches, several combinations of batch sizes and service time can each give a mode.
    count = LOCAL_SEARCHES * (2 if request.model.simplex else 1)
    begun = [Mode(points[index], None, values[index]) for index in order]
    # With many parameters, a start's log-posterior says little about the mode that it leads to.
    if len(space.names) > FEW_PARAMETERS and len(order) > 1:
        moved = await gather(local_search(start.centre, 3) for start in begun[:count])
        begun[:count] = sorted(moved, key=lambda start: float(start.potential))
    modes: list[Mode] = []
    for start in begun[: max(count, request.model.scouted_starts)]:
        if len(modes) < 2 * count and await _is_apart(potentials, start, modes):
            modes.append(await local_search(start.centre, 64))
    modes = [mode for mode in modes if mode.potential < np.inf]
    if not modes:
        raise request.error(
            f"{request.model.name} gives this data no chance at any start; check the fixed "
            "values and the priors, or choose another model"
        )
    return sorted(modes, key=lambda mode: float(mode.potential))


async def _is_apart(potentials: Potentials, start: Mode, modes: list[Mode]) -> bool:
    """Tell whether the potential has a barrier on the straight line to each of the `modes`."""
    for mode in modes:
        line = start.centre + np.array([[0.2], [0.45], [0.75]]) * (mode.centre - start.centre)
        values = np.array([start.potential, *await potentials(line), mode.potential])
        if (values[1:] < values[:-1] + LEAST_BARRIER).all():
            return False
    return True


def secondary_modes_of(space: Space, local_modes: list[Mode]) -> list[dict[str, float]]:
    """Return the parameters at the distinct modes that are nearly as high as the first."""
    distinct = local_modes[:1]
    for mode in local_modes[1:]:
        apart = all(
            min(mode.sds_to(known.centre), known.sds_to(mode.centre)) > DISTINCT_SDS
            for known in distinct
        )
        if apart and mode.potential < local_modes[0].potential + SECONDARY_MODE_DEPTH:
            distinct.append(mode)
    return [space.at(mode.centre) for mode in distinct[1:]]
