"""What a fit assumed and what it warns of, in words."""

from typing import Any

from ..likelihood.hypotheses import MOST_STRAYS
from ..methods.settle import SAFE_GAP, Settled
from ..request import Request
from .text import POOR_FIT


def describe_measurement(request: Request, settled: Settled) -> dict[str, Any]:
    hypothesis = settled.hypothesis
    noise = "given" if "noise" in request.fixed else "fitted" if hypothesis.noisy else "none"
    idle = hypothesis.columns.get("idle")
    return {
        "noise": noise,
        "step": {kind: column.step for kind, column in hypothesis.columns.items()},
        "strays": settled.strays,
        "unused_idle": request.periods.idle.size - (idle.count if idle else 0),
    }


def assumptions(request: Request, settled: Settled) -> list[str]:
    measurement, edge = describe_measurement(request, settled), request.model.edge
    steps = measurement["step"]
    origin = "found in the data" if request.step is None else "given"
    shared = len({f"{step:.3g}" for step in steps.values()}) == 1
    subjects = (
        {"Lengths": max(steps.values())}
        if shared
        else {f"{kind.title()} lengths": step for kind, step in steps.items()}
    )
    remarks = [
        f"{subject} are rounded to a step of {step:.4g} ({origin})."
        if step
        else f"{subject} are not rounded."
        for subject, step in subjects.items()
    ]
    if measurement["noise"] == "given":
        remarks.append(f"They carry Gaussian noise of the given sd, {request.fixed['noise']:g}.")
    elif measurement["noise"] == "fitted":
        reason = "" if request.noisy else ": the shortest busy periods have no sharp edge"
        remarks.append(f"They carry Gaussian noise, whose sd is fitted{reason}.")
    elif (
        request.noisy is None
        and (settled.hypothesis.pinned or settled.hypothesis.bounds)
        and settled.hypothesis.lone_edge is None
    ):
        remarks.append(f"They carry no noise: busy periods pile up at one length, the {edge}.")
    else:
        remarks.append("They carry no noise.")
    if measurement["unused_idle"]:
        remarks.append(
            f"{measurement['unused_idle']} idle period(s) shorter than {SAFE_GAP:g} sd of the "
            "noise are not used, and the likelihood allows for that."
        )
    return [*request.periods.notes, *remarks]


def data_warnings(request: Request, settled: Settled, p_value: float | None) -> list[str]:
    remarks, edge = [], request.model.edge
    if settled.strays:
        share = settled.strays / request.periods.busy.size
        remarks.append(
            f"{settled.strays} stray busy period(s) ({share:.2%}) are too short for the {edge} and "
            "were treated as outliers."
            + " That is too many for chance faults: doubt the model."
            * (share > MOST_STRAYS)
        )
    if settled.hypothesis.lone_edge is not None:
        remarks.append(
            f"No two busy periods share the shortest length, so the {edge} rests on that one "
            "period, and noise or a stray could not be seen. If there is noise, give it (--noise)."
        )
    fitted = settled.hypothesis.start
    if "noise" in settled.posterior.names and fitted["noise"] > fitted[edge] / 3:
        remarks.append(
            f"The fitted noise is {fitted['noise'] / fitted[edge]:.0%} of the {edge}. If the "
            f"instrument is better than that, the {edge} is not constant and the model is wrong."
        )
    if p_value is None:
        remarks.append("There are too few distinct lengths to test the fit.")
    elif p_value < POOR_FIT:
        remarks.append(
            f"{request.model.name} does not describe this data (p = {p_value:.2g}), so the "
            "estimates and their intervals may mislead. Look at the residuals."
        )
    return remarks
