"""What follows from draws of many coefficients: estimates, and curves with their bands."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...models import free_service
from ...models.space import is_vector
from ..prepared import PreparedFit
from .estimates import EVENTS, LEVELS, LOAD, counter_quantities, exposure_time

KEPT_DRAWS = 200  # of each curve, for predictions
MAX_TIMES = 2400
Quantities = dict[str, np.ndarray]


class Bands(NamedTuple):
    quantities: Quantities  # a draw in each row
    curves: dict[str, dict[str, list[float]]]
    curve_draws: dict[str, np.ndarray]


def bands_of(fit: PreparedFit, points: np.ndarray, linearised: bool) -> Bands:
    """A normal law's draws would put weight where the data allows none, in a free-form law's empty
    stretches. So what follows from those can be `linearised` about the mode."""
    assert fit.flexible
    values, curves = fit.space.parameters(points), {}
    kept: dict[str, np.ndarray] = {}
    rows = np.linspace(0, len(points) - 1, KEPT_DRAWS).astype(int)
    if fit.request.model.has_free_service:
        places = fit.space.fixed[free_service.PLACES]
        lengths = np.exp(
            np.interp(np.linspace(0, places.size - 1, 157), range(places.size), places)
        )

        def unbounded(own: dict[str, Any]) -> np.ndarray:
            below, above = free_service.chances(own, lengths)
            logs = np.log([own["service_mean"], own["service_cv"]]).T
            return np.hstack([logs, np.log(above + 1e-300) - np.log(below + 1e-300)])

        found = _linear(fit, unbounded, points) if linearised else unbounded(values)
        values["service_mean"], values["service_cv"] = np.exp(found[:, :2].T)
        curves["service_curve"] = curve = _band("length", lengths, expit(found[:, 2:]))
        # Where there is next to no weight its log-odds are vague, but a survival never rises.
        curve["high"] = np.minimum.accumulate(curve["high"]).tolist()
        curve["low"] = np.maximum.accumulate(curve["low"][::-1])[::-1].tolist()
        weights = fit.measurement.start[free_service.WEIGHTS]
        weights = (
            np.tile(weights, (KEPT_DRAWS, 1)) if linearised else values[free_service.WEIGHTS][rows]
        )
        kept |= {name: fit.space.fixed[name] for name in (free_service.PLACES, free_service.WIDTHS)}
        kept[free_service.WEIGHTS] = weights
    quantities = scalar_quantities(fit, values, len(points))
    design, rate = fit.flexible.design, fit.flexible.rate
    if design and rate and design.clock:
        times = curve_times(fit)
        at = replace(rate, times=times, bases=design.clock.bases(times))
        rates = np.exp(np.broadcast_to(rate.log_trend(values, np, at), (len(points), times.size)))
        curves["rate_curve"] = _band("time", times, rates)
        kept |= {"time": times, "rate": rates[rows]}
        if design.slots.size:  # else they are bins
            kept["watched"] = 1.0 * np.isin(design.clock.slot(times), design.slots)
    return Bands(quantities, curves, kept | {"row": rows})


def scalar_quantities(fit: PreparedFit, values: dict[str, Any], count: int) -> Quantities:
    """The free parameters and, with the prefix `DERIVED`, what follows from them."""
    assert fit.flexible
    request, model, (_, design, rate) = fit.request, fit.request.model, fit.flexible
    found = {
        name: value
        for name, value in values.items()
        if name not in fit.space.fixed and not is_vector(name)
    }
    if design is None or rate is None:
        found[LOAD] = model.traffic(values)[1]
        if time := exposure_time(request):
            found[EVENTS] = model.traffic(values)[0] * time
        found |= counter_quantities(request, values) if request.is_recorded else {}
        return {name: np.broadcast_to(value, count) for name, value in found.items()}
    if rate.function and "rate" not in rate.arguments:
        found["rate"] = np.exp(rate.log_trend(values, np)) @ rate.shares
    shares, sums = design.exposure / design.exposure.sum(), np.zeros((2, count))
    # Row by row it would not fit in memory.
    for part in np.array_split(np.arange(count), 1 + count * shares.size // 2_000_000):
        own = {
            name: value if name in fit.space.fixed else value[part]
            for name, value in values.items()
        }
        rates = np.exp(rate.log_rates(own, np)[..., : shares.size])
        sums[0, part] = rates @ shares
        if request.is_recorded and model.recorded_share(own) is not None:
            columns = {name: np.asarray(own[name])[..., None] for name in model.parameters}
            sums[1, part] = rates * model.recorded_share(columns | {"rate": rates}) @ shares
    arrivals, found[LOAD] = model.traffic(values | {"rate": sums[0]})
    if not design.covariates:  # as the table's rate is
        mean = np.exp(rate.log_trend(values, np)) @ rate.shares
        found[LOAD] = model.traffic(values | {"rate": mean})[1]
    is_whole = not (request.truncation or request.periods.recording.has_cuts or request.by_rows)
    if is_whole and not (request.vary or "busy" in request.thresholds):
        found[EVENTS] = arrivals * design.exposure.sum()
    if sums[1].any():
        found |= counter_quantities(request, values | {"rate": sums[0]}, sums[1] / sums[0])
    return {name: np.broadcast_to(value, count) for name, value in found.items()}


def curve_times(fit: PreparedFit) -> np.ndarray:
    assert fit.flexible
    assert fit.flexible.design
    clock = fit.flexible.design.clock
    assert clock
    span = clock.high - clock.low
    count = max(
        [201, 4 * clock.spline + 1, *(48 * span / own + 1 for own in clock.periods.values())]
    )
    if count > MAX_TIMES and clock.bins == 1:  # the rest repeats
        span = min(span, max(MAX_TIMES * span / count, *clock.periods.values()))
    return clock.low + np.linspace(0, span, min(round(count), MAX_TIMES))


def _linear(
    fit: PreparedFit, function: Callable[[dict], np.ndarray], points: np.ndarray
) -> np.ndarray:
    centre, step = fit.mode.centre, 1e-5
    near = function(fit.space.parameters(centre + step * np.eye(centre.size + 1, centre.size, -1)))
    return near[0] + (points - centre) @ (near[1:] - near[0]) / step


def _band(name: str, places: np.ndarray, draws: np.ndarray) -> dict[str, list[float]]:
    low, estimate, high = np.nan_to_num(np.quantile(draws, LEVELS, axis=0)).tolist()
    return {name: places.tolist(), "estimate": estimate, "low": low, "high": high}
