"""What a fit assumed and what it warns of, in words."""

import math
from typing import Any

import numpy as np

from .data.columns import SAFE_SDS
from .data.measurement_models import MAX_STRAYS
from .estimate.estimates import OTHER_RATE, Estimates
from .estimate.prepared import PreparedFit
from .estimate.rates import change_within_periods, trend_p_value
from .periods import LENGTHS
from .reading.names import SECONDS, standard_unit
from .report.text import POOR_FIT
from .wording import counted

MAX_CHANGE = 0.3  # of the log-rate within a period


def describe_measurement(fit: PreparedFit) -> dict[str, Any]:
    request, columns = fit.request, fit.measurement.columns
    noise = "given" if "noise" in request.fixed else "fitted" if fit.measurement.noisy else "none"
    kinds = request.periods.counts
    used = {kind: columns[kind].count if kind in columns else 0 for kind in kinds}
    used |= {kind: summary.count for kind, summary in request.periods.summaries.items()}
    described: dict[str, Any] = {
        "noise": noise,
        "step": {
            kind: column.step
            for kind, column in columns.items()
            if kind in LENGTHS and column.edges is None
        },
        "strays": fit.strays,
        "censored": {
            kind: int(getattr(request.periods, f"{kind}_censored").sum()) for kind in kinds
        },
        "unused": {kind: int(request.periods.counts[kind] - used[kind]) for kind in kinds},
        "customers": "customers" in columns,
    }
    for kind, column in columns.items():
        if kind in LENGTHS and column.censored.values.size:
            described.setdefault("censoring_limits", {})[kind] = column.censoring_limits()
    for kind, bins in request.periods.histograms.items():
        edges = [edge if edge < math.inf else None for edge in bins.edges.tolist()]
        described.setdefault("bins", {})[kind] = {"edges": edges, "closed": bins.closed}
    if fit.measurement.noisy:
        described["noise_on"] = "edges" if request.noise_on_edges else "lengths"
    if request.ticks.step:
        described["sampled"] = request.ticks.step
    if request.ticks.duration:
        described["sampled_duration"] = request.ticks.duration
    if request.window:
        described["window"] = list(request.window)
        described["whole_only"] = request.truncation.kind if request.truncation else None
    if design := fit.flexible and fit.flexible.design:
        described |= {"covariate_means": design.means} if design.means else {}
        if request.periods.recording.is_dated:
            described["seconds_per_unit"] = SECONDS[standard_unit(request.periods.unit or "s")]
        described |= {"periods": list(design.clock.periods.values())} if design.clock else {}
    return described


def assumptions(fit: PreparedFit, measurement: dict[str, Any]) -> list[str]:
    request = fit.request
    remarks = list(request.periods.notes)
    remarks += _ticks(fit) if request.ticks.step else _rounding(fit, measurement["step"])
    remarks += [f"{kind.title()} lengths are binned." for kind in request.periods.histograms]
    remarks.append(_noise(fit, measurement["noise"]))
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
    if least := request.thresholds.get("idle"):
        remarks.append(f"Idle periods below {least:g} go unseen, and join their neighbours.")
    if least := request.thresholds.get("busy"):
        fate = {"merge": ", and join the idle periods beside them", None: ""}.get(
            request.short_busy, "; the idle periods beside them stay apart"
        )
        remarks.append(f"Busy periods below {least:g} go unrecorded{fate}.")
    reason = "too short" + f" for the noise (about {SAFE_SDS:g} sd)" * fit.measurement.noisy
    remarks += [
        f"Left out {counted(count, f'{kind} period')} as {reason}; the fit allows for that."
        for kind, count in measurement["unused"].items()
        if count
    ]
    if request.periods.customers.size and (why := request.why_no_customers):
        remarks.append(f"The counts of customers are not used: {why}.")
    if request.vary:
        remarks.append(
            f"The {request.vary} is log-normal among the records: the table gives its median, and "
            f"{request.vary}_spread is the sd of its logarithm."
        )
    elif request.periods._is_grouped:
        remarks.append("All records share the parameters.")
    remarks += _terms(fit)
    own = list(request.model.parameters if request.model.assumes_positive else ())
    own += fit.flexible.rate.arguments if fit.flexible and fit.flexible.rate else ()
    if unsaid := [name for name in fit.space.names if name in own and name not in request.priors]:
        remarks.append(f"Having no prior, {', '.join(unsaid)} must be positive.")
    return remarks


