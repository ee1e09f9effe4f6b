"""From a voltage or a grey level to busy and idle samples."""

import math

import numpy as np

from ..common.wording import counted
from ..periods.cut import Cut
from . import cells
from .names import plain
from .table import Table

MAD_TO_SD = 1.4826
MIN_SAMPLES = 50  # to measure the noise
SHOWN_SAMPLES, SHOWN_CHANGES, BINS = 5000, 24, 80


def cut_levels(
    table: Table,
    index: int,
    rows: np.ndarray,
    firsts: np.ndarray,
    places: np.ndarray,
    unit: str | None,
) -> tuple[np.ndarray, np.ndarray, Cut]:
    """Which of these ordered rows are busy, which have no level, and what a figure needs."""
    options, title = table.options, table.title(index)
    levels, threshold = cells.numbers(table, index), float(options.threshold or 0)
    table.refuse(np.isinf(levels), index, "is not a finite number")
    levels = levels[rows]
    missing = np.isnan(levels)
    side = "below" if plain(str(options.busy_state)) == "low" else "above"
    excess = levels - threshold if side == "above" else threshold - levels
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
        np.count_nonzero((one != np.roll(one, 1)) & ~starts) for one in (excess > 0, busy)
    )
    chosen = " (from the noise; see --hysteresis)" * (options.hysteresis is None)
    table.notes.append(
        f"Took column {title} as busy {side} {threshold:g}. A hysteresis of {width:g}{chosen} "
        f"removed {plain_changes - changes:,} of {counted(plain_changes, 'crossing')}."
    )
    shown = _excerpt(busy, firsts)
    counts, edges = _tally(levels[~missing])
    name = table.names[index] or "level"
    excerpt = (places[shown].copy(), levels[shown].copy(), busy[shown].copy())
    return busy, missing, Cut(name, unit, threshold, width, *excerpt, counts, edges)


def switch(excess: np.ndarray, margin: float, starts: np.ndarray) -> np.ndarray:
    """A change counts only once the level is `margin` beyond the threshold.

    It is then dated back to the crossing, so that the margin makes no period longer or shorter.
    """
    above = excess > 0
    heads = np.flatnonzero(starts | (above != np.roll(above, 1)))
    sure = np.logical_or.reduceat((np.abs(excess) >= margin) | starts, heads)
    deciding = np.maximum.accumulate(np.where(sure, heads, 0))
    return np.repeat(above[deciding], np.diff(heads, append=above.size))


def _width_for_noise(table: Table, index: int, excess: np.ndarray) -> float:
    """Wide enough that noise does not cross it, yet inside both levels."""
    if excess.size < MIN_SAMPLES:
        return 0.0
    sides = (excess[excess > 0], excess[excess <= 0])
    distance = min(abs(float(np.median(side))) for side in sides)
    calm, rough = sorted(MAD_TO_SD * np.median(np.abs(side - np.median(side))) for side in sides)
    # Second differences are blind to slopes, but also to noise that is slow.
    noise = min(MAD_TO_SD * np.median(np.abs(np.diff(excess, 2))) / math.sqrt(6), rough)
    if distance > 2 * calm:  # two levels, so their spread is noise
        noise = max(noise, calm)
    if not noise:
        return 0.0
    margin = min(max(2 * noise, 5.5 * noise - distance), 0.75 * distance)
    busy = switch(excess, margin, np.arange(excess.size) == 0)
    false_periods = excess.size * math.erfc((distance + margin) / noise / math.sqrt(2)) / 2
    if false_periods > max(0.05 * np.count_nonzero(np.diff(busy)), 1):
        raise table.error(
            f"the noise in column {table.title(index)}, about {noise:.2g}, would make false "
            f"periods, as a level lies only {distance:.2g} from the --threshold; move that midway "
            "between the levels, smooth the trace, or choose a --hysteresis yourself"
        )
    return float(f"{2 * margin:.2g}")


def _excerpt(busy: np.ndarray, firsts: np.ndarray) -> slice:
    """The first few periods of the first record that has any."""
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
    """Whole grey levels get bins of whole widths, or the counts would show stripes."""
    low, high = levels.min(), levels.max()
    if (levels % 1).any() or high - low > 2**20:
        return np.histogram(levels, np.linspace(low, high, BINS + 1))
    step = math.ceil((high - low + 1) / BINS)
    return np.histogram(levels, np.arange(low - 0.5, high + step, step))
