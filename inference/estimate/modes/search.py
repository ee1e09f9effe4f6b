"""The search for a mode: Fisher scoring, then Newton's method.

It minimises the potential, which is the negative log-posterior in unbounded coordinates. A single
fit takes its steps in NumPy, and a cohort's records take the same ones in compiled code.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from ...likelihood.posterior import Posterior
from .expansion import Expansion, expand

LONGEST_AXIS = 5.0  # the largest sd of a normal approximation, in coordinates
SHARPEST = 1e-9  # a smaller sd indicates a jump in the posterior, not a peak
# The Hessian comes from the gradients so many sd away, at the ends of the 95% intervals. That way
# it sees the bulk of a posterior, and neither its kinks nor the solver's last digits.
REACH = 2.0
NEAR = 0.2  # a last step below so many sd is taken without evaluating the posterior
NEWTON_STEPS = 12
# A posterior counts as normal if it passes two tests at REACH sd along each axis. The potential's
# relative excess over the quadratic's rise must be within MAX_EXCESS of USUAL_EXCESS. The mean of
# the gradients on the two sides must be within MAX_SKEW of the gradient at the centre. A result
# within the share CLOSE_CALL of these limits is checked again.
USUAL_EXCESS, MAX_EXCESS, MAX_SKEW, CLOSE_CALL = 0.05, 0.3, 0.65, 0.27
DAMPINGS = np.append(0, np.geomspace(0.1, 1e14, 48))[:, None]
FOUND_SDS = 0.35  # a search that ends within so many sd of the mode has found it
NEWTON_SLACK = 0.02  # a Newton step is accepted even if the potential rises by up to this much
LONG_STEP_SQUARED = 25  # in sd²: after a longer step, BFGS may only lower the curvature
STEADY_LOW, STEADY_HIGH = 0.5, 2  # the Hessian is steady if it changes by factors within these


class Mode(NamedTuple):
    """A posterior's mode and normal approximation. Arrays may have a first axis of records."""

    centre: Any
    scale: Any  # its columns are the axes of the normal approximation, one sd long
    potential: Any = np.inf
    distance: Any = np.inf  # to the true mode, in sd; inf if this is no minimum
    information: Any = None  # the Fisher information of the likelihood alone
    # Whether the posterior falls off as the Hessian says.
    is_normal: Any = False
    # Two matrices, for `Skew`: the axes along which the posterior was probed; and in their frame,
    # a row for each axis with the mean gradient at its two ends less the gradient at the centre.
    probes: Any = None

    @property
    def found(self) -> Any:
        """Whether the search ended close enough to a true mode."""
        # A kink, where a jump of the density crosses a length, can stop the search just short.
        return self.distance < FOUND_SDS

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.square(self.scale).sum(-1))

    def around(self, sds: float) -> np.ndarray:
        """Return the centre, then the points `sds` forwards along each axis, then backwards."""
        axes = self.scale.mT
        return self.centre[..., None, :] + sds * np.concatenate(
            [0 * axes[..., :1, :], axes, -axes], -2
        )

    def sds_to(self, u: np.ndarray) -> float:
        """Return the Mahalanobis distance from the centre to `u`."""
        return float(np.linalg.norm(np.linalg.solve(self.scale, u - self.centre)))


def slopes(values: np.ndarray, sds: float, axis: int = 0) -> np.ndarray:
    """Return the slope per sd along each of a mode's axes, by central differences.

    Along the array's `axis`, `values` must be those at the points of `Mode.around(sds)`.
    """
    forwards, backwards = np.split(np.delete(values, 0, axis), 2, axis)
    return (forwards - backwards) / (2 * sds)


