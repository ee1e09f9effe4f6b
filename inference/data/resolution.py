"""Tally lengths, find the step of their rounding, and estimate their law without a model."""

from typing import NamedTuple

import numpy as np

# Lengths made by subtracting clock readings differ by rounding errors of about this share.
JITTER = 1e-8
# A lattice with more cells than this below the longest length is as good as none.
MAX_CELLS = 1e7
# A length that holds `ATOM_SHARE` of all takes in those within one cell of so fine a lattice, but
# none that is further than `FINEST_TICK` times the median.
ATOM_SHARE, FINEST_TICK = 0.01, 1e-5
MIN_EVIDENCE = 5  # the fewest repeated lengths, or neighbouring pairs, that suggest a step
# In steps: how far lengths may miss an exact lattice, and one that printing has blurred.
EXACT_SLACK, PRINTED_SLACK = 1e-3, 0.12


class Tally(NamedTuple):
    """Increasing values, and how much each counts."""

    values: np.ndarray
    weights: np.ndarray

    def where(self, keep: np.ndarray) -> "Tally":
        return Tally(self.values[keep], self.weights[keep])

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    def binned(self, edges: np.ndarray) -> np.ndarray:
        """Return the total weight in each bin between increasing edges."""
        return np.bincount(edges.searchsorted(self.values), self.weights, edges.size + 1)[1:-1]

    def quantile(self, levels: np.ndarray | float) -> np.ndarray:
        cumulative = self.weights.cumsum()
        return self.values[cumulative.searchsorted(levels * cumulative[-1] * (1 - 1e-12))]

    def nearest(self, lengths: np.ndarray) -> np.ndarray:
        """Return the value under which each length was tallied."""
        return self.values[((self.values[1:] + self.values[:-1]) / 2).searchsorted(lengths)]


def tally(lengths: np.ndarray) -> Tally:
    """Return the distinct lengths with their counts, merging those that differ only by jitter."""
    if not lengths.size:
        return Tally(np.zeros(0), np.zeros(0))
    lengths = np.sort(lengths)
    ends = np.concatenate([[0], (lengths[1:] != lengths[:-1]).nonzero()[0] + 1, [lengths.size]])
    values, counts = lengths[ends[:-1]], ends[1:] - ends[:-1]
    apart = values[1:] - values[:-1] > JITTER * lengths[lengths.size // 2]
    if counts.max() >= max(MIN_EVIDENCE, ATOM_SHARE * lengths.size):
        # An atom between the ticks of a very fine clock is split among its neighbours.
        reach = min(np.ptp(values) / MAX_CELLS, FINEST_TICK * lengths[lengths.size // 2])
        is_near = np.abs(values - values[counts.argmax()]) <= reach
        apart &= ~(is_near[1:] & is_near[:-1])
    if apart.all():
        return Tally(values, counts.astype(float))
    starts = np.flatnonzero(np.append(True, apart))
    most_often = np.lexsort((-counts, np.searchsorted(starts, np.arange(values.size), "right")))
    return Tally(values[most_often[starts]], np.add.reduceat(counts, starts).astype(float))


def find_step(lengths: Tally) -> float:
    """Return the spacing of the lattice on which the lengths lie, or 0 if there is none."""
    repeated = lengths.values[lengths.weights > 1]
    if lengths.values.size == 2 == repeated.size:
        return float(repeated[1] - repeated[0])
    step = _lattice(lengths.values)
    # A few lengths off the lattice must not hide it.
    if not step and repeated.size >= MIN_EVIDENCE:
        step = _lattice(repeated)
    return float(f"{step:.9g}")


def _lattice(values: np.ndarray) -> float:
    """Return a step whose multiples hold all the sorted distinct values, or 0 if none is found."""
    if values.size < 3:
        return 0.0
    gaps = np.diff(values)
    shortest = np.sort(gaps)[:32]
    # The closest two values may be many steps apart.
    most = min(shortest[0] * MAX_CELLS / (values[-1] - values[0]), 1001)
    steps = shortest[0] / np.arange(1, most)
    for gap in shortest[:0:-1]:
        steps = steps[np.abs(gap / steps - np.rint(gap / steps)) < 1e-6]
        if not steps.size:
            break
    trials = [(step, EXACT_SLACK) for step in steps[:20]]
    # A step such as 1/3 or a pixel's size is blurred when it is printed.
    neighbours = gaps[gaps < 1.5 * shortest[0]]
    if neighbours.size >= MIN_EVIDENCE and most > 1:
        trials.append((neighbours.mean(), PRINTED_SLACK))
    for step, slack in trials:
        cells = np.append(0, np.cumsum(np.round(gaps / step)))
        slope, intercept = np.polyfit(cells, (values - values[0]) / step, 1)
        if np.abs(intercept + slope * cells - (values - values[0]) / step).max() < slack:
            return step * slope
    return 0.0


def kaplan_meier(whole: Tally, censored: Tally, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Kaplan–Meier survival at each t, and how many periods are known to exceed t."""
    (values, ended), (cut, counts) = whole, censored

    def beyond(places: np.ndarray, weights: np.ndarray, at: np.ndarray, side: str) -> np.ndarray:
        return np.append(np.cumsum(weights[::-1])[::-1], 0)[places.searchsorted(at, side)]  # type: ignore[call-overload]

    at_risk = beyond(values, ended, values, "left") + beyond(cut, counts, values, "left")
    survival = np.append(1, np.cumprod(1 - ended / at_risk))
    known = beyond(values, ended, t, "right") + beyond(cut, counts, t, "right")
    return survival[values.searchsorted(t, "right")], known


def lynden_bell(lengths: np.ndarray, rooms: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return Lynden-Bell's estimate for lengths that are right-truncated at their `rooms`.

    The first array is the distribution function at each t, relative to that at the longest length.
    The second is the number of periods that the estimate there stands for.
    """
    values, ended = np.unique(lengths, return_counts=True)
    rooms = np.sort(rooms)
    at_risk = ended.cumsum() - rooms.searchsorted(values * (1 - 1e-9))
    below = np.append(np.cumprod((1 - ended / np.maximum(at_risk, ended + 0.5))[:0:-1])[::-1], 1)
    index = values.searchsorted(t, "right") - 1
    return np.where(index < 0, 0, below[index]), (at_risk / below)[index.clip(0)]


def place_on(grid: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the grid's step that holds each value, and the share of it passed."""
    place = np.interp(values, grid, np.arange(grid.size))
    left = np.minimum(place.astype(int), grid.size - 2)
    return left, place - left
