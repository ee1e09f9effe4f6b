"""Cuts a trace of voltages or grey levels into busy and idle samples, with hysteresis.

A trace has two usual levels, low and high, and the contrast is their difference. A sample's
`excess` is its distance from the threshold, positive on the busy side. The `margin` is half the
width of the hysteresis band.
"""

import math

import numpy as np

from ..common.wording import counted
from ..periods.cut import Cut, OtherCut
from . import cells
from .names import plain
from .table import Table

MAD_TO_SD = 1.4826
GREYS = {"grey", "gray"}
SCANNED_SAMPLES = 200_000  # this many samples are also cut at alternative thresholds
VALLEY = 0.4  # two levels are distinct if the density between them is below this share of the peak
# The alternative thresholds are dropped if they change the number of periods by at most this share.
STEADY = 0.01
MIN_SAMPLES = 50  # fewer samples cannot measure the noise
SHOWN_SAMPLES, SHOWN_CHANGES, BINS = 5000, 24, 80
# Alternative thresholds lie more than this share of the contrast from the chosen one.
MIN_SEPARATION = 0.03
# A trace is refused if the expected number of periods made by noise alone exceeds this share of its
# changes of state.
MAX_FALSE_SHARE = 0.05
MAX_MARGIN = 0.75  # the margin covers at most this share of the distance to the nearer level


def cut_levels(
    table: Table,
    index: int,
    rows: np.ndarray,
    firsts: np.ndarray,
    places: np.ndarray,
    unit: str | None,
) -> tuple[np.ndarray, np.ndarray, Cut]:
    """Threshold the column `index`, and return masks of the busy and missing samples, and a `Cut`.

    The masks are in the order of `rows`, as are `firsts`, which marks each record's first sample,
    and `places`, the samples' times or positions. The `Cut` holds an excerpt to plot, and the
    periods that alternative thresholds give.
    """
    options, title = table.options, table.title(index)
    levels, is_chosen = cells.numbers(table, index)[rows], options.threshold == "auto"
    table.refuse(np.isinf(levels), index, "is not a finite number", rows)
    missing = np.isnan(levels)
    is_dark = is_chosen and not GREYS.isdisjoint(table.words(index))
    is_low = plain(str(options.busy_state)) == "low" if options.busy_state else is_dark
    side, sign = ("below", -1) if is_low else ("above", 1)
    low, high = usual_levels(levels[~missing][: 5 * SCANNED_SAMPLES])
    middle = round((low + high) / 2, 2 - math.floor(math.log10(high - low or 1)))
    threshold = middle if is_chosen else float(options.threshold or 0)
    excess = sign * (levels - threshold)
    if not ((excess > 0).any() and (excess <= 0).any()):
        known = levels[~missing]
        span = f"runs from {known.min():g} to {known.max():g}" if known.size else "is empty"
        raise table.error(f"column {title} {span}, and never crosses --threshold {threshold:g}")
    width = options.hysteresis
    if width is None:
        width = _width_for_noise(table, index, excess[~missing])
    starts = firsts | missing | np.roll(missing, 1)
    busy = switch(excess, width / 2, starts)
    plain_changes, changes = (
        np.count_nonzero((state != np.roll(state, 1)) & ~starts) for state in (excess > 0, busy)
    )
    chosen = " (from the noise; see --hysteresis)" if options.hysteresis is None else ""
    midway = f", midway between its usual levels {low:.4g} and {high:.4g}" if is_chosen else ""
    table.notes.append(
        f"Took column {title} as busy {side} {threshold:g}{midway}. A hysteresis of {width:g}"
        f"{chosen} removed {plain_changes - changes:,} of {counted(plain_changes, 'crossing')}."
    )
    shown = _excerpt(busy, firsts)
    tally = _tally(levels[~missing])
    name = table.names[index] or "level"
    excerpt = (places[shown].copy(), levels[shown].copy(), busy[shown].copy())
    tried = np.linspace(low, high, 11)[2:-2]
    tried = np.union1d(tried[np.abs(tried - threshold) > MIN_SEPARATION * (high - low)], threshold)
    scanned, places, starts = (array[:SCANNED_SAMPLES] for array in (levels, places, starts))
    alternatives = tuple(
        _runs(level, switch(sign * (scanned - level), width / 2, starts), places, starts)
        for level in tried.tolist()
    )
    sizes = [cut.lengths.size for cut in alternatives]
    alternatives = alternatives if np.ptp(sizes) > STEADY * max(sizes) else ()
    cut = Cut(name, unit, threshold, width, *excerpt, *tally, high - low, alternatives)
    return busy, missing, cut


