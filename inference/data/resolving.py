"""Apply to a request what its short gaps show: a resolution, and a spread of diameters."""

import math
from dataclasses import replace

from .columns import make_columns
from .request import Request, Resolution
from .short_gaps import SPREADS, Scatter, find_resolution, scatter_of_lone_blobs
from .timeline import timeline_of

# If the gaps are sharp, a spread of diameters is modelled apart from noise only if confusing the
# two could move the rate by this many sd.
NOTICEABLE = 0.4
# When the lone blobs' CV times √(number of gaps) reaches this, blur that is mistaken for noise
# moves the rate by half an sd.
RISKY = 2.0


def resolution_of(request: Request) -> Resolution | None:
    """Find the resolution in a request's own periods, if it asks for that and can use it."""
    model, periods = request.model, request.periods
    if not (request.seeks_resolution and model.has_renewals) or periods.summaries:
        return None
    if request.method == "moments" or request.false_gaps or "idle" in request.thresholds:
        return None
    if not periods.counts["idle"] or "idle" not in (columns := make_columns(request)):
        return None
    idle, busy, noise = columns["idle"], columns.get("busy"), request.fixed.get("noise", 0.0)
    scatter = Scatter(idle.mean, 0.0, noise or (idle.mean / 3 if request.noisy else 0.0))
    may_scatter = model.edge and request.noisy is not False and not noise
    if may_scatter and busy and not busy.least:
        scatter = scatter_of_lone_blobs(busy, 1 / idle.mean, request.ticks.step)
    elif may_scatter:
        scatter = scatter._replace(high=idle.mean / 3)
    if request.noise_on or request.noisy or not model.has_fixed_duration:
        scatter = scatter._replace(low=0.0)  # the scatter is then known not to be a spread
    is_one_instrument = request.alone and not request.shared
    has_order = timeline_of(periods) is not None
    # To take blur for noise on lengths would bias the rate, while closing gaps is right for both.
    closes_in_doubt = has_order and is_one_instrument and not request.noise_on_edges
    closes_in_doubt &= RISKY / math.sqrt(idle.count) < scatter.low / scatter.length < SPREADS[1]
    resolution = find_resolution(idle, scatter, is_one_instrument, closes_in_doubt)
    if resolution and not resolution.least and not request.noise_on_edges:
        shift = scatter.low**2 / (2 * scatter.length * idle.mean) * math.sqrt(idle.count)
        return (
            resolution._replace(has_spread=False)
            if is_one_instrument and shift > NOTICEABLE
            else None
        )
    if resolution and resolution.least and not has_order:
        return resolution._replace(can_close=False)
    return resolution


def with_resolution(request: Request, resolution: Resolution) -> Request:
    """Return the request that allows for a resolution. Its gaps are still to be closed."""
    is_spread = request.model.has_fixed_duration and "noise" not in request.fixed
    request = replace(
        request,
        resolution=resolution,
        seeks_resolution=False,
        noise_on=request.noise_on or ("diameters" if is_spread else "edges"),
    )
    if not resolution.least:
        return request
    if resolution.can_close:
        return replace(request, thresholds=request.thresholds | {"idle": resolution.least})
    return replace(
        request,
        thresholds=request.thresholds | {"idle": resolution.lost},
        false_gaps=resolution.least,
    )
