"""One column's cells, held compactly whether they are numbers or text."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

TEXT = np.dtypes.StringDType()
SLICE = 200_000


@dataclass(frozen=True)
class Column:
    """Cell k is `texts[codes[k]]`, or `numbers[k]` where the code is -1. NaN is an empty cell.

    Whole numbers and dates keep their own types, since a float cannot hold nanoseconds since 1970.
    """

    numbers: np.ndarray
    codes: np.ndarray
    texts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Column":
        if values.dtype.kind in "biufMm":
            return cls(values, np.broadcast_to(np.int32(-1), values.shape), np.array([], TEXT))
        import pandas as pd

        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        codes, distinct = pd.factorize(values.astype(object, copy=False))
        texts = np.strings.strip(np.array(distinct, TEXT))
        codes = np.where(np.append(texts == "", True)[codes], -1, codes).astype(np.int32)
        return cls(np.broadcast_to(np.nan, values.shape), codes, texts)

    @classmethod
    def join(cls, parts: list["Column"]) -> "Column":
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

    def take(self, rows: np.ndarray | slice) -> "Column":
        return Column(self.numbers[rows], self.codes[rows], self.texts)

    @property
    def empty(self) -> np.ndarray:
        return np.isnan(self.numbers) & (self.codes < 0)

    def cell(self, row: int) -> str:
        return (
            str(self.texts[self.codes[row]]) if self.codes[row] >= 0 else spell(self.numbers[row])
        )

    def head(self, rows: int = 200) -> list[str]:
        return [self.cell(row) for row in range(min(rows, self.codes.size))]

    def each_text(self) -> Iterator[str]:
        for start in range(0, self.texts.size, SLICE):
            yield from self.texts[start : start + SLICE].tolist()

    def spread(self, values: np.ndarray, elsewhere: Any) -> np.ndarray:
        """From one value for each of `texts` to one for each cell."""
        if not values.size:
            return np.broadcast_to(elsewhere, self.codes.shape).copy()
        return np.where(self.codes < 0, elsewhere, values[self.codes])

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's place in a list of spellings, which may repeat. An empty cell is ''."""
        import pandas as pd

        codes, distinct = pd.factorize(self.numbers, use_na_sentinel=False)
        spellings = [*map(spell, distinct), *self.each_text()]
        return np.where(self.codes < 0, codes, self.codes + len(distinct)), spellings


def spell(number: Any) -> str:
    if isinstance(number, bool | np.bool_):
        return str(int(number))
    return "" if number != number else str(number).removesuffix(".0")
