"""Checks rows with more cells than the header, in case a split cell shifted the used columns."""

import numpy as np

from ..common.wording import counted
from .column import FileColumn
from .options import is_by_number
from .spelling import is_number
from .table import Table


def check_overflow(table: Table, used: list[int]) -> None:
    """Refuse extra cells that may have shifted the used columns, and otherwise note them.

    A decimal comma or an unquoted separator splits a cell, and so shifts those after it.
    """
    if table.overflow is None or not (extra := table.overflow.widths > 0).any():
        return
    before = table.columns[: max(used) + 1]
    numeric = extra & _is_numeric(table.overflow.first)
    chosen = table.options.columns.values()
    by_number = bool(chosen) and all(is_by_number(table.names, choice) for choice in chosen)
    doubtful = np.zeros_like(extra)
    vouched = by_number and table.options.decimal is not None
    labels = (column.texts.size and not _is_numeric(column).any() for column in before[:-1])
    if table.overflow.separator != "\t" and any(labels):
        # A separator within a label shifts the later cells right. The sign is a number beyond the
        # named columns, or in a last column that otherwise holds none.
        last = _is_numeric(table.columns[-1])
        doubtful |= numeric | (extra & last & ~last[~extra].any() & ~extra.all())
    if (table.overflow.widths == len(table.names) + 1).all() and not by_number:
        # Every row has one cell too many, so the header may lack its first name, not its last.
        doubtful |= numeric
    if table.overflow.separator == "," and table.options.decimal is None:
        fractions = [column.numbers % 1 > 0 for column in table.columns]
        if not (by_number or any(has_fraction.any() for has_fraction in fractions)):
            doubtful |= numeric
        for column, fraction in zip(before, fractions, strict=False):
            whole = extra & ~fraction & ~np.isnan(column.numbers)
            if whole.sum() > extra.sum() / 2 and fraction[~extra].sum() > (~extra).sum() / 2:
                doubtful |= whole
    if doubtful.any() and not vouched:
        row, names = int(doubtful.argmax()), len(table.names)
        raise table.error(
            f"{table.overflow.widths[row]:,} cells, but the table has {counted(names, 'column')}, "
            "and they may be shifted; name each column and quote cells with separators, or, if no "
            "cell was split, choose the columns by number and give --decimal point",
            row,
        )
    table.note_rows(extra, "Ignored the cells beyond the named columns in {row}")


def _is_numeric(column: FileColumn) -> np.ndarray:
    numeric = np.fromiter(map(is_number, column.texts), bool, column.texts.size)
    return column.spread(numeric, ~np.isnan(column.numbers))
