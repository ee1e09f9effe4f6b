"""A stand-in for a posterior that is dear to evaluate, checked against it.

It is a normal law plus a Gaussian process through exact values. Points are added where it puts
its weight until it predicts new ones well.
"""

import math
from dataclasses import replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from scipy.special import ndtri

from ..trees import Tree
from .mode import Mode
from .posterior import Posterior
from .reweight import Cloud, even_levels, reweight

# Errors of the log-density, as a root mean square over the posterior. Any probability is then
# off by at most half as much.
WANTED_ERROR, MOST_ERROR = 0.03, 0.15
MOST_POINTS = 640
HEAT = 2.5  # the design spreads as the posterior to the power 1 / HEAT


class Emulator(Tree):
    centre: np.ndarray
    whitening: np.ndarray
    nodes: np.ndarray
    heights: np.ndarray
    length: float
    reach: float

    def potential(self, u: Array) -> Array:
        return self._at(u[None], jnp)[0]

    def potentials(self, points: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(self.heights)
        return replace(self, nodes=self.nodes[used], heights=self.heights[used])._at(points, np)

    def _at(self, points: Any, xp: ModuleType) -> Any:
        z = (points - self.centre) @ self.whitening.T
        square = xp.sum(z**2, 1, keepdims=True)
        # Beyond the nodes the correction stops changing, so that it cannot dig a pit.
        near = z / xp.sqrt(xp.maximum(square / self.reach**2, 1))
        return square[:, 0] / 2 + _kernel(near, self.nodes, self.length, xp) @ self.heights


def emulate(posterior: Posterior, mode: Mode) -> tuple[Emulator, float]:
    """The stand-in, and its error at points that it had not seen."""
    size, rng = mode.centre.size, np.random.default_rng(0)
    count = min(2 * math.comb(size + 3, 3), MOST_POINTS // 2) + 4
    points = mode.centre + HEAT**0.5 * ndtri(even_levels(count, size)) @ mode.scale.T
    values, frame, error = posterior.potentials(points), (mode.centre, mode.scale), math.inf
    while True:
        emulator = _through(points, values, *frame)
        hopeless = len(points) > 100 * size and 3 * MOST_ERROR < error < math.inf
        if error < WANTED_ERROR or len(points) >= MOST_POINTS or hopeless:
            return emulator, error
        warm = _heated(emulator, *frame)
        count = min(max(16 + 6 * size, len(points) // 3), MOST_POINTS - len(points))
        new = warm.resampled(count, rng) + 0.05 * rng.standard_normal((count, size)) @ frame[1].T
        exact, predicted = posterior.potentials(new), emulator.potentials(new)
        error = _miss(exact, predicted, 1 - 1 / HEAT) if count > 10 else error
        points, values = np.vstack([points, new]), np.append(values, exact)
        centre, scale = warm.frame(frame[1])
        frame = centre, scale / HEAT**0.5


def _heated(emulator: Emulator, centre: np.ndarray, scale: np.ndarray) -> Cloud:
    count = 512 * centre.size
    cloud = reweight(lambda u: emulator.potentials(u) / HEAT, centre, scale * HEAT**0.5, count)
    assert cloud
    return cloud


def error_at_draws(posterior: Posterior, emulator: Emulator, draws: np.ndarray) -> float:
    """A sampler may have found a place where the stand-in is wrong."""
    probes = draws[:, :: draws.shape[1] // 6].reshape(-1, draws.shape[2])
    return _miss(posterior.potentials(probes), emulator.potentials(probes))


def _miss(exact: np.ndarray, predicted: np.ndarray, cooling: float = 0.0) -> float:
    """The spread of the errors at points drawn from the stand-in to the power 1 − `cooling`."""
    errors = np.minimum(exact, 1e300) - predicted
    errors = np.clip(errors - np.median(errors), -10, 3)
    # A point counts by the larger of the chances that the two give it.
    log_weights = -cooling * predicted - np.minimum(errors, 0)
    weights = np.exp(log_weights - log_weights.max())
    return math.sqrt(
        np.average((errors - np.average(errors, weights=weights)) ** 2, weights=weights)
    )


def _through(
    points: np.ndarray, values: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> Emulator:
    whitening, size = np.linalg.inv(scale), centre.size
    z, rises = (points - centre) @ whitening.T, np.minimum(values - values.min(), 1e4)
    # Where the posterior has no weight, it is enough to know that.
    excess = np.maximum(rises - 10 - size, 0)
    residuals = rises - excess + 8 * np.log1p(excess / 8) - np.sum(z**2, 1) / 2
    residuals -= residuals[np.argsort(rises)[: 1 + len(rises) // 4]].mean()
    blur = 0.004 * (1 + rises - excess) + 1.5 * np.log1p(excess)
    best: tuple[float, float, np.ndarray] | None = None
    for length in (1.5, 5.0, 16.0):
        kernel = _kernel(z, z, length, np)
        for height in length**2.5 * np.array([0.015, 0.1, 0.7]):
            factor = scipy.linalg.cho_factor(height**2 * kernel + np.diag(blur**2))
            solved = scipy.linalg.cho_solve(factor, residuals)
            evidence = -residuals @ solved / 2 - np.log(np.diag(factor[0])).sum()
            if best is None or evidence > best[0]:
                best = evidence, length, height**2 * solved
    assert best
    # Few sizes, so that few samplers are compiled.
    spare = (160 if len(z) <= 160 else MOST_POINTS) - len(z)
    reach = float(np.linalg.norm(z, axis=1).max())
    nodes, heights = np.pad(z, ((0, spare), (0, 0))), np.pad(best[2], (0, spare))
    return Emulator(centre, whitening, nodes, heights, best[1], reach)


def _kernel(z: Any, nodes: Any, length: float, xp: ModuleType) -> Any:
    squares = xp.sum(z**2, 1)[:, None] + xp.sum(nodes**2, 1) - 2 * z @ nodes.T
    # Matérn's, of order 5/2: a smoother kernel would ring beside a kink.
    r = xp.sqrt(xp.maximum(squares, 0) + 1e-12) / length
    return (1 + r + r**2 / 3) * xp.exp(-r)
