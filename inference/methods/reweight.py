"""Importance sampling around the mode, for a posterior that the Hessian does not describe."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

# Student's t, so that the proposal's tails are heavier than the posterior's.
FREEDOM = 3


class Cloud(NamedTuple):
    """Points and weights that stand for a posterior."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def frame(self, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a root of the covariance, which leans on a fallback if points are few."""
        centre = self.weights @ self.points
        spread = (self.points - centre).T * self.weights @ (self.points - centre)
        return centre, np.linalg.cholesky(spread + fallback @ fallback.T / self.effective)

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        levels = (np.arange(count) + rng.uniform()) / count
        return rng.permutation(self.points[np.cumsum(self.weights[:-1]).searchsorted(levels)])


def even_levels(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly: a Kronecker sequence of a generalised golden mean."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    levels = (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1
    return levels.clip(0.25 / (count + 1), 1 - 0.25 / (count + 1))


def log_student(z: np.ndarray) -> np.ndarray:
    return -(FREEDOM + 1) / 2 * np.log1p(z**2 / FREEDOM).sum(-1)


@functools.lru_cache(16)
def _student_points(count: int, size: int) -> np.ndarray:
    return stdtrit(FREEDOM, even_levels(count, size))


def reweight(
    potentials: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scale: np.ndarray,
    count: int,
) -> Cloud | None:
    z = _student_points(count, centre.size)
    log_proposal, best = log_student(z), None
    for _ in range(3):
        points = centre + z @ scale.T
        log_weights = -potentials(points) - log_proposal
        if not math.isfinite(log_weights.max()):
            break
        cloud = Cloud(points, softmax(log_weights))
        best = cloud if best is None or cloud.effective > best.effective else best
        if cloud.effective > count * 0.5 * 0.85**centre.size:
            break
        centre, scale = cloud.frame(scale)
    return best
