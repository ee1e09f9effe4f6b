"""Apply a fit's settings to the data, and check that they suit it. The result is a `Request`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from ..common.wording import counted
from ..periods import Periods
from .bins import check_bins
from .cycles import with_enough_traps, without_blind_spells
from .logs import with_rows
from .options import Family, FitOptions, settings
from .outliers import find_suspects, leave_out, without_wild
from .request import Data, Request
from .resolving import resolution_of, with_resolution
from .ticks import with_ticks
from .timeline import IDLE, timeline_of, why_no_order
from .windows import in_window

MIN_PERIODS = 10
LENGTH_RANGE = (1e-100, 1e100)  # within this range no square overflows
# The data may hold gaps below the threshold `min_idle`, either through noise or because the
# instrument did not close them. They count as unclosed if more than this share of them lie below
# half the threshold. Noise with an sd of a third of the threshold puts 7% there, and unclosed gaps
# up to 50%.
FAR_BELOW = 0.2
FAR_BELOW_SLACK = 5  # this many gaps beyond that share are still put down to chance
# Gaps also count as unclosed if this share of all gaps is below a third of the threshold.
PILED_SHARE = 0.02
# The formulas allow for a clock's ticks to first order in the tick. That is accurate enough while
# (tick / mean length)² · √(number of periods) is at most this.
MAX_COARSENESS = 0.5


def make_request(data: Data, family: Family, method: str | None, options: FitOptions) -> Request:
    """Check a fit's options, and apply them to the data."""
    return about(settings(family, method, options), data)


def about(request: Request, data: Data) -> Request:
    """Return the request with these data in it, checked, and with its suspected outliers noted."""
    if not isinstance(data, Periods | Mapping | list | tuple):
        raise InputError("the data must be given as Periods(busy=..., idle=...) or by read_periods")
    periods = data if isinstance(data, Periods) else Periods.join(data)
    request, periods = with_rows(replace(request, periods=periods), periods)
    check_formula(request)
    request = replace(request, periods=periods, given=periods)
    duration = periods.recording.event_duration
    if duration and "duration" in request.model.parameters and "duration" not in request.priors:
        request = replace(request, fixed={"duration": float(duration)} | request.fixed)
    request = without_wild(request)
    if suspects := find_suspects(request):
        return replace(_applied(request), suspects=suspects, unchanged=request)
    return _applied(request)


def check_formula(request: Request) -> None:
    """Refuse a method that needs a formula which the model lacks, and the simulation of a log."""
    model, recording = request.model, request.periods.recording
    if not model.laws and request.method not in ("", "simulation"):
        rows = ", or for a log --rows" if recording.by_rows or recording.has_edges else ""
        raise InputError(
            f"{model.name} has no formula for its periods; use the method simulation{rows}"
        )
    if recording.log and request.method == "simulation":
        raise InputError("a log's rows need no simulation; use the method nuts or map")


def _with_bins(request: Request) -> Request:
    check_bins(request, min_periods(request))
    request = replace(
        request, method=request.method or "nuts", noisy=False, measured=request.periods
    )
    _check_method(request)
    return request


def without_suspects(request: Request) -> Request:
    """Return the request that the same data would have given, had it lacked its suspects."""
    assert request.unchanged
    return _applied(leave_out(request.unchanged, request.suspects))


def _applied(request: Request) -> Request:
    """Allow for the instrument, choose the method, and check that both suit the data."""
    periods = request.periods
    if request.is_binned:
        return _with_bins(request)
    _check_data(request)
    plain = with_enough_traps(without_blind_spells(replace(request, measured=periods)))
    request = with_periods_changed(plain)
    if resolution := resolution_of(request):
        request = with_periods_changed(with_resolution(plain, resolution))
    if request.periods is not periods:
        _check_data(request)
    request = _with_method(request)
    _check_method(request)
    _check_instrument(request)
    return request


def with_periods_changed(request: Request) -> Request:
    """Apply what the instrument does to whole periods: thresholds, ticks and a window."""
    periods = request.periods
    thresholds = {kind: least for kind, least in request.thresholds.items() if least}
    if request.thresholds.get("busy") == 0 and periods.busy.size and periods.busy.all():
        thresholds["busy"] = 1e-6 * float(periods.busy.min())  # only lengths of 0 are lost
    return in_window(_with_gaps_closed(with_ticks(replace(request, thresholds=thresholds))))


