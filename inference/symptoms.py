"""Likely causes of a bad fit, each with the flag that mends it."""

import math

import numpy as np

from .data.ticks import hides_periods
from .data.timeline import of_all_kinds, record_numbers
from .estimate.estimates import Estimates
from .estimate.prepared import PreparedFit
from .estimate.verdict import Checks
from .models.priors import prior_extremes, prior_range
from .report.text import POOR_FIT

# A test is blamed for a rejection below this, and is reported even without one.
BLAMED = 0.003


def symptoms(fit: PreparedFit, checks: Checks, estimates: Estimates) -> list[str]:
    rejected = checks.p_value is not None and checks.p_value < POOR_FIT
    # These make periods seem to drift or to depend on each other as well.
    causes = [_short_records(fit), _dead_time(fit, rejected), _tiny_gaps(fit)]
    if not any(causes):
        causes = [_drift(fit, checks) or _dependence(fit, checks), _pixels(fit)]
    return [cause for cause in causes if cause] + _at_priors_edges(fit, estimates)


def _short_records(fit: PreparedFit) -> str | None:
    """In windows, the records with more periods have shorter ones."""
    request, periods = fit.request, fit.request.periods
    if request.window or not (periods._is_grouped or periods.recording.records):
        return None
    records, size = record_numbers(periods), max(periods.counts.values())
    counts = np.bincount(records)
    number = np.count_nonzero(counts)
    # Each record loses about half a period, which matters against the root of their number.
    if (
        number < max(5, 0.7 * math.sqrt(size))
        or of_all_kinds(periods, "_censored").sum() > number / 2
    ):
        return None
    # A record with one busy period and no gap has a mean of another kind.
    totals, counts = np.bincount(records, of_all_kinds(periods))[counts > 2], counts[counts > 2]
    means = totals / counts
    if counts.size < 5 or not (counts.std() and means.std()):
        return None
    if np.corrcoef(np.log(counts), np.log(means))[0, 1] * math.sqrt(counts.size) > -3:
        return None
    return (
        "The records are short, and their long periods seem to be missing, which biases the "
        "estimates. Give the stretch in which each was observed with --window LOW:HIGH."
    )


def _dead_time(fit: PreparedFit, rejected: bool) -> str | None:
    request, recording = fit.request, fit.request.periods.recording
    if request.is_recorded or not (recording.event_duration and request.model.has_poisson_arrivals):
        return None
    if recording.dead_time < recording.event_duration * (0.05 if rejected else 0.5):
        return None
    return (
        f"Hardly any two events are closer than {recording.dead_time:.3g}, as behind a counter's "
        "dead time. If they are the events that got through, give --recorded, with the model "
        "M/D/1/1, or M/D/inf if the counter is paralysable."
    )


def _tiny_gaps(fit: PreparedFit) -> str | None:
    request, idle = fit.request, fit.request.periods.idle
    if not request.model.has_renewals or "idle" in request.thresholds or not idle.size:
        return None
    column = fit.measurement.columns.get("idle")
    step, idle = column.step if column else 0.0, np.sort(idle[~request.periods.idle_censored])
    limits = idle.mean() * np.geomspace(1e-5, 0.1, 17)
    limits = np.unique(step * (np.floor(limits / step) + 1.5)) if step else limits
    limits = limits[limits < 0.2 * idle.mean()]
    first = step / 2 * (idle[0] > 0)
    within = idle.searchsorted(limits)
    # Against the gaps that are just a little longer, which a varying rate would heap up too.
    beyond = idle.searchsorted(4 * limits) - within
    expected = (beyond + 1) * (limits - first) / (3 * limits)
    excess = np.where(within > 2.5 * expected + 5 * np.sqrt(expected) + 2, within - expected, 0)
    if not excess.any():
        return None
    best = int(np.argmax(excess >= 0.98 * excess.max()))
    return (
        f"About {excess[best]:,.0f} gaps below {limits[best]:.2g} are too many for Poisson "
        f"arrivals. If they are no real pauses, close them with --min-idle {limits[best]:.2g}."
    )


def _drift(fit: PreparedFit, checks: Checks) -> str | None:
    if (p_value := checks.p_values.get("drift", 1)) >= BLAMED:
        return None
    remedy = "Let the rate vary with --trend smooth."
    if any(trend.kind == "smooth" for trend in fit.request.trends):
        remedy = "The service may change too; fit parts of the record apart."
    return f"The periods drift along the record (p = {p_value:.2g}). {remedy}"


def _dependence(fit: PreparedFit, checks: Checks) -> str | None:
    if (p_value := checks.p_values.get("dependence", 1)) >= BLAMED:
        return None
    grouped = ", --vary rate if it differs between records" * fit.request.periods._is_grouped
    return (
        f"Neighbouring periods depend on each other (p = {p_value:.2g}), so the intervals are too "
        f"narrow. Try --trend periodic:PERIOD if the rate follows a cycle{grouped}, or "
        "--trend smooth."
    )


def _pixels(fit: PreparedFit) -> str | None:
    request, columns = fit.request, fit.measurement.columns
    if request.ticks.step or request.step is not None or request.sampled is not None:
        return None
    if request.thresholds or fit.measurement.noisy or request.is_recorded:
        return None
    rounded = [
        own for own in columns.values() if own.step and own.edges is None and not own.discrete
    ]
    if not rounded or any(not getattr(request.periods, own.kind).all() for own in rounded):
        return None
    step = rounded[-1].step
    if not hides_periods([own.lengths for own in rounded], step / 1.2):
        return None
    return (
        f"Many lengths are one step of {step:.4g}, and none is 0. If they are runs of samples or "
        f"pixels, these estimates are biased: give --sampled {step:.9g}."
    )


def _at_priors_edges(fit: PreparedFit, estimates: Estimates) -> list[str]:
    found = []
    for name, prior in fit.request.priors.items():
        if not (one := estimates.get(name)) or not one.sd:
            continue
        least, (low, high) = fit.request.model.least(name), prior_extremes(prior)
        ends = [end for end in prior_range(prior) if math.isfinite(end) and end > least]
        # Against an end it lies about one sd away, and in a flat posterior 1.7.
        if any(abs(one.estimate - end) < 1.35 * one.sd for end in ends) or not (
            low - one.sd <= one.estimate <= high + one.sd
        ):
            found.append(
                f"The {name} sits on the edge of its prior, which may be holding it back. "
                "Widen that --prior."
            )
    return found
