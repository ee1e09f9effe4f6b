"""Write the warnings on outliers: rows that were left out of a fit, or that strongly sway it."""

from collections.abc import Sequence
from typing import Any

from ..data.request import Outlier
from .facts import Facts
from .report.text import POOR_FIT, digits

MAX_NAMED = 5  # outliers that a warning lists
NOUNS = {"busy": "busy period", "idle": "gap", "cycle": "cycle"}


def outlier_warnings(facts: Facts) -> list[str]:
    """Say which periods were left out, and which of those that were kept are suspect."""
    request, influence, warnings = facts.request, facts.fit.influence, []
    kept = request.suspects if influence else ()
    if request.outliers:
        them = _pronoun(request.outliers)
        name = influence.name if influence and not kept else _first_free(facts)
        effect = ""
        if fitted := facts.estimates.get(name):
            effect = f" Without {them} the {name} is {digits(fitted.estimate, fitted)}"
            if_kept = influence and not kept and f"; with {them}, about {influence.other:.3g}"
            effect += f"{if_kept or ''}."
        warnings.append(
            f"Left out what lies far from all the others: {_listed(request.outliers)}.{effect} "
            f"To keep {them}, give --keep-outliers."
        )
    is_rejected = facts.p_value is not None and facts.p_value < POOR_FIT
    if influence and kept and is_rejected:
        warnings.append(
            "What lies far from all the others may be why the model does not fit: "
            f"{_listed(kept)}. Without {_pronoun(kept)} the {influence.name} is about "
            f"{influence.other:.3g}."
        )
    return warnings


def _first_free(facts: Facts) -> str:
    """Return the name of the model's first estimated parameter, or "" if there is none."""
    return next((name for name in facts.request.model.parameters if name in facts.estimates), "")


def describe_outliers(outliers: Sequence[Outlier]) -> list[dict[str, Any]]:
    """Return the `outliers` of a result's `measurement`."""
    return [
        {"place": outlier.place, "of": outlier.covariate or outlier.kind, "value": outlier.value}
        for outlier in _by_place(outliers)
    ]


def _by_place(outliers: Sequence[Outlier]) -> list[Outlier]:
    """Drop duplicates, since a row's covariate belongs to two periods but is named once."""
    return list(
        {
            (outlier.place, outlier.covariate or outlier.kind): outlier for outlier in outliers
        }.values()
    )


def _pronoun(outliers: Sequence[Outlier]) -> str:
    return "it" if len(_by_place(outliers)) == 1 else "them"


def _listed(outliers: Sequence[Outlier]) -> str:
    named = [
        f"{outlier.covariate} = {outlier.value:.6g} in {outlier.place}"
        if outlier.covariate
        else f"the {NOUNS[outlier.kind]} of {outlier.value:.6g} in {outlier.place}"
        for outlier in _by_place(outliers)
    ]
    more = f" and {len(named) - MAX_NAMED:,} more" if len(named) > MAX_NAMED else ""
    return ", ".join(named[:MAX_NAMED]) + more
