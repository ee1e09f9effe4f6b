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

from ..compiling import quick_jit

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
ROUNDS = 15
CLOSE = 0.1  # sd
STEPS_PER_ROUND = 15
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)


class Mode(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # its columns are the axes of the normal approximation, one sd long
    distance: float  # to the true mode, in sd; inf if this is no minimum

    @property
    def found(self) -> bool:
        # A kink, where a jump of the density crosses a length, can stop the search just short.
        return self.distance < 0.35

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.scale, axis=1)

    def around(self, sds: float) -> np.ndarray:
        """The points that lie `sds` along each axis, forwards and then backwards."""
        return self.centre + sds * np.concatenate([self.scale.T, -self.scale.T])


def find_mode(objective: Objective, start: np.ndarray, scale: np.ndarray | None = None) -> Mode:
    """Alternate between measuring the curvature and descending in coordinates that it whitens."""
    mode = Mode(start, 1e-5 * np.eye(start.size) if scale is None else scale, math.inf)
    if not math.isfinite(objective(start)[0]):
        return mode
    mode = _measure(objective, mode)
    for _ in range(ROUNDS):
        if mode.distance < 1e-6:
            break
        # Close to the mode, differences of values drown in quadrature error; gradients do not.
        close = mode.distance < CLOSE
        centre = _newton_step(objective, mode) if close else _descend(objective, mode)
        previous, mode = mode, _measure(objective, mode._replace(centre=centre))
        if close and not mode.distance < previous.distance / 2:
            mode = min(previous, mode, key=lambda one: one.distance)
            break
        if np.array_equal(centre, previous.centre) and mode.found:
            break
    for _ in range(3):  # the curvature depends a little on the scale at which it is measured
        mode = _measure(objective, mode)
    return mode


def is_near_normal(objective: Objective, mode: Mode) -> bool:
    """Whether the posterior falls off as the Hessian says at the ends of each 95% interval."""
    covariance = mode.scale @ mode.scale.T
    ends = (
        mode.centre + 2 * np.concatenate([covariance, -covariance]) / np.tile(mode.sd, 2)[:, None]
    )
    rises = np.array([objective(end)[0] for end in ends]) - objective(mode.centre)[0]
    return bool(((rises > 1.5) & (rises < 2.7)).all())


def _newton_step(objective: Objective, mode: Mode) -> np.ndarray:
    return mode.centre - mode.scale @ (objective(mode.centre)[1] @ mode.scale)


def _measure(objective: Objective, mode: Mode) -> Mode:
    # Differences across a whole sd give the bulk's curvature, and not that of a kink.
    size = mode.centre.size
    gradients = np.array([objective(point)[1] for point in mode.around(1)]) @ mode.scale
    value, gradient = objective(mode.centre)
    hessian = (gradients[:size] - gradients[size:]) / 2
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    scale = mode.scale @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    # No posterior is wider than the weakest prior; a flat stretch must not send us far away.
    lengths = np.linalg.norm(scale, axis=0)
    scale = scale * np.minimum(1, 10 / lengths)
    # The Cholesky factor is unique, so the draws do not depend on an eigenvector's sign.
    triangle = np.linalg.qr(scale.T).R.T
    scale = triangle * np.sign(np.diag(triangle))
    distance = np.linalg.norm(gradient @ scale) if math.isfinite(value) else math.inf
    if CLOSE < distance < math.inf:  # on a kink, only the mean of the two slopes vanishes
        mean_gradient = np.linalg.solve(mode.scale.T, gradients.mean(0))
        distance = min(distance, CLOSE + np.linalg.norm(mean_gradient @ scale))
    return Mode(mode.centre, scale, float(distance) if curvatures.min() > 0 else math.inf)


def _descend(objective: Objective, mode: Mode) -> np.ndarray:
    z = np.zeros_like(mode.centre)
    value, gradient = objective(mode.centre)
    state = _LBFGS.init(z)
    for _ in range(STEPS_PER_ROUND):
        slope = gradient @ mode.scale
        if np.linalg.norm(slope) < CLOSE / 2 and z.any():
            break
        update, state = _direction(slope, state, z)
        direction = -np.asarray(update)
        if not direction @ slope < 0:
            break
        direction /= max(1, np.abs(mode.scale @ direction).max())
        for _ in range(16):
            trial_value, trial_gradient = objective(mode.centre + mode.scale @ (z + direction))
            if trial_value <= value + 1e-4 * direction @ slope:
                break
            direction /= 2
        else:
            break
        z, value, gradient = z + direction, trial_value, trial_gradient
    return mode.centre + mode.scale @ z


@quick_jit
def _direction(slope: np.ndarray, state: Any, z: np.ndarray) -> tuple[jax.Array, Any]:
    return _LBFGS.update(slope, state, z)
