"""Define the list of results that `fit_many` returns."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .report.records import RecordTable
from .result import FitResult

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class FitResults(list[FitResult]):
    """A result for each record. Each keeps its record's label if the list is sorted or cut."""

    def __init__(self, results: Sequence[FitResult], labels: Sequence[str]) -> None:
        super().__init__(results)
        self._labels = dict(zip(results, labels, strict=True))
        self._checkpoints: list[Path] = []

    def to_frame(self) -> "pandas.DataFrame":
        """Return the results as a table.

        Returns:
            The columns of `results.csv`, indexed by the records' labels.
        """
        return self._table().to_frame()

    def plot(self) -> "Figure":
        """Draw each record's estimates with their intervals, and a histogram of them.

        Returns:
            A Matplotlib figure.
        """
        return self._table().plot()

    def _own_labels(self) -> list[str]:
        """Return each result's label, or its index if it was added to the list later."""
        return [self._labels.get(result, str(place)) for place, result in enumerate(self)]

    def _table(self, column: str = "record") -> RecordTable:
        return RecordTable.of_results(column, self._own_labels(), self)

    def __reduce__(self) -> tuple[Any, ...]:
        return FitResults, (list(self), self._own_labels())
