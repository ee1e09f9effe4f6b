"""The likelihood of records that share some parameters, while others vary between them.

The laws are solved at the Chebyshev points of a few boxes of the varying parameters' logarithms,
and each record's log-likelihood is a polynomial in one box. So the number of solves does not grow
with the number of records.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.model import Values
from ..runtime.trees import Tree, static
from .chebyshev import Box, derivatives_at, last_terms, series_at, to_series
from .problem import CellProblem, Problem, Terms

# By the number of varying parameters: the Chebyshev and Gauss–Hermite points along each axis.
SIZES = {1: (14, 11), 2: (10, 7), 3: (7, 5)}
NEWTON_STEPS, LONGEST_STEP = 12, 0.3  # towards a record's peak, in half widths of its box
LOG_MARGIN = 0.01  # widens the records' range of logarithms, so that it is never empty
# The floor on a squared norm in `_inverse_root`, as a share of the matrix's diagonal entry. It
# keeps the result finite for a nearly singular matrix.
LEAST_PIVOT = 1e-3


class Posteriors(NamedTuple):
    """Each record's posterior of its varying parameters' logarithms, as weighted points."""

    logs: Array  # (records, points, parameters)
    chances: Array  # (records, points): the posterior weights
    places: Array  # the position of each record's mode in its box, between -1 and 1
    errors: Array  # the log-likelihood's interpolation error along each parameter


class GroupProblem(Problem):
    """A random-effects likelihood: each varying parameter is log-normal, and is integrated out.

    A fit therefore has a median and a spread for each, however many records there are.
    """

    records: Problem
    boxes: Box
    box_of_record: np.ndarray
    names: tuple[str, ...] = static()

    def terms(self, values: Values) -> Terms:
        """Return one term for each record."""
        terms = jax.nn.logsumexp(self._integrands(values)[1], -1)
        return Terms(terms.sum(), terms, jnp.ones_like(terms))

    def posteriors(self, values: Values) -> Posteriors:
        """Return each record's posterior, given the shared parameters and the population."""
        logs, log_weights, places, errors = self._integrands(values)
        return Posteriors(logs, jax.nn.softmax(log_weights, -1), places, errors)

    def log_likelihoods(self, values: Values, logs: Array) -> Array:
        """Return each record's log-likelihood at these logarithms of the one varying parameter."""
        series, boxes = self._polynomials(values)
        return jax.vmap(
            lambda coefficients, box: _continued(coefficients, box.place(logs[:, None]))
        )(series, boxes)

    def _polynomials(self, values: Values) -> tuple[Array, Box]:
        """Return each record's Chebyshev coefficients and its box."""
        series = _series(self.records, values, self.names, self.boxes, self.box_of_record)
        return series, Box._make(jnp.asarray(field)[self.box_of_record] for field in self.boxes)

    def _integrands(self, values: Values) -> tuple[Array, ...]:
        medians = jnp.log(jnp.stack([values[name] for name in self.names]))
        spreads = jnp.stack([values[f"{name}_spread"] for name in self.names])
        return jax.vmap(functools.partial(_integrand, medians, spreads))(*self._polynomials(values))


class OwnValues(Tree):
    """The likelihood of records for which some parameters are given one by one."""

    records: CellProblem  # with a row of weights for each record
    boxes: int = static()  # the number of boxes into which one parameter's range is cut
    # The parameter that sets the shortest busy period, if any. The law changes too fast with it for
    # a polynomial, so values of it for each record are not interpolated.
    edge: str | None = static()

    @property
    def count(self) -> int:
        return len(next(iter(self.records.cells.values())).weight)

    def log_likelihood(self, values: Values, names: tuple[str, ...]) -> Array:
        """Return the records' total log-likelihood. Each of `names` has a value per record."""
        size = SIZES[1][0]
        if len(names) > 1 or names[0] == self.edge or self.count <= self.boxes * size:
            per_record = {name: values[name] for name in names}
            terms, weights = self.records.table(values, per_record), self.records.weights
            return jnp.sum(jnp.where(weights != 0, terms, 0) * weights)
        logs = jnp.log(values[names[0]])
        low, high = lax.stop_gradient((logs.min() - LOG_MARGIN, logs.max() + LOG_MARGIN))
        edges = low + (high - low) * np.linspace(0, 1, self.boxes + 1)[:, None]
        boxes = Box.between(edges[:-1], edges[1:])
        numbers = ((logs - low) / (high - low) * self.boxes).astype(int)
        series = _series(self.records, values, names, boxes, numbers)
        places = Box._make(field[numbers] for field in boxes).place(logs[:, None])
        return jax.vmap(functools.partial(series_at, size=size))(series, places[:, None]).sum()


