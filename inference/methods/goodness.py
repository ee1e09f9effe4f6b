"""A goodness-of-fit p-value that allows for the fitted parameters.

It joins two tests. One compares binned counts after projecting out the directions in which the
parameters can move them (Dzhaparidze and Nikulin), which leaves a chi-square statistic whatever
the estimator, with atoms and rounding too. The other asks whether the longest period is too
long, which bins cannot see.
"""

import math

import numpy as np
from scipy.special import chdtrc

from ..likelihood.column import Column
from .settle import Settled

LEAST_PER_BIN = 5
TAIL_WEIGHT = 0.1  # the longest period's part of any significance level


def fit_p_value(settled: Settled) -> float | None:
    """None if there are too few distinct lengths to test anything."""
    columns, observation = settled.hypothesis.columns.values(), settled.hypothesis.observation
    bins = [(column, *_bins(column)) for column in columns]

    def residuals(u: np.ndarray) -> np.ndarray:
        parameters = settled.posterior.parameters(u)
        return np.concatenate(
            [
                root_residuals(
                    observed, column.count * column.probabilities(observation, parameters, edges)
                )
                for column, edges, observed in bins
            ]
        )

    misfit = residuals(settled.mode.centre)
    forwards, backwards = np.split(np.array([residuals(u) for u in settled.mode.around(0.1)]), 2)
    if not np.isfinite([misfit, *forwards, *backwards]).all():
        return None
    directions, sizes, _ = np.linalg.svd((forwards - backwards).T / 0.2, full_matrices=False)
    directions = directions[:, sizes > 1e-6]
    freedom = misfit.size - len(bins) - directions.shape[1]
    if freedom < 1:
        return None
    binned = chdtrc(freedom, np.sum((misfit - directions @ (directions.T @ misfit)) ** 2))
    tail = min(_longest_p_value(settled, column) for column in columns)
    return min(
        _smallest_of(binned, 1 / (1 - TAIL_WEIGHT)), _smallest_of(tail, len(bins) / TAIL_WEIGHT)
    )


def root_residuals(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Differences of counts in units of their sd, close to normal even for small counts."""
    return 2 * (np.sqrt(observed) - np.sqrt(expected))


def _smallest_of(p_value: float, tests: float) -> float:
    """The chance that the smallest of so many uniform p-values is this small."""
    return 1.0 if p_value >= 1 else -math.expm1(tests * math.log1p(-p_value))


def _longest_p_value(settled: Settled, column: Column) -> float:
    edges = np.array([column.lengths.values[-1] - column.step / 2, np.inf])
    beyond = column.probabilities(settled.hypothesis.observation, settled.hypothesis.start, edges)
    return 1.0 if column.lengths.values.size == 1 else _smallest_of(beyond[0], column.count)


def _bins(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Edges and counts of bins that are about equally full, and finer in the tail."""
    values, weights = column.lengths
    usual = max(LEAST_PER_BIN, column.count / min(1.5 * column.count**0.4, 40))
    cumulative = np.cumsum(weights)
    starts, binned = [0], 0.0
    while True:
        left = column.count - binned
        wanted = min(usual, max(left / 2, 4 * LEAST_PER_BIN))
        last = int(np.searchsorted(cumulative, binned + wanted - 1e-9))
        if last >= values.size or column.count - cumulative[last] < LEAST_PER_BIN:
            break
        starts.append(last + 1)
        binned = cumulative[last]
    first = np.array(starts[1:], int)
    below, above = values[first - 1], values[first]
    inner = (below + above) / 2
    if column.step:
        inner = below + column.step * (np.floor((above - below) / column.step / 2 - 0.25) + 0.5)
        inner = np.where((inner > below) & (inner < above), inner, (below + above) / 2)
    lowest = -column.lengths.mean() if column.floor is None else column.floor
    return np.array([lowest, *inner, np.inf]), np.add.reduceat(weights, starts)
