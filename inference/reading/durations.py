"""Durations as programs print them, in nanoseconds.

`pandas.Timedelta` is no help here: it takes 1-09:57:26 for minus five days, and P1M for a minute.
"""

import re

from .names import SECONDS, standard_unit
from .timestamps import BILLION

FRACTION = r"(?:[.,](\d+))?"
DAYS = r"(\d{1,5})(?:[-+]| ?d(?:ays?)?,? ?|[.:](?=\d\d:\d\d:\d\d))"
HOURS = re.compile(rf"(?:{DAYS})?(\d{{1,6}}):([0-5]\d)(?::([0-5]\d){FRACTION})?", re.IGNORECASE)
MINUTES = re.compile(r"(\d{1,6}):([0-5]\d)[.,](\d+)")
PART = re.compile(rf"(\d{{1,9}}){FRACTION} ?([a-zµ]+),? ?", re.IGNORECASE)
ISO = re.compile(r"P(\d+D)?(?:T([\d.,HMS]+))?")
UNITS = {unit: round(seconds * BILLION) for unit, seconds in SECONDS.items()} | {"m": 60 * BILLION}


def duration(cell: str) -> int | None:
    """None if the cell is no duration, or is as unclear as 5:30 or a single 5 m."""
    if len(cell) > 60:
        return None
    if found := HOURS.fullmatch(cell):
        days, hours, minutes, seconds, fraction = found.groups("")
        if not (days or seconds) or (days and int(hours) > 23):
            return None
        whole = ((int(days or 0) * 24 + int(hours)) * 60 + int(minutes)) * 60 + int(seconds or 0)
        return _scaled(whole, fraction, BILLION)
    if found := MINUTES.fullmatch(cell):
        return _scaled(60 * int(found[1]) + int(found[2]), found[3], BILLION)
    if found := ISO.fullmatch(cell):
        return _sum_of_parts("".join(found.groups("")), 1)
    return _sum_of_parts(cell, 2)


def _sum_of_parts(text: str, min_parts: int) -> int | None:
    parts = PART.findall(text)
    units = [UNITS.get(standard_unit(unit), 0) for _, _, unit in parts]
    if len(parts) < min_parts or PART.sub("", text) or not all(units):
        return None
    return sum(
        _scaled(int(whole), fraction, unit)
        for (whole, fraction, _), unit in zip(parts, units, strict=True)
    )


def _scaled(whole: int, fraction: str, unit: int) -> int:
    return whole * unit + int(fraction or 0) * unit // 10 ** len(fraction)
