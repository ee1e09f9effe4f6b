"""The search for a mode: Fisher scoring, then Newton's method. Both are one traced loop."""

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

WEAKEST_PRIOR = 0.16  # its curvature
LONGEST_AXIS = 5.0
SHARPEST = 1e-9  # a smaller sd is that of a cliff, and not of a peak
# The Hessian comes from the gradients so many sd away, at the ends of the 95% intervals. That way
# it sees the bulk of a posterior, and neither its kinks nor the solver's last digits.
REACH = 2.0
NEAR = 0.2  # sd: a step that is this short needs no check
# A batch waits for its slowest member, so after so many steps those go on by themselves.
STEPS = 8
NEWTON_STEPS = 12
# A posterior counts as normal if its potential rises as the Hessian says, but for about the usual
# share of that rise, and if its gradients on the two sides of the mode nearly cancel.
USUAL_EXCESS, MAX_EXCESS, MAX_SKEW, CLOSE_CALL = 0.05, 0.3, 0.65, 0.27
DAMPINGS = np.append(0, np.geomspace(0.1, 1e14, 48))[:, None]


class Mode(NamedTuple):
    centre: Any
    scale: Any  # its columns are the axes of the normal approximation, one sd long
    potential: Any = np.inf
    distance: Any = np.inf  # to the true mode, in sd; inf if this is no minimum
    information: Any = None  # Fisher's, of the likelihood alone
    # Whether the posterior falls off as the Hessian says.
    is_normal: Any = False
    # If so: the axes along which it was probed, and in their frame a row for each of them, with
    # the mean gradient at its two ends less that at the centre.
    probes: Any = None

    @property
    def found(self) -> Any:
        # A kink, where a jump of the density crosses a length, can stop the search just short.
        return self.distance < 0.35

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.square(self.scale).sum(-1))

    def around(self, sds: float) -> np.ndarray:
        """The centre, then the points that lie `sds` along each axis, forwards and backwards."""
        axes = self.scale.mT
        return self.centre[..., None, :] + sds * np.concatenate(
            [0 * axes[..., :1, :], axes, -axes], -2
        )

    def sds_to(self, u: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.scale, u - self.centre)))


def slopes(values: np.ndarray, sds: float, axis: int = 0) -> np.ndarray:
    """For each sd along each axis, of values at the points `around` a mode."""
    forwards, backwards = np.split(np.delete(values, 0, axis), 2, axis)
    return (forwards - backwards) / (2 * sds)


class Search(NamedTuple):
    mode: Mode  # the best point so far
    trial: Any
    gradient: Any
    free: Any  # 1 for each coordinate that may move
    radius: Any = 1.0  # of the region in which the next trial lies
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
    """Get close to a mode, with the curvature that the terms' own slopes suggest."""
    free = np.ones(start.size)
    free[list(held)] = 0
    return await _finish(posterior, Mode(start, np.eye(start.size)), free, steps, newton=False)


async def newton_refine(posterior: Posterior, rough: Mode) -> Mode:
    """The mode with its true curvature."""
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
    """At most so many steps. The likelihood is traced in one place, and so compiled once."""
    size, last = state.trial.size, state.steps + steps

    def step(state: Search) -> Search:
        axes = state.mode.scale.T
        points = state.trial + REACH * jnp.vstack([jnp.zeros(size), axes, -axes])
        found = first_rows(
            lambda u: _expand(posterior, u), points, jnp.where(newton, len(points), 1)
        )
        return advance(state, found, newton, posterior.space.model.has_closed_form)

    return lax.while_loop(lambda state: ~state.done & (state.steps < last), step, state)


class Expansion(NamedTuple):
    potential: Array
    gradient: Array
    information: Array
    prior_curvature: Array


def _expand(posterior: Posterior, u: Array) -> Expansion:
    """The slopes of the terms give both the gradient and the information."""

    def parts(u: Array) -> Any:
        found = log_terms(posterior.problem, posterior.likelihood_values(u, jnp))
        log_prior, prior_slope = jax.value_and_grad(posterior.space.log_prior)(u)
        potential = -found.log_likelihood - log_prior
        return (potential, found.terms, prior_slope), (potential, found.weights)

    _, along, (potential, weights) = jax.linearize(parts, u, has_aux=True)
    gradient, scores, bends = map_rows(along, np.eye(u.size))
    scores = jnp.where(weights > 0, scores, 0)
    information = jnp.matmul(scores * weights, scores.T, precision="highest")
    usable = jnp.isfinite(potential + gradient.sum() + information.sum())
    return Expansion(
        jnp.where(usable, potential, jnp.inf),
        jnp.where(usable, gradient, 0),
        jnp.where(usable, information, 0),
        jnp.fmax(-jnp.diag(bends), WEAKEST_PRIOR),
    )


