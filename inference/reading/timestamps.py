"""Parses dates and times of day into nanoseconds."""

import datetime
import re

import numpy as np

from .column import FileColumn
from .names import is_missing
from .spelling import narrow
from .table import Table

TIME = re.compile(
    r"(?:^|(?<=\d)T|[ ,_]+)(\d{1,4}):([0-5]\d)(?::([0-6]\d)(?:[.,](\d+))?)?"
    r" ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = f"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}"
DATE = re.compile(
    rf"(\d{{1,4}}|{MONTH})[-/. ]+(\d{{1,2}}|{MONTH})(?:[-/. ]+|, ?(?=\d{{4}}))(\d{{1,4}})",
    re.IGNORECASE,
)
SLICE = 200_000
NOT_A_TIME = np.iinfo(np.int64).min
BILLION = 10**9
EPOCH = datetime.date(1970, 1, 1)
MAX_CHARS = 60  # a longer cell is no date or time
CENTURY_PIVOT = 68  # a two-digit year above this is in the 1900s, as in `strptime`
MAX_DAYS = 100_000  # int64 nanoseconds reach only 292 years from 1970


def is_timestamp(cell: str) -> bool:
    """Tell whether the cell is a date, a time of day, or both."""
    if len(cell) > MAX_CHARS:
        return False
    time = TIME.search(cell)
    date = cell[: time.start()] if time else cell
    return bool(DATE.fullmatch(date) or (time and not date))


def is_date(cell: str) -> bool:
    """Tell whether the cell is a date without a time, or at midnight."""
    return bool(DATE.fullmatch(re.sub(r"[T ]0?0:00(?::00(?:\.0*)?)?$", "", cell[:MAX_CHARS])))


def is_time_of_day(cell: str) -> bool:
    return len(cell) <= MAX_CHARS and bool(TIME.fullmatch(cell))


def nanoseconds(table: Table, indices: list[int]) -> list[np.ndarray]:
    """Return the cells of these columns as nanoseconds, with NOT_A_TIME where they are empty.

    The columns are read together, because one may settle the order of day and month in another.
    """
    for index in indices:
        column = table.columns[index]
        table.refuse(~np.isnan(column.numbers), index, "is a number among dates and times")
    columns = [table.columns[index] for index in indices]
    values = _iso(columns) or _stamps(table, indices)
    return [column.spread(value, NOT_A_TIME) for column, value in zip(columns, values, strict=True)]


def _iso(columns: list[FileColumn]) -> list[np.ndarray] | None:
    """Parse ISO 8601 quickly. Return None for any other form, or if only some cells have a zone."""
    import pandas as pd

    values, zoned = [], set()
    for column in columns:
        parts = [np.array([], np.int64)]
        for start in range(0, column.texts.size, SLICE):
            texts = column.texts[start : start + SLICE]
            if (np.strings.find(texts, "-") != 4).any():
                return None
            zones = np.strings.endswith(texts, "Z") | (np.strings.find(texts, "+") > 0)
            zoned.update(np.unique(zones | (np.strings.rfind(texts, "-") > 10)).tolist())
            try:
                stamps = pd.to_datetime(texts.astype(object), format="ISO8601", utc=True)
                parts.append(stamps.as_unit("ns").asi8)
            except (ValueError, OverflowError):
                return None
        values.append(np.concatenate(parts))
    return values if len(zoned) == 1 else None


def _stamps(table: Table, indices: list[int]) -> list[np.ndarray]:
    """Parse each column's texts in any form: times one by one, and each distinct date once."""

    def refuse(index: int, code: int, cause: str) -> None:
        table.refuse(table.columns[index].codes == code, index, cause)

    # Maps each date's text to its serial number, and the column and text code where it first
    # occurs.
    dates: dict[str, tuple[int, int, int]] = {}
    usual, parts = None, []
    for index in indices:
        texts = table.columns[index].texts
        days, times = np.full(texts.size, -1), np.full(texts.size, NOT_A_TIME)
        for code, text in enumerate(map(narrow, texts)):
            time = TIME.search(text) if len(text) <= MAX_CHARS else None
            if not time and is_missing(text):
                continue
            date = text[: time.start()] if time else text
            if date not in dates and date and not DATE.fullmatch(date):
                refuse(index, code, "is not a date or time, such as 2024-01-31 14:05")
            form = (bool(date), bool(time and time[6]))
            if form != (usual := usual or form):
                part = "date" if form[0] != usual[0] else "time zone"
                refuse(index, code, f"is unlike the rest: give a {part} in all or none")
            if time and not (date or time[3]) and int(time[1]) > 24:
                refuse(index, code, "may count hours or minutes; write it as h:mm:ss")
            days[code] = dates.setdefault(date, (len(dates), index, code))[0]
            times[code] = _since_midnight(time) if time else 0
        parts.append((days, times))

    orders = [table.options.date_order] if table.options.date_order else ["dmy", "mdy"]
    readings = [[_day(date, order) for date in dates] for order in orders]
    if not (valid := [days for days in readings if None not in days]):
        _, index, code = list(dates.values())[max(days.index(None) for days in readings)]
        refuse(index, code, "is not a valid date; see --date-order")
    for (_, index, code), first_reading, last_reading in zip(
        dates.values(), valid[0], valid[-1], strict=True
    ):
        # A single date cancels out of every length.
        if first_reading != last_reading and len(dates) > 1:
            refuse(index, code, "may have the day or the month first; give --date-order dmy or mdy")
    midnights = np.array([*valid[0], 0], np.int64) * 86400 * BILLION
    return [midnights[days] + times for days, times in parts]


def _since_midnight(time: re.Match[str]) -> int:
    """Return a matched time's nanoseconds since midnight, in UTC if it has a zone."""
    hour, minute, second, fraction, half, zone = time.groups("")
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    minutes = 60 * hours + int(minute)
    if zone[:1] in ("+", "-"):
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    return (60 * minutes + int(second or 0)) * BILLION + int(fraction[:9].ljust(9, "0"))


def _day(date: str, order: str) -> int | None:
    """Return days since 1970, or None if invalid. A 4-digit year or a month name beats `order`."""
    if not (match := DATE.fullmatch(date)):
        return 0
    fields = match.groups()
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    try:
        number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 1900 if int(year) > CENTURY_PIVOT else 2000
        days = (datetime.date(century + int(year), number, int(day)) - EPOCH).days
    except ValueError:
        return None
    return days if abs(days) < MAX_DAYS else None
