"""Write the assumptions and warnings of a fit to a counter's counts per bin."""

import math

import numpy as np

from ..data.bins import LARGE_COUNT, counts_of
from ..data.request import Request
from ..models.counters import COUNTER
from .facts import Facts
from .report.text import POOR_FIT

# The rate of a real source may vary between bins with a CV this large, unnoticed. The user is
# warned if a smaller variation would bias the dead time.
UNNOTICED = 0.1


def bin_assumptions(facts: Facts) -> list[str]:
    request = facts.request
    if request.periods.recording.live is not None:
        return ["The rate is the count over the live time, which holds for any kind of counter."]
    remarks = [
        f"Counts follow the counter's exact law, or from a mean of {LARGE_COUNT} on a normal one."
    ]
    if _rests_on_scatter(request):
        remarks.append("The dead time follows from how narrowly the counts scatter.")
    return remarks


def bin_warnings(facts: Facts) -> list[str]:
    """Warn of counts or dead times that scatter more, or less, than the counter's law allows."""
    request, p_values, warnings = facts.request, facts.p_values, []
    misfits = p_values.get("dispersion", 1) < POOR_FIT
    ratio = p_values.get("dispersion_ratio", 1.0)
    if misfits and ratio > 1:
        remedy = "" if request.trends else " Try --trend smooth."
        if _rests_on_scatter(request):
            remedy += " The scatter then says nothing of the dead time; give it with --fix."
        warnings.append(
            f"The counts have {ratio:.3g} times the variance that the fit expects, as if the rate "
            f"varies between bins.{remedy} bins.csv has each bin's own rate."
        )
    elif misfits:
        warnings.append(
            f"The counts have only {ratio:.3g} times the variance that the fit expects. The dead "
            "time may be longer than was given, or the counts were smoothed or scaled."
        )
    elif _rests_on_scatter(request) and (share := _mimicking_variation(facts)) < UNNOTICED:
        warnings.append(
            f"If the rate itself varies by {share:.2g} of its value from bin to bin, the dead time "
            "comes out 2 sd too short, and no test can see that. Unless the source is steadier, "
            "give the dead time with --fix, or use shorter bins."
        )
    if p_values.get("dead_time", 1) < POOR_FIT:
        suggested = "M/D/inf" if p_values["dead_time_ratio"] > 1 else COUNTER
        remedy = "M/Gamma/1/1" if suggested == request.model.name else suggested
        warnings.append(
            "The dead times of the bins do not scatter as this kind of counter's do. The rate "
            f"holds all the same, but for the dead time try --model {remedy}."
        )
    return warnings


def _rests_on_scatter(request: Request) -> bool:
    """Tell whether nothing but the counts' variance gives the dead time."""
    is_free = request.model.busy_only[:1] and request.model.busy_only[0] not in request.fixed
    is_scanned = any(name.startswith("rate_effect_") for name in request.fixed)
    return bool(is_free and not is_scanned and request.periods.recording.live is None)


def _mimicking_variation(facts: Facts) -> float:
    """Return the rate's CV between bins that adds two standard errors to the counts' variance."""
    counts = counts_of(facts.request)
    # For n counts of mean m and variance v, the variance's standard error is v √(2/n). A CV of c
    # adds (c m e)², where e = d log m / d log rate. As v ≈ m e², c² = 2 √(2/n) / m.
    return math.sqrt(2 * math.sqrt(2 / counts.size) / float(np.mean(counts)))
