"""Describe the fit of a customer log: its waits, its servers, and the customers who gave up."""

import math
from typing import Any

from ..common.wording import counted
from ..data.request import Request
from .facts import Facts
from .report.text import POOR_FIT


def _gave_up(request: Request) -> tuple[int, float]:
    """Return how many customers gave up, and their ratio to those who were served."""
    given = request.given or request.periods
    periods = given.recording.by_rows or given
    count = periods.recording.log.gave_up if periods.recording.log else 0
    return count, count / max(periods.busy.size, 1)


def describe_log(facts: Facts) -> dict[str, Any]:
    """Return a log's part of a result's `measurement`."""
    described: dict[str, Any] = {"rows": True} if facts.request.by_rows else {}
    if count := _gave_up(facts.request)[0]:
        described["gave_up"] = count
    if waits := facts.waits:
        described |= {"observed_wait": waits.observed, "replayed_wait": waits.replayed}
    return described


def log_assumptions(facts: Facts) -> list[str]:
    remarks = (
        ["Each row is a customer, whose arrival and service are seen."]
        if facts.request.by_rows
        else []
    )
    if (waits := facts.waits) and waits.p_value >= POOR_FIT:
        remarks.append(
            f"The mean wait in the log, {waits.observed:.3g}, agrees with these servers."
        )
    return remarks


def log_warnings(facts: Facts) -> list[str]:
    """Warn if the log's waits do not suit the model's servers, or if customers gave up."""
    request, waits, warnings = facts.request, facts.waits, []
    if waits and waits.p_value < POOR_FIT:
        servers = "inf" if waits.servers == math.inf else f"{waits.servers:.0f}"
        better = f"{'/'.join(request.model.name.split('/')[:2])}/{servers}"
        remedy = f"They suit --model {better}" + ("." if request.by_rows else " --rows.")
        if better == request.model.name:
            remedy = "No one number of servers gives them, so that may change along the log."
        warnings.append(
            f"The log's mean wait is {waits.observed:.3g}, but under {request.model.name} its "
            f"customers would have waited {waits.replayed:.3g}. {remedy}"
        )
    count, ratio = _gave_up(request)
    if count:
        warnings.append(
            f"{counted(count, 'customer')} gave up or had no service, and the model leaves them "
            f"out. Had they stayed, the rate would be {1 + ratio:.3g} times as high: predict with "
            f"--scale rate={1 + ratio:.3g}."
        )
    return warnings
