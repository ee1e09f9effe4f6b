"""The mixture law of all periods, where a parameter differs between records or periods.

Figures, comparisons and the test of fit use this law. The search for the mode does not.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.numerics.special import log_sum, safe_log

from ..data.cells import Capacity
from ..data.resolution import place_on
from ..instruments.instrument import Observation
from ..instruments.lengths import RecordedLaw
from ..models.model import Values
from ..runtime.batching import map_rows
from ..runtime.trees import static
from .problem import CellProblem

LEAST_CHANCE = 1e-3  # quadrature points with less weight do not widen the mixture's grid


class Pooled(Observation):
    """A mixture of one observation model over a grid of values of the parameter `name`."""

    observation: Observation
    floors: dict[str, float | None]
    # The grid, as log(component's value / the parameter `name`). If `spread` names a parameter, the
    # grid is in units of that parameter.
    scores: np.ndarray
    shares: dict[str, np.ndarray]  # by kind: the mixture's weight at each score
    name: str = static()
    spread: str | None = static()

    @classmethod
    def of(
        cls, records: CellProblem, name: str, floors: dict, scores: np.ndarray, chances: np.ndarray
    ) -> "Pooled":
        """Build the mixture of the records' posteriors, weighting each by its number of periods.

        `scores` holds each record's quadrature points and `chances` their posterior weights, both
        in the shape (records, points).
        """
        grid = np.linspace(
            scores[chances > LEAST_CHANCE].min(), scores[chances > LEAST_CHANCE].max(), 40
        )
        shares = {
            kind: shares_on(grid, scores.ravel(), (chances * cells.weight.sum(1)[:, None]).ravel())
            for kind, cells in records.cells.items()
        }
        return cls(records.observation, floors, grid, shares, name, f"{name}_spread")

    def law(self, kind: str, values: Values) -> RecordedLaw:
        return _PooledLaw(self, kind, values)

    @property
    def capacity(self) -> Capacity:
        return self.observation.capacity


@dataclass(frozen=True)
class _PooledLaw(RecordedLaw):
    """The mixture's law for one kind of period.

    Each component is conditional on exceeding the floor, below which lengths are not used.
    """

    pooled: Pooled
    kind: str
    values: Values

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        pooled, floor = self.pooled, self.pooled.floors[self.kind]
        ends = (low, high) if floor is None else (jnp.append(low, floor), jnp.append(high, jnp.inf))

        def at(score: Array) -> Array:
            unit = self.values[pooled.spread] if pooled.spread else 1.0
            value = self.values[pooled.name] * jnp.exp(unit * score)
            observation = pooled.observation.for_one_trace()
            law = observation.law(self.kind, {**self.values, pooled.name: value})
            terms = law.log_cells(points, *ends)
            return terms if floor is None else terms[:-1] - terms[-1]

        return log_sum(map_rows(at, pooled.scores).T + safe_log(pooled.shares[self.kind]))


def shares_on(grid: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return normalised weights on a grid, splitting each value between its two neighbours."""
    left, part = place_on(grid, values)
    pairs = (left, 1 - part), (left + 1, part)
    return sum(np.bincount(at, weights * share, grid.size) for at, share in pairs) / weights.sum()
