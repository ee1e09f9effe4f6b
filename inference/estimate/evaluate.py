"""Values of the likelihood and the posterior at many parameter sets, without derivatives."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..batching import Call, Kernel, first_rows, gather
from ..data.cells import Cells
from ..instruments.instrument import Observation
from ..likelihood.posterior import Posterior
from ..likelihood.problem import CellProblem, Problem, log_terms
from ..models.model import Values
from ..models.space import Space

# Parameter sets in one call: of the likelihood, and of the prior.
ROWS, PRIOR_ROWS = 8, 64


class Evaluations(NamedTuple):
    """With a first axis of parameter sets. See `Terms`."""

    log_likelihood: np.ndarray
    terms: np.ndarray
    squared_error: np.ndarray


async def evaluate(problem: Problem, values: Values) -> Evaluations:
    """Each value is a number or a vector, of one length."""
    size, blocks = max(map(np.size, values.values())), await gather(evaluations(problem, values))
    return Evaluations._make(np.concatenate(part)[:size] for part in zip(*blocks, strict=True))


def evaluations(problem: Problem, values: Values) -> list[Call]:
    size = max(map(np.size, values.values()))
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


@Kernel
def _evaluate(problem: Problem, values: Values, *, count: Array) -> Evaluations:
    def at(row: Values) -> tuple[Array, Array, Array]:
        found = log_terms(problem, row)
        return found.log_likelihood, found.terms, found.squared_error()

    return first_rows(at, values, count)


async def potentials(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """`Posterior.potential` at each row of coordinates."""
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
    capacity = observation.capacity
    is_point = capacity.is_point(cells)
    # The floor takes the place of one interval.
    blocks = (is_point, capacity.points or 1), (~is_point, capacity.intervals - 1)
    page_of = sum(chosen * ((chosen.cumsum() - 1) // room) for chosen, room in blocks)
    order, ones = (
        np.argsort(~is_point, kind="stable"),
        cells._replace(weight=np.ones(is_point.size)),
    )
    pages = [order[page_of[order] == page] for page in range(np.max(page_of) + 1)]
    problems: list = [
        CellProblem.of(observation, {kind: ones.where(page)}).parts()[0] for page in pages
    ]
    found = await gather(evaluate(problem, values) for problem in problems)
    terms = np.empty((len(found[0].terms), is_point.size))
    for page, problem, own in zip(pages, problems, found, strict=True):
        terms[:, page] = own.terms[:, problem.cells[kind].weight > 0]
    return terms


async def log_likelihood(observation: Observation, at: Values, cells: Mapping[str, Cells]) -> float:
    parts = CellProblem.of(observation, cells).parts()
    return sum(
        float(own.log_likelihood[0]) for own in await gather(evaluate(part, at) for part in parts)
    )
