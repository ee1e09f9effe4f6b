"""Define `Comparison`, the ranking of models that `compare` returns, and write its verdict."""

import itertools
import math
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from ..models.counters import FAULTS
from .findings import FORMAT
from .report.text import POOR_FIT, aligned, assumed, digits, wrapped
from .result import FitResult

PLAIN_KINDS = {"inf": "paralysable", "1/1": "non-paralysable"}
EXTENDING = "partly paralysable"
# A model is worse if it trails the best by so many standard errors, and by so much in its score.
WORSE_SES, MIN_DIFFERENCE = 2, 2
DISAGREE_SDS = 2  # two models disagree on a parameter if their estimates lie so many sd apart


@dataclass(frozen=True)
class Rank:
    """One model's place in a comparison.

    `score` is the expected log-probability of new data like the measured, so higher is better. `se`
    is its standard error.
    """

    model: str
    score: float
    se: float
    difference: float  # from the best model's score
    difference_se: float
    fit_p_value: float | None
    converged: bool

    @property
    def is_worse(self) -> bool:
        """Whether the best model is ahead by more than chance."""
        return -self.difference > max(WORSE_SES * self.difference_se, MIN_DIFFERENCE)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The models that `compare` ranked, with their fits. The best model comes first.

    Args:
        ranking: Each model's `score`, its `se`, and its `difference` from the best with a
            `difference_se`.
        results: Each model's fit.
    """

    ranking: list[Rank]
    results: list[FitResult] = field(repr=False)

    @property
    def best(self) -> str:
        """The name of the model with the highest score."""
        return self.ranking[0].model

    @property
    def warnings(self) -> list[str]:
        """Fits that failed, and parameters on which models that fit disagree."""
        failed = [rank.model for rank in self.ranking if not rank.converged]
        return [f"The fit of {name} did not converge." for name in failed] + self._disagreements()

    def _disagreements(self) -> list[str]:
        """Warn of the first two plausible service laws that disagree on a common parameter."""
        fitting = [
            result
            for rank, result in zip(self.ranking, self.results, strict=True)
            if rank.converged and (not rank.is_worse or (rank.fit_p_value or 0) >= POOR_FIT)
        ]
        for first, second in itertools.combinations(fitting, 2):
            arrivals, _, servers = ([*first.model.split("/", 2), "", ""])[:3]
            if first.model == second.model or not re.fullmatch(
                f"{arrivals}/\\w+/{servers}", second.model
            ):
                continue
            pairs = {
                name: (left, second.parameters.get(name)) for name, left in first.parameters.items()
            }
            apart = [
                f"{name} ({digits(left.estimate, left)} against {digits(right.estimate, right)})"
                for name, (left, right) in pairs.items()
                if right
                and abs(left.estimate - right.estimate)
                > DISAGREE_SDS * math.hypot(left.sd, right.sd)
                > 0
            ]
            if apart:
                free = f"M/G/{servers}"
                remedy = f"Trust {free}" if free in (first.model, second.model) else f"Fit {free}"
                warning = (
                    f"{first.model} and {second.model} both fit, but disagree on "
                    f"{' and '.join(apart)}. Each one's interval takes its family for granted."
                )
                if arrivals == "M":
                    warning += f" {remedy}, whose service law G has a free form."
                return [warning]
        return []

    def _kind_of_counter(self) -> str:
        """Say which kind of counter the data shows, or return "" if no kinds were compared."""
        kinds = list(map(_kind, self.results))
        if not (self.results[0].counts.keys() & {"cycle", "bin"} and kinds[0]):
            return ""
        pairs = zip(self.ranking, kinds, strict=True)
        least = POOR_FIT if (self.ranking[0].fit_p_value or 0) >= POOR_FIT else 0
        close = {
            kind
            for rank, kind in pairs
            if kind and not rank.is_worse and (rank.fit_p_value or 0) >= least
        }
        # A counter with a fault, such as afterpulses, includes the faultless one as a limit. So if
        # the faultless counter fits as well, it is the one that is named.
        for plain in close & set(PLAIN_KINDS.values()):
            close -= {kind for kind in close if kind.startswith(f"{plain},") or kind == EXTENDING}
        if len(set(filter(None, kinds))) < 2:
            return ""
        if len(close) == 1:
            return f" The counter is {close.pop()}."
        return " It does not show which kind of counter this is."

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as plain data.

        Returns:
            What `jaxq compare --json` prints.
        """
        pairs = zip(self.ranking, self.results, strict=True)
        models = [asdict(rank) | {"result": result.to_dict()} for rank, result in pairs]
        return {"format": FORMAT, "best": self.best, "models": models, "warnings": self.warnings}

    def __str__(self) -> str:
        best, second = self.ranking[:2]
        rows = [["model", "score", "se", "difference", "its se", "fit p"]]
        for rank in self.ranking:
            numbers = rank.score, rank.se, rank.difference, rank.difference_se
            p_value = "" if rank.fit_p_value is None else f"{rank.fit_p_value:.2g}"
            rows.append([rank.model, *(f"{number:.1f}" for number in numbers), p_value])
        if second.is_worse:
            outcome = f"{best.model} predicts the data best."
        else:
            outcome = f"The data cannot tell {best.model} from {second.model}."
        outcome += self._kind_of_counter()
        if best.fit_p_value is not None and best.fit_p_value < POOR_FIT:
            outcome += f" Even {best.model} does not fit (p = {best.fit_p_value:.2g})."
        remarks = [("Verdict", outcome), *(("Warning", warning) for warning in self.warnings)]
        return "\n".join([*aligned(rows), "", *wrapped(remarks + assumed(self.results[0]))])


def _kind(result: FitResult) -> str | None:
    """Name the kind of counter that a result's model stands for, if it stands for any."""
    if "extending" in result.options:
        return EXTENDING
    kind = PLAIN_KINDS.get(result.model.split("/", 2)[-1])
    faults = [fault for fault in FAULTS if fault in result.options]
    return f"{kind}, with {' and '.join(faults)}" if faults else kind
