"""Removes floating-point noise from differences, by rounding to the decimals that were printed."""

import numpy as np


class Precision:
    """The number of decimals to which some readings were printed.

    `decimals` is None if no rounding that a float64 can resolve reproduces them. `jitter` bounds
    the floating-point error of a difference of two readings.
    """

    def __init__(self, *values: np.ndarray | float) -> None:
        arrays = [np.atleast_1d(array) for array in values]
        largest = max(float(np.abs(array).max(initial=0)) for array in arrays)
        self.jitter = 4 * np.spacing(largest)
        self.decimals = next(
            (
                decimals
                for decimals in range(16)
                # From 2^51 on, a subtraction's error may exceed half of the last decimal place.
                if largest * 10**decimals < 2**51
                and all(_printed(array, decimals) for array in arrays)
            ),
            None,
        )

    def tidy(self, differences: np.ndarray) -> np.ndarray:
        """Round sums or differences of the readings, to remove the errors of binary arithmetic."""
        if self.decimals is None:
            return np.where(np.abs(differences) <= self.jitter, 0.0, differences)
        return np.round(differences, self.decimals) + 0.0  # -0.0 becomes 0.0


def as_printed(values: np.ndarray) -> np.ndarray | None:
    """Return float32 values as the short decimals that they came from, or None if there are none.

    A plain conversion to float64 turns 2.005 into 2.00500011, which no longer equals a fixed
    duration of 2.005.
    """
    if values.dtype != np.float32:
        return None
    spacing = np.spacing(np.abs(values[np.isfinite(values)]).max(initial=0))
    wide = values.astype(float)
    for decimals in range(min(int(-np.log10(2 * float(spacing))), 15) + 1):
        if all(
            np.array_equal(np.round(wide[part], decimals).astype(np.float32), values[part], True)
            for part in (slice(100), slice(None))
        ):
            return np.round(wide, decimals)
    return None


def _printed(values: np.ndarray, decimals: int) -> bool:
    return all(np.array_equal(np.round(part, decimals), part) for part in (values[:100], values))
