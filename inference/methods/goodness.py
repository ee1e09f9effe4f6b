"""A goodness-of-fit p-value that allows for the fitted parameters.

It joins two tests. One asks, bin by bin, whether as many periods end there as should of those
that got so far. It projects out the directions in which the parameters can move those residuals
(Dzhaparidze and Nikulin), which leaves a chi-square statistic whatever the estimator, with atoms,
rounding and censoring too. The other asks whether the longest or the shortest period is too
long, which bins cannot see.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..likelihood.column import Cells, Column
from .mode import rise

LEAST_PER_BIN = 5
TAIL_WEIGHT = 0.1  # the extreme periods' part of any significance level
PROBE = 0.1  # sd


class LifeTable(NamedTuple):
    """One column in bins. Its `cells` are the survivals that the test needs from the model."""

    cells: Cells
    ended: np.ndarray
    cut_bins: np.ndarray  # of each censored length
    cut_counts: np.ndarray
    periods: int
    # An edge midway between two single lengths takes half a length's variance from its bin.
    steadiness: np.ndarray

    @classmethod
    def of(cls, column: Column, edges: np.ndarray | None = None) -> "LifeTable":
        whole = column.lengths.weights.sum()
        if edges is None:
            edges = column.bins(whole / min(1.5 * whole**0.4, 40), LEAST_PER_BIN)
        cut, counts = column.thinned_censored
        extremes = column.bounds(column.lengths.values[[0, -1]])[0]
        extremes = np.maximum(extremes - 1e-9 * np.abs(extremes), edges[0])
        lows = np.concatenate([edges[1:-1], cut, extremes])
        cells = column.within(lows, np.full(lows.size, np.inf))
        ended, (values, weights) = column.counts(edges), column.lengths
        single = weights[values.searchsorted(edges[1:-1]) - 1] == 1
        steadiness = 1 - single / (2 * np.maximum(ended[:-1], 1))
        return cls(cells, ended, edges[1:-1].searchsorted(cut), counts, column.count, steadiness)

    def residuals(self, log_sf: np.ndarray) -> np.ndarray:
        """Of each bin but the last, by row; independent, and close to standard normal."""
        bins = self.ended.size
        at_edges = np.hstack([np.zeros((len(log_sf), 1)), log_sf[:, : bins - 1]])
        inner, cut = self.cut_bins < bins - 1, np.bincount(self.cut_bins, self.cut_counts, bins)
        at_risk = np.cumsum((self.ended + cut)[::-1])[::-1][:-1]
        chance = -np.expm1(np.minimum(np.diff(at_edges), 0))
        # A period that was cut off within a bin ends there with the chance that it had left.
        left = -np.expm1(at_edges[:, self.cut_bins[inner] + 1] - log_sf[:, bins - 1 : -2][:, inner])
        spread = self.cut_counts[inner, None] * (self.cut_bins[inner, None] == np.arange(bins - 1))
        unseen = left.clip(0) @ spread
        share = np.clip((self.ended[:-1] + unseen) / at_risk, 0, 1)
        known = np.clip(1 - unseen / (at_risk * np.maximum(chance, 1e-300)), 0.05, 1)
        angle = np.arcsin(share**0.5) - np.arcsin(chance**0.5)
        return 2 * np.sqrt(at_risk / known / self.steadiness) * angle


def fit_p_value(
    blocks: Sequence[Sequence[tuple[LifeTable, np.ndarray]]], with_tail: bool = True
) -> float | None:
    """None if there are too few distinct lengths to test anything.

    Each table comes with the log-terms of its cells at the mode and, in further rows, `PROBE`
    around it. Columns that may depend on each other are in different blocks.
    """
    residuals = [np.hstack([one.residuals(terms) for one, terms in block]) for block in blocks]
    tests = [p for p in map(projected_p_value, residuals) if p is not None]
    if not tests:
        return None
    if not with_tail:
        return _smallest_of(min(tests), len(tests))
    tables = [pair for block in blocks for pair in block]
    longest = (_smallest_of(math.exp(terms[0, -1]), one.periods) for one, terms in tables)
    shortest = (math.exp(one.ended.sum() * min(terms[0, -2], 0)) for one, terms in tables)
    return min(
        _smallest_of(min(tests), len(tests) / (1 - TAIL_WEIGHT)),
        _smallest_of(min(*longest, *shortest), 2 * len(tables) / TAIL_WEIGHT),
    )


def projected_p_value(residuals: np.ndarray) -> float | None:
    """From independent normal residuals at the mode, and in further rows `PROBE` around it."""
    if not (residuals.size and np.isfinite(residuals).all()):
        return None
    misfit = residuals[0]
    directions, sizes, _ = np.linalg.svd(rise(residuals[1:]).T / (2 * PROBE), False)
    directions = directions[:, sizes > 1e-4]
    freedom = misfit.size - directions.shape[1]
    if freedom < 1:
        return None
    return float(chdtrc(freedom, np.sum((misfit - directions @ (directions.T @ misfit)) ** 2)))


def _smallest_of(p_value: float, tests: float) -> float:
    """The chance that the smallest of so many uniform p-values is this small."""
    return -math.expm1(tests * math.log1p(-p_value)) if p_value < 1 else 1.0
