"""The posterior's mode, by L-BFGS, and its curvature there.

The line search runs in Python and the Hessian comes from differences of exact gradients, so
the likelihood is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
ROUNDS = 12
STEPS_PER_ROUND = 15
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)


class Mode(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # its columns are the axes of the normal approximation, one sd long
    distance: float  # to the true mode, in sd; inf if this is no minimum

    @property
    def found(self) -> bool:
        # A kink, where a jump of the density crosses a length, can stop the search just short.
        return self.distance < 0.25

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.scale, axis=1)

    def around(self, sds: float) -> np.ndarray:
        """The points that lie `sds` along each axis, forwards and then backwards."""
        return self.centre + sds * np.concatenate([self.scale.T, -self.scale.T])


def find_mode(objective: Objective, start: np.ndarray, scale: np.ndarray | None = None) -> Mode:
    """Alternate between measuring the curvature and descending in coordinates that it whitens."""
    mode = Mode(start, 1e-4 * np.eye(start.size) if scale is None else scale, math.inf)
    if not math.isfinite(objective(start)[0]):
        return mode
    for _ in range(ROUNDS):
        mode = _measure(objective, mode)
        if mode.distance < 1e-6:
            break
        centre = _descend(objective, mode)
        if np.array_equal(centre, mode.centre):
            break
        mode = mode._replace(centre=centre)
    return _measure(objective, mode)


def _measure(objective: Objective, mode: Mode) -> Mode:
    step, size = 0.05, mode.centre.size
    gradients = np.array([objective(point)[1] for point in mode.around(step)]) @ mode.scale
    hessian = (gradients[:size] - gradients[size:]) / (2 * step)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    scale = mode.scale @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    # No posterior is wider than the weakest prior; a flat stretch must not send us far away.
    lengths = np.linalg.norm(scale, axis=0)
    scale = scale * np.minimum(1, 10 / lengths)
    # The Cholesky factor is unique, so the draws do not depend on an eigenvector's sign.
    triangle = np.linalg.qr(scale.T, mode="r").T
    scale = triangle * np.sign(np.diag(triangle))
    distance = np.linalg.norm(objective(mode.centre)[1] @ scale)
    return Mode(mode.centre, scale, float(distance) if curvatures.min() > 0 else math.inf)


def _descend(objective: Objective, mode: Mode) -> np.ndarray:
    z = np.zeros_like(mode.centre)
    value, gradient = objective(mode.centre)
    state = _LBFGS.init(z)
    for _ in range(STEPS_PER_ROUND):
        slope = gradient @ mode.scale
        if np.linalg.norm(slope) < 1e-7:
            break
        update, state = _direction(slope, state, z)
        direction = -np.asarray(update)
        if not direction @ slope < 0:
            break
        direction /= max(1, np.abs(mode.scale @ direction).max())
        for _ in range(25):
            trial_value, trial_gradient = objective(mode.centre + mode.scale @ (z + direction))
            if trial_value <= value + 1e-4 * direction @ slope + 1e-14 * abs(value):
                break
            direction /= 2
        else:
            break
        z, value, gradient = z + direction, trial_value, trial_gradient
    return mode.centre + mode.scale @ z


@jax.jit
def _direction(slope: np.ndarray, state: Any, z: np.ndarray) -> tuple[jax.Array, Any]:
    return _LBFGS.update(slope, state, z)
