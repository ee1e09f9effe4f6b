"""The table that every format is read into, with helpers for errors that point at a cell."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..common.errors import InputError
from ..common.wording import counted
from .column import FileColumn
from .names import name_words, parse_heading, standard_unit
from .options import Options


@dataclass
class Overflow:
    """The cells beyond the named columns."""

    widths: np.ndarray  # how many cells each row has, or 0 if it has none of these
    first: FileColumn
    separator: str

    def take(self, rows: np.ndarray | slice) -> "Overflow":
        return Overflow(self.widths[rows], self.first.take(rows), self.separator)


@dataclass
class Table:
    """Named columns of cells, with the user's options and the notes made while reading."""

    names: list[str]
    columns: list[FileColumn]
    rows: np.ndarray  # the number by which the user knows each row
    options: Options
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)  # from a row of units, or from the cells
    day_numbers: set[int] = field(default_factory=set)  # columns of a spreadsheet's dates
    is_dated: bool = False  # whether the clock holds dates
    # The start and stop of each stretch in which the instrument watched, sorted and apart.
    good_times: np.ndarray | None = None
    # The clock's integers count this many ticks per unit, such as 10^12 for picoseconds in seconds.
    ticks_per_unit: int = 1
    # For a light curve: the bins' width if known, and where in a bin its time lies, from 0 to 1.
    bin_layout: tuple[float | None, float] | None = None
    overflow: Overflow | None = None
    unused: list[int] = field(default_factory=list)  # the columns that have no role or option

    def keep(self, rows: np.ndarray | slice) -> None:
        """Drop all other rows, in place."""
        self.rows = self.rows[rows]
        for index, column in enumerate(self.columns):
            self.columns[index] = column.take(rows)
        self.overflow = self.overflow and self.overflow.take(rows)

    def role(self, column: int) -> str | None:
        """Return the role that the column's name suggests, if any."""
        return parse_heading(self.names[column]).role

    def words(self, column: int) -> list[str]:
        return name_words(self.names[column])

    def own_unit(self, column: int) -> str | None:
        """Return the unit that the file gives the column, regardless of --unit."""
        return self.units.get(column) or parse_heading(self.names[column]).unit

    def title(self, column: int) -> str:
        """Return the column's quoted name, or its number, for a message."""
        name = self.names[column]
        return repr(name[:60]) if name else str(column + 1)

    def choice(self, column: int) -> str:
        """Return the name or number that selects the column on a command line."""
        name = self.names[column]
        simple = name.isidentifier() and self.names.count(name) == 1
        return name[:60] if simple else str(column + 1)

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(cause if row is None else f"row {self.rows[row]}: {cause}")

    def refuse(
        self, wrong: np.ndarray, column: int, cause: str, rows: np.ndarray | None = None
    ) -> None:
        """Raise for the first row that is `wrong`, in the order of `rows` or else of the file."""
        if wrong.any():
            first = int(wrong.argmax())
            raise self.cell_error(first if rows is None else rows[first], column, cause)

    def cell_error(self, row: int, column: int, cause: str) -> InputError:
        cell = self.columns[column].cell(row)
        subject = repr(cell[:40]) if cell else "the cell"
        return self.error(f"{subject} in column {self.title(column)} {cause}", row)

    def note_rows(self, rows: np.ndarray, sentence: str) -> None:
        """Add a note if the mask `rows` marks any row, and name the first such row in it.

        A noun in braces in `sentence` is counted: "Skipped {row}" becomes "Skipped 3 rows".
        """
        if count := np.count_nonzero(rows):
            start, noun, rest = re.split("[{}]", sentence, maxsplit=2)
            first = self.rows[rows.argmax()]
            self.notes.append(f"{start}{counted(count, noun)}{rest}, first in row {first}.")

    def unit(self, *columns: int) -> str | None:
        """Return --unit, or else the columns' common unit. Raise if their units differ."""
        spellings = {
            standard_unit(unit): unit
            for column in reversed(columns)
            if (unit := self.own_unit(column))
        }
        if len(spellings) > 1:
            titles = " and ".join(map(self.title, columns))
            units = " and ".join(reversed(spellings.values()))
            raise self.error(f"the columns {titles} have different units, {units}; convert one")
        given = self.options.unit
        if given and spellings and standard_unit(given) not in spellings:
            self.notes.append(
                f"Labelled the lengths {given!r} in place of the header's "
                f"{next(iter(spellings.values()))!r}, without converting them."
            )
        return given or next(iter(spellings.values()), None)
