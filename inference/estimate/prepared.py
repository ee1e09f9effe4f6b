"""`PreparedFit`: a posterior with its mode, from which every method starts."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..data.design import Design
from ..data.measurement_models import MeasurementModel
from ..data.request import Request
from ..instruments.instrument import Observation
from ..likelihood.posterior import Posterior
from ..likelihood.varying import VaryingRate
from ..models.model import Values
from ..models.space import Space
from .flexible.smoothing import Smoothing
from .modes.search import Mode
from .pooled import Pooled

ABSURD_NOISE_DIVISOR = 3  # noise above a third of the duration can mimic a random duration


class Flexible(NamedTuple):
    """The extra state of a fit with a varying rate or a free-form service law."""

    smoothing: Smoothing
    design: Design | None
    rate: VaryingRate | None


class Influence(NamedTuple):
    """The parameter that suspected outliers move most, and its value in the rejected fit."""

    name: str
    other: float  # its value with the suspects if they were left out, and else without them


@dataclass(frozen=True)
class PreparedFit:
    """A request with its chosen measurement model, its posterior and that posterior's mode."""

    request: Request
    measurement: MeasurementModel  # its `start` is the mode
    observation: Observation | Pooled
    posterior: Posterior
    mode: Mode
    strays: int = 0
    # The parameters at other modes that are nearly as high.
    secondary_modes: list[dict[str, float]] = field(default_factory=list)
    # Reasons not to trust any result.
    failures: list[str] = field(default_factory=list)
    # If the solver is not accurate enough: how many sd its error may have moved the estimates.
    solver_shift: float = 0.0
    # The fit with all periods pooled, if a parameter varies.
    pooled: "PreparedFit | None" = None
    flexible: Flexible | None = None
    influence: Influence | None = None

    @property
    def instrument(self) -> Observation:
        """The observation model of a single period, even if `observation` is a mixture."""
        observation = self.observation
        return observation.observation if isinstance(observation, Pooled) else observation

    @property
    def is_cheap(self) -> bool:
        """Whether the likelihood takes one evaluation of closed forms."""
        return not isinstance(self.observation, Pooled) and self.observation.is_cheap

    @property
    def space(self) -> Space:
        return self.posterior.space

    def moved(self, mode: Mode) -> "PreparedFit":
        """Return a copy at another mode, with the measurement's `start` set to match."""
        measurement = replace(self.measurement, start=self.space.at(mode.centre))
        return replace(self, measurement=measurement, mode=mode)

    @property
    def stray_share(self) -> float:
        return self.strays / max(self.request.periods.counts["busy"], 1)

    @property
    def rounding_hides_noise(self) -> bool:
        """Whether the noise and the duration are both fitted, with noise below half a step.

        The step is that of the rounding. The noise then shows only in how many of the shortest
        periods are rounded to a neighbouring value.
        """
        edge, measurement = self.request.edge, self.measurement
        if not edge or not {edge.name, "noise"} <= {*self.space.names}:
            return False
        return measurement.start["noise"] < measurement.columns[self.request.main].step / 2

    def noise_is_absurd(self, at: Values) -> Any:
        """Tell whether a fitted noise is so large that it stands in for a varying duration."""
        edge = self.request.edge
        if not (edge and "noise" in self.space.names):
            return False
        return at["noise"] > at[edge.name] / ABSURD_NOISE_DIVISOR
