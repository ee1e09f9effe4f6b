"""A non-centred parametrisation of coefficients and their unknown prior sd, the roughness.

Given the roughnesses, a quadratic log-likelihood makes all other coordinates normal. They are
measured from that law's mean, along its axes. Otherwise a small roughness would pinch the posterior
into a funnel, which samplers cannot follow.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..runtime.trees import Tree

MAX_LOG_ROUGHNESS = 15  # in absolute value; keeps the priors' precisions finite


class Quadratic(NamedTuple):
    """The quadratic approximation linear·v − v·curvature·v/2 of a log-posterior.

    The priors that depend on an unknown roughness are left out. In the roughnesses' own coordinates
    the quadratic is that of a standard normal law.
    """

    curvature: np.ndarray
    linear: np.ndarray
    # Both have a row for each roughness. `picks` is 1 at its coordinate, and `masks` at those of
    # its coefficients.
    picks: np.ndarray
    masks: np.ndarray

    def precision(self, log_roughness: np.ndarray) -> np.ndarray:
        """Return the precision matrix with the coefficients' priors at these roughnesses."""
        return self.curvature + np.diag(np.exp(-2 * log_roughness) @ self.masks)


class Frame(Tree):
    """Fixed axes that diagonalise the precision: exactly for one roughness, nearly for several.

    A Cholesky factor at each point would cost several times as much as the likelihood.
    """

    axes: np.ndarray
    # Along each axis: the linear term; the data's precision; and each prior's at a roughness of 1.
    linear: np.ndarray
    known: np.ndarray
    assumed: np.ndarray
    picks: np.ndarray

    @classmethod
    def of(cls, quadratic: Quadratic, log_roughness: np.ndarray) -> "Frame":
        """Find the axes that whiten the quadratic at these roughnesses."""
        free, axes = quadratic.picks.sum(0) == 0, np.eye(quadratic.linear.size)
        root = np.linalg.inv(np.linalg.cholesky(quadratic.precision(log_roughness)[free][:, free]))
        # Unequal factors keep the axes of different priors apart.
        factors = np.exp(-2 * log_roughness) * 0.7 ** np.arange(log_roughness.size)
        rotation = np.linalg.eigh(root * (factors @ quadratic.masks)[free] @ root.T)[1]
        axes[np.ix_(free, free)] = root.T @ rotation
        known = np.sum(axes * (quadratic.curvature @ axes), 0).clip(0)
        return cls(axes, quadratic.linear @ axes, known, quadratic.masks @ axes**2, quadratic.picks)

    def unfold(self, u: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Map points (..., coordinates) to the space's coordinates. Also return log-Jacobians."""
        precision = (
            self.known
            + xp.exp(-2 * xp.clip(u @ self.picks.T, -MAX_LOG_ROUGHNESS, MAX_LOG_ROUGHNESS))
            @ self.assumed
        )
        v = (self.linear / precision + u / xp.sqrt(precision)) @ self.axes.T
        return v, -xp.log(precision).sum(-1) / 2
