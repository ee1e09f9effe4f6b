"""Take a request to its posterior's mode, by the route that its method and its data call for."""

import math
from dataclasses import replace

import numpy as np

from ..data.columns import SAFE_SDS, Columns, make_columns
from ..data.cycles import faults_in_hazard
from ..data.measurement_models import MeasurementModel
from ..data.request import Request
from ..data.resolution import JITTER
from ..likelihood.posterior import Posterior
from ..likelihood.problem import CellProblem
from .bin_laws import bin_laws
from .flexible.terms import fit_flexibly
from .modes.binned import fit_bins
from .modes.dependence import allow_for_dependence
from .modes.exact import instrument_for
from .modes.from_moments import fit_moments
from .modes.from_simulation import fit_simulated
from .modes.hierarchy import let_vary
from .modes.search import Mode
from .modes.starts import space_of
from .prepared import PreparedFit
from .weighing import EVIDENCE, guess_measurement, log_likelihood_gain, weigh_measurements

CORRELATED = 0.01  # bins' neighbours matter if they change the variance of a total by this share
# If a larger share of the busy periods lies below their threshold, the instrument did record short
# ones.
MAX_SHORT_SHARE = 0.02


async def prepare(request: Request, seed: int) -> PreparedFit:
    """Choose the measurement model, and find the posterior's mode."""
    fit = await _prepare(request, seed)
    if not request.is_binned or request.periods.recording.live is not None:
        return fit
    # The first fit takes the bins as independent. Its laws tell how correlated they are.
    laws = await bin_laws(fit)
    if not np.abs(laws.variance / laws.in_run - 1).mean() > CORRELATED:
        return fit
    return await _prepare(replace(request, bin_variances=(laws.variance, laws.in_run)), seed)


async def _prepare(request: Request, seed: int) -> PreparedFit:
    columns = make_columns(request)
    if "cycle" in columns:
        request = replace(request, rough_faults=faults_in_hazard(request, columns["cycle"]))
    if request.method == "moments":
        return await fit_moments(request, columns)
    request = _without_absent_noise(request, columns)
    if request.model.has_free_service:
        short_busy = short_busy_choices(request, columns)[0]
        return await fit_flexibly(replace(request, short_busy=short_busy), columns, None)
    if request.rate_varies:
        return await _let_rate_vary(request, columns, seed)
    return await _with_constant_rate(request, columns, seed)


def _without_absent_noise(request: Request, columns: Columns) -> Request:
    """Drop the noise from a request if the lengths in an atom agree to their last digits."""
    busy = columns.get("busy")
    if not (request.fits_noise_on_atom and busy and busy.atom is not None):
        return request
    priors = {name: prior for name, prior in request.priors.items() if name != "noise"}
    limit = JITTER * busy.quantile(0.5)
    return replace(request, noisy=False, priors=priors, noise_limit=limit)


async def _let_rate_vary(request: Request, columns: Columns, seed: int) -> PreparedFit:
    """Fit a varying rate, with the measurement model that a fit of a constant rate chooses."""
    trend_names = {
        "rate_slope",
        *(
            name
            for trend in request.trends
            for name in trend.parameters([*request.fixed, *request.priors])
        ),
    }
    trend_names -= set(request.model.parameters) - {"rate"}

    def without_trend(values: dict) -> dict:
        return {
            name: value
            for name, value in values.items()
            if name not in trend_names and not name.startswith("rate_effect_")
        }

    # The constant fit leaves the rate free, so that it has a parameter to fit.
    fixed = {name: value for name, value in without_trend(request.fixed).items() if name != "rate"}
    constant = replace(request, fixed=fixed, priors=without_trend(request.priors), method="map")
    constant_fit = await _with_constant_rate(constant, columns, seed)
    request = replace(request, short_busy=constant_fit.request.short_busy)
    return await fit_flexibly(request, columns, constant_fit)


async def _with_constant_rate(request: Request, columns: Columns, seed: int) -> PreparedFit:
    pooled = await fit_pooled(request, columns, seed)
    return await (let_vary(pooled) if request.vary else allow_for_dependence(pooled))


async def fit_pooled(request: Request, columns: Columns, seed: int) -> PreparedFit:
    """Choose and fit the measurement model, with one value of each parameter for all periods."""
    if request.is_binned:
        return await fit_bins(request)
    candidates = [
        replace(request, short_busy=short_busy)
        for short_busy in short_busy_choices(request, columns)
    ]
    if request.method == "simulation":
        fits = [
            await fit_simulated(candidate, guess_measurement(candidate, columns), seed)
            for candidate in candidates
        ]
    else:
        fits = [await weigh_measurements(candidate, columns) for candidate in candidates]
    best = fits[0]
    if len(fits) > 1:
        if request.method == "simulation":
            gain = float(best.mode.potential - fits[1].mode.potential)
        else:
            kinds = [kind for kind in best.measurement.columns if kind != "customers"]
            gain = await log_likelihood_gain(fits[1], best, best.measurement.columns, kinds)
        best = fits[1] if gain > EVIDENCE else best
    return best


def unsearched(request: Request, measurement: MeasurementModel) -> PreparedFit:
    """Return a fit that stands at a measurement model's start, with no likelihood yet."""
    request = replace(request, short_busy=short_busy_choices(request, measurement.columns)[0])
    space, instrument = space_of(request, measurement), instrument_for(request, measurement)
    start, count = space.coordinates(measurement.start), sum(request.periods.counts.values())
    mode = Mode(start, np.eye(start.size) / math.sqrt(count))
    posterior = Posterior(space, CellProblem(instrument, {}))
    return PreparedFit(request, measurement, instrument, posterior, mode)


def short_busy_choices(request: Request, columns: Columns) -> list[str | None]:
    """List the possible values of `short_busy`, the likelier first.

    A busy period below the threshold either joins the idle periods beside it ("merge"), or is only
    left out ("drop").
    """
    periods, least = request.periods, request.thresholds.get("busy")
    if least is None or not periods.counts["idle"]:
        return [None]
    if request.short_busy:
        return [request.short_busy]
    records = 1 if periods.busy_group is None else np.unique(periods.busy_group).size
    has_extra_idle = periods.counts["idle"] - periods.counts["busy"] > 1 + records
    # If the data holds busy periods below the threshold, the instrument missed none. Censoring,
    # noise and rounding also shorten periods, so allow for those.
    whole, step = (
        periods.busy[~periods.busy_censored],
        columns["busy"].step if "busy" in columns else 0,
    )
    blur = 0.0 if request.noisy is False else least / 4
    blur = SAFE_SDS * request.fixed["noise"] if "noise" in request.fixed else blur
    recorded = np.sum(whole < least - step / 2 - blur) > MAX_SHORT_SHARE * whole.size
    return ["drop"] if has_extra_idle or recorded else ["merge", "drop"]
