"""The search for many coefficients, and for the roughness of their priors.

A roughness is the unknown sd of a block of coefficients' normal prior. Each round of the search
approximates the log-likelihood by a quadratic. The coefficients can then be integrated out, which
gives each roughness its own posterior (Laplace's approximation).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from ...likelihood.frame import Frame, Quadratic
from ...likelihood.posterior import Posterior
from ...likelihood.problem import log_terms
from ...models.space import Space
from ...runtime.batching import Call, Kernel, first_rows, gather
from ..modes.search import Mode

LOG_ROUGHNESS = np.linspace(-10, 7, 171)  # the grid of each roughness's posterior
ROUNDS, STEPS = 30, 6  # the most rounds, and the most quasi-Newton steps in each
AT_ONCE = 8  # points in one compiled call
# Curvature is added until the quadratic predicts at most this gain in log-likelihood along any one
# axis.
MAX_GAIN = 1.5
# For that limit, slopes are capped at this much log-likelihood per sd of the prior.
MAX_PULL = 3.0
WEAKEST = 0.02  # the curvature added to each coordinate that is not a coefficient
# The search has settled if a round's move and the distance left, in sd, and the change of each
# log-roughness are below these.
SETTLED_MOVE, SETTLED_DISTANCE, SETTLED_ROUGHNESS = 0.7, 0.35, 0.35
LEAST_DECREMENT = 0.01  # quasi-Newton steps stop below this squared Newton decrement
# `Smoothing.evidence` skips priors whose variance times the largest information is below this.
LEAST_GAIN = 0.3


class Smoothing(NamedTuple):
    """The Laplace approximation of the coefficients, with each roughness's posterior."""

    quadratic: Quadratic
    mode: Mode  # at the likeliest roughnesses
    chances: np.ndarray  # (roughnesses, grid): the posterior probabilities of `LOG_ROUGHNESS`

    @property
    def frame(self) -> Frame:
        return Frame.of(self.quadratic, self.quadratic.picks @ self.mode.centre)

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom of the coefficients whose roughness is fitted."""
        spent = np.diag(self.mode.scale @ self.mode.scale.T @ self.quadratic.curvature)
        return float(spent @ self.quadratic.masks.sum(0))

    @property
    def unit_mode(self) -> Mode:
        """The approximate posterior in the coordinates of `frame`."""
        means = self.chances @ LOG_ROUGHNESS
        sds = np.sqrt(self.chances @ LOG_ROUGHNESS**2 - means**2).clip(0.05)
        picks = self.quadratic.picks
        return Mode(means @ picks, np.diag(1 + (sds - 1) @ picks))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw roughnesses from their posterior, then the other coordinates from normal laws."""
        size, picks, blocks = self.mode.centre.size, self.quadratic.picks, []
        levels = [rng.permutation((np.arange(50) + 0.5) / 50) for _ in self.chances]
        rows = [
            LOG_ROUGHNESS[chances.cumsum().searchsorted(at)]
            for chances, at in zip(self.chances, levels, strict=True)
        ]
        for logs in np.reshape(rows, (len(picks), 50)).T:
            precision = self.quadratic.precision(logs)
            z = rng.standard_normal((count // 100, size)) * (1 - picks.sum(0))
            moves = np.linalg.solve(np.linalg.cholesky(precision).T, np.vstack([z, -z]).T).T
            blocks.append(np.linalg.solve(precision, self.quadratic.linear) + logs @ picks + moves)
        return rng.permutation(np.vstack(blocks))

    def evidence(self, tested: np.ndarray, scales: np.ndarray) -> float:
        """Return the p-value of the hypothesis that all `tested` coordinates are 0.

        The statistic is the best marginal likelihood over normal priors whose sd are one multiple
        of `scales`. Its null distribution is simulated from the quadratic.
        """
        precision = self.quadratic.curvature + np.diag(
            np.exp(-2 * self.quadratic.picks @ self.mode.centre) @ self.quadratic.masks * ~tested
        )
        eigenvalues, scores, _ = _reduced(precision, self.quadratic.linear, tested, scales)
        gains = np.exp(2 * LOG_ROUGHNESS[::5, None]) * eigenvalues
        squares = np.random.default_rng(0).chisquare(1, (4000, eigenvalues.size))
        squares = np.vstack([scores**2 / np.maximum(eigenvalues, 1e-300), squares])
        if eigenvalues.size == 1:
            return float(np.mean(squares >= squares[0]))
        # Skip priors too narrow to have any effect. They would give nearly all data without a trend
        # the same statistic.
        gains = gains[gains.max(1) >= min(LEAST_GAIN, gains.max())]
        best = (squares @ (gains / (1 + gains)).T - np.log1p(gains).sum(1)).max(1)
        return float(np.mean(best >= best[0]))


async def smooth_search(posterior: Posterior, start: np.ndarray, kinked: list[int]) -> Smoothing:
    """Find the mode, by updating the roughnesses and the other coordinates in turn.

    Along the coordinates `kinked`, the mode may sit on a kink, where the gradient is not 0.
    """
    space, v, settled = posterior.space, start, False
    picks, masks = space.roughness_masks()
    free, logs = picks.sum(0) == 0, picks @ start
    others = free & ~np.isin(np.arange(v.size), kinked)
    axes, chances = 1e-3 * np.eye(v.size), np.zeros((len(picks), LOG_ROUGHNESS.size))
    reach, last = np.full(logs.size, 1.5), np.zeros(logs.size)
    for _ in range(ROUNDS):
        values, gradients = await slopes_at(posterior, np.vstack([v, v + axes.T[free]]))
        if not np.isfinite(values[0]):
            return Smoothing(
                _quadratic(space, np.eye(v.size), v, 0 * v, logs), Mode(v, axes), chances
            )
        # If a finite-difference step leaves the posterior's support, reverse and shorten it.
        if (ended := ~np.isfinite(values[1:])).any():
            axes[:, np.flatnonzero(free)[ended]] *= -0.3
            continue
        changes = np.zeros_like(axes)
        changes[free] = gradients[1:] - gradients[0]
        quadratic = _quadratic(space, _curvature(changes, axes), v, gradients[0], logs)
        before, logs = logs, logs.copy()
        for index, mask in [*enumerate(masks)] * min(len(masks), 2):
            chances[index] = _roughness(quadratic, logs, index, mask > 0)
            best = LOG_ROUGHNESS[chances[index].argmax()]
            logs[index] = before[index] + np.clip(best - before[index], -reach[index], reach[index])
        # The quadratic changes with the roughness, so the updates can oscillate. Halve a
        # roughness's largest step whenever it changes direction.
        reach, last = np.where((logs - before) * last < 0, reach / 2, reach), logs - before
        precision, anchor = quadratic.precision(logs), np.where(free, v, logs @ picks)
        prior = np.exp(-2 * logs) @ masks
        v, distance = await _descend(posterior, precision, prior, anchor, free)
        if kinked and distance >= SETTLED_DISTANCE:
            held = precision * np.outer(others, others) + np.diag(~others)
            v, distance = await _descend(posterior, held, prior, v, others)
        scale = np.linalg.inv(np.linalg.cholesky(precision)).T
        axes = 0.2 * scale / np.maximum(np.abs(scale).max(0), 1)
        axes[np.ix_(kinked, others)] = 0  # or a step along another axis would cross the kink
        moved = np.sqrt((v - anchor) @ precision @ (v - anchor))
        if (
            settled := moved < SETTLED_MOVE
            and distance < SETTLED_DISTANCE
            and np.abs(logs - before).max(initial=0) < SETTLED_ROUGHNESS
        ):
            break
    # Reset the linear term, so that the quadratic peaks just where the search ended.
    quadratic = Quadratic(quadratic.curvature, precision @ (v * free), picks, masks)
    return Smoothing(quadratic, Mode(v, scale, values[0], 0.0 if settled else np.inf), chances)


async def _descend(
    posterior: Posterior, precision: np.ndarray, prior: np.ndarray, v: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, float]:
    """Take BFGS steps from `v`, at fixed roughnesses and in the `free` coordinates only.

    `prior` is each coefficient's prior precision. Returns the last point, and its estimated
    distance from the mode in sd.
    """

    async def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = await slopes_at(posterior, points)
        return values + points**2 @ prior / 2, (gradients + prior * points) * free

    ((value,), (gradient,)), covariance = await at(v[None]), np.linalg.inv(precision)
    for _ in range(STEPS):
        step = -covariance @ gradient
        if -step @ gradient < LEAST_DECREMENT:
            break
        for shares in ([1.0], [0.4, 0.12], [0.03, 0.01, 0.002, 3e-4]):
            trials = v + np.outer(shares, step)
            values, gradients = await at(trials)
            if values[best := values.argmin()] < value:
                break
        else:
            break
        moved, change = trials[best] - v, gradients[best] - gradient
        v, value, gradient = trials[best], values[best], gradients[best]
        if (curvature := moved @ change) > 0:
            projection = np.eye(v.size) - np.outer(moved, change) / curvature
            covariance = projection @ covariance @ projection.T + np.outer(moved, moved) / curvature
    return v, float(np.sqrt(gradient @ np.linalg.solve(precision, gradient)))


def _curvature(changes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the Hessian from the gradient's change along each axis, clipped to semidefinite."""
    along = changes @ axes
    eigenvalues, rotation = np.linalg.eigh((along + along.T) / 2)
    root = np.linalg.solve(axes.T, rotation * np.sqrt(eigenvalues.clip(0)))
    return root @ root.T


def _quadratic(
    space: Space, curvature: np.ndarray, v: np.ndarray, gradient: np.ndarray, logs: np.ndarray
) -> Quadratic:
    """Build the quadratic approximation at `v`, adding curvature where it has too little."""
    picks, masks = space.roughness_masks()
    free = picks.sum(0) == 0
    curvature = curvature * np.outer(free, free) + np.diag(WEAKEST * (free & (masks.sum(0) == 0)))
    quadratic = Quadratic(curvature + np.diag(~free), gradient * free, picks, masks)
    # Along an axis with a slope but no curvature, the quadratic would rise without bound and favour
    # ever larger roughnesses. So curvature is added there.
    for index, block in enumerate(masks > 0):
        eigenvalues, slopes, axes = _reduced(
            _without(quadratic, logs, index), quadratic.linear, block
        )
        # Cap the slope first. A far steeper one shows that the prior really is too narrow.
        slopes = np.minimum(np.abs(slopes), MAX_PULL * np.exp(-logs[index]))
        curvature[np.ix_(block, block)] += (
            axes * np.maximum(slopes**2 / MAX_GAIN / 2 - eigenvalues, 0) @ axes.T
        )
    return Quadratic(curvature + np.diag(~free), (curvature @ v - gradient) * free, picks, masks)


def _without(quadratic: Quadratic, logs: np.ndarray, index: int) -> np.ndarray:
    """Return the precision matrix without the prior of the roughness `index`."""
    return quadratic.precision(np.where(np.arange(logs.size) == index, np.inf, logs))


def _roughness(quadratic: Quadratic, logs: np.ndarray, index: int, block: np.ndarray) -> np.ndarray:
    """Return one roughness's posterior on `LOG_ROUGHNESS`, given the other roughnesses."""
    eigenvalues, scores, _ = _reduced(_without(quadratic, logs, index), quadratic.linear, block)
    variances = np.exp(2 * LOG_ROUGHNESS)[:, None]
    fits = variances * scores**2 / (1 + variances * eigenvalues) - np.log1p(variances * eigenvalues)
    return softmax(fits.sum(1) / 2 + Space.log_roughness_prior(LOG_ROUGHNESS))


def _reduced(
    precision: np.ndarray, linear: np.ndarray, block: np.ndarray, scales: Any = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate out all coordinates outside `block` (a Schur complement).

    Returns the curvature's eigenvalues, the linear terms along its axes, and those axes.
    """
    regression = np.linalg.solve(precision[~block][:, ~block], precision[~block][:, block]).T
    curvature = precision[block][:, block] - regression @ precision[~block][:, block]
    eigenvalues, axes = np.linalg.eigh(curvature * np.outer(scales, scales))
    return eigenvalues.clip(0), (linear[block] - regression @ linear[~block]) * scales @ axes, axes


async def slopes_at(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `_potential` and its gradient at each point. The value is inf if either fails."""
    blocks = await gather(slope_calls(posterior, points))
    values, gradients = (np.concatenate(part)[: len(points)] for part in zip(*blocks, strict=True))
    return np.where(np.isfinite(values + gradients.sum(1)), values, np.inf), gradients


def slope_calls(posterior: Posterior, points: np.ndarray) -> list[Call]:
    """Return the kernel calls for the potential and its gradient, `AT_ONCE` points in each."""
    parts = np.split(points, range(AT_ONCE, len(points), AT_ONCE))
    shape = AT_ONCE, points.shape[1]
    return [
        _values_and_gradients(posterior, np.resize(part, shape), count=len(part)) for part in parts
    ]


@Kernel
def _values_and_gradients(posterior: Posterior, points: Array, *, count: Array) -> tuple:
    return first_rows(jax.value_and_grad(functools.partial(_potential, posterior)), points, count)


def _potential(posterior: Posterior, v: Array) -> Array:
    """Return the negative log-posterior, without the priors that depend on a roughness."""
    values = posterior.space.parameters(v, jnp)
    return -log_terms(posterior.problem, values).log_likelihood - posterior.space.log_prior(
        v, False
    )
