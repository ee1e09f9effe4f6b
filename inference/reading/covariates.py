"""Columns on which the rate may depend."""

import numpy as np

from ..common.errors import InputError
from . import cells
from .groups import read_labels
from .names import parse_heading
from .spelling import is_number
from .table import Table


def read_covariate(table: Table, index: int) -> tuple[str, np.ndarray]:
    """Its name, and a number or else a category for each row."""
    column = table.columns[index]
    table.refuse(cells.missing(table, index), index, "has no value, but --covariate needs one")
    name = table.names[index]
    name = name if name.isidentifier() else parse_heading(name).stem or str(index + 1)
    try:
        values = cells.numbers(table, index)
    except InputError:
        # A slip among numbers must not turn them all into categories.
        if np.mean([is_number(cell) for cell in column.head()]) > 0.8:
            raise
        codes, spellings = read_labels(table, index)
        return name, np.array([text[:60] for text in spellings])[codes]
    table.refuse(~np.isfinite(values), index, "is not a finite number")
    return name, values
