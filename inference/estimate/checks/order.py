"""Test whether the periods are alike along the record, and independent of their neighbours.

Both tests use ranks, so they hold whatever the law. Each period gets Peto's rank score, whose mean
is 0 given all earlier periods, so the tests hold with censoring too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ...data.request import Request
from ...data.timeline import (
    IDLE,
    TOUCHING,
    are_monotonic,
    is_sorted,
    of_all_kinds,
    record_numbers,
    timeline_of,
)
from ...periods import Series

MIN_PERIODS = 30  # fewer are not tested
# A record with more than MAX_PERIODS periods is tested on evenly spread runs of RUN periods, to
# save time and memory.
MAX_PERIODS, RUN = 2_000_000, 1000
WAVES = 5  # drift is sought as cosines of 1 to WAVES half-periods along the record
# A correlation is tested only if the squared products of neighbours' scores add up to more than
# this many times the largest of them.
MIN_EFFECTIVE_PAIRS = 4


def order_p_values(
    request: Request, lengths: Mapping[str, np.ndarray], noisy: bool
) -> dict[str, float]:
    """Test one fit's periods for "drift" and "dependence". A length of NaN is left out."""
    periods = request.periods
    kinds, sizes = periods._kinds, [getattr(periods, kind).size for kind in periods._kinds]
    if max(sizes, default=0) < MIN_PERIODS or request.vary:
        return {}
    if len(kinds) == 1 and sizes[0] > MAX_PERIODS:
        (kind,), runs = kinds, np.arange(sizes[0]) // RUN
        kept = np.flatnonzero(runs % -(-sizes[0] // MAX_PERIODS) == 0)
        periods, sizes = periods._only({kind: kept}), [kept.size]
        lengths = {name: values[kept] for name, values in lengths.items()}
    records, scores = record_numbers(periods), np.zeros(sum(sizes))
    places = of_all_kinds(periods, "_start") if periods._is_placed else np.zeros(scores.size)
    lags, cross_lags, first = [], [], 0
    for kind, size in zip(kinds, sizes, strict=True):
        indices, first = np.arange(first, first + size), first + size
        in_turn, series = np.lexsort((places[indices], records[indices])), periods._series(kind)
        indices = indices[in_turn]
        if kind not in lengths or is_sorted(series.lengths[in_turn], records[indices]):
            continue
        scores[indices] = ranked = _rank_scores(lengths[kind], series.censored)[in_turn]
        if not periods._is_placed:
            places[indices] = np.arange(size) - records[indices].searchsorted(records[indices])
        are_pairs = records[indices][1:] == records[indices][:-1]
        lags.append(_lag(ranked[1:] * ranked[:-1], are_pairs, np.mean(ranked**2)))
    if _kinds_are_independent(request, noisy) and len(lags) == 2 and (line := timeline_of(periods)):
        ranked, follows, is_idle = scores[line.source], line.follows[1:], line.kind[1:] == IDLE
        cross_lags = [
            _lag(ranked[1:] * ranked[:-1], follows & is_kind, np.mean(ranked**2))
            for is_kind in (is_idle, ~is_idle)
        ]
    if len(kinds) == 2:
        scores[sizes[0] :] *= _idle_sign(request)
    used = scores != 0
    index = np.unique(places[used], return_inverse=True)[1]
    p_values = {
        "drift": _drift(np.bincount(index, scores[used]), np.bincount(index), scores @ scores),
        "dependence": _dependence(request, noisy, lags, cross_lags),
    }
    return {name: float(value) for name, value in p_values.items() if not np.isnan(value)}


def order_p_values_by_row(
    request: Request, series: Mapping[str, Series], noisy: bool
) -> dict[str, np.ndarray]:
    """Make the same tests for each of many records, with NaN where one cannot be made.

    Each kind has a row for each record, in order of time and padded with NaN to one width.
    """
    scores, sizes, squares, lags, cross_lags, have_order = {}, {}, {}, [], [], True
    for kind, (lengths, censored, _, _) in series.items():
        present = ~np.isnan(lengths)
        sizes[kind], changes = present.sum(1), np.diff(lengths)
        unsorted = ~are_monotonic((changes > 0).astype(np.int8) - (changes < 0))
        means = np.fmax(lengths, 0).sum(1, keepdims=True) / sizes[kind][:, None]
        scores[kind] = ranked = _rank_scores(with_ties(lengths, means), censored)
        ranked[~unsorted], have_order = 0, have_order & unsorted
        squares[kind] = np.einsum("rn,rn->r", ranked, ranked)
        products = ranked[:, 1:] * ranked[:, :-1]
        lags.append(_lag(products, present[:, 1:], squares[kind] / sizes[kind]))
    if len(series) == 2:
        if _kinds_are_independent(request, noisy):
            variance = sum(squares.values()) / sum(sizes.values())
            cross_lags = [
                _lag(products, are_pairs & np.reshape(have_order, (-1, 1)), variance)
                for products, are_pairs in _neighbours(series, scores, sizes)
            ]
        scores["idle"] = scores["idle"] * _idle_sign(request)
        squares["idle"] = squares["idle"] * _idle_sign(request) ** 2
    counts = sum((kind_scores != 0).astype(float) for kind_scores in scores.values())
    p_values = {
        "drift": _drift(sum(scores.values()), counts, sum(squares.values())),
        "dependence": _dependence(request, noisy, lags, cross_lags),
    }
    enough = np.max(list(sizes.values()), 0) >= MIN_PERIODS
    return {name: np.where(enough, p_value, np.nan) for name, p_value in p_values.items()}


def with_ties(lengths: np.ndarray, mean: Any) -> np.ndarray:
    """Round lengths so that those which differ by rounding error alone tie."""
    return np.round(lengths * (1e7 / mean))


def _neighbours(
    series: Mapping[str, Series], scores: Mapping[str, np.ndarray], sizes: Mapping[str, np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair each period with the next, which is of the other kind: once for each kind as the first.

    Returns the products of their scores, and which of those are real pairs.
    """
    busy, idle, pairs = series["busy"], series["idle"], []
    if busy.starts is None or idle.starts is None:
        idle_first = sizes["idle"] > sizes["busy"]
        last_is_idle = sizes["idle"] - idle_first == sizes["busy"]
        last = np.where(last_is_idle, "idle", "busy")
        in_turn = np.abs(sizes["idle"] - sizes["busy"]) <= 1
        for kind, kind_series in series.items():  # only a record's last period may be censored
            allowed = (last == kind) & kind_series.censored[np.arange(last.size), sizes[kind] - 1]
            in_turn &= kind_series.censored.sum(1) == allowed
    else:
        idle_first = idle.starts[:, 0] < busy.starts[:, 0]
        total = np.nansum(busy.lengths, 1) + np.nansum(idle.lengths, 1)
        slack = TOUCHING * total / sum(sizes.values())
    for kind, next_kind, skips in (("busy", "idle", idle_first), ("idle", "busy", ~idle_first)):
        (lengths, censored, _, starts), following = series[kind], series[next_kind]
        if starts is None or following.starts is None:
            follows = in_turn[:, None] & ~np.isnan(
                lengths + _next(following.lengths, skips, np.nan)
            )
        else:
            gaps = _next(following.starts, skips, np.nan) - starts - lengths
            follows = (np.abs(gaps) <= slack[:, None]) & ~censored
        pairs.append((scores[kind] * _next(scores[next_kind], skips, 0.0), follows))
    return pairs


def _next(rows: np.ndarray, skips: np.ndarray, fill: float) -> np.ndarray:
    """Shift the rows that `skips` marks one place to the left, and end them with `fill`."""
    moved = rows.copy()
    moved[skips, :-1], moved[skips, -1] = rows[skips, 1:], fill
    return moved


def _kinds_are_independent(request: Request, noisy: bool) -> bool:
    """Tell whether busy periods should be independent of the gaps beside them.

    Some models tie a busy period to the gap after it, and so do noise and ticks on its end.
    """
    rough_ticks = request.ticks.step and not request.ticks.cells
    tied = (noisy and request.noise_on_edges) or request.truncation or rough_ticks
    return bool(request.model.laws) and not tied


def _idle_sign(request: Request) -> int:
    """Return the sign with which gaps enter the drift test, or 0 if the model has no formula.

    A higher rate makes gaps shorter, and busy periods longer.
    """
    return -1 if request.model.laws else 0


def _rank_scores(lengths: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Return Peto's scores along a last axis, with 0 for NaN.

    A score is the chance of being longer than another period, less that of being shorter.
    """
    width, any_cut = lengths.shape[-1], censored.any()
    keys = np.fmin(lengths, np.inf)  # NaN becomes inf, which sorts several times as fast
    if any_cut:  # a censored period outlasts the whole ones that are as long
        keys[censored] = np.nextafter(keys[censored], np.inf)
    order = keys.argsort(-1) + width * np.arange(keys.size // width).reshape(*keys.shape[:-1], 1)
    keys = keys.ravel()[order]
    used = keys < np.inf
    whole = used & ~censored.ravel()[order] if any_cut else used
    count = np.maximum(used.sum(-1, keepdims=True), 1)
    if any_cut:
        after = np.cumprod(1 - whole / np.maximum(count - np.arange(width), 1), -1)
    else:
        after = np.maximum(1 - np.arange(1, width + 1) / count, 0)
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], -1)
    if (ties := (keys[..., 1:] == keys[..., :-1]) & used[..., 1:]).any():
        # Give tied lengths the Kaplan–Meier survival before the first and after the last of them.
        # It never rises, so a running minimum and maximum do that.
        before[..., 1:][ties], after[..., :-1][ties] = 1, 0
        before = np.minimum.accumulate(before, -1)
        after = np.maximum.accumulate(after[..., ::-1], -1)[..., ::-1]
    scores = np.empty(keys.size)
    scores[order] = (1 - after - before * whole) * used
    return np.where(np.abs(scores) < 1e-12, 0, scores).reshape(keys.shape)


def _lag(products: np.ndarray, are_pairs: np.ndarray, variance: Any) -> np.ndarray:
    """Return the correlation of neighbours in sd, from their scores' products along a last axis.

    The result is NaN if too few lengths differ from the commonest one.
    """
    products = products * are_pairs
    squares = products**2
    total = squares.sum(-1)
    # If a few pairs dominate the sum of products, it is far from normal.
    testable = (are_pairs.sum(-1) >= MIN_PERIODS - 1) & (
        total > MIN_EFFECTIVE_PAIRS * squares.max(-1, initial=0)
    )
    return (products.sum(-1) + variance) / np.sqrt(np.where(testable, total, np.nan))


def _dependence(request: Request, noisy: bool, lags: list, cross_lags: list) -> Any:
    """Join the correlations within each kind, and those between the kinds, in one p-value."""
    if request.is_recorded and (request.ticks.step or noisy or request.is_binned):
        # Neighbouring cycles share a time tag's error, and neighbouring bins a dead period. Both
        # cause a negative correlation, so only a positive one counts.
        lags = [np.maximum(lag, 0.0) * np.sqrt(2) for lag in lags]
    every = np.array(lags + cross_lags)
    count = np.sum(~np.isnan(every), 0)
    return np.where(count, chdtrc(count, np.nansum(every**2, 0)), np.nan)


def _drift(sums: Any, counts: Any, square: Any) -> np.ndarray:
    """Return the p-value of the score test for a drift along slow cosine waves.

    The last axis runs over positions in the record. `sums` is the total of the rank scores at each
    position, and `counts` the number of them that are not 0. `square` is the sum of the scores'
    squares.
    """
    total = counts.sum(-1)
    number = np.minimum(np.count_nonzero(counts, axis=-1) - 1, total // MIN_PERIODS).clip(0, WAVES)
    total = np.maximum(total, 1)[..., None]
    # Single precision is ample for a p-value, and several times as fast.
    waves = np.ones((WAVES + 1, *counts.shape), np.float32)
    waves[1] = np.cos(((counts.cumsum(-1) - counts / 2) * (np.pi / total)).astype(np.float32))
    for turns in range(2, WAVES + 1):  # Chebyshev's recurrence spares the other cosines
        waves[turns] = 2 * waves[1] * waves[turns - 1] - waves[turns - 2]
    weighted = np.concatenate([waves * counts.astype(np.float32), sums[None]], dtype=np.float32)
    products = (np.moveaxis(weighted, 0, -2) @ np.moveaxis(waves, 0, -1)).astype(float)
    gram, along = products[..., :-1, :], products[..., -1, :]
    means, used = gram[..., 0, 1:] / total, np.arange(WAVES) < number[..., None]
    along = (along[..., 1:] - means * along[..., :1]) * used
    gram = gram[..., 1:, 1:] - total[..., None] * means[..., None] * means[..., None, :]
    gram = np.where(used[..., None] & used[..., None, :], gram, np.eye(WAVES))
    statistic = np.sum(along * np.linalg.solve(gram, along[..., None])[..., 0], -1)
    return np.where(
        number, chdtrc(number, statistic * total[..., 0] / np.fmax(square, 1e-300)), np.nan
    )
