"""Write the warnings of a fit from its `Facts`.

For speed, a table of many records skips this for the records that `CohortResults._is_plain` expects
to have no warning of their own. So if a new warning depends on a record's own data, add its
condition there too.
"""

import math
from collections.abc import Sequence

from ..common.wording import counted
from ..data.measurement_models import MAX_STRAYS
from ..data.timeline import timeline_of
from ..estimate.flexible.rates import change_within_periods
from ..estimate.intervals.estimates import OTHER_RATE, Estimates
from ..estimate.prepared import PreparedFit
from .facts import Facts
from .logs import log_warnings
from .outliers import outlier_warnings
from .report.text import POOR_FIT
from .symptoms import symptoms

# The user is warned if the log-rate changes by more than this within one period, since the
# likelihood takes the rate as constant there.
MAX_CHANGE = 0.3


def warnings_of(facts: Facts, unidentified: list[str]) -> list[str]:
    """Return every reason to doubt a result, each with its remedy."""
    return [
        *facts.troubles,
        *facts.request.cautions,
        *log_warnings(facts),
        *outlier_warnings(facts),
        *_data_warnings(facts),
        *symptoms(facts),
        *_rate_warnings(facts.fit, facts.estimates),
        *_identifiability_warnings(facts.fit, unidentified, facts.secondary_modes),
    ]


def _data_warnings(facts: Facts) -> list[str]:
    """Warn of strays, implausible noise, the solver's error, and a poor or untested fit."""
    fit, request, p_value, remarks = facts.fit, facts.request, facts.p_value, []
    edge, fitted = request.model.edge.name if request.model.edge else "", facts.mode
    if facts.strays:
        share = facts.strays / facts.lengths.counts["busy"]
        advice = (
            " That is too many for chance faults: doubt the model." if share > MAX_STRAYS else ""
        )
        if advice and request.noise_source == "diameters":
            advice = " If they are small bubbles, or lie off the axis, the rate holds."
        remarks.append(
            f"Treated {counted(facts.strays, 'stray busy period')} ({share:.2%}) as too short for "
            f"the {edge}, and so as outliers.{facts.stray_place}{advice}"
        )
    if fit.measurement.lone_edge is not None:
        remarks.append(
            f"No two busy periods share the shortest length, so the {edge} rests on that one "
            "period, and noise or a stray could not be seen. If there is noise, give it (--noise)."
        )
    if fit.noise_is_absurd(fitted):
        remarks.append(
            f"The fitted noise is {fitted['noise'] / fitted[edge]:.0%} of the {edge}. If the "
            f"instrument is better than that, the {edge} is not constant and the model is wrong."
        )
    remarks += _threshold_warnings(facts)
    if fit.solver_shift:
        remarks.append(
            f"The law could not be computed accurately enough at these parameters: its error may "
            f"move the estimates by up to {fit.solver_shift:.2g} sd. The method simulation needs "
            "no formula."
        )
    if p_value is None:
        few = "moments" if request.method == "moments" else "distinct lengths"
        few = "bins" if request.is_binned else few
        untestable = request.vary and (request.rate_varies or request.truncation)
        cause = "Too much varies at once" if untestable else f"There are too few {few}"
        remarks.append(f"{cause} to test the fit.")
    elif p_value < POOR_FIT:
        remarks.append(
            f"{request.model.name} does not describe this data (p = {p_value:.2g}), so the "
            "estimates and their intervals may mislead. Look at the residuals."
        )
    return remarks


def _threshold_warnings(facts: Facts) -> list[str]:
    """Warn where the data contradicts --min-idle, or suggests a missing --min-busy."""
    remarks = []
    if short := round(facts.clues.short_gaps):
        remedy = "give the periods in order so that they can be joined"
        if timeline_of(facts.request.periods):
            remedy = "give --noise-on edges to have them closed"
        remarks.append(
            f"The data holds {counted(short, 'gap')} shorter than --min-idle, so the estimates "
            f"are biased. Lower it, or {remedy}."
        )
    if facts.clues.lacks_empty_periods:
        remarks.append(
            "No busy period has length 0, which puts beta at the top of its range. If such "
            "periods go unrecorded, say so with --min-busy 0."
        )
    return remarks


def _rate_warnings(fit: PreparedFit, estimates: Estimates) -> list[str]:
    """Warn of a paralysable counter's two rates, and of a rate that changes within a period."""
    request, remarks = fit.request, []
    if second := estimates.get(OTHER_RATE):
        chosen = (
            "The prior" if "rate" in request.priors else "This is the lower; a --prior on the rate"
        )
        remarks.append(
            f"A paralysable counter records just the same at the rate {second.estimate:.4g}. "
            f"{chosen} chooses between the two."
        )
        first = estimates.get("rate")
        if first and max(first.low, second.low) - min(first.high, second.high) < first.sd:
            low, high = min(first.low, second.low), max(first.high, second.high)
            remarks.append(f"The two rates meet, so any from {low:.4g} to {high:.4g} may be true.")
    elif request.has_two_rates and request.rate_varies:
        remarks.append(
            "A paralysable counter records the same at a rate on either side of 1 / duration. "
            "Unless a --prior says otherwise, this is the lower."
        )
    if (change := change_within_periods(fit)) > MAX_CHANGE:
        remarks.append(
            f"The rate changes by about {math.expm1(change):.0%} within one "
            f"{'bin' if request.is_binned else 'busy period'}, and the "
            "likelihood takes it as constant there. The estimates may be biased."
        )
    return remarks


def _identifiability_warnings(
    fit: PreparedFit, names: list[str], secondary_modes: Sequence[dict[str, float]]
) -> list[str]:
    """Warn of secondary modes, and of the unidentified parameters in `names`."""
    remarks = [
        "Another mode fits nearly as well, at "
        + ", ".join(f"{name} {value:.3g}" for name, value in mode.items())
        + "; the intervals leave it out."
        for mode in secondary_modes
    ]
    if names:
        shown = any(name not in fit.space.fixed for name in names) and not secondary_modes
        source = ": the values shown come largely from the priors" if shown else ""
        remarks.append(f"The data cannot fix {', '.join(names)}{source}. {_remedy(fit, names)}")
    return remarks


def _remedy(fit: PreparedFit, names: list[str]) -> str:
    """Advise what to measure or fix so that the parameters in `names` are identified."""
    request, counts = fit.request, fit.request.periods.counts
    batched = any(name.startswith(("phi_", "batch")) for name in names)
    if request.is_recorded:
        is_known = request.model.edge is None or request.model.edge.name in request.fixed
        return "Record more events." if is_known else "Record more events, or give the dead time."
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
