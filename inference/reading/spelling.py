"""Parses numbers as people write them: decimal commas, thousands separators, Unicode signs."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

BARE = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([,. '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
FORTRAN = re.compile(r"(?<=\d)[dD](?=[-+]\d)")
OTHER = {".": ",", ",": "."}
NAMES = {".": "point", ",": "comma"}


def narrow(cell: str) -> str:
    """Strip a cell, and replace full-width characters and typographic signs by ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("∞", "inf")
    return cell.strip()


def is_number(cell: str) -> bool:
    cell = FORTRAN.sub("e", narrow(cell))
    return bool(BARE.fullmatch(cell.replace(",", ".")) or GROUPED.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that most cells show, by default ".".

    Ambiguous cells such as 1,234 are not counted.
    """
    votes: Counter[str] = Counter()
    for cell in map(narrow, cells):
        if EITHER.fullmatch(cell):
            continue
        if grouped := GROUPED.fullmatch(cell):
            votes[grouped[3] or OTHER.get(grouped[2], "")] += 1
        elif is_number(cell):
            votes.update(mark for mark in OTHER if mark in cell)
    return "," if votes[","] > votes["."] else "."


def shows_thousands(cell: str, mark: str) -> bool:
    """Tell whether the cell proves that the mark other than `mark` separates thousands."""
    grouped = GROUPED.fullmatch(cell)
    return bool(grouped and grouped[2] == OTHER[mark] and not EITHER.fullmatch(cell))


def parse_number(cell: str, mark: str, thousands: bool) -> float:
    """Parse a cell with the decimal `mark`. `thousands` lets the other mark separate thousands.

    Raise a `ValueError` whose text completes a sentence about the cell.
    """
    cell = narrow(cell)
    if OTHER[mark] not in cell and BARE.fullmatch(bare := cell.replace(mark, ".")):
        return float(bare)
    if negative := ACCOUNTING.fullmatch(cell):
        return -parse_number(negative[1] or negative[2], mark, thousands)
    if not is_number(cell):
        raise ValueError("is not a number")
    if EITHER.fullmatch(cell) and not thousands:
        raise ValueError(
            f"has a {NAMES[OTHER[mark]]} that may mark decimals or thousands; "
            "give --decimal comma or --decimal point"
        )
    grouped = GROUPED.fullmatch(cell)
    if grouped and grouped[2] != mark and grouped[3] in (None, mark):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    if OTHER[mark] in cell or grouped:
        raise ValueError(
            f"does not fit the decimal {NAMES[mark]} of the rest; "
            "use one decimal mark, and name it with --decimal"
        )
    return float(FORTRAN.sub("e", cell).replace(mark, "."))
