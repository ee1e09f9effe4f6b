"""Assigns each row to a record, by the columns of --group."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from .limits import MAX_BYTES
from .names import plain
from .table import Table

WHOLE = re.compile(r"(?<=\d)[.,]0+$")


@dataclass(frozen=True)
class Groups:
    """Each row's record number, in order of appearance, and each record's label.

    Several records may share a label. `labels` is None if there is no --group.
    """

    numbers: np.ndarray
    labels: np.ndarray | None

    def marks(self, kind: str, rows: np.ndarray) -> dict[str, np.ndarray | None]:
        """Return the label, record number and row of the periods that begin in these `rows`.

        The keys are `{kind}_group`, `{kind}_record` and `{kind}_row`.
        """
        records = self.numbers[rows]
        labels = None if self.labels is None else self.labels[records]
        return {f"{kind}_group": labels, f"{kind}_record": records, f"{kind}_row": rows}

    def take(self, rows: np.ndarray) -> "Groups":
        return Groups(self.numbers[rows], self.labels)

    def divide(self, parts: np.ndarray) -> "Groups":
        """Split each record by the rows' `parts` numbers. The new records keep its label."""
        size = int(parts.max()) + 1
        keys, numbers = np.unique(self.numbers.astype(np.int64) * size + parts, return_inverse=True)
        return Groups(numbers, None if self.labels is None else self.labels[keys // size])

    def order(self, within: np.ndarray | None = None) -> np.ndarray:
        """Return the row indices record by record, sorted by `within` or else as in the file."""
        rows = np.argsort(self.numbers, kind="stable")
        if within is None or not (np.diff(within[rows]) < 0)[~self.firsts(rows)[1:]].any():
            return rows
        return np.lexsort((within, self.numbers))

    def firsts(self, rows: np.ndarray) -> np.ndarray:
        """Flag which of these ordered rows begin a record."""
        return np.diff(self.numbers[rows], prepend=-1) != 0


def lasts(firsts: np.ndarray) -> np.ndarray:
    """Flag the last row of each record, given the flags of the first rows."""
    return np.roll(firsts, -1)


def in_file(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Put values that are in the order of `rows` back in the order of the file."""
    placed = np.empty_like(values)
    placed[rows] = values
    return placed


def read_groups(table: Table, indices: list[int]) -> Groups:
    """Return a record for each combination of labels in these columns."""
    if not indices:
        return Groups(np.zeros(table.rows.size, np.int8), None)
    import pandas as pd

    parts = [read_labels(table, index) for index in indices]
    numbers = np.zeros(table.rows.size, np.int64)
    for codes, names in parts:
        numbers = pd.factorize(numbers * len(names) + codes)[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
    pieces = [[names[code] for code in codes[firsts].tolist()] for codes, names in parts]
    # Labels are joined by "/", so bracket any that contain one: (a/b)/c is not a/(b/c).
    if len(pieces) > 1:
        pieces = [[f"({name})" if "/" in name else name for name in piece] for piece in pieces]
    labels = list(map("/".join, zip(*pieces, strict=True)))
    if max(map(len, labels)) * numbers.size > MAX_BYTES:
        raise table.error("the labels of --group are too long for so many rows; shorten them")
    return Groups(numbers, np.array(labels))


def read_labels(table: Table, index: int) -> tuple[np.ndarray, list[str]]:
    """Return each row's index into a list of labels, and that list. Case is ignored."""
    codes, spellings = table.columns[index].labels()
    spellings = [WHOLE.sub("", unicodedata.normalize("NFC", text)) for text in spellings]
    empty = np.array([not text for text in spellings])
    table.refuse(empty[codes], index, "is empty, but --group needs a label in every row")
    first_spelled: dict[str, int] = {}
    same = [first_spelled.setdefault(plain(text), code) for code, text in enumerate(spellings)]
    respelled = np.array([text != spellings[k] for text, k in zip(spellings, same, strict=True)])
    table.note_rows(
        respelled[codes], "Joined {row} to a group whose label differs only in case or form"
    )
    return np.array(same)[codes], spellings
