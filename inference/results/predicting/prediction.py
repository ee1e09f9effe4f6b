"""Define `Prediction`: an estimate, what moves it, and how far to trust it."""

import sys
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from ...common.errors import InputError
from ...common.wording import printable
from ...estimate.outputs import Estimate
from ..findings import FORMAT
from ..report.text import aligned, digits, estimate_row, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDLESS = sys.float_info.max  # JSON has no infinity
NEGLIGIBLE_SD = 1e-4  # an elasticity with a smaller sd is printed without an interval


@dataclass(frozen=True)
class Prediction(Estimate):
    """A quantity of a fitted queue, from `FitResult.predict`. `print` shows it with its remarks.

    Args:
        estimate: The median over the posterior's draws.
        sd: The standard deviation of the draws that are finite.
        low, high: The ends of a 95% interval, which includes any error of a simulation.
        unstable: The share of the draws whose waiting line grows without end. Their waits and busy
            periods count as infinite, so the interval or the estimate may be inf.
        elasticities: By parameter, an `Estimate` of the quantity's change in % when the parameter
            rises by 1%.
        uncertainty: By parameter, its share of the uncertainty that comes from the fit.
        periods_to_halve: How many more periods, rows or bins would halve the sd of the parameter
            with the largest share.
        simulation_sd: The part of the sd that comes from simulating; 0 for an exact law.
        curve: With a trend, the lists "time", "estimate", "low" and "high" along its cycle,
            which starts at midnight if it is a day, and with the record if it is not periodic.
        title: What was predicted.
        unit: The unit of the fit's lengths.
        warnings: Reasons for doubt.
        assumptions: How the prediction was made.
    """

    unstable: float = 0.0
    elasticities: dict[str, Estimate] = field(default_factory=dict)
    uncertainty: dict[str, float] = field(default_factory=dict)
    periods_to_halve: int | None = None
    simulation_sd: float = 0.0
    curve: dict[str, list[float]] | None = field(default=None, repr=False)
    title: str = "prediction"
    unit: str | None = None
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the prediction as plain data.

        Returns:
            What `jaxq predict --json` prints. The largest float stands for infinity.
        """
        return {"format": FORMAT} | _finite(asdict(self))

    def plot(self) -> "Figure":
        """Draw the quantity along a trend's cycle, or else its elasticities.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If there is neither.
        """
        from ..report.figure import draw_alone
        from ..report.predictions import draw_along_cycle, draw_elasticities

        if not (self.curve or self.elasticities):
            raise InputError("this prediction has no finite value to draw")
        return draw_alone(draw_along_cycle if self.curve else draw_elasticities, self)

    def __str__(self) -> str:
        value, low, high = (digits(number, self) for number in (self.estimate, self.low, self.high))
        lines = [f"{printable(self.title)}: {value}, with a 95% interval of {low} to {high}", ""]
        if self.elasticities:
            rows = [["parameter", "elasticity", "sd", "95% interval", "of the uncertainty"]]
            for name, elasticity in self.elasticities.items():
                share = f"{self.uncertainty[name]:.0%}" if name in self.uncertainty else ""
                if elasticity.sd < NEGLIGIBLE_SD:
                    rows.append(
                        [printable(name), f"{round(elasticity.estimate, 3) + 0:g}", "", "", share]
                    )
                else:
                    rows.append([*estimate_row(printable(name), elasticity), share])
            lines += [*aligned(rows), ""]
        remarks = [("Warning", warning) for warning in self.warnings]
        remarks += [
            ("" if index else "Assumed", note) for index, note in enumerate(self.assumptions)
        ]
        return "\n".join(lines + wrapped(remarks))


def _finite(value: Any) -> Any:
    """Replace infinities by the largest float, and NaN by None, throughout nested data."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    if isinstance(value, float):
        return max(min(value, ENDLESS), -ENDLESS) if value == value else None
    return value
