"""A row of atoms in a histogram.

The likelihood jumps wherever an atom crosses an edge, which no gradient can follow. So every
stretch of spacings between two such crossings is scored beforehand.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from .column import Column
from .columns import Columns
from .measurement_models import MeasurementModel, edge_name, starting_at
from .request import Request

LOADS = np.linspace(0.005, 0.995, 199)
MAX_ATOMS, MAX_STRETCHES, STARTS = 4000, 1000, 30
DEPTH = 12.0  # stretches whose log-likelihood is lower by more are left out


def within_bins(request: Request, columns: Columns) -> MeasurementModel | None:
    """None if no spacing puts an atom into every filled bin."""
    busy, name = columns["busy"], edge_name(request)
    low, high = busy.bounds(busy.lengths.values)
    # Periods that were joined across unseen gaps lie off the row.
    sure = slice(1) if "idle" in request.thresholds else high < np.inf
    least = 0.0 if busy.least else max(low[0], 0.0)
    stretches = _stretches(low[sure].clip(0), high[sure], max(least, high[0] / 40))
    if not stretches.size:
        return None
    spacings, bounds = stretches.mean(1), (least, high[0])
    if request.model.options or "idle" in request.thresholds:
        chosen = np.searchsorted(spacings, np.linspace(spacings[0], spacings[-1], STARTS))
        starts = [{name: one} for one in np.unique(spacings[chosen]).tolist()]
    else:
        scores = np.array([_borel_scores(busy, one) for one in spacings])
        heights, rates = scores.max(1), LOADS[scores.argmax(1)] / spacings
        good = np.flatnonzero(heights >= heights.max() - DEPTH)
        bounds = stretches[good[0], 0], stretches[good[-1], 1]
        best = good[np.argsort(-heights[good], kind="stable")[:STARTS]]
        starts = [{name: float(spacings[k]), "rate": float(rates[k])} for k in best]
        starts += [{name: one[name]} for one in starts]
    first, *others = (starting_at(request, columns, one) for one in starts)
    return replace(
        first,
        other_starts=first.other_starts + [one.start for one in others],
        bounds={name: (float(bounds[0]), float(bounds[1]))},
        has_jumps=True,
    )


def _stretches(low: np.ndarray, high: np.ndarray, lowest: float) -> np.ndarray:
    """The ends of those in which each of these bins holds an atom."""
    some = np.stack([low, high])[:, np.linspace(0, low.size - 1, 40).astype(int), None]
    turns = (some / np.arange(1, min(high[-1] / lowest, MAX_ATOMS) + 1)).ravel()
    turns = np.union1d(turns[(turns > lowest) & (turns < high[0])], [lowest, high[0]])
    stretches = np.column_stack([turns[:-1], turns[1:]])[np.diff(turns) > 1e-7 * turns[1:]]
    for below, above in zip(low, high, strict=True):
        spacings = stretches.mean(1)
        stretches = stretches[above // spacings > below // spacings]
    widths = np.log(stretches[:, 1] / stretches[:, 0])
    return stretches[np.sort(np.argsort(-widths, kind="stable")[:MAX_STRETCHES])]


def _borel_scores(busy: Column, spacing: float) -> np.ndarray:
    """The log-likelihood at each of the `LOADS`, for single arrivals."""
    low, high, counts, floor = busy.every_cell
    atoms = (
        (np.stack([np.append(low, floor or 0), np.append(high, np.inf)]) / spacing)
        .clip(0, MAX_ATOMS + 1)
        .astype(int)
    )
    survival = _borel_survival()
    terms = np.log(np.maximum(survival[atoms[0]] - survival[atoms[1]], 1e-300))
    return counts @ (terms[:-1] - terms[-1] * (floor is not None))


@functools.cache
def _borel_survival() -> np.ndarray:
    """P(N > n), by n and load. All that lies beyond `MAX_ATOMS` is taken to come next."""
    n = np.arange(1, MAX_ATOMS + 1)[:, None]
    masses = np.exp((n - 1) * np.log(LOADS * n) - LOADS * n - gammaln(n + 1))
    rest = np.where(LOADS > 0.9, 1 - masses.sum(0), 0)
    return np.cumsum(np.vstack([masses, rest, 0 * rest])[::-1], 0)[::-1]
