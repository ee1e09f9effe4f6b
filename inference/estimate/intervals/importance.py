"""Importance sampling, for a posterior that is not normal: around its mode, or along a ridge."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

from ...likelihood.posterior import Posterior
from ...runtime.batching import gather
from ..modes.evaluate import potentials
from ..modes.search import Mode, fisher_scoring

# Degrees of freedom of the Student's t proposal, whose tails must be heavier than the posterior's.
FREEDOM = 3
POINTS = 256  # points in the first attempt; four times as many if the law is cheap to evaluate
MIN_EFFECTIVE = 100  # the least effective sample size that is trusted
SCRAMBLES = 32  # the number of differently scrambled Sobol sequences
STRIDE, MAX_STRIDES = 0.4, 14  # the longest first step along a ridge, and the most steps each way
SLICES, PER_SLICE = 128, 8  # slices across a ridge, and points in each
ATTEMPTS, MAX_POINTS = 4, 4096  # the most proposals that are tried, and the most points in one
RIDGE_DEPTH = 7  # a walk ends where the potential has risen by this much


class WeightedSamples(NamedTuple):
    """Points and weights that stand for a posterior. They may have a first axis of records."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def effective(self) -> Any:
        """Kish's effective sample size."""
        return 1 / np.sum(self.weights**2, -1)

    def take(self, records: Any) -> "WeightedSamples":
        return WeightedSamples(self.points[records], self.weights[records])

    def frame(self, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean, and the Cholesky factor of the weighted covariance.

        The covariance with the root `fallback` is added with the weight of one effective point,
        which keeps the result positive definite.
        """
        weights = self.weights[..., None, :]
        offsets = self.points - (centre := weights @ self.points)
        spread = offsets.mT * weights @ offsets
        spread += fallback @ fallback.mT / self.effective[..., None, None]
        return centre[..., 0, :], np.linalg.cholesky(spread)

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return equally weighted points in random order, by systematic resampling."""
        levels = (np.arange(count) + rng.uniform()) / count
        return rng.permutation(self.points[np.cumsum(self.weights[:-1]).searchsorted(levels)])


def scrambles_of(ratios: Any) -> Any:
    """Choose each record's Sobol scramble, by hashing its longest length over its mean.

    With one scramble for all, the points' error would not average out over many fits.
    """
    return (np.asarray(ratios) * 100 * np.pi).astype(int) % SCRAMBLES


@functools.lru_cache(256)
def even_levels(count: int, size: int, scramble: int = 0) -> np.ndarray:
    """Return points that fill the unit cube evenly, from a scrambled Sobol sequence."""
    from scipy.stats import qmc  # slow to import

    levels = qmc.Sobol(size, seed=scramble).random_base2((count - 1).bit_length())[:count]
    return levels.clip(0.25 / count, 1 - 0.25 / count)


@functools.lru_cache(256)
def _student(count: int, size: int, scramble: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return quasi-random points of Student's t law, and their unnormalised log-densities."""
    z = stdtrit(FREEDOM, even_levels(count, size, scramble)) if size else np.zeros((count, 0))
    return z, -(FREEDOM + 1) / 2 * np.log1p(z**2 / FREEDOM).sum(-1)


async def around_modes(
    potentials_of: Callable[[np.ndarray, np.ndarray], Awaitable[np.ndarray]],
    centres: np.ndarray,
    scales: np.ndarray,
    is_cheap: bool,
    scrambles: np.ndarray,
) -> list[tuple[np.ndarray, WeightedSamples]]:
    """Draw importance samples around many records' modes, from Student's t proposals.

    A record's proposal adapts, with twice the points each time, until enough of them are effective.
    `potentials_of` takes some records' indices and their points. Each record keeps its attempt with
    the largest effective sample size. The result has one pair (records' indices, their samples) for
    each such attempt. Records that never get finite weights are left out.
    """
    count = POINTS * (4 if is_cheap else 1)
    enough, records = max(count / 4, MIN_EFFECTIVE), np.arange(len(centres))
    most, best_attempt, attempts = np.zeros(records.size), np.full(records.size, -1), []
    for attempt in range(ATTEMPTS):
        sets, index = np.unique(scrambles[records], return_inverse=True)
        drawn = (_student(count, centres.shape[-1], scramble) for scramble in sets.tolist())
        z, log_proposal = (np.array(part)[index] for part in zip(*drawn, strict=True))
        points = centres[:, None] + z @ scales.mT
        log_weights = -await potentials_of(records, points) - log_proposal
        finite = np.isfinite(log_weights.max(-1))
        records, scales = records[finite], scales[finite]
        samples = WeightedSamples(points[finite], softmax(log_weights[finite], -1))
        attempts.append((records, samples))
        better = samples.effective > most[records]
        most[records[better]], best_attempt[records[better]] = samples.effective[better], attempt
        if not (lacking := samples.effective < enough).any():
            break
        centres, scales = samples.take(lacking).frame(scales[lacking])
        records, count = records[lacking], min(2 * count, MAX_POINTS)
    return [
        (records[kept], samples.take(kept))
        for attempt, (records, samples) in enumerate(attempts)
        if (kept := best_attempt[records] == attempt).any()
    ]


async def around_mode(
    posterior: Posterior, mode: Mode, is_cheap: bool, scramble: int
) -> WeightedSamples | None:
    """Draw importance samples around one posterior's mode, as `around_modes` does."""

    async def potentials_of(_: np.ndarray, points: np.ndarray) -> np.ndarray:
        return (await potentials(posterior, points[0]))[None]

    results = await around_modes(
        potentials_of, mode.centre[None], mode.scale[None], is_cheap, np.array([scramble])
    )
    return results[0][1].take(0) if results else None


async def along_ridge(
    posterior: Posterior, mode: Mode, ridge_coordinates: list[int]
) -> WeightedSamples:
    """Draw importance samples in slices across a thin, bent ridge, which MCMC cannot follow.

    The `ridge_coordinates` run along the ridge, and are held fixed within a slice.
    """
    size = mode.centre.size - len(ridge_coordinates)

    async def slice_at(u: np.ndarray) -> Mode:
        """Return the mode of the slice through `u`.

        Its `potential` is −log of the whole slice's probability, by Laplace's approximation.
        """
        peak = await fisher_scoring(posterior, u, 24, ridge_coordinates)
        axes = peak.scale[:, :size]
        return Mode(peak.centre, axes, peak.potential - _log_volume(axes))

    async def walk(move: np.ndarray) -> list[Mode]:
        """Follow the ridge in one direction, and return the slices on the way."""
        path = [first]
        while (
            len(path) <= MAX_STRIDES
            and path[-1].potential < min(at.potential for at in path) + RIDGE_DEPTH
        ):
            if (new := await slice_at(path[-1].centre + move)).potential == np.inf:
                break
            move = new.centre - path[-1].centre
            path.append(new)
        return path

    first, strides = await slice_at(mode.centre), np.diag(np.minimum(STRIDE, 1.5 * mode.sd))
    starts, log_proposal = np.tile(first.centre, (SLICES, 1)), np.zeros(SLICES)
    for index, levels in zip(
        ridge_coordinates, even_levels(SLICES, len(ridge_coordinates)).T, strict=True
    ):
        back, forth = await gather(walk(sign * strides[index]) for sign in (-1, 1))
        if len(path := back[:0:-1] + forth) > 1:
            # Place slices between the path's points, roughly in proportion to the posterior there.
            path_potentials = np.array([at.potential for at in path])
            shares = softmax(-np.minimum(path_potentials[1:], path_potentials[:-1]) / 1.5)
            where = np.interp(levels, np.append(0, shares.cumsum()), np.arange(len(path)))
            stride, centres = where.astype(int), np.array([at.centre for at in path]) - first.centre
            starts += centres[stride] + (where - stride)[:, None] * np.diff(centres, axis=0)[stride]
            log_proposal += np.log(shares[stride])
    slices = await gather(map(slice_at, starts))
    z, log_student = _student(SLICES * PER_SLICE, size)
    across = zip(slices, np.split(z, SLICES), strict=True)
    points = np.vstack([at.centre + offsets @ at.scale.T for at, offsets in across])
    log_proposal -= [_log_volume(at.scale) for at in slices]
    log_weights = (
        -await potentials(posterior, points) - log_proposal.repeat(PER_SLICE) - log_student
    )
    return WeightedSamples(points, softmax(log_weights))


def _log_volume(axes: np.ndarray) -> float:
    return np.log(np.linalg.norm(axes, axis=0)).sum()
