"""Values of the likelihood and the posterior at many parameter sets, without derivatives."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..batching import Call, Kernel, first_rows, gather
from ..data.cells import Cells, PaddedCells
from ..instruments.instrument import Observation
from ..likelihood.posterior import Posterior
from ..likelihood.problem import CellProblem, Problem, log_terms
from ..models.model import Values
from ..models.space import Space

# Parameter sets in one call: of the likelihood, and of the prior.
ROWS, PRIOR_ROWS = 8, 64
AT_ONCE = 64  # of one record, since all records hold their terms at the same time


class Evaluations(NamedTuple):
    """With a first axis of parameter sets. See `Terms`."""

    log_likelihood: np.ndarray
    terms: np.ndarray
    squared_error: np.ndarray


async def evaluate(problem: Problem, values: Values) -> Evaluations:
    """Each value is a number or a vector, of one length."""
    size, blocks = _size(values), await gather(evaluations(problem, values))
    return Evaluations._make(np.concatenate(part)[:size] for part in zip(*blocks, strict=True))


def evaluations(problem: Problem, values: Values) -> list[Call]:
    size = _size(values)
    table = np.zeros((len(values), -(-size // ROWS) * ROWS))
    for row, value in zip(table, values.values(), strict=True):
        row[:size] = value
    return [
        _evaluate(
            problem,
            dict(zip(values, table[:, start : start + ROWS], strict=True)),
            count=min(size - start, ROWS),
        )
        for start in range(0, size, ROWS)
    ]


def _size(values: Values) -> int:
    return max(getattr(value, "size", 1) for value in values.values())


@Kernel
def _evaluate(problem: Problem, values: Values, *, count: Array) -> Evaluations:
    def at(row: Values) -> tuple[Array, Array, Array]:
        found = log_terms(problem, row)
        return found.log_likelihood, found.terms, found.squared_error()

    return first_rows(at, values, count)


async def potentials(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """`Posterior.potential` at each row of coordinates."""
    if len(points) > AT_ONCE:
        turns = np.split(points, range(AT_ONCE, len(points), AT_ONCE))
        return np.concatenate([await potentials(posterior, turn) for turn in turns])
    values, parts = posterior.likelihood_values(points), posterior.problem.parts()
    padded = np.resize(points, (-(-len(points) // PRIOR_ROWS), PRIOR_ROWS, points.shape[1]))
    log_priors, found = await gather(
        [
            gather(_log_priors(posterior.space, block) for block in padded),
            gather(evaluate(part, values) for part in parts),
        ]
    )
    total = np.concatenate(log_priors)[: len(points)] + sum(part.log_likelihood for part in found)
    return np.where(np.isfinite(total), -total, np.inf)


@Kernel
def _log_priors(space: Space, points: Array) -> Array:
    return jax.vmap(space.log_prior)(points)


async def log_cells(
    observation: Observation, values: Values, kind: str, cells: Cells
) -> np.ndarray:
    """The log-probability of any number of cells, in a row for each parameter set."""
    ones = cells._replace(weight=np.ones(cells.low.size))
    pages = PaddedCells.pages(ones, observation.page)
    found = await gather(
        evaluate(CellProblem(observation, {kind: page}), values) for _, page in pages
    )
    terms = np.empty((len(found[0].terms), cells.low.size))
    for (index, page), own in zip(pages, found, strict=True):
        terms[:, index] = own.terms[:, page.weight > 0]
    return terms


async def log_likelihood(observation: Observation, at: Values, cells: Mapping[str, Cells]) -> float:
    parts = CellProblem.of(observation, cells).parts()
    return sum(
        float(own.log_likelihood[0]) for own in await gather(evaluate(part, at) for part in parts)
    )
