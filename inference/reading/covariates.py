"""Reads the columns of --covariate, on which the arrival rate may depend."""

import numpy as np

from ..common.errors import InputError
from . import cells
from .groups import read_labels
from .names import parse_heading
from .spelling import is_number
from .table import Table

NUMERIC_SHARE = 0.8  # a column with more than this share of numbers is not read as categories


def read_covariate(table: Table, index: int) -> tuple[str, np.ndarray]:
    """Return the covariate's name, and a number or else a category for each row."""
    column = table.columns[index]
    table.refuse(cells.missing(table, index), index, "has no value, but --covariate needs one")
    name = table.names[index]
    name = name if name.isidentifier() else parse_heading(name).stem or str(index + 1)
    try:
        values = cells.numbers(table, index)
    except InputError:
        # A typo among numbers must not turn them all into categories.
        if np.mean([is_number(cell) for cell in column.head()]) > NUMERIC_SHARE:
            raise
        codes, spellings = read_labels(table, index)
        return name, np.array([text[:60] for text in spellings])[codes]
    table.refuse(~np.isfinite(values), index, "is not a finite number")
    return name, values
