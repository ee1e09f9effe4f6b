"""Parses durations as programs print them, into nanoseconds.

`pandas.Timedelta` is no help here: it takes 1-09:57:26 for minus five days, and P1M for a minute.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

from .names import SECONDS, standard_unit
from .timestamps import BILLION

FRACTION = r"(?:[.,]\d+)?"
DAYS = r"(\d{1,5})(?:[-+]| ?d(?:ays?)?,? ?|[.:](?=\d\d:\d\d:\d\d))"
HOURS = re.compile(rf"(?:{DAYS})?(\d{{1,6}}):([0-5]\d)(?::([0-5]\d{FRACTION}))?", re.IGNORECASE)
MINUTES = re.compile(r"(\d{1,6}):([0-5]\d[.,]\d+)")
PART = re.compile(rf"(\d{{1,9}}{FRACTION}) ?([a-zµ]+),? ?", re.IGNORECASE)
ISO = re.compile(r"P(\d+D)?(?:T([\d.,HMS]+))?")
UNITS = {unit: round(seconds * BILLION) for unit, seconds in SECONDS.items()} | {"m": 60 * BILLION}
MAX_CHARS = 60  # a longer cell is no duration


def duration(cell: str) -> int | None:
    """Return a duration in nanoseconds, or None if it is none, or is ambiguous like 5:30 or 5 m."""
    if len(cell) > MAX_CHARS:
        return None
    if match := HOURS.fullmatch(cell):
        days, hours, _, seconds = match.groups()
        if not (days or seconds) or (days and int(hours) > 23):
            return None
        return _sum(match.groups("0"), "dhms")
    if match := MINUTES.fullmatch(cell):
        return _sum(match.groups(), "ms")
    text = "".join(iso.groups("")) if (iso := ISO.fullmatch(cell)) else cell
    parts = PART.findall(text)
    units = [standard_unit(unit) for _, unit in parts]
    if len(parts) < (1 if iso else 2) or PART.sub("", text) or not UNITS.keys() >= set(units):
        return None
    return _sum([number for number, _ in parts], units)


def _sum(numbers: Sequence[str], units: Sequence[str]) -> int:
    parts = zip(numbers, units, strict=True)
    return sum(int(Decimal(number.replace(",", ".")) * UNITS[unit]) for number, unit in parts)
