"""Records that differ in one parameter, which is log-normal among them.

Each record's value is integrated out, so a fit has one parameter more however many records there
are. The laws are solved at a few values, and each record's log-likelihood is a polynomial
through those.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.special import log_sum, safe_log

from ..data.cells import Capacity
from ..data.resolution import place_on
from ..instruments.instrument import Observation
from ..instruments.lengths import RecordedLaw
from ..models.model import Values
from ..runtime.trees import static
from .problem import CellProblem, Problem, Terms

NODES = 14
GAUSS_NODES = 11


class GroupProblem(Problem):
    records: Problem
    span: tuple[float, float]  # of the parameter's logarithm: the middle, and half the width
    name: str = static()

    def terms(self, values: Values) -> Terms:
        """One for each record."""
        terms = log_sum(self._integrand(self._polynomials(values), values)[1].T)
        return Terms(terms.sum(), terms, jnp.ones_like(terms))

    def posteriors(self, values: Values) -> tuple[Array, Array, Array]:
        """Each record's posterior of the logarithm: points and their chances, by column. And
        the largest error of a record's log-likelihood, from its last Chebyshev coefficient."""
        coefficients = self._polynomials(values)
        x, log_weights = self._integrand(coefficients, values)
        error = jnp.abs(coefficients[0]).max() / 2 ** (NODES - 2)
        return self.span[0] + self.span[1] * x, jax.nn.softmax(log_weights, 0), error

    def _polynomials(self, values: Values) -> Array:
        """Coefficients by row, from the highest, of a column for each record; on [−1, 1]."""
        nodes = np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)

        total = lax.map(
            lambda value: self.records.by_record({**values, self.name: value}),
            jnp.exp(self.span[0] + self.span[1] * nodes),
        )
        return jnp.matmul(np.linalg.inv(np.vander(nodes)), total)

    def _integrand(self, coefficients: Array, values: Values) -> tuple[Array, Array]:
        """A Gauss–Hermite rule around each record's own peak."""
        powers = np.arange(NODES - 1.0, 0, -1)[:, None]
        slope = coefficients[:-1] * powers
        middle = (jnp.log(values[self.name]) - self.span[0]) / self.span[1]
        precision = (self.span[1] / values[f"{self.name}_spread"]) ** 2
        x, curvature = _peaks(
            *lax.stop_gradient((slope, slope[:-1] * powers[1:], middle, precision))
        )
        z, weights = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(GAUSS_NODES))
        x = x + z / jnp.sqrt(curvature)
        inside = jnp.clip(x, -1, 1)
        # Beyond the span a record's log-likelihood goes on in a straight line, but never rises.
        beyond = jnp.minimum(_horner(slope, inside) * (x - inside), 0)
        log_prior = (jnp.log(precision / curvature) + z**2 - precision * (x - middle) ** 2) / 2
        return x, _horner(coefficients, inside) + beyond + log_prior + np.log(
            weights / weights.sum()
        )


def _peaks(slope: Array, bend: Array, middle: Array, precision: Array) -> tuple[Array, Array]:
    def curvature(x: Array) -> Array:
        return precision + jnp.maximum(-_horner(bend, x), 0)

    def newton(_: int, x: Array) -> Array:
        step = (_horner(slope, x) - precision * (x - middle)) / curvature(x)
        return jnp.clip(x + jnp.clip(step, -0.3, 0.3), -1, 1)

    x = lax.fori_loop(0, 12, newton, jnp.full(slope.shape[1], jnp.clip(middle, -1, 1)))
    return x, curvature(x)


class Pooled(Observation):
    """The records together, each at its own value."""

    observation: Observation
    floors: dict[str, float | None]
    scores: np.ndarray  # logarithms of its ratio to the parameter, in units of any `spread`
    shares: dict[str, np.ndarray]
    name: str = static()
    spread: str | None = static()

    @classmethod
    def of(
        cls, problem: GroupProblem, floors: dict, scores: np.ndarray, chances: np.ndarray
    ) -> "Pooled":
        """From each record's posterior of its score."""
        grid = np.linspace(scores[chances > 1e-3].min(), scores[chances > 1e-3].max(), 40)
        shares, records = {}, problem.records
        assert isinstance(records, CellProblem)
        for kind, cells in records.cells.items():
            weights = (chances * cells.weight.sum(1)).ravel()
            shares[kind] = shares_on(grid, scores.ravel(), weights)
        return cls(
            records.observation, floors, grid, shares, problem.name, f"{problem.name}_spread"
        )

    def law(self, kind: str, values: Values) -> RecordedLaw:
        return _PooledLaw(self, kind, values)

    @property
    def capacity(self) -> Capacity:
        return self.observation.capacity


@dataclass(frozen=True)
class _PooledLaw(RecordedLaw):
    """Each record is conditional on the floor."""

    pooled: Pooled
    kind: str
    values: Values

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        pooled, floor = self.pooled, self.pooled.floors[self.kind]
        ends = (low, high) if floor is None else (jnp.append(low, floor), jnp.append(high, jnp.inf))

        def at(score: Array) -> Array:
            unit = self.values[pooled.spread] if pooled.spread else 1.0
            value = self.values[pooled.name] * jnp.exp(unit * score)
            law = pooled.observation.law(self.kind, {**self.values, pooled.name: value})
            terms = law.log_cells(points, *ends)
            return terms if floor is None else terms[:-1] - terms[-1]

        return log_sum(lax.map(at, pooled.scores).T + safe_log(pooled.shares[self.kind]))


def shares_on(grid: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A value between two points is shared out to both."""
    left, part = place_on(grid, values)
    pairs = (left, 1 - part), (left + 1, part)
    return sum(np.bincount(at, weights * share, grid.size) for at, share in pairs) / weights.sum()


def _horner(coefficients: Any, x: Any) -> Any:
    total = 0.0
    for row in coefficients:
        total = total * x + row
    return total
