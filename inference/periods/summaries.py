"""Stand-ins for lengths that were not kept one by one: a histogram, or their moments."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError
from .arrays import checked_flat, checked_lengths


@dataclass(frozen=True, eq=False, init=False)
class Histogram:
    """Binned lengths: `counts[k]` lie from `edges[k]` to `edges[k + 1]`. The last edge may be inf.

    Args:
        edges: The bins' edges, in increasing order.
        counts: How many lengths lay in each bin.
        closed: The edge that each bin holds: "left" as in NumPy, or "right" as in `pandas.cut`.

    Raises:
        InputError: If the edges do not increase, or the counts are not whole numbers.
    """

    edges: np.ndarray
    counts: np.ndarray
    closed: str

    def __init__(self, edges: ArrayLike, counts: ArrayLike, closed: str = "left") -> None:
        if closed not in ("left", "right"):
            raise InputError(f"a histogram's closed must be 'left' or 'right', got {closed!r}")
        edges, counts = (
            checked_flat("a histogram's edges", edges),
            checked_lengths("counts", counts),
        )
        if edges.size != counts.size + 1 or counts.size < 2:
            raise InputError(
                "a histogram needs at least 2 counts and one edge more than counts, "
                f"got {edges.size} edges and {counts.size} counts"
            )
        if not (np.isfinite(edges[:-1]).all() and (np.diff(edges) > 0).all() and edges[1] > 0):
            raise InputError("a histogram's edges must increase, and only the first may be ≤ 0")
        if (counts != np.round(counts)).any():
            raise InputError("a histogram's counts must be whole numbers, not shares or densities")
        vars(self).update(edges=edges, counts=counts, closed=closed)

    @property
    def count(self) -> int:
        """The number of lengths."""
        return round(self.counts.sum())


@dataclass(frozen=True)
class Summary:
    """The summary statistics of some lengths, as a paper would report them.

    Args:
        mean: Their mean.
        variance: Their sample variance.
        count: How many there were.

    Raises:
        InputError: Unless all three are positive.
    """

    mean: float
    variance: float
    count: int

    def __post_init__(self) -> None:
        if not (
            checked_lengths("a summary's values", [self.mean, self.variance, self.count]) > 0
        ).all():
            raise InputError("a summary needs a positive mean, variance and count")
        if self.count != int(self.count):
            raise InputError(f"a summary's count must be a whole number, got {self.count}")
