"""Fisher information, and the number of periods that a precision needs."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..laws.law import Law, knots_of
from ..numerics.precision import epsilon, is_double
from ..queues.queue import LAWS, Queue
from .names import chosen, moved, simplex_of

LEVELS = 4096  # quantiles at which the scores are averaged
# An eigenvalue of the scaled information below this is rounding, in float64 and in float32.
NULL_EIGENVALUE, NULL_EIGENVALUE_32 = 1e-9, 1e-5
MAX_NULL_SHARE = 1e-6  # a parameter with more of its direction in the null space is unidentified
LEAST_JUMP = 1e-3  # a density's step counts as a jump if, times the median length, it exceeds this


class Information(NamedTuple):
    """The Fisher information in one period, from `fisher_information`.

    Attributes:
        parameters: The queue's parameters by name, in the order of the matrix.
        matrix: Of shape `batch_shape + (names, names)`. The place of an atom or a jump is learnt
            faster than any finite information says, so its diagonal entry is inf.
    """

    parameters: dict[str, Array]
    matrix: Array

    def periods_for(
        self, name: str, precision: float = 0.01, known: Iterable[str] = ()
    ) -> np.ndarray:
        """How many periods it takes to estimate a parameter to a given precision.

        Args:
            name: The parameter, one of `parameters`.
            precision: The standard error wanted, as a share of the parameter's value.
            known: The names of the parameters that need no fitting.

        Returns:
            Whole numbers as floats, of shape `batch_shape`: inf where the data cannot fix the
            parameter, and 0 for the place of an atom or a jump.

        Raises:
            ValueError: If a name is no parameter, `name` is among the `known`, or the precision
                is not positive.
        """
        known, names = [known] if isinstance(known, str) else list(known), list(self.parameters)
        chosen(self.parameters, [name, *known])
        if name in known or not precision > 0:
            raise ValueError(f"{name} must not be known, and the precision must be positive")
        matrix, index = np.asarray(self.matrix, float), names.index(name)
        value = np.asarray(self.parameters[name], float)[..., None]
        # Probabilities such as phi_r are rescaled to sum to 1, so the gradient of one of them has
        # an entry for every other in its group.
        together = [
            simplex_of(name) is not None and simplex_of(one) == simplex_of(name) for one in names
        ]
        target = np.eye(len(names))[index] - value * np.array(together)
        diagonal = np.diagonal(matrix, 0, -2, -1)
        free = ~np.isin(names, known) & ~np.isinf(diagonal)
        scale = np.sqrt(np.where(free & (diagonal > 0), diagonal, 1))
        both = free[..., None] & free[..., None, :] & ~np.isnan(matrix)
        sizes, axes = np.linalg.eigh(
            np.where(both, matrix, 0) / scale[..., None] / scale[..., None, :]
        )
        shares = np.einsum("...i,...ij->...j", np.where(free, target, 0) / scale, axes) ** 2
        blind = sizes < (NULL_EIGENVALUE if is_double() else NULL_EIGENVALUE_32)
        variance = np.sum(np.where(blind, 0, shares / np.where(blind, 1, sizes)), -1)
        variance = np.where(
            np.sum(shares * blind, -1) > MAX_NULL_SHARE * shares.sum(-1), np.inf, variance
        )
        with np.errstate(divide="ignore"):
            periods = np.ceil(variance / (precision * value[..., 0]) ** 2)
        return np.where(np.isnan(matrix).any((-2, -1)), np.nan, periods)


def fisher_information(queue: Queue, observed: Iterable[str] = ("busy", "idle")) -> Information:
    """The Fisher information about a queue's parameters in one period, measured exactly.

    Args:
        queue: A queue that has laws for what is observed.
        observed: "idle", one of "busy" and "customers", or both. Busy periods and counts are not
            independent, and there is no formula for the two together.

    Returns:
        The `Information` in one observation of each kind.

    Raises:
        ValueError: If `observed` is none of these.
        NotImplementedError: If the queue has no formula for one of them.

    Examples:
        >>> import jaxq
        >>> information = jaxq.fisher_information(jaxq.MDInf(2.0, 1.0), observed="idle")
        >>> print(f"{information.periods_for('rate', precision=0.03):.0f}")  # 1 / 0.03²
        1112
    """
    kinds = [observed] if isinstance(observed, str) else list(observed)
    if not kinds or set(kinds) - set(LAWS) or {"busy", "customers"} <= set(kinds):
        raise ValueError(
            f"observed takes 'idle' and one of 'busy' and 'customers', got {observed!r}"
        )
    values = chosen(queue, None)
    parts = [_information(queue, LAWS[kind], list(values)) for kind in dict.fromkeys(kinds)]
    return Information(values, sum(parts[1:], parts[0]))


def _information(queue: Queue, method: str, names: list[str]) -> Array:
    """Return the mean outer product of the scores of one law, by quadrature over its quantiles."""
    # Equal steps in v give levels that crowd at both ends, where the scores are large.
    v = (np.arange(LEVELS) + 0.5).reshape(-1, *[1] * len(queue.batch_shape)) / LEVELS
    levels = np.minimum(v**3 * (10 - 15 * v + 6 * v**2), 1 - epsilon())
    weights = 30 * (v * (1 - v)) ** 2 / LEVELS

    def logs(changes: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        law: Law = getattr(moved(queue, dict(zip(names, changes, strict=True))), method)()
        points = lax.stop_gradient(law.icdf(levels))
        knots = jnp.moveaxis(
            jnp.broadcast_to(knots_of(law), (*queue.batch_shape, knots_of(law).shape[-1])), -1, 0
        )
        still = lax.stop_gradient(knots)
        below, above = (
            jnp.exp(law.log_prob(still * (1 + side * epsilon() ** 0.6))) for side in (-1, 1)
        )
        sharp = (law.mass(still) > 0) | (jnp.abs(above - below) * points[LEVELS // 2] > LEAST_JUMP)
        return (law.log_prob(points), knots), (points, sharp)

    (scores, motion), (points, sharp) = jax.jacfwd(logs, has_aux=True)(jnp.zeros(len(names)))
    pinned = jnp.any(sharp[..., None] & (motion != 0), 0)
    # Rounding can put one of the outermost points where there is no density.
    scores = jnp.where((weights[..., None] < 1e-7) & ~jnp.isfinite(scores), 0, scores)
    scores = jnp.where(pinned, 0, scores) * jnp.where(jnp.isnan(points), jnp.nan, 1)[..., None]
    matrix = jnp.einsum("n...i,n...j->...ij", weights[..., None] * scores, scores)
    return jnp.where(pinned[..., None] & np.eye(len(names), dtype=bool), jnp.inf, matrix)
