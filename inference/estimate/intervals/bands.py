"""Turn a flexible fit's draws into scalar quantities, and curves with pointwise 95% bands."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...models import free_service
from ...models.kinds import is_vector
from ..prepared import PreparedFit
from .estimates import EVENTS, LEVELS, LOAD, counter_quantities, exposure_time

KEPT_DRAWS = 200  # draws of each curve that are kept for predictions
MAX_TIMES = 2400  # points of the rate's curve
MAX_BLOCK_SIZE = 2_000_000  # draws times rows of the design that are held at once
STEP = 1e-5  # of a finite difference, in coordinates
Quantities = dict[str, np.ndarray]


class Bands(NamedTuple):
    quantities: Quantities  # a draw in each row
    curves: dict[str, dict[str, list[float]]]
    curve_draws: dict[str, np.ndarray]


def bands_of(fit: PreparedFit, points: np.ndarray, linearised: bool) -> Bands:
    """Return the quantities and curves at `points`, which are (draws, coordinates).

    If `linearised`, a free-form law's summaries are linearised about the mode. Normal draws would
    otherwise put weight on service times that the data rules out.
    """
    assert fit.flexible
    values, curves = fit.space.parameters(points), {}
    kept: dict[str, np.ndarray] = {}
    rows = np.linspace(0, len(points) - 1, KEPT_DRAWS).astype(int)
    if fit.request.model.has_free_service:
        places = fit.space.fixed[free_service.PLACES]
        lengths = np.exp(
            np.interp(np.linspace(0, places.size - 1, 157), range(places.size), places)
        )

        def unbounded(parameters: dict[str, Any]) -> np.ndarray:
            below, above = free_service.chances(parameters, lengths)
            logs = np.log([parameters["service_mean"], parameters["service_cv"]]).T
            return np.hstack([logs, np.log(above + 1e-300) - np.log(below + 1e-300)])

        summaries = _linear(fit, unbounded, points) if linearised else unbounded(values)
        values["service_mean"], values["service_cv"] = np.exp(summaries[:, :2].T)
        curves["service_curve"] = curve = _band("length", lengths, expit(summaries[:, 2:]))
        # The log-odds are poorly determined in the far tails, so force the band's limits never to
        # rise, as a survival function cannot.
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
        if design.slots.size:  # counts per bin have no slots of time
            kept["watched"] = 1.0 * np.isin(design.clock.slot(times), design.slots)
    return Bands(quantities, curves, kept | {"row": rows})


def scalar_quantities(fit: PreparedFit, values: dict[str, Any], count: int) -> Quantities:
    """Return draws of the free scalar parameters, and of the derived quantities (`DERIVED`)."""
    assert fit.flexible
    request, model, (_, design, rate) = fit.request, fit.request.model, fit.flexible
    quantities = {
        name: value
        for name, value in values.items()
        if name not in fit.space.fixed and not is_vector(name)
    }
    if design is None or rate is None:
        quantities[LOAD] = model.traffic(values)[1]
        if time := exposure_time(request):
            quantities[EVENTS] = model.traffic(values)[0] * time
        quantities |= counter_quantities(request, values) if request.is_recorded else {}
        return {name: np.broadcast_to(value, count) for name, value in quantities.items()}
    if rate.function and "rate" not in rate.arguments:
        quantities["rate"] = np.exp(rate.log_trend(values, np)) @ rate.shares
    shares, sums = design.exposure / design.exposure.sum(), np.zeros((2, count))
    # The rates of all draws in all rows would not fit in memory at once.
    for part in np.array_split(np.arange(count), 1 + count * shares.size // MAX_BLOCK_SIZE):
        block = {
            name: value if name in fit.space.fixed else value[part]
            for name, value in values.items()
        }
        rates = np.exp(rate.log_rates(block, np)[..., : shares.size])
        sums[0, part] = rates @ shares
        if request.is_recorded and model.recorded_share(block) is not None:
            columns = {name: np.asarray(block[name])[..., None] for name in model.parameters}
            sums[1, part] = rates * model.recorded_share(columns | {"rate": rates}) @ shares
    arrivals, quantities[LOAD] = model.traffic(values | {"rate": sums[0]})
    if not design.covariates:  # use the trend's time average, which is the reported rate
        mean = np.exp(rate.log_trend(values, np)) @ rate.shares
        quantities[LOAD] = model.traffic(values | {"rate": mean})[1]
    is_whole = not (request.truncation or request.periods.recording.has_cuts or request.by_rows)
    if is_whole and not (request.vary or "busy" in request.thresholds):
        quantities[EVENTS] = arrivals * design.exposure.sum()
    if sums[1].any():
        quantities |= counter_quantities(request, values | {"rate": sums[0]}, sums[1] / sums[0])
    return {name: np.broadcast_to(value, count) for name, value in quantities.items()}


def curve_times(fit: PreparedFit) -> np.ndarray:
    """Return the times at which the rate's curve is reported."""
    assert fit.flexible
    assert fit.flexible.design
    clock = fit.flexible.design.clock
    assert clock
    span = clock.high - clock.low
    count = max(
        [201, 4 * clock.spline + 1, *(48 * span / period + 1 for period in clock.periods.values())]
    )
    # The trend is periodic, so a shorter span shows all of it.
    if count > MAX_TIMES and clock.bins == 1:
        span = min(span, max(MAX_TIMES * span / count, *clock.periods.values()))
    return clock.low + np.linspace(0, span, min(round(count), MAX_TIMES))


def _linear(
    fit: PreparedFit, function: Callable[[dict], np.ndarray], points: np.ndarray
) -> np.ndarray:
    """Evaluate at `points` the linearisation of `function` about the mode."""
    centre, step = fit.mode.centre, STEP
    near = function(fit.space.parameters(centre + step * np.eye(centre.size + 1, centre.size, -1)))
    return near[0] + (points - centre) @ (near[1:] - near[0]) / step


def _band(name: str, places: np.ndarray, draws: np.ndarray) -> dict[str, list[float]]:
    low, estimate, high = np.nan_to_num(np.quantile(draws, LEVELS, axis=0)).tolist()
    return {name: places.tolist(), "estimate": estimate, "low": low, "high": high}
