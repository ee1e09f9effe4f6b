"""State what a fit assumed of its data: as a result's `measurement`, and as sentences."""

import math
from typing import Any

import numpy as np

from ..common.wording import counted
from ..data.columns import SAFE_SDS
from ..data.design import categories
from ..data.request import Request, Resolution
from ..estimate.flexible.rates import trend_p_value
from ..estimate.prepared import PreparedFit
from ..reading.names import SECONDS, standard_unit
from .bins import bin_assumptions
from .facts import Facts
from .logs import describe_log, log_assumptions
from .outliers import describe_outliers

NOUNS = {"busy": "busy period", "idle": "idle period", "cycle": "cycle"}
TREND_LEVEL = 0.05  # below this p-value the data is said to show a trend


def describe_measurement(facts: Facts) -> dict[str, Any]:
    """Return the `measurement` of a result."""
    fit, request, lengths = facts.fit, facts.request, facts.lengths
    is_given = "noise" in request.fixed and "noise" not in request.shared
    described: dict[str, Any] = {
        "noise": "given" if is_given else "fitted" if fit.measurement.noisy else "none",
        "step": lengths.steps,
        "strays": facts.strays,
        "censored": lengths.censored,
        "unused": lengths.unused,
        "customers": "customers" in fit.measurement.columns,
    }
    described |= describe_log(facts)
    if words := request.periods.recording.words:
        described["words"] = dict(zip(("busy", "idle"), words, strict=True))
    if request.outliers:
        described["outliers"] = describe_outliers(request.outliers)
    if lengths.censoring_limits:
        described["censoring_limits"] = lengths.censoring_limits
    for kind, bins in request.periods.histograms.items():
        edges = [edge if edge < math.inf else None for edge in bins.edges.tolist()]
        described.setdefault("bins", {})[kind] = {"edges": edges, "closed": bins.closed}
    if fit.measurement.noisy:
        described["noise_on"] = request.noise_source
    if resolution := request.resolution:
        described["resolution"] = {"clear_from": resolution.least, "lost_below": resolution.lost}
        described["scatter"] = "spread" if resolution.has_spread else "spread or noise"
    if request.ticks.step:
        described["sampled"] = request.ticks.step
    if request.ticks.duration:
        described["sampled_duration"] = request.ticks.duration
    if request.is_binned:
        described["bin_width"] = float(np.median(request.periods.cycle))
        described["live_time"] = request.periods.recording.live is not None
    if request.window:
        described["window"] = list(request.window)
        described["whole_only"] = request.truncation.kind if request.truncation else None
    if design := fit.flexible and fit.flexible.design:
        described |= {"covariate_means": design.means} if design.means else {}
        if request.periods.recording.is_dated:
            described["seconds_per_unit"] = SECONDS[standard_unit(request.periods.unit or "s")]
        described |= {"periods": list(design.clock.periods.values())} if design.clock else {}
    return described


def assumptions(facts: Facts, measurement: dict[str, Any]) -> list[str]:
    """Say what was read, and how it was taken to be measured."""
    fit, request, remarks = facts.fit, facts.request, list(facts.notes)
    remarks += log_assumptions(facts)
    if request.is_binned:
        remarks += bin_assumptions(facts)
    remarks += _ticks(fit) if request.ticks.step else _rounding(fit, measurement["step"])
    remarks += [f"{kind.title()} lengths are binned." for kind in request.periods.histograms]
    remarks += [] if request.is_binned or request.by_rows else [_noise(fit, measurement["noise"])]
    if request.model.options.get("afterpulses") == 2:
        remarks.append("The afterpulses have two time scales.")
    if "cycle" in request.thresholds and fit.measurement.pinned:
        remarks.append(
            "The rate is from the long cycles alone, and the dead time is the shortest one."
        )
    if censored := sum(measurement["censored"].values()):
        remarks.append(f"For {counted(censored, 'censored period')}, the length is a lower bound.")
    if cut := request.truncation:
        remarks.append(
            f"Each window holds only its whole {cut.kind} periods; the fit allows for that."
        )
    if request.is_recorded:
        remarks.append("The rate is the true one, before the dead time's losses.")
    if request.periods.recording.event_duration == request.fixed.get("duration", 0):
        remarks.append("The duration is the one given for the events.")
    if request.resolution and request.resolution.least:
        remarks.append(_resolution(request.resolution))
    elif least := request.thresholds.get("idle"):
        remarks.append(f"Idle periods below {least:g} go unseen, and join their neighbours.")
    if least := request.thresholds.get("busy"):
        neighbours = {"merge": ", and join the idle periods beside them", None: ""}.get(
            request.short_busy, "; the idle periods beside them stay apart"
        )
        remarks.append(f"Busy periods below {least:g} go unrecorded{neighbours}.")
    reason = "too short"
    if fit.measurement.noisy:
        reason += f" for the noise (about {SAFE_SDS:g} sd)"
    remarks += [
        f"Left out {counted(count, NOUNS[kind])} as {reason}; the fit allows for that."
        for kind, count in measurement["unused"].items()
        if count
    ]
    if request.periods.customers.size and (why := request.why_no_customers):
        remarks.append(f"The counts of customers are not used: {why}.")
    if request.populations:
        remarks.append(
            f"The {request.vary} is log-normal within each population. The table gives its median "
            "and the sd of its logarithm: among all records, and in each population."
        )
    elif request.vary:
        remarks.append(
            f"The {request.vary} is log-normal among the records: the table gives its median, and "
            f"{request.vary}_spread is the sd of its logarithm."
        )
    elif request.shared:
        remarks.append(f"All records share the {' and '.join(request.shared)}.")
    elif request.periods._is_grouped:
        remarks.append("All records share the parameters.")
    remarks += _terms(fit)
    user_parameters = list(request.model.parameters if request.model.assumes_positive else ())
    user_parameters += fit.flexible.rate.arguments if fit.flexible and fit.flexible.rate else ()
    if without_prior := [
        name for name in fit.space.names if name in user_parameters and name not in request.priors
    ]:
        remarks.append(f"Having no prior, {', '.join(without_prior)} must be positive.")
    return remarks


