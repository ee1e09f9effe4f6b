"""The result of a fit."""

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .models.model import Model
    from .periods import Periods
    from .report.curves import Curves

FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    """A posterior median or mode, with its sd and a 95% interval."""

    estimate: float
    sd: float
    low: float
    high: float


@dataclass(frozen=True)
class Provenance:
    """What is needed to repeat a fit. `versions` are filled in when it is saved."""

    source: str | None = None
    checksum: str | None = None
    command: str | None = None
    versions: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult:
    """Estimates, and whether to trust them. docs/reference/results.md lists the fields."""

    model: str
    options: dict[str, Any]
    method: str
    counts: dict[str, int]
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    groups: dict[str, dict[str, Estimate]]
    status: str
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
    # The fields that are not in the JSON.
    draws: dict[str, np.ndarray] = field(repr=False, default_factory=dict)
    provenance: Provenance = field(repr=False, default=Provenance())
    _curves: Callable[[], dict[str, "Curves"]] = field(repr=False, default=dict)
    _family: "Model | None" = field(repr=False, default=None)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxq fit --json` prints."""
        stored = {one.name: getattr(self, one.name) for one in fields(self) if one.repr}
        return {"format": FORMAT} | _plain(stored)

    def plot(self) -> "Figure":
        """The data against the fitted law, with residuals."""
        from .report.figure import draw_fit

        return draw_fit(self)

    def predictive(self, periods: int, draws: int = 20, seed: int = 0) -> list["Periods"]:
        """Simulated records of so many periods, as measured, one for each posterior draw."""
        from .predictive import predictive

        return predictive(self, periods, draws, seed)

    def to_arviz(self) -> Any:
        """The draws for ArviZ: `InferenceData` before its version 1, and then a `DataTree`."""
        from .report.store import to_arviz

        return to_arviz(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, posterior.nc, report.html and fit.png. `load_result` reads them."""
        from .report.store import save_result

        save_result(self, folder)

    def __str__(self) -> str:
        from .report.text import render

        return render(self)

    def _repr_html_(self) -> str:
        from .report.page import summary_html

        return summary_html(self)


def from_dict(stored: dict[str, Any], **unstored: Any) -> FitResult:
    def estimates(rows: dict[str, dict]) -> dict[str, Estimate]:
        return {name: Estimate(**row) for name, row in rows.items()}

    values = {one.name: stored[one.name] for one in fields(FitResult) if one.repr}
    values |= {name: estimates(stored[name]) for name in ("parameters", "derived")}
    values["groups"] = {label: estimates(rows) for label, rows in stored["groups"].items()}
    return FitResult(**values, **unstored)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(one) for key, one in value.items()}
    return dict(vars(value)) if isinstance(value, Estimate) else copy.copy(value)
