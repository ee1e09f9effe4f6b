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

    @property
    def shape(self) -> tuple[int, int, int]:
        """Tables of one shape can be stacked."""
        return self.ended.size, self.cut_bins.size, self.cells.low.size

    def residuals(self, log_sf: np.ndarray) -> np.ndarray:
        """Of each bin but the last, by row; independent, and close to standard normal."""
        ended, cut_bins, steadiness = (
            one[..., None, :] for one in (self.ended, self.cut_bins, self.steadiness)
        )
        last = ended.shape[-1] - 1
        at_edges = np.concatenate([np.zeros((*log_sf.shape[:-1], 1)), log_sf[..., :last]], -1)
        cut = self.cut_counts[..., None] * (self.cut_bins[..., None] == np.arange(last + 1))
        leaving = ended + cut.sum(-2, keepdims=True)
        at_risk = leaving[..., ::-1].cumsum(-1)[..., :0:-1]
        chance = -np.expm1(np.minimum(np.diff(at_edges), 0))
        # A period that was cut off within a bin ends there with the chance that it had left.
        at_ends = np.take_along_axis(at_edges, np.minimum(cut_bins + 1, last), -1)
        left = np.where(cut_bins < last, -np.expm1(at_ends - log_sf[..., last:-2]), 0)
        unseen = left.clip(0) @ cut[..., :-1]
        share = np.clip((ended[..., :-1] + unseen) / at_risk, 0, 1)
        known = np.clip(1 - unseen / (at_risk * np.maximum(chance, 1e-300)), 0.05, 1)
        angle = np.arcsin(share**0.5) - np.arcsin(chance**0.5)
        return 2 * np.sqrt(at_risk / known / steadiness) * angle


def fit_p_value(
    blocks: Sequence[Sequence[tuple[LifeTable, np.ndarray]]], with_tail: bool = True
) -> np.ndarray:
    """NaN if there are too few distinct lengths to test anything.

    Each table comes with the log-terms of its cells at the mode and, in further rows, `PROBE`
    around it. Columns that may depend on each other are in different blocks. All may have a
    first axis of records.
    """
    found = [
        projected_p_value(np.concatenate([one.residuals(terms) for one, terms in block], -1))
        for block in blocks
    ]
    least, tests = np.fmin.reduce(found), np.isfinite(found).sum(0)
    if not with_tail:
        return _smallest_of(least, tests)
    tables = [(one, terms[..., 0, :]) for block in blocks for one, terms in block]
    longest = (_smallest_of(np.exp(terms[..., -1]), one.periods) for one, terms in tables)
    shortest = [np.exp(one.ended.sum(-1) * terms[..., -2].clip(max=0)) for one, terms in tables]
    extreme = np.fmin.reduce([*longest, *shortest], initial=1)
    # A shortest period at the very start of its law tests nothing.
    extreme_tests = len(tables) + np.sum(np.less(shortest, 1 - 1e-4), 0)
    return np.minimum(
        _smallest_of(least, tests / (1 - TAIL_WEIGHT)),
        _smallest_of(extreme, extreme_tests / TAIL_WEIGHT),
    )


def projected_p_value(residuals: np.ndarray) -> np.ndarray:
    """From independent normal residuals at the mode, and in further rows `PROBE` around it."""
    whole = np.isfinite(residuals).all((-2, -1))
    residuals = np.where(whole[..., None, None], residuals, 0)
    misfit = residuals[..., :1, :]
    _, sizes, directions = np.linalg.svd(rise(residuals[..., 1:, :], -2) / (2 * PROBE), False)
    directions = directions * (sizes > 1e-4)[..., None]
    freedom = misfit.shape[-1] - np.sum(sizes > 1e-4, -1)
    square = np.sum((misfit - misfit @ directions.mT @ directions) ** 2, (-2, -1))
    return np.where(whole & (freedom > 0), chdtrc(freedom, square), np.nan)


def reported(p_value: np.ndarray | float) -> float | None:
    return None if math.isnan(p_value) else float(p_value)


def _smallest_of(p_value: np.ndarray, tests: np.ndarray | float) -> np.ndarray:
    """The chance that the smallest of so many uniform p-values is this small."""
    return -np.expm1(tests * np.log1p(-np.minimum(p_value, 1)))