def advance(state: Search, found: Expansion, newton: Array | bool, is_exact: bool) -> Search:
    """Take the trial if it is better, and choose the next within a radius of trust.

    Only a law that `is_exact`, being a closed form, has gradients precise enough to judge skew.
    """
    by_differences = partial(_by_differences, max_skew=MAX_SKEW if is_exact else np.inf)
    old, here = state.mode, Expansion._make(part[0] for part in found)
    if isinstance(newton, bool):
        curvature = (by_differences if newton else _by_scores)(state, found)
    else:
        curvature = lax.cond(newton, by_differences, _by_scores, state, found)
    variances, axes, steady, is_minimum, is_normal = curvature
    # The signs are fixed, so that draws do not depend on rounding. No posterior is wider than the
    # weakest prior, and a flat stretch must not send the search far away.
    signs = jnp.where(np.cos(np.arange(variances.size)) @ axes < 0, -1, 1)
    scale = axes * signs * jnp.sqrt(jnp.clip(variances, 1e-30, LONGEST_AXIS**2))
    distance = jnp.where(is_minimum, 0, jnp.inf)
    even = 0 * old.scale
    if len(found.gradient) > 1:
        forwards, backwards = jnp.split(found.gradient[1:], 2)
        even = ((forwards + backwards) / 2 - here.gradient) @ old.scale
    probes = jnp.stack([old.scale, even])
    new = Mode(state.trial, scale, here.potential, distance, here.information, is_normal, probes)
    better = here.potential < old.potential + 0.02 * newton
    mode, gradient, steady = jax.tree.map(
        lambda *pair: jnp.where(better, *pair),
        (new, here.gradient * state.free, steady),
        (old, state.gradient, state.steady),
    )
    moved = jnp.abs(state.trial - old.centre).max()
    radius = jnp.where(better, jnp.clip(2.5 * moved, state.radius, 1), moved / 4)

    # The least damping that keeps the step within the radius.
    trials = -(gradient @ mode.scale) / (1 + DAMPINGS * jnp.sum(mode.scale**2, 0))
    fits = jnp.abs(trials @ mode.scale.T).max(1) <= radius
    z = jnp.where(fits.any(), trials[fits.argmax()], 0)
    # A short step is at the mode, or else at a kink from which no step goes down.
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


def _by_scores(state: Search, found: Expansion) -> tuple[Array, ...]:
    """The information, corrected along the last step by the change of the gradient (BFGS)."""
    curvature = found.information[0] + jnp.diag(found.prior_curvature[0])
    step, change = state.trial - state.mode.centre, found.gradient[0] - state.gradient
    foreseen = curvature @ step
    expected, seen = step @ foreseen, step @ change
    # Powell's damping keeps it positive.
    share = jnp.where(seen < 0.3 * expected, 0.7 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * foreseen
    update = jnp.outer(change, change) / (step @ change) - jnp.outer(foreseen, foreseen) / expected
    # Over a long step the change says little of the curvature here, unless that is too large.
    curvature += jnp.where((expected > 0) & ((expected < 25) | (seen < expected)), update, 0)
    held = 1e12 * jnp.diag(1 - state.free)
    sizes, axes = jnp.linalg.eigh(curvature * jnp.outer(state.free, state.free) + held)
    yes = jnp.ones((), bool)
    return 1 / jnp.abs(sizes), axes, yes, yes, ~yes


def _by_differences(state: Search, found: Expansion, max_skew: float) -> tuple[Array, ...]:
    """The Hessian, in the frame of the last axes."""
    frame, size = state.mode.scale, state.trial.size
    gradients, rises = found.gradient @ frame, found.potential[1:] - found.potential[0]
    hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * REACH)
    # Where the posterior ends within reach, the axes shrink.
    whole = jnp.isfinite(rises).all()
    sizes, turn = jnp.linalg.eigh(jnp.where(whole, (hessian + hessian.T) / 2, 9 * jnp.eye(size)))
    steady = (sizes[0] > 0.5) & (sizes[-1] < 2)
    # Where it is not normal, full corrections of the scale would swing about.
    power = jnp.where(steady | (state.steps < 2), 0.5, 0.25)
    scale = frame @ turn / jnp.maximum(jnp.abs(sizes), 0.01) ** power
    variances, axes = jnp.linalg.eigh(scale @ scale.T)
    bends = jnp.tile(jnp.diag(hessian), 2)
    excess = (rises - REACH * jnp.append(gradients[0], -gradients[0])) / (bends * REACH**2 / 2) - 1
    excess /= jnp.sqrt(bends)
    even = (gradients[1 : size + 1] + gradients[size + 1 :]) / 2 - gradients[0]
    margin = 1 - jnp.maximum(
        jnp.abs(excess - USUAL_EXCESS).max() / MAX_EXCESS,
        jnp.linalg.norm(even, axis=1).max() / max_skew,
    )
    is_normal = steady & (margin > 0)
    # A close call is probed again along its own axes, so that it does not depend on the way there.
    is_settled = steady & ((jnp.abs(margin) > CLOSE_CALL) | (state.steps >= 2))
    return variances, axes, is_settled, whole & (sizes[0] > 0), is_normal
