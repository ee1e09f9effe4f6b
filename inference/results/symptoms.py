"""Name the likely causes of a bad fit, each with the flag that mends it."""

import math

from ..data.timeline import timeline_of
from ..estimate.checks.verdict import WEIGHTS
from ..estimate.modes.hierarchy import MIN_RECORDS
from ..models.priors import prior_extremes, prior_range
from .bins import bin_warnings
from .counter_faults import counter_fault, jitter_for_recovery
from .facts import Facts
from .report.text import POOR_FIT, digits

# A single test is reported below this p-value, even if the fit as a whole is not rejected.
BLAMED = 0.003
# The test of the gaps' slope is reported below this p-value: its weighted share of the level
# POOR_FIT at which the joint test rejects a model.
SLOPE_BLAMED = POOR_FIT * WEIGHTS["slope"] / sum(WEIGHTS.values())
FIT_PARTS = "Fit parts of the record apart."
# A dead time is suspected if hardly any two events are closer than this share of the events'
# duration. The lower share applies if the test of fit rejects the model.
DEAD_SHARE, DEAD_SHARE_IF_REJECTED = 0.5, 0.05
BLURRED_SHARE = 0.2  # the advised --min-idle, as a share of the mean gap that the slope implies
# An estimate within so many sd of a prior's end is reported. A posterior that is pressed against
# the end lies about 1 sd from it, and a flat one 1.7.
EDGE_SDS = 1.35


def symptoms(facts: Facts) -> list[str]:
    """Return a warning for each likely cause of misfit that a record's lengths and tests show."""
    rejected = facts.p_value is not None and facts.p_value < POOR_FIT
    # These causes come first, since they also make periods seem to drift or to be dependent.
    causes = [_short_records(facts), _dead_time(facts, rejected), _tiny_gaps(facts, rejected)]
    causes += [_lost_signals(facts, rejected), _cut_rows(facts)]
    if facts.request.is_binned:
        return [
            *bin_warnings(facts),
            *filter(None, [_drift(facts) or _dependence(facts)]),
            *_at_priors_edges(facts),
        ]
    if facts.request.is_recorded:
        causes.append(counter_fault(facts, rejected, bool(_drift(facts) or _dependence(facts))))
    if not any(causes):
        causes = [_drift(facts) or _dependence(facts), _pixels(facts) or _gap_slope(facts)]
        causes.append(_edge_blur(facts) or jitter_for_recovery(facts))
    return [cause for cause in causes if cause] + _at_priors_edges(facts)


def _short_records(facts: Facts) -> str | None:
    """Warn if records are so short that their long periods are missing."""
    if not facts.clues.short_records:
        return None
    request, periods = facts.request, facts.request.periods
    remedy = "Give the stretch in which each was observed with --window LOW:HIGH."
    if not periods._is_placed or request.method == "moments" or "busy" in request.thresholds:
        remedy = "To allow for that, a fit needs all periods' starts, and the stretch observed."
    return (
        "The records are short, and their long periods seem to be missing, which biases the "
        f"estimates by roughly {facts.clues.short_records:.1%}. {remedy}"
    )


def _cut_rows(facts: Facts) -> str | None:
    """Warn if a column of times between events shows that rows were removed from the file."""
    if not (column := facts.request.periods.recording.cycle_column):
        return None
    return (
        f"The column {column} holds times between events that are shorter than those between the "
        f"rows, so rows seem to have been cut and the rate is too low. Give --cycle {column}."
    )


def _lost_signals(facts: Facts, rejected: bool) -> str | None:
    if not (rejected and facts.request.periods.recording.has_lost_signals):
        return None
    return (
        "The repeated states show that signals get lost. Where two in a row were lost, three "
        "periods have merged unseen, which may be why the model does not fit."
    )


def _dead_time(facts: Facts, rejected: bool) -> str | None:
    """Warn if events that were taken for arrivals seem to have passed a counter's dead time."""
    request, recording = facts.request, facts.request.periods.recording
    if request.is_recorded or not (recording.event_duration and request.model.has_poisson_arrivals):
        return None
    if recording.dead_time < recording.event_duration * (
        DEAD_SHARE_IF_REJECTED if rejected else DEAD_SHARE
    ):
        return None
    return (
        f"Hardly any two events are closer than {recording.dead_time:.3g}, as behind a counter's "
        "dead time. If they are the events that got through, give --recorded, with the model "
        "M/D/1/1, or M/D/inf if the counter is paralysable."
    )


