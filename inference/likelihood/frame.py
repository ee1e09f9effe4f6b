"""Coordinates in which coefficients and their unknown roughness are nearly independent.

Given the roughnesses, a quadratic log-likelihood makes all other coordinates normal. They are
counted from that law's mean, along its axes. Else a small roughness would pinch them into a funnel.
"""

from types import ModuleType
from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from ..trees import Tree


class Frame(Tree):
    # Without the priors of unknown roughness, the log-posterior is linear·v − v·curvature·v/2.
    # The coordinates of the roughnesses stay as they are.
    curvature: np.ndarray
    linear: np.ndarray
    # A row for each roughness: 1 at its own coordinate; and 1 at those of its coefficients.
    picks: np.ndarray
    masks: np.ndarray

    def precision(self, log_roughness: Any, xp: ModuleType = np) -> Any:
        return self.curvature + xp.diag(xp.exp(-2 * log_roughness) @ self.masks)

    def unfold(self, u: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """One point in the space's own coordinates, and the log-Jacobian."""
        linalg = scipy.linalg if xp is np else jax.scipy.linalg
        root = xp.linalg.cholesky(self.precision(xp.clip(self.picks @ u, -15, 15), xp))
        shift = linalg.solve_triangular(root, self.linear, lower=True, check_finite=False)
        v = linalg.solve_triangular(root, u + shift, lower=True, trans="T", check_finite=False)
        return v, -xp.log(xp.diag(root)).sum()

    def unfold_all(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, log_jacobians = zip(*map(self.unfold, points.reshape(-1, points.shape[-1])), strict=True)
        return np.reshape(v, points.shape), np.reshape(log_jacobians, points.shape[:-1])
