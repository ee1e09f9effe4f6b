"""Clock readings, and differences of them that are as exact as the readings were printed."""

import numpy as np

from .cells import EMPTY, numbers, seconds_per_unit
from .table import Table
from .timestamps import BILLION, NOT_A_TIME, is_timestamp, nanoseconds

SPREADSHEET_DAYS = (36_526, 55_000)  # the years 2000 to 2050


def holds_timestamps(table: Table, index: int) -> bool:
    column = table.columns[index]
    return column.numbers.dtype.kind == "M" or any(map(is_timestamp, column.head(20)))


def readings(table: Table, *indices: int) -> list[np.ndarray]:
    """Columns of numbers or timestamps as floats on one clock. No cell may be empty."""
    raw = [table.columns[index].numbers for index in indices]
    if any(holds_timestamps(table, index) for index in indices):
        if all(one.dtype.kind == "M" for one in raw):
            ticks = [one.astype("datetime64[ns]").view(np.int64) for one in raw]
        else:
            ticks = nanoseconds(table, list(indices))
        for index, one in zip(indices, ticks, strict=True):
            table.refuse(one == NOT_A_TIME, index, EMPTY)
            per_unit = round(BILLION * seconds_per_unit(table, index))
        return [(one - ticks[0][0]) / per_unit for one in ticks]
    if all(one.dtype.kind == "i" for one in raw):
        return [(one.astype(np.int64) - raw[0][0]).astype(float) for one in raw]
    values = [numbers(table, index) for index in indices]
    for index, one in zip(indices, values, strict=True):
        table.refuse(table.columns[index].empty, index, EMPTY)
        table.refuse(~np.isfinite(one), index, "is not a finite number")
    first, (earliest, latest) = values[0], SPREADSHEET_DAYS
    if earliest < first.min() and first.max() < latest and (first % 1).any():
        table.notes.append("If the clock readings are a spreadsheet's dates, lengths are in days.")
    return values


class Precision:
    """The decimals to which some readings were printed, if floats can tell."""

    def __init__(self, *values: np.ndarray | float) -> None:
        arrays = [np.atleast_1d(one) for one in values]
        largest = max(float(np.abs(one).max(initial=0)) for one in arrays)
        self.jitter = 4 * np.spacing(largest)
        self.decimals = next(
            (
                decimals
                for decimals in range(16)
                # Beyond this a subtraction's error may pass half of the last digit.
                if largest * 10**decimals < 2**51
                and all(_printed(one[:100], decimals) for one in arrays)
                and all(_printed(one, decimals) for one in arrays)
            ),
            None,
        )

    def tidy(self, differences: np.ndarray) -> np.ndarray:
        """Sums or differences of the readings, without the errors of binary arithmetic."""
        if self.decimals is None:
            return np.where(np.abs(differences) <= self.jitter, 0.0, differences)
        return np.round(differences, self.decimals) + 0.0  # -0.0 becomes 0.0


def _printed(values: np.ndarray, decimals: int) -> bool:
    return np.array_equal(np.round(values, decimals), values)
