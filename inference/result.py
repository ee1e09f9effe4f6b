"""The result of a fit."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .findings import Findings
from .report.page import summary_html
from .report.store import read_result, save_result, to_arviz
from .report.text import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .models.model import Model
    from .periods import Periods


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Findings):
    """Estimates, and whether to trust them. docs/reference/results.md lists the fields."""

    _family: "Model | None" = field(repr=False, default=None)

    def plot(self) -> "Figure":
        """The data against the fitted law, with residuals."""
        from .report.figure import draw_fit

        return draw_fit(self)

    def predictive(self, periods: int, draws: int = 20, seed: int = 0) -> list["Periods"]:
        """Simulated records of so many periods, as measured, one for each posterior draw."""
        from .predictive import predictive

        return predictive(self, self._family, periods, draws, seed)

    def to_arviz(self) -> Any:
        """The draws for ArviZ: `InferenceData` before its version 1, and then a `DataTree`."""
        return to_arviz(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, posterior.nc, report.html and fit.png. `load_result` reads them."""
        save_result(self, folder)

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        return summary_html(self)


def load_result(path: str | os.PathLike[str]) -> FitResult:
    """A saved result, from its folder or from one of its files. A lone JSON file has no draws."""
    return FitResult(**read_result(path))
