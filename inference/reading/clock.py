"""Reads columns of numbers, times or dates as readings of one clock, with no digit lost."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .cells import EMPTY, numbers, refuse_unsaved, seconds_per_unit
from .column import FileColumn, has_long_numbers
from .durations import duration
from .names import SECONDS, standard_unit
from .precision import Precision, as_printed
from .table import Table
from .timestamps import BILLION, NOT_A_TIME, is_time_of_day, is_timestamp, nanoseconds

DAY = 86_400 * BILLION
SPREADSHEET_DAYS = (36_526, 55_000)  # the years 2000 to 2050
SPREADSHEET_EPOCH = 25_569  # the day number of 1970
PLAIN_NUMBER = re.compile(r"(-?\d{1,24})(?:[.,](\d*))?")
# Matches numbers with more digits than a float64 holds.
LONG_NUMBER = re.compile(r"-?(?:\d{16,}(?:[.,]\d*)?|\d{10,}[.,]\d{8,}|\d{9}[.,]\d{9,})")
# A clock saved as floats is refused if the median step between its readings is less than this many
# times the spacing of adjacent floats. This limit is for floats of under 64 bits.
MIN_SHORT_SPACINGS = 10
MIN_HUGE_SPACINGS = 400  # the same limit, for floats so large that their spacing exceeds 1
# Numbers are taken as a spreadsheet's dates only if the probability that their fractions fall on
# whole seconds or milliseconds by accident is below this.
MAX_CHANCE = 1e-6


@dataclass
class Clock:
    """The readings of one or more columns of times or positions, with an array for each column.

    Readings are held in ticks, the smallest unit that the source resolves, such as nanoseconds.
    They are integers if the source allows it, and otherwise floats in the unit of the lengths.
    """

    ticks: list[np.ndarray]
    kind: Literal["number", "elapsed", "time of day", "date"] = "number"
    per_unit: int = 1  # ticks in the unit of the lengths
    # An offset in ticks, subtracted from all readings to avoid overflow or lost digits.
    origin: float = 0

    @cached_property
    def _precision(self) -> Precision:
        return Precision(*self.ticks)

    @property
    def is_whole(self) -> bool:
        return self.ticks[0].dtype.kind == "i"

    def lengths(self, differences: np.ndarray) -> np.ndarray:
        """Convert differences of ticks to lengths, without floating-point noise."""
        if self.is_whole:
            return differences / self.per_unit
        return self._precision.tidy(differences)

    def spaces(self, rows: np.ndarray, firsts: np.ndarray, since: int = -1) -> np.ndarray:
        """Return each row's start minus the column `since` of the row before, or 0 at `firsts`."""
        differences = self.ticks[0][rows] - np.roll(self.ticks[since][rows], 1)
        return np.where(firsts, 0, self.lengths(differences))

    def places(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks to the file's readings, in the lengths' unit. Dates count from 1970."""
        return self.origin / self.per_unit + ticks / self.per_unit

    def take(self, rows: np.ndarray) -> "Clock":
        return replace(self, ticks=[ticks[rows] for ticks in self.ticks])

    def with_ends(self, lengths: np.ndarray) -> "Clock":
        """Return a clock of starts and ends, from this clock of starts and their lengths."""
        (starts,), origin = self.ticks, self.origin
        if self.is_whole:
            steps = lengths * self.per_unit
            exact = self.kind != "number" or np.allclose(steps, np.round(steps), 1e-15, 0)
            if exact and steps.max() < 2**61:
                return replace(self, ticks=[starts, starts + np.round(steps).astype(np.int64)])
            origin = float(self.places(starts.min()))
            starts = (starts - starts.min()) / self.per_unit
        clock = Clock([starts, starts + lengths], origin=origin)
        # Take the precision from the starts and lengths, since their sums carry rounding error.
        vars(clock)["_precision"] = Precision(starts, lengths)
        return clock


def read_clock(table: Table, *indices: int) -> Clock:
    """Read the columns as readings of one clock. Raise if any cell is empty."""
    for index in indices:
        table.refuse(table.columns[index].empty, index, EMPTY)
        refuse_unsaved(table, index)
    if any(_holds_times(table.columns[index]) for index in indices):
        return _times(table, list(indices))
    _refuse_coarse_floats(table, indices)
    if clock := _whole_numbers(table, indices):
        return clock
    values = [numbers(table, index) for index in indices]
    for index, readings in zip(indices, values, strict=True):
        table.refuse(~np.isfinite(readings), index, "is not a finite number")
    return _spreadsheet_dates(table, indices, values) or Clock(values)


def _holds_times(column: FileColumn) -> bool:
    return any(is_timestamp(cell) or duration(cell) is not None for cell in column.head(20))


def holds_times_of_day(column: FileColumn) -> bool:
    if column.numbers.dtype.kind == "m":
        return not (column.numbers > np.timedelta64(1, "D")).any()
    return any(map(is_time_of_day, column.head(20)))


def _times(table: Table, indices: list[int]) -> Clock:
    """Read columns of dates, times of day or durations as a clock of nanoseconds."""
    dated = [_holds_dates(table.columns[index]) for index in indices]
    if any(dated) and not all(dated):
        raise table.cell_error(
            0, indices[dated.index(False)], "is unlike the rest: give a date in all or none"
        )
    ticks = read_nanoseconds(table, indices)
    for index, readings in zip(indices, ticks, strict=True):
        table.refuse(readings == NOT_A_TIME, index, EMPTY)
        per_unit = round(BILLION * seconds_per_unit(table, index))
    if any(dated):
        return Clock(ticks, "date", per_unit)
    in_a_day = all(readings.min() >= 0 and readings.max() <= DAY for readings in ticks)
    return Clock(ticks, "time of day" if in_a_day else "elapsed", per_unit)


def _holds_dates(column: FileColumn) -> bool:
    return is_timestamp(first := column.cell(0)) and not is_time_of_day(first)


def read_nanoseconds(table: Table, indices: list[int]) -> list[np.ndarray]:
    """Return each column's dates, times or durations as int64 nanoseconds."""
    by_column: dict[int, np.ndarray] = {}
    for index in indices:
        column = table.columns[index]
        if (kind := column.numbers.dtype.kind) in "Mm":
            exact = column.numbers.astype(f"{kind}8[ns]")
            # NumPy overflows silently.
            far = np.abs(column.numbers.astype(f"{kind}8[s]").view(np.int64)) > 9 * BILLION
            table.refuse(far & ~column.empty, index, "is too far from the present")
            by_column[index] = exact.view(np.int64)
        elif not _holds_dates(column) and (ticks := _durations(column)) is not None:
            by_column[index] = ticks
    if stamped := [index for index in indices if index not in by_column]:
        by_column |= zip(stamped, nanoseconds(table, stamped), strict=True)
    return [by_column[index] for index in indices]


def _durations(column: FileColumn) -> np.ndarray | None:
    """Return the cells as nanoseconds, or None unless all of them are durations."""
    ticks = np.empty(column.texts.size, np.int64)
    for code, text in enumerate(column.texts):
        if (length := duration(text)) is None or length >= 2**62:
            return None
        ticks[code] = length
    return ticks[column.codes] if (column.codes >= 0).all() else None


def _refuse_coarse_floats(table: Table, indices: tuple[int, ...]) -> None:
    """Refuse a clock that was saved as floats too coarse to resolve the short periods."""
    for index in indices:
        values = table.columns[index].numbers
        if values.dtype.kind != "f":
            continue
        values = values[np.isfinite(values)]
        step = float(np.spacing(largest := np.abs(values).max(initial=0)))
        is_short = values.itemsize < 8 and as_printed(values) is None
        # Beyond 2^53, floats are more than 1 apart (step > 1), and so skip whole numbers.
        if values.size < 2 or not (is_short or step > 1):
            continue
        if (
            np.median(np.diff(np.sort(values)))
            < (MIN_SHORT_SPACINGS if is_short else MIN_HUGE_SPACINGS) * step
        ):
            raise table.error(
                f"column {table.title(index)} was saved as floats, which at {largest:.3g} are "
                f"{step:.2g} apart and have lost the short periods; save it with more digits"
            )


def _whole_numbers(table: Table, indices: tuple[int, ...]) -> Clock | None:
    """Read integers, or numbers with more digits than a float, as exact ticks; else return None."""
    columns = [table.columns[index] for index in indices]
    if all(column.numbers.dtype.kind in "iu" for column in columns):
        values, decimals = [column.numbers for column in columns], 0
    elif any(map(_has_long_cells, columns)):
        fractions = (
            text.partition(table.decimal)[2] for column in columns for text in column.texts
        )
        decimals = min(max(map(len, fractions), default=0), 9)
        values = [_digits(table, index, decimals) for index in indices]
    else:
        return None
    low = min(int(readings.min()) for readings in values)
    high = max(int(readings.max()) for readings in values)
    if high - low >= 2**63:
        raise table.error(f"the readings of column {table.title(indices[0])} are too far apart")
    origin = low if max(-low, high) >= 2**62 else 0
    ticks = [
        (readings.astype(object) - origin if origin else readings).astype(np.int64)
        for readings in values
    ]
    return Clock(ticks, "number", 10**decimals * table.ticks_per_unit, origin)


def _has_long_cells(column: FileColumn) -> bool:
    if column.numbers.dtype.kind in "iu":
        return has_long_numbers(column.numbers)
    long = column.texts[np.strings.str_len(column.texts) >= 16]
    return any(map(LONG_NUMBER.fullmatch, long[:1000].tolist()))


def _digits(table: Table, index: int, decimals: int) -> np.ndarray:
    """Return the cells times 10**decimals as Python integers, which hold any number of digits."""
    codes, cells = table.columns[index].labels()
    ticks = np.zeros(len(cells), object)
    for code, cell in enumerate(cells):
        if match := PLAIN_NUMBER.fullmatch(cell):
            ticks[code] = int(match[1] + (match[2] or "")[:decimals].ljust(decimals, "0"))
        elif cell:
            table.refuse(codes == code, index, "is not written in plain digits like the rest")
    return ticks[codes]


def _spreadsheet_dates(
    table: Table, indices: tuple[int, ...], values: list[np.ndarray]
) -> Clock | None:
    """Read the values as a spreadsheet's day numbers, or return None if they are not.

    A day number counts days since 1900, with the time of day as its fraction. Day numbers are
    recognised by lying in the years 2000 to 2050, and on whole seconds or milliseconds.
    """
    first, (earliest, latest) = values[0], SPREADSHEET_DAYS
    if not (earliest < first.min() and first.max() < latest and (first % 1).any()):
        return None
    # If this column was read as dates before, its unit was set here and not by the file.
    is_known = indices[0] in table.day_numbers
    stated = not is_known and table.own_unit(indices[0])
    unit = table.options.unit
    if stated or table.good_times is not None:
        return None
    seconds = (np.concatenate(values) - SPREADSHEET_EPOCH) * 86_400
    decimals = min(Precision(*values).decimals or 10, 10)  # a spreadsheet keeps 15 digits
    blur = 0.6 * 86_400 / 10**decimals
    for step in (1, 1e-3):
        by_chance = min(2 * blur / step, 1) ** np.unique(seconds[:100] % 86_400).size
        steps = np.round(seconds / step)
        proven = by_chance < MAX_CHANCE and (np.abs(seconds - steps * step) <= blur).all()
        if proven and standard_unit(unit or "s") in SECONDS:
            if not is_known:
                table.notes.append("Took the clock readings as a spreadsheet's dates.")
            table.day_numbers.update(indices)
            per_unit = [round(BILLION * seconds_per_unit(table, index)) for index in indices]
            ticks = steps.astype(np.int64) * round(step * BILLION)
            return Clock(np.split(ticks, len(values)), "date", per_unit[0])
    if unit is None and np.ptp(seconds) / 86_400 < seconds.size:
        raise table.error(
            f"column {table.title(indices[0])} may hold a spreadsheet's dates, which count days; "
            "if so give --unit d, and otherwise give its own unit, such as --unit s"
        )
    if unit is None:
        table.notes.append("If the clock readings are a spreadsheet's dates, lengths are in days.")
    return None
