"""The mixture law of all periods, where a parameter differs between records or periods.

Figures, comparisons and the test of fit use this law. The search for the mode does not.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..data.cells import Cells
from ..data.resolution import place_on
from ..instruments.instrument import Observation
from ..likelihood.problem import CellProblem
from ..models.kinds import is_vector
from ..models.model import Values

LEAST_CHANCE = 1e-3  # quadrature points with less weight do not widen the mixture's grid
LogCells = Callable[[Observation, Values, str, Cells], Awaitable[np.ndarray]]


@dataclass(frozen=True)
class Pooled:
    """A mixture of one observation model over a grid of values of the parameter `name`."""

    observation: Observation
    floors: dict[str, float | None]
    # The grid, as log(component's value / the parameter `name`). If `spread` names a parameter, the
    # grid is in units of that parameter.
    scores: np.ndarray
    shares: dict[str, np.ndarray]  # by kind: the mixture's weight at each score
    name: str
    spread: str | None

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

    async def log_cells(
        self, of_components: LogCells, values: Values, kind: str, cells: Cells
    ) -> np.ndarray:
        """Return the cells' log-probabilities, in a row for each parameter set.

        `of_components` computes those of an observation model. Each component is conditional on
        exceeding the kind's floor, below which lengths are not used.
        """
        used = self.shares[kind] > 0
        unit = np.reshape(values[self.spread], (-1, 1)) if self.spread else 1.0
        varied = np.reshape(values[self.name], (-1, 1)) * np.exp(unit * self.scores[used])
        # Each parameter set is repeated for all components.
        each = {
            name: np.repeat(value, used.sum(), 0) if np.ndim(value) > is_vector(name) else value
            for name, value in values.items()
        }
        low, high = np.append(cells.low, cells.floor or 0), np.append(cells.high, np.inf)
        extended = Cells(low, high, np.ones(low.size), self.floors[kind])
        terms = await of_components(
            self.observation, each | {self.name: varied.ravel()}, kind, extended
        )
        terms = terms.reshape(len(varied), used.sum(), -1) + np.log(self.shares[kind][used, None])
        mixed = logsumexp(terms, 1)
        return mixed[:, :-1] - (0 if cells.floor is None else mixed[:, -1:])


def shares_on(grid: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return normalised weights on a grid, splitting each value between its two neighbours."""
    left, part = place_on(grid, values)
    pairs = (left, 1 - part), (left + 1, part)
    return sum(np.bincount(at, weights * share, grid.size) for at, share in pairs) / weights.sum()
