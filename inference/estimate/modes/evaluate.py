"""Values of the likelihood and the posterior at many parameter sets, without derivatives."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ...data.cells import Capacity, Cells, PaddedCells
from ...instruments.instrument import Observation
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem, Problem, log_terms
from ...models.kinds import is_vector
from ...models.model import Values
from ...models.space import Space
from ...runtime.batching import Call, Kernel, first_rows, gather
from ..pooled import Pooled

# Points evaluated at a time for one record. This limits memory, since many records can be evaluated
# together.
AT_ONCE = 64


class Evaluations(NamedTuple):
    """The values of `Terms`, with a first axis of parameter sets."""

    log_likelihood: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    squared_error: np.ndarray


async def evaluate(problem: Problem, values: Values) -> Evaluations:
    """Evaluate a likelihood at many parameter sets. Each value is one number, or one per set."""
    size, blocks = _size(values), await gather(evaluations(problem, values))
    return Evaluations._make(np.concatenate(part)[:size] for part in zip(*blocks, strict=True))


def evaluations(problem: Problem, values: Values) -> list[Call]:
    """Return the kernel calls behind `evaluate`, each padded to `rows_at_once` sets."""
    size, rows = _size(values), problem.rows_at_once
    table = {}
    for name, value in values.items():
        shape = np.shape(value)[-1:] if is_vector(name) else ()
        table[name] = np.zeros((-(-size // rows) * rows, *shape))
        table[name][:size] = value
    return [
        _evaluate(
            problem,
            {name: column[start : start + rows] for name, column in table.items()},
            count=min(size - start, rows),
        )
        for start in range(0, size, rows)
    ]


def _size(values: Values) -> int:
    """Return the number of parameter sets in `values`."""
    return max(
        (len(value) if np.ndim(value) == 2 else 1) if is_vector(name) else getattr(value, "size", 1)
        for name, value in values.items()
    )


@Kernel
def _evaluate(problem: Problem, values: Values, *, count: Array) -> Evaluations:
    def at(row: Values) -> tuple[Array, ...]:
        terms = log_terms(problem, row)
        return terms.log_likelihood, terms.terms, terms.weights, terms.squared_error()

    return first_rows(at, values, count)


async def totals(parts: list[Problem], values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood and the squared solver error, summed over a problem's `parts`."""
    by_part = await gather(evaluate(part, values) for part in parts)
    log_likelihoods, _, _, squared_errors = zip(*by_part, strict=True)
    return np.sum(log_likelihoods, 0), np.sum(squared_errors, 0)


async def potentials(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Return `Posterior.potential` at each row of coordinates."""
    parts, blocks = posterior.problem.parts(), [np.zeros(0)]
    for start in range(0, len(points), AT_ONCE):
        block, log_jacobians = points[start : start + AT_ONCE], 0
        if posterior.frame:
            block, log_jacobians = posterior.frame.unfold(block)
        priors, (log_likelihoods, _) = await gather(
            [log_priors(posterior.space, block), totals(parts, posterior.likelihood_values(block))]
        )
        blocks.append(priors + log_likelihoods + log_jacobians)
    total = np.concatenate(blocks)
    return np.where(np.isfinite(total), -total, np.inf)


async def log_priors(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the log-prior at each row of coordinates."""
    filled = np.resize(points, (-(-len(points) // AT_ONCE), AT_ONCE, points.shape[1]))
    blocks = await gather(_log_priors(space, block) for block in filled)
    return np.concatenate(blocks)[: len(points)]


@Kernel
def _log_priors(space: Space, points: Array) -> Array:
    return jax.vmap(space.log_prior)(points)


async def log_cells(
    observation: Observation | Pooled,
    values: Values,
    kind: str,
    cells: Cells,
    size: Capacity | None = None,
) -> np.ndarray:
    """Return the log-probability of any number of cells, in a row for each parameter set.

    The cells are taken in padded blocks of the observation's own `size`, unless another is given.
    """
    if isinstance(observation, Pooled):
        return await observation.log_cells(log_cells, values, kind, cells)
    ones = cells._replace(weight=np.ones(cells.low.size))
    blocks = PaddedCells.blocks(ones, size or observation.block_size)
    results = await gather(
        evaluate(CellProblem(observation, {kind: block}), values) for _, block in blocks
    )
    terms = np.empty((len(results[0].terms), cells.low.size))
    for (index, block), result in zip(blocks, results, strict=True):
        terms[:, index] = result.terms[:, block.weight > 0]
    return terms


async def log_likelihood(observation: Observation, at: Values, cells: Mapping[str, Cells]) -> float:
    log_likelihoods, _ = await totals(CellProblem.of(observation, cells).parts(), at)
    return float(log_likelihoods[0])