def _terms(fit: PreparedFit) -> list[str]:
    request, remarks = fit.request, []
    if request.model.has_free_service:
        remarks.append("The service law has a free form, as smooth as the data suggests.")
    if request.trends:
        shapes = " and ".join(map(str, request.trends))
        remarks.append(f"The rate follows a trend ({shapes}), and the table gives its mean.")
    if (p_value := trend_p_value(fit)) is not None:
        found = "shows a trend" if p_value < 0.05 else "is consistent with a constant rate"
        remarks.append(
            f"The data {found} (p {'< 0.001' if p_value < 1e-3 else f'= {p_value:.2g}'})."
        )
    if request.periods.covariates:
        remarks.append("Each effect is a slope of log(rate); the rate is at the covariates' means.")
    for name, column in request.periods.covariates.items():
        if (values := np.concatenate(list(column.values()))).dtype.kind not in "biuf":
            remarks.append(
                f"The categories of {name} are compared with {str(np.unique(values)[0])!r}."
            )
    return remarks


def _ticks(fit: PreparedFit) -> list[str]:
    request, step = fit.request, fit.request.ticks.step
    if request.is_recorded:
        return [f"The times are cut to ticks of {step:.4g}."]
    origin = "given" if request.sampled else "--sampled 0 says otherwise"
    return [f"Lengths are runs of samples {step:.4g} apart ({origin})."]


def _rounding(fit: PreparedFit, steps: dict[str, float]) -> list[str]:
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
    request, measurement = fit.request, fit.measurement
    where = "Starts and ends carry" if request.noise_on_edges else "Lengths carry"
    if noise == "given":
        return f"{where} Gaussian noise, which gives a length the sd {request.fixed['noise']:g}."
    if noise == "fitted":
        reason = "" if request.noisy else ": the shortest busy periods have no sharp edge"
        return f"{where} Gaussian noise, whose size is fitted{reason}."
    edge = request.model.edge
    shown = measurement.pinned or any(low for low, _ in measurement.bounds.values())
    if request.noisy is None and edge and shown:
        return f"There is no noise: busy periods pile up at the {edge.name}."
    return "There is no noise" + ("." if request.noisy is False else " (--noise adds it).")


def data_warnings(fit: PreparedFit, p_value: float | None) -> list[str]:
    request, fitted, remarks = fit.request, fit.measurement.start, []
    edge = request.model.edge.name if request.model.edge else ""
    if fit.strays:
        share = fit.stray_share
        remarks.append(
            f"Treated {counted(fit.strays, 'stray busy period')} ({share:.2%}) as too short for "
            f"the {edge}, and so as outliers."
            + " That is too many for chance faults: doubt the model."
            * (share > MAX_STRAYS)
        )
    if fit.measurement.lone_edge is not None:
        remarks.append(
            f"No two busy periods share the shortest length, so the {edge} rests on that one "
            "period, and noise or a stray could not be seen. If there is noise, give it (--noise)."
        )
    if fit.noise_is_absurd:
        remarks.append(
            f"The fitted noise is {fitted['noise'] / fitted[edge]:.0%} of the {edge}. If the "
            f"instrument is better than that, the {edge} is not constant and the model is wrong."
        )
    remarks += _threshold_warnings(fit)
    if fit.solver_shift:
        remarks.append(
            f"The law could not be computed accurately enough at these parameters: its error may "
            f"move the estimates by up to {fit.solver_shift:.2g} sd. The method simulation needs "
            "no formula."
        )
    if p_value is None:
        few = "moments" if request.method == "moments" else "distinct lengths"
        untestable = request.vary and (request.rate_varies or request.truncation)
        cause = "Too much varies at once" if untestable else f"There are too few {few}"
        remarks.append(f"{cause} to test the fit.")
    elif p_value < POOR_FIT:
        remarks.append(
            f"{request.model.name} does not describe this data (p = {p_value:.2g}), so the "
            "estimates and their intervals may mislead. Look at the residuals."
        )
    return remarks