class Search(NamedTuple):
    """The state of a trust-region search for the mode."""

    mode: Mode  # the best point so far
    trial: Any
    gradient: Any
    free: Any  # 1 for each coordinate that may move
    radius: Any = 1.0  # of the trust region
    steady: Any = False  # whether the curvature agrees with the last one
    steps: Any = 0
    done: Any = False

    @classmethod
    def at(cls, start: Mode, free: np.ndarray, xp: ModuleType = np) -> "Search":
        zeros = 0 * start.scale
        mode = Mode(start.centre, start.scale, information=zeros, probes=xp.stack([zeros, zeros]))
        return cls(mode, start.centre, 0 * free, free)

    def last_mode(self, xp: ModuleType) -> Mode:
        """Return the best point, moved by the last step if that is too short to need a check."""
        near = self.done & (self.mode.distance < NEAR)
        return self.mode._replace(centre=xp.where(near, self.trial, self.mode.centre))


async def fisher_scoring(
    posterior: Posterior, start: np.ndarray, steps: int = 64, held: Sequence[int] = ()
) -> Mode:
    """Approach a mode by Fisher scoring, keeping the coordinates `held` fixed."""
    free = np.ones(start.size)
    free[list(held)] = 0
    return await _finish(posterior, Mode(start, np.eye(start.size)), free, steps, newton=False)


async def newton_refine(posterior: Posterior, rough: Mode) -> Mode:
    """Refine a rough mode by Newton's method, which also gives its true curvature."""
    return await _finish(posterior, rough, np.ones(rough.centre.size), NEWTON_STEPS, newton=True)


async def _finish(posterior: Posterior, rough: Mode, free: Any, steps: int, newton: bool) -> Mode:
    state = Search.at(rough, free)
    while not state.done and state.steps < steps:
        mode = Mode(state.trial, state.mode.scale)
        points = mode.around(REACH) if newton else state.trial[None]
        expansions = await expand(posterior, points, mode.scale)
        state = advance(state, expansions, newton, posterior.space.model.has_closed_form, np)
    return state.last_mode(np)


def advance(
    state: Search, expansions: Expansion, newton: bool, is_exact: bool, xp: ModuleType
) -> Search:
    """Take the trial if it is better, and choose the next within the trust region.

    Only a law that `is_exact`, being a closed form, has gradients precise enough to judge skew.
    """
    old, here = state.mode, Expansion._make(part[0] for part in expansions)
    if newton:
        curvature = _by_differences(state, expansions, MAX_SKEW if is_exact else np.inf, xp)
    else:
        curvature = _by_scores(state, expansions, xp)
    variances, axes, steady, is_minimum, is_normal = curvature
    # Fix the eigenvectors' arbitrary signs, so that draws do not depend on rounding. Cap each sd,
    # so that a flat stretch cannot send the search far away.
    signs = xp.where(np.cos(np.arange(variances.size)) @ axes < 0, -1, 1)
    scale = axes * signs * xp.sqrt(xp.clip(variances, 1e-30, LONGEST_AXIS**2))
    distance = xp.where(is_minimum, 0, xp.inf)
    even = 0 * old.scale
    if len(expansions.gradient) > 1:
        forwards, backwards = xp.split(expansions.gradient[1:], 2)
        even = ((forwards + backwards) / 2 - here.gradient) @ old.scale
    probes = xp.stack([old.scale, even])
    new = Mode(state.trial, scale, here.potential, distance, here.information, is_normal, probes)
    better = here.potential < old.potential + NEWTON_SLACK * newton
    mode, gradient, steady = jax.tree.map(
        lambda *pair: xp.where(better, *pair),
        (new, here.gradient * state.free, steady),
        (old, state.gradient, state.steady),
    )
    moved = xp.abs(state.trial - old.centre).max()
    radius = xp.where(better, xp.clip(2.5 * moved, state.radius, 1), moved / 4)

    # Take the step with the least Levenberg–Marquardt damping that stays within the radius.
    trials = -(gradient @ mode.scale) / (1 + DAMPINGS * xp.sum(mode.scale**2, 0))
    fits = xp.abs(trials @ mode.scale.T).max(1) <= radius
    z = xp.where(fits.any(), trials[fits.argmax()], 0)
    # A short step means that the search is at the mode, or at a kink where no step improves.
    length = xp.linalg.norm(z)
    ended = (length < NEAR) & (fits[0] | (length < NEAR / 10))
    stuck = xp.isinf(mode.potential)
    mode = mode._replace(
        distance=xp.where(
            xp.isinf(mode.distance), xp.inf, xp.where(ended, length, xp.linalg.norm(trials[0]))
        )
    )
    trial = mode.centre + mode.scale @ z * state.free
    return Search(
        mode, trial, gradient, state.free, radius, steady, state.steps + 1, stuck | (ended & steady)
    )


