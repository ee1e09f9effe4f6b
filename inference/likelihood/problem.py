"""The interface of a likelihood, `Problem`, and `log_terms`, which every method calls.

`CellProblem` is the usual likelihood. A cell is a point or an interval of lengths, with a weight.
"""

import abc
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.cells import Cells, PaddedCells
from ..instruments.instrument import Observation
from ..instruments.lengths import RecordedLaw
from ..models.model import Values
from ..runtime.batching import map_rows
from ..runtime.trees import Tree

# The cap on the solver's error in one cell's log-probability. A larger error counts as this much,
# since one period can move an estimate only so far.
MAX_ERROR = 0.1
IMPOSSIBLE = -1e4  # stands for the log-probability of an impossible cell, where that must be finite
# Parameter sets in one call. A cheap law takes more, since a call costs as much as several of them.
ROWS, CHEAP_ROWS = 16, 64


class Terms(NamedTuple):
    """A log-likelihood, with the terms that give its Fisher information and the solver's error."""

    log_likelihood: Array
    # The weighted outer products of the terms' gradients add up to the Fisher information.
    terms: Array
    weights: Array
    # Returns the weighted sum of the terms' squared solver errors. It is a function, so that JAX
    # traces that work only if it is needed.
    squared_error: Callable[[], Array] = functools.partial(jnp.zeros, ())


class Problem(Tree, abc.ABC):
    """A family of queues, an instrument and data, frozen into a pytree."""

    @abc.abstractmethod
    def terms(self, values: Values) -> Terms: ...

    def by_record_at(self, values: Values, nodes: Values) -> Array:
        """Return each record's log-likelihood, if the problem keeps them apart.

        `nodes` maps some parameters to equally long arrays, whose entries replace those parameters
        in `values` in turn. The result has the shape (records, entries).
        """
        raise NotImplementedError

    @property
    def rows_at_once(self) -> int:
        """The number of parameter sets in one compiled call."""
        return ROWS

    def parts(self) -> list["Problem"]:
        """Split into problems that share compilations, and whose log-likelihoods add up."""
        return [self]


def log_terms(problem: Problem, values: Values) -> Terms:
    """Evaluate a likelihood at one value of each parameter. Impossible values give −inf."""
    terms = problem.terms({name: jnp.asarray(value, float) for name, value in values.items()})
    total = terms.log_likelihood
    return terms._replace(log_likelihood=jnp.where(jnp.isnan(total), -jnp.inf, total))


class CellProblem(Problem):
    """The likelihood of independent measurements, as weighted cells of each kind of period."""

    observation: Observation
    cells: dict[str, PaddedCells]

    @classmethod
    def of(cls, observation: Observation, cells: Mapping[str, Cells]) -> "CellProblem":
        capacity = observation.capacity
        return cls(observation, {kind: PaddedCells.of(cells[kind], capacity) for kind in cells})

    def terms(self, values: Values) -> Terms:
        pairs = self._laws_and_cells(values)
        terms = jnp.concatenate([log_cells(*pair) for pair in pairs])
        weights = jnp.asarray(self.weights)
        return Terms(
            jnp.sum(jnp.where(weights > 0, terms, 0) * weights),
            terms,
            weights,
            lambda: jnp.sum(jnp.array([_squared_error(*pair) for pair in pairs])),
        )

    def _laws_and_cells(self, values: Values) -> list[tuple[RecordedLaw, PaddedCells]]:
        observation = self.observation.for_one_trace()
        return [(observation.law(kind, values), cells) for kind, cells in self.cells.items()]

    @property
    def weights(self) -> Any:
        """The weights of all kinds' cells, concatenated along a last axis."""
        weights = [cells.weight for cells in self.cells.values()]
        return (np if isinstance(weights[0], np.ndarray) else jnp).concatenate(weights, -1)

    def table(self, values: Values, nodes: Values) -> Array:
        """Return the log-probabilities of all cells, in the shape (parameter sets, cells).

        The k-th set is `values`, with each parameter in `nodes` replaced by its k-th entry there.
        """

        def at(node: Values) -> Array:
            pairs = self._laws_and_cells({**values, **node})
            return jnp.concatenate([log_cells(*pair) for pair in pairs])

        return map_rows(at, nodes)

    def by_record_at(self, values: Values, nodes: Values) -> Array:
        table = self.table(values, nodes)
        # A cell that is impossible at one record's values must not spoil the other records.
        return self.weights @ jnp.where(jnp.isfinite(table), table, IMPOSSIBLE).T

    @property
    def rows_at_once(self) -> int:
        return CHEAP_ROWS if self.observation.is_cheap else ROWS

    def parts(self) -> list[Problem]:
        return [
            replace(self, cells={kind: block})
            for kind, cells in self.cells.items()
            for _, block in PaddedCells.blocks(cells.unpadded(), self.observation.block_size)
        ]


def log_cells(law: RecordedLaw, cells: PaddedCells) -> Array:
    """Return each cell's log-probability.

    If `cells.floored`, only lengths above a floor are used, and each probability is divided by that
    of exceeding the floor, which is the last cell.
    """
    terms = law.log_cells(cells.points, cells.low, cells.high)
    return terms - jnp.where(cells.floored, terms[-1], 0) if cells.low.size else terms


def _squared_error(law: RecordedLaw, cells: PaddedCells) -> Array:
    """Estimate the weighted sum of squared solver errors, from the cells' `probes`."""
    return cells.weight.sum() * jnp.mean(jnp.fmin(law.error(cells.probes), MAX_ERROR) ** 2)
