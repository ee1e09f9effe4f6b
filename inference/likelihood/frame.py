"""A non-centred parametrisation of coefficients and their unknown prior sd, the roughness.

If the log-likelihood is quadratic, the other coordinates have a normal posterior at any fixed
roughnesses. Samplers get those coordinates standardised by that normal law. Otherwise a small
roughness would pinch the posterior into a funnel, which samplers cannot follow.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..runtime.trees import Tree

MAX_LOG_ROUGHNESS = 15  # in absolute value; keeps the priors' precisions finite


class Quadratic(NamedTuple):
    """The quadratic approximation linear·v − v·curvature·v/2 of a log-posterior.

    Here v is the vector of all unbounded coordinates. The priors that depend on an unknown
    roughness are left out. In the roughnesses' own coordinates the quadratic is that of a standard
    normal law.
    """

    curvature: np.ndarray
    linear: np.ndarray
    # Both have the shape (roughnesses, coordinates). A row of `picks` is 1 at that roughness's own
    # coordinate, and a row of `masks` is 1 at the coefficients whose prior sd it is.
    picks: np.ndarray
    masks: np.ndarray

    def precision(self, log_roughness: np.ndarray) -> np.ndarray:
        """Return the precision matrix with the coefficients' priors at these roughnesses."""
        return self.curvature + np.diag(np.exp(-2 * log_roughness) @ self.masks)


class Frame(Tree):
    """Fixed axes that diagonalise the precision: exactly for one roughness, nearly for several.

    The axes are found once, because a new Cholesky factor at each point would cost several times as
    much as the likelihood.
    """

    axes: np.ndarray
    # Along each axis, `linear` is the quadratic's linear term and `known` its curvature. `assumed`
    # has a row for each roughness, with the precision that its prior adds at a roughness of 1.
    linear: np.ndarray
    known: np.ndarray
    assumed: np.ndarray
    picks: np.ndarray

    @classmethod
    def of(cls, quadratic: Quadratic, log_roughness: np.ndarray) -> "Frame":
        """Find the axes that whiten the quadratic at these roughnesses."""
        free, axes = quadratic.picks.sum(0) == 0, np.eye(quadratic.linear.size)
        root = np.linalg.inv(np.linalg.cholesky(quadratic.precision(log_roughness)[free][:, free]))
        # Weight the priors unequally, so that tied eigenvalues do not mix their coefficients.
        factors = np.exp(-2 * log_roughness) * 0.7 ** np.arange(log_roughness.size)
        rotation = np.linalg.eigh(root * (factors @ quadratic.masks)[free] @ root.T)[1]
        axes[np.ix_(free, free)] = root.T @ rotation
        known = np.sum(axes * (quadratic.curvature @ axes), 0).clip(0)
        return cls(axes, quadratic.linear @ axes, known, quadratic.masks @ axes**2, quadratic.picks)

    def unfold(self, u: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Map standardised points (..., coordinates) to the parameter space's coordinates.

        Also return the log-Jacobian of that map at each point.
        """
        precision = (
            self.known
            + xp.exp(-2 * xp.clip(u @ self.picks.T, -MAX_LOG_ROUGHNESS, MAX_LOG_ROUGHNESS))
            @ self.assumed
        )
        v = (self.linear / precision + u / xp.sqrt(precision)) @ self.axes.T
        return v, -xp.log(precision).sum(-1) / 2
