"""Summarise a posterior as estimates with intervals, of parameters and derived quantities."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ...data.counters import mirror
from ...data.measurement_models import MeasurementModel
from ...data.request import Request
from ...models.model import Model, Values
from ...models.space import Space
from ...periods import KINDS, LENGTHS, Periods
from ...runtime.batching import Kernel
from ..modes.search import Mode, slopes
from ..outputs import Estimate
from .importance import WeightedSamples
from .skew import Skew

LEVELS = np.array([0.025, 0.5, 0.975])
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
STEP = 1e-3  # of a finite difference, in sd
DERIVED = "derived "
LOAD, EVENTS = f"{DERIVED}load", f"{DERIVED}events"
OTHER_RATE, RECORDED_RATE = f"{DERIVED}other_rate", f"{DERIVED}recorded_rate"
LEAST_WEIGHT = 1e-12  # a point with less weight is ignored
# If the numbers of busy and idle periods differ by a larger share, the total time is unknown.
COUNT_MISMATCH = 0.02
Estimates = dict[str, Estimate]


class Exposure(NamedTuple):
    """What the total number of arrivals is estimated from. Both fields are 0 if unknown.

    `time` is the total time in which arrivals could not be counted, so the rate estimates them.
    `openers` is the number of arrivals outside that time, each seen as the start of a busy period.
    """

    time: Any = 0.0
    openers: Any = 0


def from_samples(request: Request, space: Space, samples: WeightedSamples) -> Estimates:
    """Return one record's estimates from weighted samples."""
    rows = sampled_rows(space, samples, _exposure(request), counter_kind(request))
    return known_estimates(request, rows)


def sampled_rows(
    spaces: Space, samples: WeightedSamples, exposures: Exposure, counter: str
) -> dict[str, np.ndarray]:
    """Return each quantity's estimate, sd, low and high, from the samples of one record or many."""
    quantities = _quantities(spaces, np.moveaxis(samples.points, -2, 0), exposures, counter)
    return {name: weighted_rows(draws.T, samples.weights) for name, draws in quantities.items()}


def from_quantities(
    request: Request, quantities: dict[str, np.ndarray], weights: np.ndarray
) -> Estimates:
    """Summarise weighted draws of each quantity."""
    rows = {name: weighted_rows(draws, weights) for name, draws in quantities.items()}
    return known_estimates(request, rows)


