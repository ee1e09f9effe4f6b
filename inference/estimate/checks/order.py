"""Whether the periods are alike along the record, and independent of their neighbours.

Both tests use ranks, so they hold whatever the law. A period's score has the mean 0 given all that
came before it, so they hold with censoring too.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from ...data.request import Request
from ...data.timeline import IDLE, is_sorted, of_all_kinds, record_numbers, timeline_of

MIN_PERIODS = 30
WAVES = 5  # the shapes of drift that are looked for: cosines of so many half turns


def order_p_values(
    request: Request, lengths: Mapping[str, np.ndarray], noisy: bool
) -> dict[str, float]:
    """For "drift" and "dependence", if they can be tested. A length of NaN is left out."""
    periods = request.periods
    kinds, sizes = periods._kinds, [getattr(periods, kind).size for kind in periods._kinds]
    if max(sizes, default=0) < MIN_PERIODS or request.vary:
        return {}
    records, scores = record_numbers(periods), np.zeros(sum(sizes))
    places = of_all_kinds(periods, "_start") if periods._is_placed else np.zeros(scores.size)
    # Some models tie a busy period to the gap after it, and so do noise and ticks on their edge.
    apart = bool(request.model.laws) and not (noisy and request.noise_on_edges)
    apart &= not (request.truncation or (request.ticks.step and not request.ticks.cells))
    lags, first = [], 0
    for kind, size in zip(kinds, sizes, strict=True):
        own, first = np.arange(first, first + size), first + size
        in_turn = np.lexsort((places[own], records[own]))
        own = own[in_turn]
        if kind not in lengths or is_sorted(getattr(periods, kind)[in_turn], records[own]):
            continue
        scores[own] = _rank_scores(lengths[kind], getattr(periods, f"{kind}_censored"))[in_turn]
        if not periods._is_placed:
            places[own] = np.arange(size) - records[own].searchsorted(records[own])
        lags.append(_lag(scores[own], records[own][1:] == records[own][:-1]))
    if request.is_recorded and (request.ticks.step or noisy):
        lags = [max(lag, 0.0) * math.sqrt(2) for lag in lags]  # two cycles share a tag's error
    if apart and len(lags) == 2 and (line := timeline_of(periods)):
        follows = line.follows[1:]
        lags += [
            _lag(scores[line.source], follows & own)
            for own in (line.kind[1:] == IDLE, line.kind[1:] != IDLE)
        ]
    if len(kinds) == 2:
        # A higher rate makes gaps shorter, and busy periods longer.
        scores[sizes[0] :] *= -1 if request.model.laws else 0
    lags = [lag for lag in lags if not math.isnan(lag)]
    found = {"drift": _drift(scores, places)}
    found["dependence"] = chdtrc(len(lags), sum(lag**2 for lag in lags)) if lags else math.nan
    return {name: float(value) for name, value in found.items() if not math.isnan(value)}


def _rank_scores(lengths: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The chance of being longer than another period, less that of being shorter (Peto)."""
    used = ~np.isnan(lengths)
    _, index, counts = np.unique(lengths[used], return_inverse=True, return_counts=True)
    whole = ~censored[used]
    at_risk = counts[::-1].cumsum()[::-1]
    survival = np.append(1, np.cumprod(1 - np.bincount(index, whole) / at_risk))
    scores = np.zeros(lengths.size)
    scores[used] = 1 - survival[index + 1] - survival[index] * whole
    return scores


def _lag(scores: np.ndarray, are_pairs: np.ndarray) -> float:
    """The correlation of neighbours, in sd. NaN if too few differ from the commonest length."""
    products = (scores[1:] * scores[:-1])[are_pairs]
    squares = products**2
    # With one rare kind of pair, its count is far from normal.
    if products.size < MIN_PERIODS - 1 or not squares.sum() > 4 * squares.max():
        return math.nan
    variance = np.mean(scores**2)
    return float((products.sum() + variance) / math.sqrt(squares.sum()))


def _drift(scores: np.ndarray, places: np.ndarray) -> float:
    used = scores != 0
    if used.sum() < MIN_PERIODS:
        return math.nan
    scores, (_, index, counts) = scores[used], np.unique(places[used], False, True, True)
    levels = (counts.cumsum() - counts / 2)[index] / index.size
    count = min(WAVES, counts.size - 1, index.size // MIN_PERIODS)
    if not count:
        return math.nan
    waves = np.cos(np.pi * np.arange(1, count + 1)[:, None] * levels)
    waves -= waves.mean(1, keepdims=True)
    sums = waves @ scores
    return chdtrc(count, sums @ np.linalg.solve(waves @ waves.T * np.mean(scores**2), sums))
