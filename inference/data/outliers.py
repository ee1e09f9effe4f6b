"""Periods that may be faults of the file: find them, name their rows, and leave them out.

Wild lengths are left out before any fit, because they would make it slow. Milder ones, and far
values of a covariate, are only suspects. `estimate/influence.py` fits with and without those.
"""

from dataclasses import replace

import numpy as np

from ..periods import Periods
from .bins import counts_of, wild_bins
from .extremes import count_below_edge, count_long, count_short, count_wild, far_values
from .request import Outlier, Request
from .rows import Rows
from .timeline import IDLE, group_numbers, timeline_of

MIN_FOR_SCALE = 8  # a record needs this many lengths for its median to serve as its scale


def without_wild(request: Request) -> Request:
    """Leave out the lengths that no tail would explain."""
    outliers: list[Outlier] = []
    for kind in _kinds_with_tails(request):
        scaled = _scaled(request, kind)
        outliers += _outliers(request.periods, kind, _extreme(scaled, -count_wild(_row(scaled))[0]))
    return leave_out(request, tuple(outliers)) if outliers else request


def find_suspects(request: Request) -> tuple[Outlier, ...]:
    """Find the periods that stand apart, but may be real."""
    if request.keep_outliers:
        return ()
    suspects = _odd_counts(request) if request.is_binned else _odd_lengths(request)
    return (*suspects, *_far_covariates(request.periods))


def _odd_counts(request: Request) -> list[Outlier]:
    counts = counts_of(request)
    return [
        Outlier("cycle", index, "count", counts[index], place_of(request.periods, "cycle", index))
        for index in wild_bins(request).tolist()
    ]


def _odd_lengths(request: Request) -> list[Outlier]:
    periods, outliers = request.periods, []
    for kind in _kinds_with_tails(request):
        scaled = _scaled(request, kind)
        outliers += _outliers(periods, kind, _extreme(scaled, -count_long(_row(scaled))[0]))
    for kind in periods._kinds:
        lengths, censored, _, _ = periods._series(kind)
        whole = np.where(censored, np.inf, lengths)
        count = shortest_apart(request, _row(whole, kind))[0]
        outliers += _outliers(periods, kind, _extreme(whole, count))
    return outliers


def _far_covariates(periods: Periods) -> list[Outlier]:
    outliers = []
    for name, column in periods.covariates.items():
        if (values := np.concatenate(list(column.values()))).dtype.kind in "iuf":
            ends = np.cumsum([part.size for part in column.values()])[:-1]
            for kind, flags in zip(column, np.split(far_values(values * 1.0), ends), strict=True):
                outliers += _outliers(periods, kind, np.flatnonzero(flags), name)
    return outliers


def shortest_apart(request: Request, rows: Rows) -> np.ndarray:
    """Count each record's shortest lengths that stand apart, if they can mislead the model."""
    model, edge = request.model, request.model.edge
    if rows.kind == "idle":
        is_immune = model.has_renewals
    else:  # below an atom, the likelihood itself has a share of outliers
        has_atom = edge is not None and edge.kind == "atom"
        is_immune = rows.kind == "busy" and (has_atom or model.has_empty_periods)
    if is_immune or (rows.kind in request.thresholds and rows.kind != "cycle"):
        return np.zeros(len(rows.whole), int)
    counts = count_short(rows, has_edge := begins_sharply(request, rows.kind))
    return (
        np.maximum(counts, count_below_edge(rows)) if has_edge and rows.kind == "cycle" else counts
    )


def begins_sharply(request: Request, kind: str) -> bool:
    """Tell whether the shortest length sets a parameter, so no test can expose it as an outlier."""
    return bool(request.model.edge) and kind != "idle" and not request.noisy


def leave_out(request: Request, outliers: tuple[Outlier, ...]) -> Request:
    """Return the request without these periods. Its periods must still be the user's own."""
    periods = request.periods
    sizes = {kind: periods._series(kind).lengths.size for kind in periods._kinds}
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    kept = np.ones(sum(sizes.values()), bool)
    kept[[firsts[outlier.kind] + outlier.index for outlier in outliers]] = False
    if len(sizes) == 2 and not periods._is_placed and (line := timeline_of(periods)):
        # A busy period goes together with the gap after it, so that the rest still alternate.
        gaps = np.flatnonzero((line.kind == IDLE) & ~line.firsts)
        pairs = line.source[[gaps - 1, gaps]]
        kept[pairs] = kept[pairs].all(0)
    rows = {kind: np.flatnonzero(kept[firsts[kind] :][:size]) for kind, size in sizes.items()}
    return replace(request, periods=periods._only(rows), outliers=(*request.outliers, *outliers))


def place_of(periods: Periods, kind: str, index: int) -> str:
    """Say where the user finds a period: its row in the file, or else its index in their array."""
    if (rows := periods.recording.rows.get(kind)) is not None:
        return f"row {rows[index]}"
    if (groups := periods._series(kind).groups) is None:
        return f"{kind}[{index}]"
    return f"{kind}[{np.sum(groups[:index] == groups[index])}] of the record {groups[index]}"


def _kinds_with_tails(request: Request) -> list[str]:
    """Return the kinds of length in which long outliers are looked for.

    A window bounds all lengths, and `--clock continuous` vouches for the gaps.
    """
    periods = request.periods
    if request.keep_outliers or request.window or request.max_cycle or request.is_binned:
        return []
    return [kind for kind in periods._kinds if kind == "busy" or not periods.recording.keeps_gaps]


def _scaled(request: Request, kind: str) -> np.ndarray:
    """Return the lengths, in units of their own record's median if the records may differ."""
    periods = request.periods
    lengths = periods._series(kind).lengths
    if not ((request.vary or request.shared) and periods._is_grouped):
        return lengths
    first = sum(
        periods._series(earlier).lengths.size
        for earlier in periods._kinds[: periods._kinds.index(kind)]
    )
    numbers = group_numbers(periods)[first : first + lengths.size]
    counts = np.bincount(numbers)
    middles = np.minimum(counts.cumsum() - (counts + 1) // 2, lengths.size - 1)
    medians = lengths[np.lexsort((lengths, numbers))][middles]
    is_known = (counts >= MIN_FOR_SCALE) & (medians > 0)
    return lengths / np.where(is_known, medians, medians.max() or 1.0)[numbers]


def _row(lengths: np.ndarray, kind: str = "") -> Rows:
    return Rows(kind, np.sort(lengths)[None], np.zeros((1, 0)))


def _extreme(lengths: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` shortest lengths, or of the longest if it is negative."""
    if not count:
        return np.zeros(0, int)
    return np.sort(np.argsort(lengths if count > 0 else -lengths)[: abs(count)])


def _outliers(periods: Periods, kind: str, indices: np.ndarray, name: str = "") -> list[Outlier]:
    values = periods.covariates[name][kind] if name else periods._series(kind).lengths
    return [
        Outlier(kind, index, name, float(values[index]), place_of(periods, kind, index))
        for index in indices.tolist()
    ]