def _with_gaps_closed(request: Request) -> Request:
    """Close any gaps below `min_idle` in the data, joining the busy periods beside them."""
    periods, least = request.periods, request.thresholds.get("idle", 0.0) * (1 - 1e-9)
    if not (periods.idle < least).any():
        return request
    # Noise on a length, or rounding, can take a gap that was long enough below the threshold.
    # It takes few of them far below.
    far_below, below = (np.sum(periods.idle < share * least) for share in (0.5, 1))
    piled = (
        np.mean(periods.idle < least / 3) > PILED_SHARE
        or far_below > FAR_BELOW * below + FAR_BELOW_SLACK
    )
    if (
        request.noise_source == "lengths"
        and not request.resolution
        and (request.noisy or not piled)
    ):
        return request
    if (line := timeline_of(periods)) is None:
        return request
    if not (short := (line.kind == IDLE) & (line.length < least) & ~line.censored).any():
        return request
    note = f"Closed {counted(short.sum(), 'gap')} below {request.thresholds['idle']:g}."
    return replace(request, periods=line.joined(short).as_periods(periods, note))


def _with_method(request: Request) -> Request:
    """Choose the method if none was given. Coarse ticks may call for simulation."""
    model, periods = request.model, request.periods
    only_simulated = request.ticks.step and not (model.has_renewals or request.is_recorded)
    if only_simulated and model.laws:
        lengths = periods.idle if periods.idle.size else periods.busy
        coarseness = request.ticks.step / lengths.mean() if lengths.size else 1.0
        # The formulas then allow for the ticks to first order.
        only_simulated = coarseness**2 * np.sqrt(sum(periods.counts.values())) > MAX_COARSENESS
    can_simulate = not (request.vary or request.truncation or request.rate_varies)
    if request.method_is_given or not (only_simulated and can_simulate):
        if only_simulated and request.method != "simulation":
            request = replace(request, cautions=(*request.cautions, _ROUGH))
        usual = "moments" if periods.summaries else "nuts" if model.laws else "simulation"
        return replace(request, method=request.method or usual)
    return replace(request, method="simulation")


_ROUGH = (
    "For these arrivals the formulas allow for such coarse sampling only roughly. "
    "The method simulation does so exactly."
)


def min_periods(request: Request) -> int:
    """Return the fewest periods that a fit takes. With shared parameters, one is enough."""
    return 1 if request.shared else MIN_PERIODS


def _check_data(request: Request) -> None:
    periods = request.periods
    total = sum(periods.counts.values())
    if total < (least := min_periods(request)):
        raise request.error(f"too few periods: {total}, and a fit needs at least {least}")
    for kind, bins in periods.histograms.items():
        # Gaps in one bin still tell that they are short, if the busy periods tell the rest.
        if np.count_nonzero(bins.counts) < (1 if kind == "idle" and periods.counts["busy"] else 2):
            raise request.error(f"the histogram of {kind} periods has fewer than 2 filled bins")
    for kind in periods._kinds:
        lengths, censored = getattr(periods, kind), periods._series(kind).censored
        if censored.all():
            raise request.error(f"every {kind} period is censored; a fit needs some whole ones")
        if not lengths[~censored].any():
            raise request.error(f"every {kind} period has length 0")
        if not LENGTH_RANGE[0] < lengths.max() < LENGTH_RANGE[1]:
            raise request.error(f"the {kind} length {lengths.max():g} is out of range; rescale")
    if total == periods.busy.size and periods.busy.min() == periods.busy.max():
        raise request.error("all busy periods are equally long, so they hold no rate; add the gaps")
    if total == periods.cycle.size and periods.cycle.min() == periods.cycle.max():
        raise request.error("all cycles are equally long, so they hold no rate")
    if total == periods.counts["idle"] and request.noisy and "noise" not in request.fixed:
        raise request.error("the noise cannot be fitted from idle periods alone; give its size")