def _threshold_warnings(fit: PreparedFit) -> list[str]:
    request, measurement, remarks = fit.request, fit.measurement, []
    periods, idle = request.periods, measurement.columns.get("idle")
    if idle and not measurement.noisy and (least := request.thresholds.get("idle")):
        short = (periods.idle < least * (1 - 1e-9) - idle.step / 2) & ~periods.idle_censored
        if short.any():
            remarks.append(
                f"The data holds {counted(short.sum(), 'gap')} shorter than --min-idle, so the "
                "estimates are biased. Lower it, or give the periods in order so that they can be "
                "joined."
            )
    zeros = request.model.has_empty_periods and "busy" not in request.thresholds
    if zeros and periods.busy.size and periods.busy.all():
        remarks.append(
            "No busy period has length 0, which puts beta at the top of its range. If such "
            "periods go unrecorded, say so with --min-busy 0."
        )
    return remarks


def rate_warnings(fit: PreparedFit, estimates: Estimates) -> list[str]:
    request, remarks = fit.request, []
    if other := estimates.get(OTHER_RATE):
        chosen = (
            "The prior" if "rate" in request.priors else "This is the lower; a --prior on the rate"
        )
        remarks.append(
            f"A paralysable counter records just the same at the rate {other.estimate:.4g}. "
            f"{chosen} chooses between the two."
        )
        own = estimates.get("rate")
        if own and max(own.low, other.low) - min(own.high, other.high) < own.sd:
            low, high = min(own.low, other.low), max(own.high, other.high)
            remarks.append(f"The two rates meet, so any from {low:.4g} to {high:.4g} may be true.")
    elif request.has_two_rates and request.rate_varies:
        remarks.append(
            "A paralysable counter records the same at a rate on either side of 1 / duration. "
            "Unless a --prior says otherwise, this is the lower."
        )
    if (change := change_within_periods(fit)) > MAX_CHANGE:
        remarks.append(
            f"The rate changes by about {math.expm1(change):.0%} within one busy period, and the "
            "likelihood takes it as constant there. The estimates may be biased."
        )
    return remarks


def doubt_warnings(fit: PreparedFit, names: list[str], rivals: list[dict[str, float]]) -> list[str]:
    remarks = [
        "Another mode fits nearly as well, at "
        + ", ".join(f"{name} {value:.3g}" for name, value in rival.items())
        + "; the intervals leave it out."
        for rival in rivals
    ]
    if names:
        shown = any(name not in fit.space.fixed for name in names) and not rivals
        remarks.append(
            f"The data cannot fix {', '.join(names)}"
            + ": the values shown come largely from the priors" * shown
            + f". {_remedy(fit, names)}"
        )
    return remarks


def _remedy(fit: PreparedFit, names: list[str]) -> str:
    request, counts = fit.request, fit.request.periods.counts
    batched = any(name.startswith(("phi_", "batch")) for name in names)
    if request.is_recorded:
        return "Record more events, or give the dead time."
    if not counts["busy"]:
        return "Measure busy periods too."
    if request.method == "moments":
        return "Fit the single lengths with the method nuts, or fix one of them."
    if batched and "customers" not in fit.measurement.columns:
        return "Count the customers in each busy period, or fix the mean service time."
    if "beta" in names and "busy" in request.thresholds:
        return "Record the busy periods of length 0 too, or measure the rate by other means."
    if not counts["idle"]:
        return "Measure idle periods too, or fix one of them."
    return "Measure more periods, or fix one of them."
