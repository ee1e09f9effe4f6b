"""A posterior with its mode, from which every method starts."""

from dataclasses import dataclass, field, replace

from ..data.measurement_models import MeasurementModel
from ..data.request import Request
from ..instruments.instrument import Observation
from ..likelihood.posterior import Posterior
from ..models.space import Space
from .search import Mode


@dataclass(frozen=True)
class PreparedFit:
    request: Request
    measurement: MeasurementModel  # its `start` is the mode
    observation: Observation
    posterior: Posterior
    mode: Mode
    strays: int = 0
    # The parameters at other modes that are nearly as high.
    rivals: list[dict[str, float]] = field(default_factory=list)
    # Reasons not to trust any result.
    failures: list[str] = field(default_factory=list)
    # If the solver is not accurate enough: how many sd its error may have moved the estimates.
    solver_shift: float = 0.0
    # The fit with all records pooled, if a parameter varies.
    pooled: "PreparedFit | None" = None

    @property
    def space(self) -> Space:
        return self.posterior.space

    def moved(self, mode: Mode) -> "PreparedFit":
        measurement = replace(self.measurement, start=self.space.at(mode.centre))
        return replace(self, measurement=measurement, mode=mode)

    @property
    def stray_share(self) -> float:
        return self.strays / max(self.request.periods.counts["busy"], 1)

    @property
    def noise_is_absurd(self) -> bool:
        """Whether the fitted noise is so large that it stands in for a varying duration."""
        edge, at = self.request.model.edge, self.measurement.start
        return bool(edge and "noise" in self.space.names and at["noise"] > at[edge.name] / 3)
