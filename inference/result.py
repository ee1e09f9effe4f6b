"""The result of a fit."""

import copy
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .report.text import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .likelihood.hypotheses import Hypothesis

FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    """A posterior median (`nuts`) or mode (`map`), with its sd and a 95% interval."""

    estimate: float
    sd: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult:
    """Estimates, and whether to trust them. Made by `fit`; docs/reference.md lists the fields."""

    model: str
    method: str
    counts: dict[str, int]
    parameters: dict[str, Estimate]
    converged: bool
    fit_p_value: float | None
    unidentified: list[str]
    warnings: list[str]
    assumptions: list[str]
    fixed: list[str]
    measurement: dict[str, Any]
    diagnostics: dict[str, Any]
    unit: str | None
    seed: int
    draws: dict[str, np.ndarray] = field(repr=False)
    _hypothesis: "Hypothesis" = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxq fit --json` prints."""
        stored = {
            name: value
            for name, value in vars(self).items()
            if name not in ("draws", "_hypothesis")
        }
        parameters = {name: asdict(estimate) for name, estimate in self.parameters.items()}
        return {"format": FORMAT} | copy.deepcopy(stored) | {"parameters": parameters}

    def plot(self) -> "Figure":
        """The data against the fitted law, with residuals."""
        from .report.figure import draw_fit

        return draw_fit(self, self._hypothesis)

    def __str__(self) -> str:
        return render(self)