def usual_levels(levels: np.ndarray) -> tuple[float, float]:
    """Return the medians of the low and of the high levels, found by two-medians clustering."""
    if not levels.size:
        return 0.0, 0.0
    ordered = np.sort(levels)
    low, high = ordered[[levels.size // 200, -1 - levels.size // 200]]
    low, high = (low, high) if low < high else ordered[[0, -1]]
    for _ in range(30):
        if 0 < (count := ordered.searchsorted((low + high) / 2, "right")) < levels.size:
            low, high = ordered[[count // 2, (count + levels.size) // 2]]
    return float(low), float(high)


def _runs(threshold: float, busy: np.ndarray, places: np.ndarray, firsts: np.ndarray) -> OtherCut:
    """Return the periods that runs of busy or idle samples make, except each record's first."""
    heads = np.flatnonzero(firsts | (busy != np.roll(busy, 1)))
    following = np.append(heads[1:], busy.size)
    censored = np.append(firsts, True)[following]
    lengths = places[following - censored] - places[heads]
    kept = ~firsts[heads] & (lengths > 0)
    runs = busy[heads], places[heads], lengths, censored, firsts.cumsum()[heads]
    return OtherCut(threshold, *(array[kept] for array in runs))


def switch(excess: np.ndarray, margin: float, starts: np.ndarray) -> np.ndarray:
    """Flag the busy samples, where a change counts only once `excess` passes ±`margin`.

    The change is then dated back to the crossing, so that this hysteresis makes no period longer or
    shorter. `starts` marks the samples at which the state begins afresh.
    """
    above = excess > 0
    heads = np.flatnonzero(starts | (above != np.roll(above, 1)))
    sure = np.logical_or.reduceat((np.abs(excess) >= margin) | starts, heads)
    deciding = np.maximum.accumulate(np.where(sure, heads, 0))
    return np.repeat(above[deciding], np.diff(heads, append=above.size))


def _width_for_noise(table: Table, index: int, excess: np.ndarray) -> float:
    """Return a width of hysteresis that noise rarely crosses, but that fits between the levels.

    Raise if the noise would still make many false periods.
    """
    if excess.size < MIN_SAMPLES:
        return 0.0
    sides = (excess[excess > 0], excess[excess <= 0])
    distance = min(abs(float(np.median(side))) for side in sides)
    mad_sd = max(MAD_TO_SD * np.median(np.abs(side - np.median(side))) for side in sides)
    # Blurred edges and very short periods spread each level towards the threshold, so measure the
    # noise on its far side. For a normal law, these two quantiles lie one sd apart.
    outer_sd = min(np.ptp(np.quantile(np.abs(side), (0.841, 0.977))) for side in sides)
    # A second estimate: the k-th differences of white noise have the sd σ √C(2k, k). They suppress
    # smooth features of the signal, but also miss noise that varies slowly.
    by_order = (np.median(np.abs(np.diff(excess, k))) / math.comb(2 * k, k) ** 0.5 for k in (2, 6))
    noise = min(MAD_TO_SD * min(by_order), mad_sd)
    densities = [np.sum(np.abs(excess - at) < distance / 4) for at in (0, *map(np.median, sides))]
    # If the two levels are distinct, their spread is noise.
    if distance > 2 * outer_sd and densities[0] < VALLEY * max(densities):
        noise = max(noise, outer_sd)
    if not noise:
        return 0.0
    margin = min(max(2 * noise, 5.5 * noise - distance), MAX_MARGIN * distance)
    busy = switch(excess, margin, np.arange(excess.size) == 0)
    false_periods = excess.size * math.erfc((distance + margin) / noise / math.sqrt(2)) / 2
    if false_periods > max(MAX_FALSE_SHARE * np.count_nonzero(np.diff(busy)), 1):
        raise table.error(
            f"the noise in column {table.title(index)}, about {noise:.2g}, would make false "
            f"periods, as a level lies only {distance:.2g} from the --threshold; move that midway "
            "between the levels, smooth the trace, or choose a --hysteresis yourself"
        )
    return float(f"{2 * margin:.2g}")


def _excerpt(busy: np.ndarray, firsts: np.ndarray) -> slice:
    """Return the slice of samples to plot: the first few periods of the first record with any."""
    changes = np.flatnonzero((busy != np.roll(busy, 1)) & ~firsts)
    first = int(changes[0]) if changes.size else 0
    heads = np.append(np.flatnonzero(firsts), busy.size)
    record = np.searchsorted(heads, first, side="right")
    start = max(heads[record - 1], first - SHOWN_SAMPLES // 10)
    stop = changes[SHOWN_CHANGES] if changes.size > SHOWN_CHANGES else busy.size
    if changes.size > 4:  # however finely it was sampled, some periods must show
        stop = min(stop, max(start + SHOWN_SAMPLES, changes[4]))
    stop = min(stop, heads[record])
    return slice(start, stop, math.ceil((stop - start) / (4 * SHOWN_SAMPLES)))


def _tally(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a histogram of the levels. Integer levels get integer bin widths, against aliasing."""
    low, high = levels.min(), levels.max()
    if (levels % 1).any() or high - low > 2**20:
        return np.histogram(levels, np.linspace(low, high, BINS + 1))
    step = math.ceil((high - low + 1) / BINS)
    return np.histogram(levels, np.arange(low - 0.5, high + step, step))
