"""One column's cells, held compactly whether they are numbers or text."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

TEXT = np.dtypes.StringDType()
EXACT = 2**53  # floats hold every whole number below this
LARGE = 1e8  # from this size on, as in clock readings, a decimal is checked for lost digits


@dataclass(frozen=True)
class FileColumn:
    """A column of a `Table`, in which each cell is a number, a text or empty.

    Cell k is `texts[codes[k]]`, or `numbers[k]` where the code is -1. NaN is an empty cell. Whole
    numbers and dates keep their own types, since a float cannot hold nanoseconds since 1970.
    """

    numbers: np.ndarray
    codes: np.ndarray
    texts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "FileColumn":
        """Build a column from a 1-D array of any type."""
        if values.dtype.kind in "biufMm":
            return cls(values, np.broadcast_to(np.int32(-1), values.shape), np.array([], TEXT))
        import pandas as pd

        codes, distinct = pd.factorize(values.astype(object, copy=False))
        numbers = np.broadcast_to(np.nan, codes.shape)
        if pd.api.types.infer_dtype(distinct) != "string":
            typed = np.array([*map(_as_float, distinct), np.nan])
            numbers = typed[codes]
            distinct = np.where(np.isnan(typed[:-1]), distinct, "")
            distinct = np.array([as_text(value) for value in distinct], object)
        texts = np.strings.strip(np.array(distinct, TEXT))
        codes = np.where(np.append(texts == "", True)[codes], -1, codes).astype(np.int32)
        return cls(numbers, codes, texts).take(slice(None))

    @classmethod
    def join(cls, parts: list["FileColumn"]) -> "FileColumn":
        """Concatenate columns, converting their numbers to a common type without losing digits."""
        kinds = {part.numbers.dtype.kind for part in parts}
        if kinds == {"i", "u"} and all(part.numbers.min() >= 0 for part in parts):
            parts = [cls.of(part.numbers.astype(np.uint64)) for part in parts]
        elif len(kinds) > 1:
            parts = [part.with_room_for_nan() for part in parts]
        if not any(part.texts.size for part in parts):
            return cls.of(np.concatenate([part.numbers for part in parts]))
        offsets = np.cumsum([0, *(part.texts.size for part in parts)]).tolist()
        codes = [
            np.where(part.codes < 0, -1, part.codes + offset)
            for part, offset in zip(parts, offsets, strict=False)
        ]
        return cls(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate(codes),
            np.concatenate([part.texts for part in parts]),
        )

    def with_room_for_nan(self) -> "FileColumn":
        """Convert integers to floats, or to text if they have too many digits for a float."""
        if self.numbers.dtype.kind not in "biu":
            return self
        if not has_long_numbers(self.numbers):
            return FileColumn.of(self.numbers.astype(float))
        codes = np.arange(self.codes.size, dtype=np.int32)
        return FileColumn(np.broadcast_to(np.nan, codes.shape), codes, self.numbers.astype(TEXT))

    def blanked(self, cells: np.ndarray) -> "FileColumn":
        """Return the column with the cells of a boolean mask emptied."""
        if not cells.any():
            return self
        column = self.with_room_for_nan()
        dtype = column.numbers.dtype
        numbers = np.where(
            cells, np.array("NaT" if dtype.kind in "Mm" else "nan", dtype), column.numbers
        )
        return FileColumn(numbers, np.where(cells, -1, column.codes), column.texts).take(
            slice(None)
        )

    def take(self, rows: np.ndarray | slice) -> "FileColumn":
        """Return these rows, keeping only the texts that they use."""
        codes = self.codes[rows]
        if not self.texts.size:
            return FileColumn.of(self.numbers[rows])
        used = np.zeros(self.texts.size + 1, bool)
        used[codes] = True
        if used[:-1].all():
            return FileColumn(self.numbers[rows], codes, self.texts)
        renumbered = np.append(np.cumsum(used[:-1]) - 1, -1).astype(np.int32)
        return FileColumn(self.numbers[rows], renumbered[codes], self.texts[used[:-1]])

    @property
    def empty(self) -> np.ndarray:
        return np.isnan(self.numbers) & (self.codes < 0)

    def cell(self, row: int) -> str:
        return (
            str(self.texts[self.codes[row]]) if self.codes[row] >= 0 else spell(self.numbers[row])
        )

    def head(self, rows: int = 200) -> list[str]:
        """Return the first cells as text."""
        return [self.cell(row) for row in range(min(rows, self.codes.size))]

    def spread(self, values: np.ndarray, elsewhere: Any) -> np.ndarray:
        """Expand one value per entry of `texts` to one per cell. Other cells get `elsewhere`."""
        if not values.size:
            return np.broadcast_to(elsewhere, self.codes.shape).copy()
        return np.where(self.codes < 0, elsewhere, values[self.codes])

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Return each cell's index into a list of spellings, and that list.

        Spellings may repeat. An empty cell is spelled "".
        """
        import pandas as pd

        codes, distinct = pd.factorize(self.numbers, use_na_sentinel=False)
        spellings = [*map(spell, distinct), *self.texts]
        return np.where(self.codes < 0, codes, self.codes + len(distinct)), spellings

    def classes(self) -> np.ndarray:
        """Return a code from 0 for each cell, shared by equal cells. Empty cells get -1."""
        import pandas as pd

        numbers, distinct = pd.factorize(self.numbers)
        return self.spread(pd.factorize(self.texts.astype(object))[0] + len(distinct), numbers)


def has_long_numbers(numbers: np.ndarray) -> bool:
    """Tell whether any number is too large for a float to hold every digit."""
    return bool(((numbers >= float(EXACT)) | (numbers <= -float(EXACT))).any())


def _as_float(value: Any) -> float:
    """Return the value as a float, or NaN if it is no number or has too many digits for one."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return np.nan
    if isinstance(value, Integral) and abs(int(value)) >= EXACT:
        return np.nan
    if isinstance(value, Decimal) and abs(value) >= LARGE and Decimal(repr(float(value))) != value:
        return np.nan
    return float(value)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def spell(number: Any) -> str:
    """Format a number, date or duration as a cell's text. NaN and NaT become ""."""
    if isinstance(number, bool | np.bool_):
        return str(int(number))
    if number != number:
        return ""
    if isinstance(number, np.datetime64):
        return str(np.datetime_as_string(number, "auto"))
    if isinstance(number, np.timedelta64):
        minutes, seconds = divmod(abs(number / np.timedelta64(1, "s")), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}".rstrip("0").rstrip(".")
        return f"-{clock}" if number.astype(np.int64) < 0 else clock
    return str(number).removesuffix(".0")
