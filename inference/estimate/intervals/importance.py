"""Importance sampling, for a posterior that is not normal: around its mode, or along a ridge."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

from ...likelihood.posterior import Posterior
from ...runtime.batching import gather
from ..modes.evaluate import potentials
from ..modes.search import Mode, fisher_scoring

# Student's t, so that the proposal's tails are heavier than the posterior's.
FREEDOM = 3
STRIDE, MAX_STRIDES = 0.4, 14  # along a ridge
SLICES, PER_SLICE = 128, 8


class WeightedSamples(NamedTuple):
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


@functools.lru_cache(32)
def even_levels(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly."""
    from scipy.stats import qmc  # slow to import

    levels = qmc.Sobol(size, seed=0).random_base2((count - 1).bit_length())[:count]
    return levels.clip(0.25 / count, 1 - 0.25 / count)


@functools.lru_cache(16)
def _student(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Even points, and their log-densities."""
    z = stdtrit(FREEDOM, even_levels(count, size)) if size else np.zeros((count, 0))
    return z, -(FREEDOM + 1) / 2 * np.log1p(z**2 / FREEDOM).sum(-1)


async def around_mode(
    posterior: Posterior, mode: Mode, count: int, enough: float
) -> WeightedSamples | None:
    """It adapts, with twice the points each time, until `enough` of them are effective."""
    centre, scale, best = mode.centre, mode.scale, None
    for _ in range(4):
        z, log_proposal = _student(count, centre.size)
        points = centre + z @ scale.T
        log_weights = -await potentials(posterior, points) - log_proposal
        if not math.isfinite(log_weights.max()):
            break
        found = WeightedSamples(points, softmax(log_weights))
        best = found if best is None or found.effective > best.effective else best
        if found.effective >= enough:
            break
        (centre, scale), count = found.frame(scale), min(2 * count, 4096)
    return best


async def along_ridge(posterior: Posterior, mode: Mode, spare: list[int]) -> WeightedSamples:
    """From slices across a thin, bent ridge, which no chain could follow."""
    size = mode.centre.size - len(spare)

    async def slice_at(u: np.ndarray) -> Mode:
        """With the axes across the ridge, and the potential of the whole slice."""
        found = await fisher_scoring(posterior, u, 24, spare)
        axes = found.scale[:, :size]
        return Mode(found.centre, axes, found.potential - _log_volume(axes))

    async def walk(move: np.ndarray) -> list[Mode]:
        path = [first]
        while (
            len(path) <= MAX_STRIDES and path[-1].potential < min(at.potential for at in path) + 7
        ):
            if (new := await slice_at(path[-1].centre + move)).potential == np.inf:
                break
            move = new.centre - path[-1].centre
            path.append(new)
        return path

    first, strides = await slice_at(mode.centre), np.diag(np.minimum(STRIDE, 1.5 * mode.sd))
    starts, log_proposal = np.tile(first.centre, (SLICES, 1)), np.zeros(SLICES)
    for index, levels in zip(spare, even_levels(SLICES, len(spare)).T, strict=True):
        back, forth = await gather(walk(sign * strides[index]) for sign in (-1, 1))
        if len(path := back[:0:-1] + forth) > 1:
            # Each stride is drawn about as often as it has weight.
            heights = np.array([at.potential for at in path])
            shares = softmax(-np.minimum(heights[1:], heights[:-1]) / 1.5)
            where = np.interp(levels, np.append(0, shares.cumsum()), np.arange(len(path)))
            stride, centres = where.astype(int), np.array([at.centre for at in path]) - first.centre
            starts += centres[stride] + (where - stride)[:, None] * np.diff(centres, axis=0)[stride]
            log_proposal += np.log(shares[stride])
    slices = await gather(map(slice_at, starts))
    z, log_student = _student(SLICES * PER_SLICE, size)
    across = zip(slices, np.split(z, SLICES), strict=True)
    points = np.vstack([at.centre + own @ at.scale.T for at, own in across])
    log_proposal -= [_log_volume(at.scale) for at in slices]
    log_weights = (
        -await potentials(posterior, points) - log_proposal.repeat(PER_SLICE) - log_student
    )
    return WeightedSamples(points, softmax(log_weights))


def _log_volume(axes: np.ndarray) -> float:
    return np.log(np.linalg.norm(axes, axis=0)).sum()
