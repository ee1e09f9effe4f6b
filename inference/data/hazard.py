"""A counter's hazard against the time since its last pulse, and the shapes that faults give it.

An ideal non-paralysable counter has a flat hazard. With a fault, the hazard is a sum of a few known
curves with non-negative weights. Expectation–maximisation (EM) fits those weights for all
candidates at once, with no law to compile. The best candidate gives starting values for a fit, or
the likely cause if a fit is rejected.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, xlogy

from .column import Column
from .short_gaps import integral_of_ndtr

BINS, SCALES, EM_STEPS = 70, 20, 120
SHOWN = 5  # the fewest cycles in a bin at the start
MAX_BELOW = 4  # the most cycles that a jitter may be expected to put below the shortest
MIN_SPELLS = 3  # fewer long cycles are taken for outliers, and not for blind spells


class Shape(NamedTuple):
    """The best hazard of one kind: its log-likelihood, its curves' weights, and its scales."""

    height: float  # the log-likelihood
    weights: np.ndarray
    scales: tuple[float, ...]


class Hazard(NamedTuple):
    """Cycles in bins that widen from the shortest one on. Times count from there."""

    shortest: float
    start: float  # of the first bin
    edges: np.ndarray
    counts: np.ndarray
    exposures: np.ndarray  # the time that all cycles spent in each bin

    @classmethod
    def of(cls, cycles: Column) -> "Hazard | None":
        """Bin the cycles. Return None for a histogram, or for too few distinct lengths."""
        values = cycles.lengths.values
        if cycles.edges is not None or values.size < 4 * SHOWN:
            return None
        # On a clock, the first two ticks hold only a part of their cycles.
        start = values[0] + 1.5 * cycles.step * (cycles.step * cycles.count > cycles.mean)
        first, last = values[values.searchsorted(start) :][:SHOWN][-1], cycles.quantile(0.999)
        if not start < first < last:
            return None
        edges = np.geomspace(first - start, last - start, BINS)
        edges = np.unique(
            np.append(
                0, cycles.step * np.round(edges / cycles.step) if start > values[0] else edges
            )
        )
        spent = np.zeros(edges.size)
        for lengths, counts in (cycles.lengths, cycles.thinned_censored):
            below = lengths.searchsorted(start + edges)
            sums, numbers = (
                np.append(0, values.cumsum())[below]
                for values in (counts * (lengths - start), counts)
            )
            spent += sums + edges * (counts.sum() - numbers)
        counts = cycles.counts(start + edges)
        return cls(float(values[0]), float(start), edges, counts, np.diff(spent).clip(1e-300))

    @property
    def mean_wait(self) -> float:
        return float(self.exposures.sum() / self.counts.sum())

    def flat(self) -> Shape:
        """Fit a constant hazard, which is that of an ideal counter."""
        return self._best(np.ones((1, 1, self.counts.size)), [()])

    def with_faults(self, traps: int, recovers: bool, widest: int = SCALES) -> Shape:
        """Fit a hazard with `traps` exponential decays of afterpulses, and perhaps a recovery.

        The weights are the rate, then each decay's mean number of afterpulses. The scales are the
        decay times, then any recovery time. The decay times lie at most `widest` grid steps apart.
        """
        times = self._scales(1.5, SCALES if traps + recovers < 3 else SCALES // 2)
        decays = -np.diff(np.exp(-self.edges / times[:, None])) / np.diff(self.edges)
        rises = 1 - decays * times[:, None]
        curves, scales = [], []
        for chosen in map(list, itertools.combinations(range(times.size), traps)):
            if chosen and chosen[-1] - chosen[0] > widest:
                continue
            for recovery in range(times.size) if recovers else [None]:
                level = np.ones(self.counts.size) if recovery is None else rises[recovery]
                curves.append(np.vstack([level, decays[chosen]]))
                scales.append((*times[chosen], *([] if recovery is None else [times[recovery]])))
        return self._best(np.array(curves), scales)

    def with_jitter(self) -> Shape:
        """Fit a hazard that rises as a normal distribution function.

        The scales are its sd, and the time of its middle.
        """
        sds, lags = np.meshgrid(self._scales(0.3, 2 * SCALES), np.arange(0.5, 4.1, 0.5))
        # The bins do not count what a rise would put below the shortest cycle, where none lies.
        below = self.counts.sum() / self.mean_wait * sds * integral_of_ndtr(-lags)
        is_possible = (below < MAX_BELOW) | (lags == lags.max())
        sds, middles = sds[is_possible], (sds * lags)[is_possible]
        rises = ndtr((self._middles - middles[:, None]) / sds[:, None])
        return self._best(rises[:, None], list(zip(sds, middles, strict=True)))

    def with_step(self) -> Shape:
        """Fit a hazard with a step: other detectors fire at any time, this one after a delay."""
        places = self.edges[1:-1][self.edges[1:-1] > self.shortest]
        if not places.size:
            return self.flat()
        steps = self._middles > places[:, None]
        return self._best(np.stack([1.0 + 0 * steps, steps], 1), [(place,) for place in places])

    def with_extension(self) -> Shape:
        """Fit a hazard that rises throughout a second dead time, as extended periods end."""
        ramp = np.minimum(self._middles / (self.shortest + 1e-300), 1)
        return self._best(np.array([[1 + 0 * ramp, ramp]]), [()])

    @property
    def _middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def _scales(self, waits: float, count: int) -> np.ndarray:
        """Return a geometric grid of `count` time scales, up to `waits` times the mean wait."""
        return np.geomspace(
            min(self.edges[1], 0.1 * waits * self.mean_wait), waits * self.mean_wait, count
        )

    def _best(self, curves: np.ndarray, scales: list) -> Shape:
        """Fit the weights of `curves` (candidates, curves, bins) by EM, and return the best."""
        expected = curves * self.exposures + 1e-300
        totals = expected.sum(-1)
        weights = self.counts.sum() / totals / curves.shape[1]
        for _ in range(EM_STEPS if curves.shape[1] > 1 else 0):
            means = np.einsum("ck,ckb->cb", weights, expected)
            # Longer steps than EM's own, which crawls where two curves are alike.
            weights *= (np.einsum("ckb,cb->ck", expected, self.counts / means) / totals) ** 1.7
        means = np.einsum("ck,ckb->cb", weights, expected)
        log_likelihoods = (xlogy(self.counts, means) - means).sum(1)
        return Shape(
            float(log_likelihoods.max()),
            weights[log_likelihoods.argmax()],
            scales[log_likelihoods.argmax()],
        )


def blind_spells(cycles: Column) -> tuple[int, float, float]:
    """Find cycles that are far too long for the others' tail, and too many to be outliers.

    Returns their number, a length that parts them from the others, and their mean excess.
    """
    middle, high = cycles.quantile(0.5), cycles.quantile(0.8)
    wait = (high - middle) / math.log(2.5)
    limit = middle + wait * (math.log(cycles.whole_count) + 5)
    long = cycles.lengths.where(cycles.lengths.values > limit)
    nearer = cycles.lengths.weights[cycles.lengths.values > limit - 4 * wait].sum()
    # A rate that varies gives a long tail too, but with every length in between.
    if wait <= 0 or long.weights.sum() < MIN_SPELLS or nearer > 1.5 * long.weights.sum() + 2:
        return 0, 0.0, 0.0
    return round(long.weights.sum()), limit, long.mean() - middle