def _tiny_gaps(facts: Facts, rejected: bool) -> str | None:
    """Warn of more very short gaps than Poisson arrivals give."""
    excess, limit = facts.clues.tiny_gaps, facts.clues.tiny_limit
    # Rates that differ between records heap up short gaps too, and so does noise that closes some.
    # The test of fit allows for both.
    if not excess or ((facts.request.vary or facts.fit.measurement.noisy) and not rejected):
        return None
    if facts.request.by_rows:
        return (
            f"About {excess:,.0f} customers too many come within {limit:.2g} of another, as if in "
            "groups. Try other arrivals, as in the model Gamma/M/1."
        )
    return (
        f"About {excess:,.0f} gaps below {limit:.2g} are too many for Poisson arrivals. "
        f"If they are no real pauses, close them with --min-idle {limit:.2g}."
    )


def _drift(facts: Facts) -> str | None:
    if (p_value := facts.p_values.get("drift", 1)) >= BLAMED:
        return None
    remedy = "Let the rate vary with --trend smooth." if _takes_trend(facts) else FIT_PARTS
    if any(trend.kind == "smooth" for trend in facts.request.trends):
        remedy = "The service may change too; fit parts of the record apart."
    return f"The periods drift along the record (p = {p_value:.2g}). {remedy}"


def _dependence(facts: Facts) -> str | None:
    if (p_value := facts.p_values.get("dependence", 1)) >= BLAMED:
        return None
    remedy, request = FIT_PARTS, facts.request
    if _takes_trend(facts):
        remedy = "Try --trend periodic:PERIOD if the rate follows a cycle"
        if request.periods._is_grouped and len(request.periods._group_runs()[0]) >= MIN_RECORDS:
            remedy += ", --vary rate if it differs between records"
        has_smooth = any(trend.kind == "smooth" for trend in request.trends)
        remedy += "." if has_smooth else ", or --trend smooth."
    return (
        f"Neighbouring periods depend on each other (p = {p_value:.2g}), so the intervals are too "
        f"narrow. {remedy}"
    )


def _gap_slope(facts: Facts) -> str | None:
    """Warn if the fitted rate disagrees with the classical estimate from the gaps' slope."""
    if (p_value := facts.p_values.get("slope", 1)) >= SLOPE_BLAMED:
        return None
    slope, rate = facts.classical().get("gap_slope"), facts.estimates.get("rate")
    if not (slope and rate):
        return None
    request, remedy = facts.request, "Try another service law"
    if rate.estimate > slope.estimate and not request.thresholds and request.method != "moments":
        remedy += f", or close blurred gaps with --min-idle {BLURRED_SHARE / slope.estimate:.2g}"
    return (
        f"The fitted rate disagrees with the slope of the gaps, {digits(slope.estimate, slope)} ± "
        f"{digits(slope.sd, slope)} (p = {p_value:.2g}), which assumes less of the blobs. {remedy}."
    )


def _takes_trend(facts: Facts) -> bool:
    """Tell whether a trend would be accepted, so that it can be advised."""
    request, counts = facts.request, facts.lengths.counts
    parameters, periods = request.model.parameters, request.periods
    if request.method in ("moments", "simulation") or request.shared or "beta" in parameters:
        return False
    if request.alone:
        return "rate" in parameters and timeline_of(periods) is not None
    in_turn = request.is_recorded or abs(counts["busy"] - counts["idle"]) <= 1
    return "rate" in parameters and (periods._is_placed or in_turn)


def _pixels(facts: Facts) -> str | None:
    """Warn if lengths look like runs of samples or pixels, but were not fitted as such."""
    if not (step := facts.clues.pixel) or facts.request.by_rows:
        return None
    return (
        f"Many lengths are one step of {step:.4g}, and hardly any is 0. If they are runs of "
        f"samples or pixels, these estimates are biased: give --sampled {step:.9g}."
    )


def _edge_blur(facts: Facts) -> str | None:
    """Warn if a counter's shortest cycles straggle, since the dead time is read from them."""
    if not (blur := facts.clues.edge_blur):
        return None
    return (
        f"The shortest cycles straggle about {blur:.2g} below the others, as by jitter of the "
        "tags. The dead time would then be too short by as much. Give --noise fit."
    )


def _at_priors_edges(facts: Facts) -> list[str]:
    """Warn of each estimate that lies at an end, or far in a tail, of the user's prior."""
    warnings = []
    for name, prior in facts.request.priors.items():
        if not (fitted := facts.estimates.get(name)) or not fitted.sd:
            continue
        least, (low, high) = facts.request.model.least(name), prior_extremes(prior)
        ends = [end for end in prior_range(prior) if math.isfinite(end) and end > least]
        if any(abs(fitted.estimate - end) < EDGE_SDS * fitted.sd for end in ends) or not (
            low - fitted.sd <= fitted.estimate <= high + fitted.sd
        ):
            warnings.append(
                f"The {name} sits on the edge of its prior, which may be holding it back. "
                "Widen that --prior."
            )
    return warnings
