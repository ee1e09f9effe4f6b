"""Coordinates in which coefficients and their unknown roughness are nearly independent.

Given the roughnesses, a quadratic log-likelihood makes all other coordinates normal. They are
counted from that law's mean, along its axes. Else a small roughness would pinch them into a funnel.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..runtime.trees import Tree


class Quadratic(NamedTuple):
    """Without the priors of unknown roughness, the log-posterior is linear·v − v·curvature·v/2.

    At the roughnesses' own coordinates it is that of a standard normal law.
    """

    curvature: np.ndarray
    linear: np.ndarray
    # A row for each roughness: 1 at its own coordinate; and 1 at those of its coefficients.
    picks: np.ndarray
    masks: np.ndarray

    def precision(self, log_roughness: np.ndarray) -> np.ndarray:
        return self.curvature + np.diag(np.exp(-2 * log_roughness) @ self.masks)


class Frame(Tree):
    """Fixed axes, which are exact for one roughness and close for several.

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
        free, axes = quadratic.picks.sum(0) == 0, np.eye(quadratic.linear.size)
        root = np.linalg.inv(np.linalg.cholesky(quadratic.precision(log_roughness)[free][:, free]))
        # Unequal factors keep the axes of different priors apart.
        factors = np.exp(-2 * log_roughness) * 0.7 ** np.arange(log_roughness.size)
        turn = np.linalg.eigh(root * (factors @ quadratic.masks)[free] @ root.T)[1]
        axes[np.ix_(free, free)] = root.T @ turn
        known = np.sum(axes * (quadratic.curvature @ axes), 0).clip(0)
        return cls(axes, quadratic.linear @ axes, known, quadratic.masks @ axes**2, quadratic.picks)

    def unfold(self, u: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Points along a last axis in the space's own coordinates, and their log-Jacobians."""
        precision = self.known + xp.exp(-2 * xp.clip(u @ self.picks.T, -15, 15)) @ self.assumed
        v = (self.linear / precision + u / xp.sqrt(precision)) @ self.axes.T
        return v, -xp.log(precision).sum(-1) / 2
