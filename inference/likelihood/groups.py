"""Records that differ in one parameter, which is log-normal among them.

Each record's value is integrated out, so a fit has one parameter more however many records there
are. The laws are solved at a few values, and each record's log-likelihood is a polynomial
through those.
"""

from types import ModuleType
from typing import Any

import numpy as np

from ..models.model import Values
from ..periods import Periods
from ..trees import static
from .column import Cells, Column
from .model import Likelihood
from .observation import Observation
from .resolution import Tally

NODES = 14
GAUSS_NODES = 11


class GroupLikelihood(Likelihood):
    observation: Observation
    cells: dict[str, Cells]  # with a row of weights for each record
    span: tuple[float, float]  # of the parameter's logarithm: the middle, and half the width
    name: str = static()

    def evaluate(self, parameters: Values, xp: ModuleType = np) -> tuple[Any, Any]:
        log_weights = self._integrand(parameters, xp)[1]
        top = log_weights.max(0)
        terms = top + xp.log(xp.exp(log_weights - top).sum(0))
        return terms.sum(), terms

    def weights(self, xp: ModuleType = np) -> Any:
        return xp.ones(len(next(iter(self.cells.values())).weight))

    def records(self, parameters: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each record's posterior of the logarithm: points and their chances, by column."""
        x, log_weights = self._integrand(parameters, np)
        chances = np.exp(log_weights - log_weights.max(0))
        return self.span[0] + self.span[1] * x, chances / chances.sum(0)

    def polynomials(self, parameters: Values, xp: ModuleType = np) -> Any:
        """Coefficients by row, from the highest, of a column for each record; on [−1, 1]."""
        nodes = np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)
        total = 0.0
        for kind, (low, high, weight) in self.cells.items():
            cells = Cells(low, high, weight[0])
            terms = [
                cells.log_terms(self.observation, kind, {**parameters, self.name: value}, xp)
                for value in xp.exp(self.span[0] + self.span[1] * nodes)
            ]
            total = total + xp.stack(terms) @ weight.T
        return np.linalg.inv(np.vander(nodes)) @ total

    def _integrand(self, parameters: Values, xp: ModuleType) -> tuple[Any, Any]:
        """A Gauss–Hermite rule around each record's own peak."""
        coefficients = self.polynomials(parameters, xp)
        powers = np.arange(NODES - 1.0, 0, -1)[:, None]
        slope = coefficients[:-1] * powers
        bend = slope[:-1] * powers[1:]
        middle = (xp.log(parameters[self.name]) - self.span[0]) / self.span[1]
        precision = (self.span[1] / parameters[f"{self.name}_spread"]) ** 2
        x = xp.clip(middle, -1, 1) + 0 * coefficients[0]
        for _ in range(12):
            curvature = precision + xp.maximum(-_horner(bend, x), 0)
            step = (_horner(slope, x) - precision * (x - middle)) / curvature
            x = xp.clip(x + xp.clip(step, -0.3, 0.3), -1, 1)
        z, weights = (one[:, None] for one in np.polynomial.hermite_e.hermegauss(GAUSS_NODES))
        x = x + z / xp.sqrt(curvature)
        inside = xp.clip(x, -1, 1)
        # Beyond the span a record's log-likelihood goes on in a straight line, but never rises.
        beyond = xp.minimum(_horner(slope, inside) * (x - inside), 0)
        log_prior = (xp.log(precision / curvature) + z**2 - precision * (x - middle) ** 2) / 2
        return x, _horner(coefficients, inside) + beyond + log_prior + np.log(
            weights / weights.sum()
        )


class Mixed(Observation):
    """The records pooled, each at its own value. Cells are conditional on their column's floor."""

    observation: Observation
    floors: dict[str, float | None]
    scores: np.ndarray  # values, in sd of the logarithm from the median
    shares: dict[str, np.ndarray]
    name: str = static()

    @classmethod
    def of(cls, likelihood: GroupLikelihood, columns: dict[str, Column], at: Values) -> "Mixed":
        name = likelihood.name
        logs, chances = likelihood.records(at)
        scores = (logs - np.log(at[name])) / at[f"{name}_spread"]
        grid = np.linspace(scores[chances > 1e-3].min(), scores[chances > 1e-3].max(), 40)
        shares = {}
        for kind, cells in likelihood.cells.items():
            weights = (chances * cells.weight.sum(1)).ravel()
            shares[kind] = _share_out(grid, scores.ravel(), weights, 0, 1)[0] / weights.sum()
        floors = {kind: column.floor for kind, column in columns.items()}
        return cls(likelihood.observation, floors, grid, shares, name)

    def log_cells(
        self, kind: str, parameters: Values, low: Any, high: Any, xp: ModuleType = np
    ) -> Any:
        cells, floor = Cells(low, high, low), self.floors[kind]
        if floor is not None:
            cells = Cells(np.append(low, floor), np.append(high, np.inf), low)
        values = parameters[self.name] * np.exp(parameters[f"{self.name}_spread"] * self.scores)
        terms = [
            cells.log_terms(self.observation, kind, {**parameters, self.name: value})
            for value in values
        ]
        return np.log(self.shares[kind] @ np.exp(terms))


def grouped_cells(periods: Periods, column: Column) -> Cells:
    """Cells that all records share. A length between two of them is shared out to both."""
    labels, numbers = periods._numbered_groups()
    lengths, cut = (getattr(periods, column.kind + suffix) for suffix in ("", "_censored"))
    kept = lengths > (-np.inf if column.floor is None else column.floor)
    nodes, weights = [], []
    for part, rows in ((column.lengths, kept & ~cut), (column.censored, kept & cut)):
        nodes.append(_nodes(part, column.discrete))
        if part.values.size:
            values, groups = part.nearest(lengths[rows]), numbers[column.kind][rows]
            weights.append(_share_out(nodes[-1], values, 1.0, groups, len(labels)))
    whole, censored = (Tally(values, values) for values in nodes)
    return column.cells(whole, censored)._replace(weight=np.hstack(weights))


def _nodes(lengths: Tally, every: bool) -> np.ndarray:
    size, count = lengths.values.size, 300 if lengths.weights.sum() < 1e5 else 700
    if every or size <= count:
        return lengths.values
    ends = np.geomspace(1, size, count // 5).astype(int) - 1
    # The commonest length may be an atom, which must not be mixed with its neighbours.
    atom = lengths.weights.argmax() + np.arange(-1, 2)
    index = np.concatenate(
        [np.linspace(0, size, count // 2).astype(int), ends, size - 1 - ends, atom]
    )
    return lengths.values[np.unique(index.clip(0, size - 1))]


def _share_out(nodes: np.ndarray, values: np.ndarray, weights: Any, rows: Any, count: int) -> Any:
    place = np.interp(values, nodes, np.arange(nodes.size))
    left = place.astype(int)
    pairs = (left, left + 1 - place), (np.minimum(left + 1, nodes.size - 1), place - left)
    size = count * nodes.size
    total = sum(np.bincount(rows * nodes.size + at, weights * share, size) for at, share in pairs)
    return np.reshape(total, (count, nodes.size))


def _horner(coefficients: Any, x: Any) -> Any:
    total = 0.0
    for row in coefficients:
        total = total * x + row
    return total