def _series(
    records: Problem,
    values: Values,
    names: tuple[str, ...],
    boxes: Box,
    numbers: Array | np.ndarray,
) -> Array:
    """Return the Chebyshev coefficients of each record's log-likelihood in its box."""
    size, count = SIZES[len(names)][0], len(boxes.middle)
    nodes = jnp.exp(boxes.nodes(size)).reshape(-1, len(names))
    at_nodes = records.by_record_at(values, dict(zip(names, nodes.T, strict=True)))
    if count > 1:
        at_nodes = at_nodes.reshape(len(at_nodes), count, -1)[np.arange(len(at_nodes)), numbers]
    return to_series(at_nodes, size, len(names))


def _integrand(medians: Array, spreads: Array, series: Array, box: Box) -> tuple[Array, ...]:
    """Build an adaptive Gauss–Hermite rule around one record's peak.

    Returns its points, their log-weights, the peak's position, and the polynomial's error there.
    """
    (size, count), dimensions = SIZES[medians.size], medians.size
    middle, precision = box.place(medians), (box.half / spreads) ** 2
    peak, root = _peak(*lax.stop_gradient((series, middle, precision)), size)
    grid, weights = (
        np.array(list(itertools.product(rule_part, repeat=dimensions)))
        for rule_part in np.polynomial.hermite_e.hermegauss(count)
    )
    z = peak + jnp.sum(grid[:, None] * root, -1)
    log_prior = jnp.sum(jnp.log(precision) + grid**2 - precision * (z - middle) ** 2, -1) / 2
    log_weights = np.log(weights.prod(1) / weights.prod(1).sum()) + jnp.log(jnp.diag(root)).sum()
    errors = last_terms(series, peak, size)
    return box.middle + box.half * z, _continued(series, z) + log_prior + log_weights, peak, errors


def _continued(series: Array, z: Array) -> Array:
    """Evaluate a log-likelihood polynomial. Beyond its box it goes on linearly, never rising."""
    inside = jnp.clip(z, -1, 1)
    value, slope = derivatives_at(series, inside, SIZES[z.shape[-1]][0], order=1)
    return value + jnp.minimum(slope * (z - inside), 0).sum(-1)


def _peak(series: Array, middle: Array, precision: Array, size: int) -> tuple[Array, Array]:
    """Find the maximum of a log-likelihood polynomial plus a normal log-prior, by Newton steps.

    The prior has the mean `middle` and the diagonal `precision`, in the box's coordinates. Returns
    the maximum's position, and a matrix R for which R Rᵀ is the covariance there.
    """

    def newton(z: Array) -> tuple[Array, Array]:
        _, (slope,), (hessian,) = derivatives_at(series, z[None], size, order=2)
        curvatures = jnp.maximum(-jnp.diag(hessian), 0)
        limits = jnp.sqrt(jnp.outer(curvatures, curvatures))
        root = _inverse_root(
            jnp.clip(-hessian, -limits, limits) * (limits > 0) + jnp.diag(precision)
        )
        along = jnp.sum(root * (slope - precision * (z - middle))[:, None], 0)
        step = jnp.sum(root * along, 1)
        return jnp.clip(z + step / jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1), -1, 1), root

    start = jnp.clip(middle, -0.5, 0.5), jnp.diag(precision)
    return lax.fori_loop(0, NEWTON_STEPS, lambda _, last: newton(last[0]), start)


def _inverse_root(matrix: Array) -> Array:
    """Return a triangular R with R Rᵀ = matrix⁻¹, by Gram–Schmidt orthogonalisation.

    The loop is written out, because LAPACK would be called once for each record.
    """
    columns: list[Array] = []
    for unit in np.eye(len(matrix)):
        column = jnp.asarray(unit)
        for earlier in columns:
            column -= jnp.sum(matrix * earlier[:, None] * unit) * earlier
        least = LEAST_PIVOT * jnp.sum(matrix * np.outer(unit, unit))
        columns.append(
            column / jnp.sqrt(jnp.maximum(jnp.sum(matrix * jnp.outer(column, column)), least))
        )
    return jnp.stack(columns, 1)
