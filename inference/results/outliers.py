"""Name the rows that decide a fit, or that were left out of it."""

from collections.abc import Sequence
from typing import Any

from ..data.request import Outlier
from .facts import Facts
from .report.text import POOR_FIT, digits

MAX_NAMED = 5
NOUNS = {"busy": "busy period", "idle": "gap", "cycle": "cycle"}


def outlier_warnings(facts: Facts) -> list[str]:
    """Say which periods were left out, and which of those that were kept are suspect."""
    request, influence, found = facts.request, facts.fit.influence, []
    kept = request.suspects if influence else ()
    if request.outliers:
        them = _pronoun(request.outliers)
        name = influence.name if influence and not kept else _first_free(facts)
        effect = ""
        if one := facts.estimates.get(name):
            effect = f" Without {them} the {name} is {digits(one.estimate, one)}"
            other = influence and not kept and f"; with {them}, about {influence.other:.3g}"
            effect += f"{other or ''}."
        found.append(
            f"Left out what lies far from all the others: {_listed(request.outliers)}.{effect} "
            f"To keep {them}, give --keep-outliers."
        )
    is_rejected = facts.p_value is not None and facts.p_value < POOR_FIT
    if influence and kept and is_rejected:
        found.append(
            "What lies far from all the others may be why the model does not fit: "
            f"{_listed(kept)}. Without {_pronoun(kept)} the {influence.name} is about "
            f"{influence.other:.3g}."
        )
    return found


def _first_free(facts: Facts) -> str:
    return next((name for name in facts.request.model.parameters if name in facts.estimates), "")


def describe_outliers(outliers: Sequence[Outlier]) -> list[dict[str, Any]]:
    """Return the `outliers` of a result's `measurement`."""
    return [
        {"place": one.place, "of": one.covariate or one.kind, "value": one.value}
        for one in _by_place(outliers)
    ]


def _by_place(outliers: Sequence[Outlier]) -> list[Outlier]:
    """A row's covariate belongs to two periods, but is named once."""
    return list({(one.place, one.covariate or one.kind): one for one in outliers}.values())


def _pronoun(outliers: Sequence[Outlier]) -> str:
    return "it" if len(_by_place(outliers)) == 1 else "them"


def _listed(outliers: Sequence[Outlier]) -> str:
    named = [
        f"{one.covariate} = {one.value:.6g} in {one.place}"
        if one.covariate
        else f"the {NOUNS[one.kind]} of {one.value:.6g} in {one.place}"
        for one in _by_place(outliers)
    ]
    more = f" and {len(named) - MAX_NAMED:,} more" if len(named) > MAX_NAMED else ""
    return ", ".join(named[:MAX_NAMED]) + more
