"""The likelihood of a rate that varies along the record or with covariates.

Periods are grouped into the rows of a design, each of which is a time with a value of each
covariate, and so has one rate. The laws are solved at a few rates that span those of all rows. Each
row's log-likelihood is interpolated between them by a Chebyshev polynomial in the log-rate, so the
cost hardly grows with the data.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.cells import PaddedCells
from ..instruments.instrument import Observation
from ..models.model import Values
from ..runtime.batching import map_rows
from ..runtime.trees import Tree, static
from .chebyshev import Box, basis, to_series
from .problem import CellProblem, Problem, Terms

LOG_RATE_MARGIN = 0.02  # widens the box of log-rates, so that it is never empty


class VaryingRate(Tree):
    """The log-rate as a function of the parameters, for each row of a design.

    A row is a time with a value of each covariate. With NumPy, the parameters' values may have
    leading axes, such as draws.
    """

    times: np.ndarray
    shares: np.ndarray  # each time's share of the observed time
    bases: dict[str, np.ndarray]  # by parameter: a value or a row for each of the times
    time_of_row: np.ndarray
    covariates: dict[str, np.ndarray]  # by parameter: a value for each row
    function: Callable[..., Any] | None = static(default=None)
    arguments: tuple[str, ...] = static(default=())

    def log_trend(self, values: Values, xp: ModuleType, at: "VaryingRate | None" = None) -> Any:
        """Return the log-rate at the covariates' means, at `self.times` or else at `at.times`."""
        logs = self._log_shape(values, xp)
        if self.function:
            return logs if at is None else at._log_shape(values, xp)
        level = xp.log(values["rate"]) - xp.log(xp.exp(logs) @ self.shares)
        return level[..., None] + (logs if at is None else at._log_shape(values, xp))

    def log_rates(self, values: Values, xp: ModuleType) -> Any:
        """Return the log-rate of each row, along a last axis."""
        logs = self.log_trend(values, xp)[..., self.time_of_row]
        return logs + sum(
            _times(values[name], covariate, xp) for name, covariate in self.covariates.items()
        )

    def _log_shape(self, values: Values, xp: ModuleType) -> Any:
        """Return the sum of the trend's terms at the `times`, before it is normalised."""
        logs = 0 * self.times + sum(
            _times(values[name], term_basis, xp) for name, term_basis in self.bases.items()
        )
        if self.function is None:
            return logs
        arguments = {name: jnp.asarray(values[name]) for name in self.arguments}

        def log_rates_at(*row: Array) -> Array:
            assert self.function
            rates = self.function(jnp.asarray(self.times), **dict(zip(arguments, row, strict=True)))
            return jnp.log(rates) + 0 * self.times

        signature = ",".join(["()"] * len(arguments)) + "->(n)"
        return logs + xp.asarray(
            jnp.vectorize(log_rates_at, signature=signature)(*arguments.values())
            if arguments
            else log_rates_at()
        )


def _times(value: Any, rows: Any, xp: ModuleType) -> Any:
    """Multiply a basis matrix by its coefficients, or a column by its one coefficient."""
    return value @ rows.T if rows.ndim == 2 else xp.asarray(value)[..., None] * rows


class Weights(Tree):
    """The weight of each cell in each row: a dense matrix, or its non-zero entries if sparse."""

    values: np.ndarray
    rows: np.ndarray | None = None
    cells: np.ndarray | None = None

    def sums(self, table: Array, count: int) -> Array:
        """Multiply the weights (`count` rows, cells) by a `table` with a row for each cell."""
        if self.rows is None:
            return jnp.matmul(self.values, table, precision="highest")
        return jax.ops.segment_sum(self.values[:, None] * table[self.cells], self.rows, count)


class VaryingProblem(Problem):
    """The likelihood of periods whose rate differs between the rows of a design."""

    observation: Observation
    cells: dict[str, PaddedCells]
    weights: Weights  # its columns are the cells of all kinds, concatenated
    rate: VaryingRate
    counts: np.ndarray  # the number of periods in each row
    record_of_row: np.ndarray
    records: int = static()
    nodes: int = static()

    def terms(self, values: Values) -> Terms:
        total = self._rows(values).sum()
        return Terms(total, total[None], jnp.ones(1))

    def by_record_at(self, values: Values, nodes: Values) -> Array:
        def at(node: Values) -> Array:
            return jax.ops.segment_sum(
                self._rows({**values, **node}), self.record_of_row, self.records
            )

        return map_rows(at, nodes).T

    def box(self, values: Values, xp: ModuleType) -> tuple[Box, Any]:
        """Return the range of log-rates over which the laws are interpolated, and each row's."""
        log_rates = self.rate.log_rates(values, xp)
        ends = log_rates.min()[None] - LOG_RATE_MARGIN, log_rates.max()[None] + LOG_RATE_MARGIN
        return Box.between(*(ends if xp is np else lax.stop_gradient(ends))), log_rates

    def series(self, table: Array) -> Array:
        """Turn the cells' log-probabilities at the nodes into each row's Chebyshev coefficients."""
        is_used = CellProblem(self.observation, self.cells).weights > 0
        series = to_series(jnp.where(is_used, table, 0).T, self.nodes, 1)
        return self.weights.sums(series, self.rate.time_of_row.size)

    def _rows(self, values: Values) -> Array:
        """Return each row's log-likelihood."""
        box, log_rates = self.box(values, jnp)
        rates = jnp.exp(box.nodes(self.nodes)[:, 0])
        table = CellProblem(self.observation, self.cells).table(values, {"rate": rates})
        return jnp.sum(self.series(table) * basis(box.place(log_rates), self.nodes), -1)
