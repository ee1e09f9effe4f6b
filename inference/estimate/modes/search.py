"""The search for a mode: Fisher scoring, then Newton's method, both in one compiled loop.

It minimises the potential, which is the negative log-posterior in unbounded coordinates.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...likelihood.posterior import Posterior
from ...likelihood.problem import log_terms
from ...runtime.batching import Kernel, first_rows, map_rows
from ...runtime.devices import on_cpu

WEAKEST_PRIOR = 0.16  # the least curvature that a prior counts as having
LONGEST_AXIS = 5.0  # the largest sd of a normal approximation, in coordinates
SHARPEST = 1e-9  # a smaller sd indicates a jump in the posterior, not a peak
# The Hessian comes from the gradients so many sd away, at the ends of the 95% intervals. That way
# it sees the bulk of a posterior, and neither its kinks nor the solver's last digits.
REACH = 2.0
NEAR = 0.2  # a last step below so many sd is taken without evaluating the posterior
# Steps in one compiled call. Records that are searched together wait for the slowest, so the
# finished ones drop out between calls.
STEPS = 8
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
        # On a CPU a step of Newton's method costs more than a return to the host.
        more = min(1 if newton and on_cpu() else STEPS, steps - int(state.steps))
        state = await search(posterior, state, steps=more, newton=newton)
    return state.last_mode(np)


@Kernel
def search(posterior: Posterior, state: Search, *, steps: Array, newton: Array) -> Search:
    """Advance a search by at most `steps` steps of Newton's method or Fisher scoring.

    The likelihood is traced in one place, and so is compiled once.
    """
    size, last = state.trial.size, state.steps + steps

    def step(state: Search) -> Search:
        axes = state.mode.scale.T
        points = state.trial + REACH * jnp.vstack([jnp.zeros(size), axes, -axes])
        expansions = first_rows(
            lambda u: _expand(posterior, u), points, jnp.where(newton, len(points), 1)
        )
        return advance(state, expansions, newton, posterior.space.model.has_closed_form)

    return lax.while_loop(lambda state: ~state.done & (state.steps < last), step, state)


class Expansion(NamedTuple):
    """The potential at a point, with its gradient and the parts of its expected curvature."""

    potential: Array
    gradient: Array
    information: Array
    prior_curvature: Array


def _expand(posterior: Posterior, u: Array) -> Expansion:
    """Return the expansion at `u`. The information comes from the gradients of the terms."""

    def parts(u: Array) -> Any:
        terms = log_terms(posterior.problem, posterior.likelihood_values(u, jnp))
        log_prior, prior_slope = jax.value_and_grad(posterior.space.log_prior)(u)
        potential = -terms.log_likelihood - log_prior
        return (potential, terms.terms, prior_slope), (potential, terms.weights)

    _, along, (potential, weights) = jax.linearize(parts, u, has_aux=True)
    gradient, scores, prior_hessian = map_rows(along, np.eye(u.size))
    scores = jnp.where(weights > 0, scores, 0)
    information = jnp.matmul(scores * weights, scores.T, precision="highest")
    usable = jnp.isfinite(potential + gradient.sum() + information.sum())
    return Expansion(
        jnp.where(usable, potential, jnp.inf),
        jnp.where(usable, gradient, 0),
        jnp.where(usable, information, 0),
        jnp.fmax(-jnp.diag(prior_hessian), WEAKEST_PRIOR),
    )


def advance(state: Search, expansions: Expansion, newton: Array | bool, is_exact: bool) -> Search:
    """Take the trial if it is better, and choose the next within the trust region.

    Only a law that `is_exact`, being a closed form, has gradients precise enough to judge skew.
    """
    by_differences = partial(_by_differences, max_skew=MAX_SKEW if is_exact else np.inf)
    old, here = state.mode, Expansion._make(part[0] for part in expansions)
    if isinstance(newton, bool):
        curvature = (by_differences if newton else _by_scores)(state, expansions)
    else:
        curvature = lax.cond(newton, by_differences, _by_scores, state, expansions)
    variances, axes, steady, is_minimum, is_normal = curvature
    # Fix the eigenvectors' arbitrary signs, so that draws do not depend on rounding. Cap each sd,
    # so that a flat stretch cannot send the search far away.
    signs = jnp.where(np.cos(np.arange(variances.size)) @ axes < 0, -1, 1)
    scale = axes * signs * jnp.sqrt(jnp.clip(variances, 1e-30, LONGEST_AXIS**2))
    distance = jnp.where(is_minimum, 0, jnp.inf)
    even = 0 * old.scale
    if len(expansions.gradient) > 1:
        forwards, backwards = jnp.split(expansions.gradient[1:], 2)
        even = ((forwards + backwards) / 2 - here.gradient) @ old.scale
    probes = jnp.stack([old.scale, even])
    new = Mode(state.trial, scale, here.potential, distance, here.information, is_normal, probes)
    better = here.potential < old.potential + NEWTON_SLACK * newton
    mode, gradient, steady = jax.tree.map(
        lambda *pair: jnp.where(better, *pair),
        (new, here.gradient * state.free, steady),
        (old, state.gradient, state.steady),
    )
    moved = jnp.abs(state.trial - old.centre).max()
    radius = jnp.where(better, jnp.clip(2.5 * moved, state.radius, 1), moved / 4)

    # Take the step with the least Levenberg–Marquardt damping that stays within the radius.
    trials = -(gradient @ mode.scale) / (1 + DAMPINGS * jnp.sum(mode.scale**2, 0))
    fits = jnp.abs(trials @ mode.scale.T).max(1) <= radius
    z = jnp.where(fits.any(), trials[fits.argmax()], 0)
    # A short step means that the search is at the mode, or at a kink where no step improves.
    length = jnp.linalg.norm(z)
    ended = (length < NEAR) & (fits[0] | (length < NEAR / 10))
    stuck = jnp.isinf(mode.potential)
    mode = mode._replace(
        distance=jnp.where(
            jnp.isinf(mode.distance), jnp.inf, jnp.where(ended, length, jnp.linalg.norm(trials[0]))
        )
    )
    trial = mode.centre + mode.scale @ z * state.free
    return Search(
        mode, trial, gradient, state.free, radius, steady, state.steps + 1, stuck | (ended & steady)
    )


def _by_scores(state: Search, expansions: Expansion) -> tuple[Array, ...]:
    """Estimate the curvature as the Fisher information, with a BFGS update along the last step.

    Returns the same five values as `_by_differences`.
    """
    curvature = expansions.information[0] + jnp.diag(expansions.prior_curvature[0])
    step, change = state.trial - state.mode.centre, expansions.gradient[0] - state.gradient
    foreseen = curvature @ step
    expected, seen = step @ foreseen, step @ change
    # Powell's damping keeps the curvature positive definite.
    share = jnp.where(seen < 0.3 * expected, 0.7 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * foreseen
    update = jnp.outer(change, change) / (step @ change) - jnp.outer(foreseen, foreseen) / expected
    # After a long step, the gradient's change says little about the curvature here. The update is
    # then used only if it lowers the curvature.
    curvature += jnp.where(
        (expected > 0) & ((expected < LONG_STEP_SQUARED) | (seen < expected)), update, 0
    )
    held = 1e12 * jnp.diag(1 - state.free)
    eigenvalues, axes = jnp.linalg.eigh(curvature * jnp.outer(state.free, state.free) + held)
    yes = jnp.ones((), bool)
    return 1 / jnp.abs(eigenvalues), axes, yes, yes, ~yes


def _by_differences(state: Search, expansions: Expansion, max_skew: float) -> tuple[Array, ...]:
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
    is_finite = jnp.isfinite(rises).all()
    eigenvalues, rotation = jnp.linalg.eigh(
        jnp.where(is_finite, (hessian + hessian.T) / 2, 9 * jnp.eye(size))
    )
    steady = (eigenvalues[0] > STEADY_LOW) & (eigenvalues[-1] < STEADY_HIGH)
    # Where the posterior is not normal, full corrections of the scale would oscillate.
    power = jnp.where(steady | (state.steps < 2), 0.5, 0.25)
    scale = frame @ rotation / jnp.maximum(jnp.abs(eigenvalues), 0.01) ** power
    variances, axes = jnp.linalg.eigh(scale @ scale.T)
    curvatures = jnp.tile(jnp.diag(hessian), 2)
    excess = (rises - REACH * jnp.append(gradients[0], -gradients[0])) / (
        curvatures * REACH**2 / 2
    ) - 1
    excess /= jnp.sqrt(curvatures)
    even = (gradients[1 : size + 1] + gradients[size + 1 :]) / 2 - gradients[0]
    margin = 1 - jnp.maximum(
        jnp.abs(excess - USUAL_EXCESS).max() / MAX_EXCESS,
        jnp.linalg.norm(even, axis=1).max() / max_skew,
    )
    is_normal = steady & (margin > 0)
    # If the test of normality is borderline, repeat it along the updated axes, so that the verdict
    # does not depend on the search's path.
    is_settled = steady & ((jnp.abs(margin) > CLOSE_CALL) | (state.steps >= 2))
    return variances, axes, is_settled, is_finite & (eigenvalues[0] > 0), is_normal
