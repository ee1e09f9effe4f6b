"""Periods that are given as 2-D arrays, in which a row is a record and NaN pads it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.errors import InputError


class Padded:
    """Turns arrays with a row for each record into flat ones.

    Args:
        lengths: By kind, what was given for the lengths. At least one of them has two axes.
    """

    def __init__(self, lengths: Mapping[str, Any]) -> None:
        given = {kind: values for kind, values in lengths.items() if values is not None}
        self._tables = {kind: _as_table(kind, values) for kind, values in given.items()}
        self._present = {kind: ~np.isnan(table) for kind, table in self._tables.items()}
        counts = {len(table) for table in self._tables.values()}
        if len(counts) > 1:
            raise InputError(
                f"{' and '.join(given)} must have equally many rows, one for each record"
            )
        index = getattr(next(iter(given.values())), "index", None)  # of a data frame
        has_labels = getattr(index, "is_unique", False) and index.nlevels == 1  # type: ignore[union-attr]
        self._row_labels = np.array(index) if has_labels else np.arange(min(counts), dtype=np.int32)

    @staticmethod
    def applies_to(lengths: Mapping[str, Any]) -> bool:
        """Tell whether any of the lengths has two axes."""
        return any(_axes(values) == 2 for values in lengths.values())

    def lengths(self, kind: str) -> np.ndarray:
        """Return a copy of the lengths of one kind, record by record."""
        lengths = self._tables[kind][self._present[kind]]
        lengths.flags.writeable = False
        return lengths

    def beside(self, name: str, kind: str, values: Any) -> Any:
        """Flatten values that go with one kind of length: one per length, or one per record."""
        if values is None or kind not in self._present or np.ndim(values) == 0:
            return values
        present, values = self._present[kind], np.asarray(values)
        if values.shape == present.shape[:1]:
            return np.repeat(values, present.sum(1))
        if values.shape != present.shape:
            raise InputError(
                f"{name} needs the shape of {kind}, {present.shape}, or one value for each row; "
                f"got {values.shape}"
            )
        return values[present]

    def covariate(self, name: str, given: Any) -> dict[str, Any]:
        """Flatten a covariate for each kind of length."""
        by_kind = given if isinstance(given, Mapping) else dict.fromkeys(self._present, given)
        return {kind: self.beside(name, kind, values) for kind, values in by_kind.items()}

    def labels(self, groups: list[Any]) -> np.ndarray:
        """Return each row's label: from the `groups` given for any kind, or else its index."""
        given = [np.asarray(group) for group in groups if group is not None]
        labels = given[0] if given else self._row_labels
        if labels.shape != self._row_labels.shape or not all(
            np.array_equal(group, labels) for group in given
        ):
            raise InputError("with 2-D lengths, the groups must be one label for each row")
        return labels.astype(str) if labels.dtype == object else labels


def _axes(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + np.ndim(values[0]) if values else 1
    return getattr(values, "ndim", 0)


def _as_table(kind: str, values: Any) -> np.ndarray:
    """Return lengths as a float array (records, periods) padded with NaN, after checking them."""
    if _axes(values) != 2:
        raise InputError(f"{kind} must have a row for each record, as the other lengths have")
    try:
        table = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
        table = np.asarray(table, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{kind} must be rows of numbers, padded with NaN: {error}") from None
    if (
        np.fmin.reduce(table, None, initial=0) < 0
        or np.fmax.reduce(table, None, initial=0) == np.inf
    ):
        wrong = (table < 0) | (table == np.inf)
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise InputError(
            f"{kind}[{row}, {column}] is {table[row, column]:g}: it must be finite and not negative"
        )
    return table
