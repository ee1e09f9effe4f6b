"""Find starting values for a histogram of busy periods that are multiples of one spacing.

The law's atoms form an equally spaced row. The likelihood jumps wherever a change of the spacing
moves an atom across a bin's edge, which no gradient can follow. So each range of spacings between
two such crossings, called a stretch, is scored beforehand.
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
DEPTH = 12.0  # stretches whose log-likelihood is this far below the best are left out
HEAVY_LOAD = 0.9  # only above this load is the mass beyond `MAX_ATOMS` counted


def within_bins(request: Request, columns: Columns) -> MeasurementModel | None:
    """Return starts and bounds for the spacing, or None if none puts an atom in each filled bin."""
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
        starts = [{name: spacing} for spacing in np.unique(spacings[chosen]).tolist()]
    else:
        scores = np.array([_borel_scores(busy, spacing) for spacing in spacings])
        best_scores, rates = scores.max(1), LOADS[scores.argmax(1)] / spacings
        good = np.flatnonzero(best_scores >= best_scores.max() - DEPTH)
        bounds = stretches[good[0], 0], stretches[good[-1], 1]
        best = good[np.argsort(-best_scores[good], kind="stable")[:STARTS]]
        starts = [{name: float(spacings[k]), "rate": float(rates[k])} for k in best]
        starts += [{name: start[name]} for start in starts]
    first, *others = (starting_at(request, columns, start) for start in starts)
    return replace(
        first,
        other_starts=first.other_starts + [trial.start for trial in others],
        bounds={name: (float(bounds[0]), float(bounds[1]))},
        has_jumps=True,
    )


def _stretches(low: np.ndarray, high: np.ndarray, lowest: float) -> np.ndarray:
    """Return the ranges of spacing, shape (ranges, 2), in which each given bin holds an atom."""
    some = np.stack([low, high])[:, np.linspace(0, low.size - 1, 40).astype(int), None]
    crossings = (some / np.arange(1, min(high[-1] / lowest, MAX_ATOMS) + 1)).ravel()
    crossings = np.union1d(
        crossings[(crossings > lowest) & (crossings < high[0])], [lowest, high[0]]
    )
    stretches = np.column_stack([crossings[:-1], crossings[1:]])[
        np.diff(crossings) > 1e-7 * crossings[1:]
    ]
    for below, above in zip(low, high, strict=True):
        spacings = stretches.mean(1)
        stretches = stretches[above // spacings > below // spacings]
    widths = np.log(stretches[:, 1] / stretches[:, 0])
    return stretches[np.sort(np.argsort(-widths, kind="stable")[:MAX_STRETCHES])]


def _borel_scores(busy: Column, spacing: float) -> np.ndarray:
    """Return the log-likelihood under Borel's law (single arrivals) at each of the `LOADS`."""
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
    """Return Borel's P(N > n), shape (n, loads). Mass beyond `MAX_ATOMS` goes to the next atom."""
    n = np.arange(1, MAX_ATOMS + 1)[:, None]
    masses = np.exp((n - 1) * np.log(LOADS * n) - LOADS * n - gammaln(n + 1))
    rest = np.where(LOADS > HEAVY_LOAD, 1 - masses.sum(0), 0)
    return np.cumsum(np.vstack([masses, rest, 0 * rest])[::-1], 0)[::-1]