def _check_method(request: Request) -> None:
    periods, model, method, vary = request.periods, request.model, request.method, request.vary
    if periods.summaries and method != "moments":
        raise InputError("a mean and variance can only be fitted by the method moments")
    if method == "moments":
        cut = any(periods._series(kind).censored.any() for kind in periods._kinds)
        if cut or request.thresholds or periods.histograms or request.window:
            raise InputError(
                "censored, binned or unrecorded periods spoil the moments; use the method nuts "
                "or map"
            )
    if request.rate_varies or model.has_free_service:
        _check_flexible(request)
    elif effects := [
        name
        for name in (*request.fixed, *request.priors)
        if name.startswith("rate_effect_") and name not in model.parameters
    ]:
        raise InputError(f"unknown parameter {effects[0]!r}; effects need --covariate")
    if vary is None:
        return
    smooth = [name for name in model.parameters if not model.edge or name != model.edge.name]
    allowed = [name for name in smooth if name not in ("beta", "batch_mean", *model.simplex)]
    if vary not in allowed or vary in request.fixed:
        raise InputError(
            f"--vary takes a parameter that is not fixed, from {', '.join(allowed)}; got {vary!r}. "
            "--each lets all differ"
        )
    if method in ("moments", "simulation"):
        raise InputError("--vary needs a model with a formula, and the method nuts, map or svi")
    if not periods._is_grouped:
        raise InputError("--vary needs several records: name their column with --group")


def _check_flexible(request: Request) -> None:
    """Refuse what does not suit a varying rate or a free-form service law."""
    periods, model = request.periods, request.model
    what = "a service law G" if model.has_free_service else "a rate that varies"
    if request.method in ("moments", "simulation"):
        raise InputError(f"{what} needs a model with a formula, and the method nuts, map or svi")
    if model.has_free_service and request.vary:
        raise InputError("--vary needs a family of service laws, such as Gamma, in the place of G")
    if model.has_free_service and not request.has_main:
        raise request.error("idle periods say nothing of a service law G; measure busy ones too")
    if not request.rate_varies:
        return
    if "rate" not in model.parameters:
        raise InputError(f"for the rate to vary, {model.name} must have a parameter named rate")
    if "beta" in model.parameters:
        raise InputError("Ferreira's service law depends on the rate, which therefore cannot vary")
    if request.trends and timeline_of(periods) is None:
        raise request.error(f"--trend needs to know where periods lie, but {why_no_order(periods)}")
    for trend in request.trends:
        trend.period_in(periods.unit)
    for name, column in periods.covariates.items():
        if np.unique(np.concatenate(list(column.values()))).size < 2:
            raise request.error(f"the covariate {name} is constant, so it can have no effect")
    giving_rate = [
        trend for trend in request.trends if trend.function and "rate" not in trend.parameters([])
    ]
    if giving_rate and "rate" in (request.vary, *request.fixed, *request.priors):
        raise InputError("the trend's function gives the rate; let it take a parameter named rate")


def _check_instrument(request: Request) -> None:
    if not request.is_recorded and (request.max_cycle or "cycle" in request.thresholds):
        raise InputError("--min-cycle and --max-cycle need a counter's events; give --recorded")
    if request.is_recorded and request.thresholds.keys() - {"cycle"}:
        raise InputError(
            "--min-idle and --min-busy need busy and idle periods, not recorded events"
        )
    if request.noise_source != "lengths" and request.method == "moments" and request.noisy:
        raise InputError(
            f"noise on {request.noise_on} joins blobs, which spoils the moments; use nuts or map"
        )
    if request.is_recorded and request.noise_on == "diameters":
        raise InputError("recorded events have no diameters; for a varying dead time try Gamma")
    if request.truncation is None:
        return
    dropped = "where the periods that the window cut were dropped"
    if request.method == "simulation":
        raise InputError(f"{dropped}, a fit needs a model with a formula; keep them if you can")
    if "busy" in request.thresholds:
        raise InputError(f"{dropped}, --min-busy leaves it unknown what each window's rest holds")
    if request.noise_on == "lengths" and request.noisy is not False:
        raise InputError(f"{dropped}, any noise must lie on the edges, which tell what was cut")