def weighted_rows(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the median, sd and interval of weighted values along a last axis."""
    # A point without weight may lie where a quantity is infinite.
    heaviest = np.take_along_axis(values, weights.argmax(-1, keepdims=True), -1)
    values = np.ascontiguousarray(np.where(weights > LEAST_WEIGHT, values, heaviest))
    order = values.argsort(-1)
    below = np.take_along_axis(weights, order, -1).cumsum(-1)
    ranks = np.stack([np.sum(below < level * below[..., -1:], -1) for level in LEVELS], -1)
    quantiles = np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)
    return _summaries(quantiles, values, weights)


async def from_normal(request: Request, space: Space, mode: Mode) -> Estimates:
    """Return one record's estimates from the normal approximation, corrected for skew."""
    probes = mode.probes if mode.is_normal else np.array([mode.scale, 0 * mode.scale])
    rows = await _normal_rows(
        space, mode.centre, mode.scale, probes, _exposure(request), counter=counter_kind(request)
    )
    return known_estimates(request, rows)


def normal_rows(
    spaces: Space,
    centres: np.ndarray,
    scales: np.ndarray,
    probes: np.ndarray,
    exposures: Exposure,
    counter: str,
) -> dict[str, np.ndarray]:
    """Return each quantity's estimate, sd, low and high, for the modes of many records.

    Each quantity is evaluated along the line through the mode on which it changes most per
    posterior sd. Its interval's ends are its values at that line's skew-corrected quantiles.
    """
    skew = Skew.of(scales, probes)
    around = Mode(centres, skew.scale).around(STEP).swapaxes(0, 1)
    named = _quantities(spaces, around, exposures, counter)
    near = np.stack(list(named.values()), 1)  # point, name, record
    gradients = np.moveaxis(slopes(near, STEP), 0, -1)
    steepness = np.maximum(np.hypot.reduce(np.abs(gradients), -1), 1e-300)
    lines = gradients / steepness[..., None]

    def on_lines(z: np.ndarray) -> np.ndarray:
        points = centres + z[..., None] * (skew.scale @ lines[..., None])[..., 0]
        quantities = _quantities(spaces, points, exposures, counter)
        return np.stack([quantity[:, row] for row, quantity in enumerate(quantities.values())], 1)

    values = on_lines(np.append([0, STEP, -STEP], SCORES)[:, None, None])
    cross_curvatures = (
        ((near - near[0]).sum(0) - (values[1:3] - values[0]).sum(0)) / STEP**2 / steepness
    )
    # A quantity may peak between the ends, and its interval must still hold its estimate.
    held = np.concatenate(
        [values[:1], on_lines(skew.quantiles(lines, cross_curvatures, ndtri(LEVELS[::2])))]
    )
    quantiles = np.stack([held.min(0), values[0], held.max(0)], -1)
    rows = _summaries(quantiles, np.moveaxis(values[3:], 0, -1), WEIGHTS)
    return dict(zip(named, rows, strict=True))


_normal_rows = Kernel(normal_rows, traced=False)


def _quantities(
    space: Space, u: np.ndarray, exposure: Exposure, counter: str
) -> dict[str, np.ndarray]:
    """Return the free parameters and the derived quantities (`DERIVED`) at coordinates `u`."""
    values = space.parameters(u)
    quantities = {name: value for name, value in values.items() if name not in space.fixed}
    quantities |= derived_quantities(space.model, values, exposure, counter)
    return {name: np.broadcast_to(value, u.shape[:-1]) for name, value in quantities.items()}


def derived_quantities(
    model: Model, values: Values, exposure: Exposure, counter: str
) -> dict[str, Any]:
    """Return the load, the number of events and any counter's rates, named with `DERIVED`."""
    arrivals, load = model.traffic(values)
    seen = exposure.openers / values["rate"] if np.any(exposure.openers) else 0
    quantities = {LOAD: load, EVENTS: arrivals * (exposure.time + seen)}
    return quantities | (_of_counter(model, values, counter, None) if counter else {})


def counter_quantities(request: Request, values: Values, share: Any = None) -> dict[str, Any]:
    """Return a counter's derived quantities.

    If the rate varies, `share` is the share of all events that were recorded.
    """
    return _of_counter(
        request.model, values, counter_kind(request) if share is None else "one rate", share
    )


def counter_kind(request: Request) -> str:
    """Return "two rates" if two true rates fit a counter's data, "one rate", or "" if neither."""
    if request.has_two_rates:
        return "two rates"
    return "one rate" if request.is_recorded and request.has_main else ""


def _of_counter(model: Model, values: Values, counter: str, share: Any) -> dict[str, Any]:
    """Return a counter's recorded rate, its share of lost events, and any second true rate."""
    arrivals, load = model.traffic(values)
    if share is not None:
        recorded = arrivals * share
    elif (share := model.recorded_share(values)) is not None:
        recorded = model.recorded_rate(values)
    else:
        return {}
    quantities = {RECORDED_RATE: recorded, f"{DERIVED}share_lost": 1 - share}
    return (
        quantities | {OTHER_RATE: arrivals * mirror(load)} if counter == "two rates" else quantities
    )


def known_estimates(request: Request, rows: Mapping[str, Any]) -> Estimates:
    """Turn rows of estimate, sd, low and high into estimates, dropping any that are unknown."""
    estimates = {name: Estimate(*map(float, row)) for name, row in rows.items()}
    if not request.has_main and request.model.busy_only:
        del estimates[LOAD]
    if EVENTS in estimates and not estimates[EVENTS].estimate:
        del estimates[EVENTS]
    return {name: estimates[name] for name in (LOAD, *estimates) if name in estimates}


def with_counted_rate(estimates: Estimates, counted: float) -> Estimates:
    """Move the recorded rate to what was `counted`, which is right even where the model is not."""
    if not (counted and (fitted := estimates.get(RECORDED_RATE))):
        return estimates
    moved = (counted / fitted.estimate * value for value in (fitted.sd, fitted.low, fitted.high))
    return estimates | {RECORDED_RATE: Estimate(counted, *moved)}


def counted_rate(periods: Periods) -> float:
    """Return the pulses that a counter recorded in a unit of time, or 0 for other data."""
    events = periods.recording.events
    count = np.sum(~periods.cycle_censored if events is None else events)
    return float(count / periods.cycle.sum()) if count else 0.0


def with_edge(request: Request, measurement: MeasurementModel, fitted: Estimates) -> Estimates:
    """Add or amend the estimates of parameters that the shortest busy periods fix or bound."""
    estimates = dict(fitted)
    for name, (low, high) in measurement.pinned.items():
        estimates[name] = Estimate(*pinned_row(measurement.start[name], low, high).tolist())
    if limit := request.noise_limit:
        estimates["noise"] = Estimate(0.0, limit / 2, 0.0, limit)
    if request.model.edge and measurement.lone_edge is not None:
        # The shortest period may be a single service, so the interval must reach up to its length.
        name = request.model.edge.name
        estimates[name] = replace(fitted[name], high=measurement.lone_edge)
    return estimates


def pinned_row(value: Any, low: Any, high: Any) -> np.ndarray:
    """Return the estimate, sd, low and high of a value that may lie anywhere in a narrow range."""
    ends = (low + (high - low) * level for level in LEVELS[::2])
    return np.stack([value, (high - low) / math.sqrt(12), *ends], -1)


def _exposure(request: Request) -> Exposure:
    totals = {kind: _total_time(request, kind) for kind in LENGTHS}
    return exposure_of(request, request.periods.counts, totals)


def exposure_of(request: Request, counts: Values, totals: Values) -> Exposure:
    """Find the exposure from each kind's count and total length, which may be arrays of records."""
    if request.is_recorded and not request.vary:
        return Exposure(0.0 if request.periods.recording.has_cuts else totals["cycle"])
    if request.by_rows:
        return Exposure()
    busy, idle = (totals.get(kind, 0.0) for kind in KINDS)
    if not np.any(busy) or request.truncation or request.vary or "busy" in request.thresholds:
        return Exposure()
    if request.model.busy_only and not (request.thresholds or request.ticks.step):
        # Each busy period begins with an arrival, and the others fall within them.
        return Exposure(busy, counts["busy"])
    matched = np.abs(counts["busy"] - counts.get("idle", 0)) <= COUNT_MISMATCH * counts["busy"] + 1
    return Exposure((busy + idle) * (matched & (idle > 0)))


def exposure_time(request: Request) -> float:
    """Return the whole time that was observed, or 0 if it is unknown."""
    exposure = _exposure(request)
    if not exposure.openers:
        return exposure.time
    idle = _total_time(request, "idle")
    return exposure.time + idle if idle else 0.0


def _total_time(request: Request, kind: str) -> float:
    summary = request.periods.summaries.get(kind)
    return summary.mean * summary.count if summary else float(getattr(request.periods, kind).sum())


def _summaries(quantiles: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Stack median, sd, low and high, from quantiles at `LEVELS` and from weighted values."""
    low, median, high = np.moveaxis(quantiles, -1, 0)
    weights = weights / weights.sum(-1, keepdims=True)
    mean = np.vecdot(values, weights)
    sd = np.sqrt(np.vecdot((values - mean[..., None]) ** 2, weights))
    table = np.stack([median, sd, low, high], -1)
    return np.where(np.isfinite(table), table, sys.float_info.max)  # JSON has no infinity
