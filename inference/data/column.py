"""One kind of length (busy, idle, ...) of one fit, and the cells that it gives the likelihood."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .cells import Capacity, Cells
from .condense import condense, thin
from .resolution import Tally, kaplan_meier, tally

LIMITS = 64  # quantiles that stand for the law of the censoring limits
NO_LENGTHS = tally(np.zeros(0))
OUTLINE_SIZE, CENSORED_SIZE = 20_000, 120  # the most whole and censored lengths after thinning
CONDENSED_FROM = 1500  # lengths with expensive cells are thinned to so many before condensing
UNBINNED = 6  # this many of the shortest lengths are not binned when a column is `coarse`
# A function from cells to their log-probabilities, of shape (parameter sets, cells).
LogCells = Callable[[Cells], Awaitable[np.ndarray]]


@dataclass(frozen=True)
class Column:
    """The whole and the censored lengths of one kind, with how they were recorded."""

    kind: str
    lengths: Tally  # of whole periods
    step: float
    censored: Tally = NO_LENGTHS
    # The likelihood is conditional on a measurement above this.
    floor: float | None = None
    # A histogram's edges. Each length then stands for its bin, and `step` is the least width.
    edges: np.ndarray | None = None
    # Whether the values between the measured ones are impossible.
    discrete: bool = False
    # Whether the likelihood takes the lengths in bins. That is needed if a parameter moves a jump
    # of the density, since the likelihood would otherwise jump whenever that passed a length.
    coarse: bool = False
    # Whether a length of 0 is an atom of the law, and not just a very short one.
    has_zero_atom: bool = False
    # For right-truncated data, which holds only the periods that ended within a window: each
    # period's length, and the longest that it could have been (its room).
    truncated: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def count(self) -> int:
        return round(self.whole_count + self.censored.weights.sum())

    @cached_property
    def whole_count(self) -> float:
        return float(self.lengths.weights.sum())

    @property
    def shortest(self) -> float:
        return float(self.lengths.values[0])

    def shorter_than(self, limits: Any) -> Any:
        """Count the whole lengths below each limit."""
        return np.append(0, self.lengths.weights.cumsum())[self.lengths.values.searchsorted(limits)]

    def quantile(self, level: float, positive: bool = False) -> float:
        """Return a quantile of the whole lengths, or of the `positive` ones."""
        lengths = self.lengths.where(self.lengths.values > 0) if positive else self.lengths
        return float(lengths.quantile(level))

    def excess_over(self, limit: float) -> tuple[float, float]:
        """Return the total by which lengths exceed a limit, and how many whole ones do."""
        parts = self.lengths, self.censored
        total = sum((part.values - limit).clip(0) @ part.weights for part in parts)
        return total, self.lengths.weights[self.lengths.values > limit].sum()

    @cached_property
    def mean(self) -> float:
        """The mean length, which allows for censoring roughly, as if lengths were exponential."""
        total = sum(part.values @ part.weights for part in (self.lengths, self.censored))
        return float(total / self.lengths.weights.sum())

    @property
    def longest(self) -> float:
        return float(self.censored.values.max(initial=self.lengths.values[-1]))

    @cached_property
    def atom(self) -> int | None:
        """The index of the one unrounded length that repeats too often for chance, if any."""
        counts = self.lengths.weights * (self.lengths.values > 0)
        index = int(counts.argmax())
        most, counts[index] = counts[index], 0
        factor = 3 if counts[:index].any() else 2
        return index if not self.step and most >= factor * counts.max(initial=1) else None

    @cached_property
    def outline(self) -> Tally:
        """The whole lengths, replaced by at most `OUTLINE_SIZE` weighted ones if there are more."""
        return self._thin(self.lengths, OUTLINE_SIZE)

    @cached_property
    def thinned_censored(self) -> Tally:
        return self._thin(self.censored, CENSORED_SIZE)

    @cached_property
    def every_cell(self) -> Cells:
        """The cells of all lengths, not condensed. If `coarse`, most lengths are put in bins."""
        if not self.coarse or self.edges is not None:
            return self.cells(self.lengths, self.censored)
        # The shortest lengths stay as they are, because they tell where the law begins.
        whole = self.lengths.weights.sum()
        first = self.lengths.where(
            np.cumsum(self.lengths.weights) - self.lengths.weights < UNBINNED
        )
        low, high = self.bounds(first.values)
        edges = self.bins(whole / np.clip(whole**0.5 / 2, 8, 80), 5, rising=True)[1:]
        edges = np.append(high[-1], edges[edges > high[-1] * (1 + 1e-9)])
        counts, (cut, cut_counts) = self.counts(edges), self.thinned_censored
        return self.within(
            np.concatenate([low, edges[:-1][counts > 0], cut]),
            np.concatenate([high, edges[1:][counts > 0], np.full(cut.size, np.inf)]),
            np.concatenate([first.weights, counts[counts > 0], cut_counts]),
        )

    @property
    def least(self) -> float:
        """The floor, if it hides any true lengths; else 0."""
        return max(self.floor or 0.0, 0.0)

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the cell that each recorded value stands for."""
        if self.edges is not None:
            bins = np.searchsorted(self.edges[1:-1], values)
            return self.edges[bins], self.edges[bins + 1]
        if self.step or self.lengths.values[0] > 0 or self.lengths.values.size == 1:
            return values - self.step / 2, values + self.step / 2
        # A density may vanish or diverge at 0, so a length of 0 is just a very short one.
        short = self.lengths.values[1] * (1e-6 if self.has_zero_atom else 0.5) * (values == 0)
        return values - short, values + short

    def above(self, least: float) -> "Column":
        """Keep only the lengths of at least `least`, and condition the likelihood on that."""
        if least <= (-np.inf if self.floor is None else self.floor):
            return self
        kept = self.lengths.where(self.lengths.values >= least)
        if self.edges is not None:
            least = self.edges[:-1][self.edges[:-1] >= least - 1e-6 * self.step].min(initial=np.inf)
            kept = self.lengths.where(self.lengths.values > least)
        elif kept.values.size:
            least = floor_below(kept.values[0], least, self.step)
        censored = self.censored.where(self.censored.values > least)
        return replace(self, lengths=kept, censored=censored, floor=float(least))

    def cells(self, whole: Tally, censored: Tally) -> Cells:
        """Return the cells of some whole and some censored lengths."""
        low, high = self.bounds(whole.values)
        if not censored.values.size:
            return self.within(low, high, whole.weights)
        return self.within(
            np.append(low, censored.values),
            np.append(high, np.full(censored.values.size, np.inf)),
            np.append(whole.weights, censored.weights),
        )

    def within(self, low: np.ndarray, high: np.ndarray, weight: np.ndarray | None = None) -> Cells:
        """Return the cells (low, high], conditional on this column's floor."""
        weight = np.ones(low.size) if weight is None else weight
        return Cells(low, high, weight, self.floor)

    def beyond(self, lengths: np.ndarray) -> Cells:
        """Return the cells whose probabilities are the survival function at these lengths."""
        return self.within(lengths, np.full(lengths.size, np.inf))

    def sketch(self, capacity: Capacity) -> Cells:
        """Compress the data to fit the capacity, well enough to compare starts or measurements."""
        if not (room := self._room(capacity)):
            return self.every_cell
        return self.cells(thin(self.outline, room[0]), thin(self.censored, room[1]))

    async def condensed(self, log_cells: LogCells, capacity: Capacity) -> Cells:
        """Return a few cells that match the log-likelihood at and near `log_cells`' parameters."""
        if not (room := self._room(capacity)):
            return self.every_cell
        # With no capacity for points, each cell is expensive. Noise has then made the density
        # smooth, so the lengths can safely be thinned first.
        whole = self.outline if capacity.points else thin(self.outline, CONDENSED_FROM)
        whole = await condense(whole, lambda t: log_cells(self.within(*self.bounds(t))), room[0])
        cut = await condense(
            thin(self.censored, CONDENSED_FROM), lambda t: log_cells(self.beyond(t)), room[1]
        )
        return self.cells(whole, cut)

    def counts(self, edges: np.ndarray) -> np.ndarray:
        """Count the whole lengths in each bin between increasing edges."""
        return self.lengths.binned(edges)

    def rooms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengths above the floor, and the right-truncation limit of each."""
        assert self.truncated
        lengths, rooms = self.truncated
        used = lengths > (-np.inf if self.floor is None else self.floor)
        return self.lengths.nearest(lengths[used]), np.maximum(rooms, lengths)[used]

    def censoring_limits(self) -> list[float | None]:
        """Return `LIMITS` quantiles of the length at which periods are censored, by Kaplan–Meier.

        A quantile beyond the last censored length is None, which means no censoring.
        """
        places = self.censored.values
        left = kaplan_meier(self.censored, self.lengths, places)[0]
        index = (1 - left).searchsorted((np.arange(LIMITS) + 0.5) / LIMITS)
        return [float(places[at]) if at < places.size else None for at in index]

    def bins(self, usual: float, least: int, rising: bool = False) -> np.ndarray:
        """Return the edges of bins that hold about `usual` whole lengths each, and `least` or more.

        Bins hold fewer than `usual` in the tail and, if `rising`, at the start.
        """
        values, weights = self.lengths
        cumulative = np.cumsum(weights)
        reached = np.append(cumulative, np.inf)
        ends = bin_ends(
            cumulative[-1],
            usual,
            least,
            lambda count: reached[cumulative.searchsorted(count)],
            rising,
        )
        index = cumulative.searchsorted(ends)
        if self.edges is not None:
            inner = self.bounds(values[index])[1]
        else:
            inner = edges_between(values[index], values[index + 1], self.step)
        return np.array([-self.mean if self.floor is None else self.floor, *inner, np.inf])

    def _thin(self, lengths: Tally, size: int) -> Tally:
        return lengths if self.discrete or self.edges is not None else thin(lengths, size)

    def _room(self, capacity: Capacity) -> tuple[int, int] | None:
        """Return how many whole and censored lengths fit, or None if none are to be condensed."""
        if self.coarse or self.discrete or self.edges is not None:
            return None
        apart = capacity.points and not self.step
        # The floor takes one place, and the length 0 another.
        cut = min(self.censored.values.size, (capacity.intervals - 2) // (1 if apart else 3))
        whole = capacity.points if apart else capacity.intervals - 2 - cut
        fits = self.lengths.values.size <= whole and self.censored.values.size <= cut
        return None if fits else (whole, cut)


def floor_below(shortest: Any, least: Any, step: float) -> Any:
    """Return the lower end of the rounding cell of the first lattice point at or above `least`.

    The lattice has the spacing `step` and passes through `shortest`. With no step, return `least`.
    """
    if not step:
        return least
    return shortest - step * (np.floor((shortest - least) / step + 1e-6) + 0.5)


def bin_ends(
    total: Any, usual: Any, least: int, reach: Callable[[Any], Any], rising: bool = False
) -> np.ndarray:
    """Split `total` sorted lengths as `Column.bins` does, and count those below each inner edge.

    The counts lie along a last axis.

    `reach` rounds a number of lengths up so that no tie is parted. All numbers may be arrays of
    records, and a record with fewer edges than others repeats its last number.
    """
    binned = np.zeros(np.shape(total))
    ends: list[np.ndarray] = []
    while True:
        wanted = np.minimum(np.maximum(usual, least), np.maximum((total - binned) / 2, 4 * least))
        wanted = np.minimum(wanted, binned + 4 * least) if rising else wanted
        reached = reach(binned + wanted - 1e-9)
        if not np.any(goes_on := total - reached >= least):
            return np.moveaxis(np.reshape(ends, (len(ends), *binned.shape)), 0, -1)
        ends.append(binned := np.where(goes_on, reached, binned))


def edges_between(below: np.ndarray, above: np.ndarray, step: float) -> np.ndarray:
    """Place an edge midway between two lengths, on a cell's boundary if they are rounded."""
    middles = (below + above) / 2
    if not step:
        return middles
    boundaries = below + step * (np.floor((above - below) / step / 2 - 0.25) + 0.5)
    return np.where((boundaries > below) & (boundaries < above), boundaries, middles)