def _resolution(resolution: Resolution) -> str:
    """Say from what length on the instrument shows gaps, and how shorter gaps were handled."""
    handled = "All shorter ones count as busy time"
    if not resolution.can_close:
        handled = "As the periods have no order, shorter ones are left out"
    if not resolution.is_sure:
        return (
            "The short gaps may be thinned out by blur or by noise. Those below "
            f"{resolution.least:.4g} count as busy time, which is right for either "
            "(--min-idle 0 says otherwise)."
        )
    return (
        f"The short gaps show a resolution: as many are lost as lie below {resolution.lost:.2g}, "
        f"and those from {resolution.least:.4g} on are undisturbed. {handled}, and the fit allows "
        "for that (--min-idle 0 says otherwise)."
    )


def _spread(request: Request) -> str:
    """Say whether the scatter of single-bubble blobs was put down to diameters or to noise."""
    resolution, taken = request.resolution, "The parameter noise is the sd of the diameters"
    if resolution is None:
        return f"{taken}."
    if resolution.has_spread:
        return f"{taken}: the short gaps are too sharp for noise to scatter the lone blobs so much."
    if request.fits_spread_share:
        return (
            "The lone blobs scatter, but the gaps are sharp. The data can hardly tell a spread of "
            "diameters from noise on the blobs alone, so the intervals allow for any spread_share."
        )
    return f"{taken}. The data cannot tell that spread from noise, and the rate holds for either."


def _terms(fit: PreparedFit) -> list[str]:
    """Describe any free-form service law, trend and covariates."""
    request, remarks = fit.request, []
    if request.model.has_free_service:
        remarks.append("The service law has a free form, as smooth as the data suggests.")
    if request.trends:
        shapes = " and ".join(map(str, request.trends))
        remarks.append(f"The rate follows a trend ({shapes}), and the table gives its mean.")
    if (p_value := trend_p_value(fit)) is not None:
        finding = "shows a trend" if p_value < TREND_LEVEL else "is consistent with a constant rate"
        remarks.append(
            f"The data {finding} (p {'< 0.001' if p_value < 1e-3 else f'= {p_value:.2g}'})."
        )
    if request.periods.covariates:
        remarks.append("Each effect is a slope of log(rate); the rate is at the covariates' means.")
    for name, column in request.periods.covariates.items():
        if (values := np.concatenate(list(column.values()))).dtype.kind not in "biuf":
            remarks.append(
                f"The categories of {name} are compared with {str(categories(values)[0])!r}."
            )
    return remarks


def _ticks(fit: PreparedFit) -> list[str]:
    """Describe the clock or the sampling on whose ticks the lengths lie."""
    request, step = fit.request, fit.request.ticks.step
    if request.is_recorded:
        return [f"The times are cut to ticks of {step:.4g}."]
    origin = "given" if request.sampled else "--sampled 0 says otherwise"
    return [f"Lengths are runs of samples {step:.4g} apart ({origin})."]


def _rounding(fit: PreparedFit, steps: dict[str, float]) -> list[str]:
    """Say to what step each kind of length was rounded, and how that is known."""
    origin = "found in the data" if fit.request.step is None else "given"
    subjects = {f"{kind.title()} lengths": step for kind, step in steps.items()}
    if len({f"{step:.3g}" for step in steps.values()}) == 1:
        subjects = {"Lengths": max(steps.values())}
    return [
        f"{subject} are rounded to a step of {step:.4g} ({origin})."
        if step
        else f"{subject} are not rounded."
        for subject, step in subjects.items()
    ]


def _noise(fit: PreparedFit, noise: str) -> str:
    """Describe the noise, for which `noise` is "given", "fitted" or "none"."""
    request, measurement = fit.request, fit.measurement
    where = "Starts and ends carry" if request.noise_on_edges else "Lengths carry"
    if noise != "none" and request.noise_source == "diameters":
        return _spread(request)
    if noise == "given":
        return f"{where} Gaussian noise, which gives a length the sd {request.fixed['noise']:g}."
    if noise == "fitted":
        reason = "" if request.noisy else ": the shortest busy periods have no sharp edge"
        return f"{where} Gaussian noise, whose size is fitted{reason}."
    edge = request.model.edge
    if request.noise_limit:
        return "Busy periods repeat to their last digits, so the noise has only an upper limit."
    shown = measurement.pinned or any(low for low, _ in measurement.bounds.values())
    if request.noisy is None and edge and shown:
        return f"There is no noise: busy periods pile up at the {edge.name}."
    if request.noisy is None and request.is_recorded and edge and edge.name in measurement.bounds:
        return (
            "There is no noise (--noise adds it). Jitter of up to ten times the dead time's sd may "
            "pass unseen, and would shorten the dead time by as much."
        )
    return "There is no noise" + ("." if request.noisy is False else " (--noise adds it).")