def _by_scores(state: Search, expansions: Expansion, xp: ModuleType) -> tuple[Any, ...]:
    """Estimate the curvature as the Fisher information, with a BFGS update along the last step.

    Returns the same five values as `_by_differences`.
    """
    curvature = expansions.information[0] + xp.diag(expansions.prior_curvature[0])
    step, change = state.trial - state.mode.centre, expansions.gradient[0] - state.gradient
    foreseen = curvature @ step
    expected, seen = step @ foreseen, step @ change
    # Powell's damping keeps the curvature positive definite.
    share = xp.where(seen < 0.3 * expected, 0.7 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * foreseen
    update = xp.outer(change, change) / (step @ change) - xp.outer(foreseen, foreseen) / expected
    # After a long step, the gradient's change says little about the curvature here. The update is
    # then used only if it lowers the curvature.
    curvature += xp.where(
        (expected > 0) & ((expected < LONG_STEP_SQUARED) | (seen < expected)), update, 0
    )
    held = 1e12 * xp.diag(1 - state.free)
    eigenvalues, axes = _eigh(xp, curvature * xp.outer(state.free, state.free) + held)
    yes = xp.ones((), bool)
    return 1 / xp.abs(eigenvalues), axes, yes, yes, ~yes


def _by_differences(
    state: Search, expansions: Expansion, max_skew: float, xp: ModuleType
) -> tuple[Any, ...]:
    """Estimate the Hessian from differences of the gradient along the last axes.

    Returns the variances and axes of the normal approximation, and whether the curvature has
    settled, the point is a minimum, and the posterior is near normal.
    """
    frame, size = state.mode.scale, state.trial.size
    gradients, rises = (
        expansions.gradient @ frame,
        expansions.potential[1:] - expansions.potential[0],
    )
    hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * REACH)
    # If a probe lies outside the posterior's support, use a Hessian that shrinks the axes.
    is_finite = xp.isfinite(rises).all()
    eigenvalues, rotation = _eigh(
        xp, xp.where(is_finite, (hessian + hessian.T) / 2, 9 * xp.eye(size))
    )
    steady = (eigenvalues[0] > STEADY_LOW) & (eigenvalues[-1] < STEADY_HIGH)
    # Where the posterior is not normal, full corrections of the scale would oscillate.
    power = xp.where(steady | (state.steps < 2), 0.5, 0.25)
    scale = frame @ rotation / xp.maximum(xp.abs(eigenvalues), 0.01) ** power
    variances, axes = _eigh(xp, scale @ scale.T)
    curvatures = xp.tile(xp.diag(hessian), 2)
    excess = (rises - REACH * xp.append(gradients[0], -gradients[0])) / (
        curvatures * REACH**2 / 2
    ) - 1
    excess /= xp.sqrt(curvatures)
    even = (gradients[1 : size + 1] + gradients[size + 1 :]) / 2 - gradients[0]
    margin = 1 - xp.maximum(
        xp.abs(excess - USUAL_EXCESS).max() / MAX_EXCESS,
        xp.linalg.norm(even, axis=1).max() / max_skew,
    )
    is_normal = steady & (margin > 0)
    # If the test of normality is borderline, repeat it along the updated axes, so that the verdict
    # does not depend on the search's path.
    is_settled = steady & ((xp.abs(margin) > CLOSE_CALL) | (state.steps >= 2))
    return variances, axes, is_settled, is_finite & (eigenvalues[0] > 0), is_normal


def _eigh(xp: ModuleType, matrix: Any) -> tuple[Any, Any]:
    """Return a symmetric matrix's eigenvalues and axes. NumPy would raise an error for NaN."""
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix).all(), matrix, xp.eye(len(matrix))))
