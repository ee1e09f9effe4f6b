"""Find an instrument's resolution from the short gaps, before any fit.

Poisson arrivals leave gaps whose density is highest at 0. Blur closes the shortest ones and shrinks
the next. Noise also thins them out, but by no more than half, and it scatters the lone blobs just
as much. Each explanation is a factor on a smooth density, and they are compared by Poisson
regression on the binned gaps. docs/background/photographs.md has the reasoning.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from .column import Column
from .measurement_models import shows_atom
from .request import Resolution

MIN_GAPS = 30
# Larger counts are scaled down to this total, as the shapes below are approximate.
MAX_COUNT = 50_000
BINS, USED_SHARE = 60, 0.93  # the longest gaps say nothing of the resolution
# The log of the Bayes factor that a resolution needs: over noise of the size that fits best, and
# over sharp gaps. Data with no resolution passes both less than once in 100 times.
OVER_NOISE, OVER_SHARP = 1.0, 2.5
PLAIN = 3.0  # a gain in the log-likelihood that rules out an explanation
BEND = 0.4  # the prior sd of the log-density's quadratic term, over the range that is used
# With a finite resolution, a gap of length t is seen with the probability floor + (1 − floor) Φ((t
# − middle) / width), where Φ is the normal distribution function. Each row is one shape that is
# tried: (width / middle, floor).
SHAPES = np.array(
    [(1e-6, 0.002), (0.25, 0.01), (0.45, 0.01), (0.7, 0.01), (0.35, 0.25), (0.7, 0.25)]
)
MIDDLES = 28  # so many middles are tried for each shape
CLEAR = 2.3  # so many widths beyond the middle, 99% of the gaps are seen
# Gaps longer than this many sd of the lone blobs (those of a single bubble) have the same law under
# noise as under a spread of diameters.
CLEAR_OF_SCATTER = 2.0
SLACK = 1.15  # the factor by which the blobs' scatter may be misjudged
# Below this range of their CV, lone blobs count as exact. Above it, they have no one diameter.
SPREADS = (0.01, 0.25)
MIN_DISTINCT = 6  # the fewest distinct gaps, and edges of bins, that the regression takes
LIKELY = 2  # an sd of lone blobs is plausible within this of the best log-likelihood
LIMIT_LEVEL = 0.75  # this posterior quantile is taken for the shortest gap that is seen faithfully
NARROW_CHANCE = 0.95  # a spread needs this posterior chance that the blur is below the scatter


class Scatter(NamedTuple):
    """The length of lone blobs, and the range in which their sd lies."""

    length: float
    low: float
    high: float


def scatter_of_lone_blobs(busy: Column, rate: float, tick: float) -> Scatter:
    """Estimate the length and sd of lone blobs, by maximum likelihood on a grid.

    The shortest blobs are modelled as an atom followed by a flat density, both with normal blur.
    """
    rough = busy.quantile(0.06, positive=True)
    short = busy.lengths.where(busy.lengths.values < 1.6 * rough)
    if shows_atom(busy) and not tick:
        return Scatter(rough, 0.0, 0.0)
    edges = busy.bins(short.weights.sum() / 30, 2, rising=True)
    edges = edges[: edges.searchsorted(1.6 * rough) + 1].clip(0, 3 * rough)
    places = np.unique(short.quantile(np.linspace(0.02, 0.8, 24)))
    places = np.unique(places[:, None] + busy.step * np.linspace(-0.4, 0.4, 5))[:, None, None]
    sds = rough * np.geomspace(0.002, 0.6, 36)
    z = (edges - places) / sds[:, None]
    masses = np.diff(ndtr(z) + rate * sds[:, None] * integral_of_ndtr(z))
    shares = masses / masses.sum(-1, keepdims=True).clip(1e-300)
    log_likelihoods = np.log(shares.clip(0) + 1e-3 / edges.size) @ busy.counts(edges)
    best = log_likelihoods.max(0)
    likely = np.sqrt(np.maximum(sds[best > best.max() - LIKELY] ** 2 - tick**2 / 12, 0))
    return Scatter(float(places.flat[log_likelihoods.max(1).argmax()]), likely[0], likely[-1])


def find_resolution(
    idle: Column, scatter: Scatter, trusts_scatter: bool, closes_in_doubt: bool
) -> Resolution | None:
    """Return what the short gaps show, or None if noise alone explains them.

    Without `trusts_scatter`, the scatter may stem from records with different diameters. With
    `closes_in_doubt`, a resolution is also returned where noise fits hardly better.
    """
    if (gaps := _BinnedGaps.of(idle)) is None:
        return None
    noises = np.append(SLACK * scatter.high * 0.87 ** np.arange(20), 0) + 1e-9 * gaps.mean
    by_noise = gaps.log_likelihoods(noises**2 / gaps.mean, noises, 0 * noises)
    middles, widths, floors, log_priors = gaps.candidates()
    log_weights = gaps.log_likelihoods(middles, widths, floors) + log_priors
    by_blur = logsumexp(log_weights) if middles.size else -np.inf

    best_noise, sharp = by_noise.max(), by_noise[-1]
    all_noise = by_noise[noises >= scatter.low / SLACK].max()
    has_spread = SPREADS[0] < scatter.low / scatter.length < SPREADS[1]
    has_spread &= max(best_noise, by_blur) > all_noise + PLAIN
    is_sharp = max(best_noise, by_blur) < sharp + OVER_SHARP
    is_blurred = by_blur > best_noise + OVER_NOISE and not is_sharp
    is_in_doubt = closes_in_doubt and by_blur > max(best_noise - PLAIN, sharp - OVER_NOISE)
    if not (is_blurred or is_in_doubt or (has_spread and (trusts_scatter or is_sharp))):
        return None
    if is_sharp and not is_in_doubt:
        return Resolution(0.0, 0.0, has_spread=True)
    weights, ends = softmax(log_weights), middles + CLEAR * widths
    if by_blur < best_noise - PLAIN:
        noise = noises[by_noise.argmax()]
        return Resolution(_tidy(idle, CLEAR * noise), noise / math.sqrt(2 * math.pi), True)
    order = ends.argsort()
    least = ends[order][weights[order].cumsum().searchsorted(LIMIT_LEVEL)]
    lost = weights @ ((1 - floors) * widths * integral_of_ndtr(middles / widths))
    narrow = weights[widths < scatter.low / SLACK].sum() > NARROW_CHANCE
    least = max(least, CLEAR_OF_SCATTER * min(scatter.low, SPREADS[1] * scatter.length))
    return Resolution(
        _tidy(idle, least), float(lost), bool(has_spread and narrow), is_sure=bool(is_blurred)
    )


class _BinnedGaps(NamedTuple):
    edges: np.ndarray
    counts: np.ndarray
    mean: float

    @classmethod
    def of(cls, idle: Column) -> "_BinnedGaps | None":
        """Bin the gaps, most finely near 0. Return None if they are few, or too many are 0."""
        if idle.whole_count < MIN_GAPS or idle.lengths.values.size < MIN_DISTINCT:
            return None
        (zeros, *_), (shortest, *_) = idle.shorter_than([1e-300]), idle.lengths.values
        if zeros > 2 + idle.whole_count * idle.step / idle.mean:
            return None  # noise has closed them, and yet they were written down
        first = max(idle.least, idle.step / 2 if idle.edges is None else 0.0)
        top = idle.quantile(USED_SHARE)
        edges = np.geomspace(min(1e-3 * idle.mean, top / 2), max(top, 1e-300), BINS)
        if idle.edges is not None:
            edges = idle.edges[idle.edges <= idle.bounds(np.array([top]))[0]]
        elif idle.step:
            edges = shortest + idle.step * (np.round((edges - shortest) / idle.step) + 0.5)
        below = idle.bounds(idle.lengths.values[:1])[0] * (1 - 1e-9)
        edges = np.unique(np.concatenate([[first], edges, below]))
        edges = edges[edges >= first]
        edges = edges[np.append(True, np.diff(edges) > 1e-6 * edges[1:])]
        if edges.size < MIN_DISTINCT:
            return None
        counts = idle.counts(edges)
        return cls(edges, counts * min(1, MAX_COUNT / max(counts.sum(), 1)), idle.mean)

    def candidates(self) -> tuple[np.ndarray, ...]:
        """Return the middles, widths, floors and log-priors of resolutions that may hold."""
        edges, below = self.edges, np.append(0, self.counts.cumsum())
        lowest = max(2e-3 * self.mean, edges[0])
        grid = np.geomspace(lowest, max(edges[-1] / 3, 1.1 * lowest), MIDDLES)
        middles, (ratios, floors) = np.tile(grid, len(SHAPES)), SHAPES.repeat(MIDDLES, 0).T
        priors = np.full(middles.size, 1 / middles.size)
        if (shortest := edges[np.argmax(self.counts > 0)]) > edges[0]:
            # A hard limit lies within about one spacing below the shortest gap.
            room = self.mean / below[-1] / shortest / math.log(grid[1] / grid[0])
            middles, priors = (
                np.append(middles, shortest),
                np.append(priors, priors[0] * min(room, 1)),
            )
            ratios, floors = np.append(ratios, SHAPES[0, 0]), np.append(floors, SHAPES[0, 1])
        # Where rates differ widely no smooth density fits, and a false step might improve on it.
        inner, outer = np.interp([middles, 2 * middles - edges[0]], edges, below)
        rises = inner < outer - inner + 1
        return middles[rises], (middles * ratios)[rises], floors[rises], np.log(priors[rises])

    def log_likelihoods(
        self, middles: np.ndarray, widths: np.ndarray, floors: np.ndarray
    ) -> np.ndarray:
        """Return the binned gaps' log-likelihood for each candidate (middle, width, floor).

        A candidate thins the short gaps as described at `SHAPES`. The density before thinning is
        the exponential of a quadratic, which is fitted by Poisson regression.
        """
        z = (self.edges - middles[:, None]) / widths[:, None]
        seen, sizes = np.diff(integral_of_ndtr(z)) * widths[:, None], np.diff(self.edges)
        exposures = (floors[:, None] * sizes + (1 - floors[:, None]) * seen).clip(1e-6 * sizes)
        x = (self.edges[1:] + self.edges[:-1]) / (2 * self.edges[-1])
        design = x[:, None] ** np.arange(3)
        squares = (design[:, :, None] * design[:, None]).reshape(x.size, -1)
        logs = np.log(exposures) - x * self.edges[-1] / self.mean
        logs += np.log(self.counts.sum() / np.exp(logs).sum(1, keepdims=True))
        terms, precision = np.zeros((middles.size, 3)), np.array([1e-6, 1e-6, BEND**-2])
        for _ in range(5):  # Newton's method
            means = np.exp(logs + terms @ design.T)
            curvature = (means @ squares).reshape(-1, 3, 3) + np.diag(precision)
            gradient = (self.counts - means) @ design - precision * terms
            steps = np.linalg.solve(curvature, gradient[..., None])[..., 0]
            terms += steps / np.maximum(np.abs(steps @ design.T).max(1, keepdims=True) / 2, 1)
        logs += terms @ design.T
        return logs @ self.counts - np.exp(logs).sum(1) - terms**2 @ precision / 2


def integral_of_ndtr(z: np.ndarray) -> np.ndarray:
    """Return the integral of the normal distribution function up to `z`."""
    return z * ndtr(z) + np.exp(-np.minimum(z**2, 1400) / 2) / math.sqrt(2 * math.pi)


def _tidy(idle: Column, least: float) -> float:
    """Round a limit up to two digits, and then to the end of a cell of the rounding."""
    shortest = float(idle.bounds(idle.lengths.values[:1])[0][0])
    if least <= shortest * (1 + 1e-5):
        return shortest
    digit = 10.0 ** (math.floor(math.log10(least)) - 1)
    least = digit * math.ceil(least / digit)
    if idle.step and idle.edges is None:
        least = shortest + idle.step * round((least - shortest) / idle.step)
    return float(f"{least:.10g}")
