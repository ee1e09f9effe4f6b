"""The command line's options for reading a file. Each is also a keyword of `read_periods`."""

import argparse
from typing import Any


def number_or_word(text: str) -> float | str:
    """Convert a flag's value to a float if it is a number. Any other word is checked later."""
    try:
        return float(text)
    except ValueError:
        return text


COLUMNS = {
    "busy": "lengths of busy periods (blobs)",
    "idle": "lengths of idle periods (gaps)",
    "length": "lengths beside a state, a start or a count",
    "state": "whether each row is busy or idle",
    "start": "where each interval or bin starts",
    "end": "where each interval or bin ends",
    "time": "the time of each event or sample",
    "count": "a histogram's counts, or with --binned the events in each bin",
    "live": "with --binned: each bin's live time",
    "cycle": "the times between a counter's recorded events",
    "arrival": "when each customer of a log came; --start is then that of the service",
    "censored": "1 where a period was cut off; COLUMN=VALUE names another mark",
    "customers": "how many were served in each busy period",
}
REPEATABLE = {
    "group": "labels each record, such as a day or a track; may be repeated",
    "covariate": "a number or category on which the rate depends; may be repeated",
    "ignore": "leave a column out; may be repeated",
}
SETTINGS: dict[str, dict[str, Any]] = {
    "where": {
        "action": "append",
        "metavar": "COLUMN=VALUE",
        "help": "read only those rows, or with != only the others; may be repeated",
    },
    "intervals": {
        "metavar": "KIND",
        "help": "busy or idle: what the starts and ends enclose (default: as their names say)",
    },
    "clock": {
        "metavar": "HOW",
        "help": "restarts: a record ends where the clock falls back; continuous: it ran throughout",
    },
    "busy_state": {"metavar": "VALUE", "help": "the state that means busy (default: busy, on, 1)"},
    "idle_state": {"metavar": "VALUE", "help": "the state that means idle; others end a record"},
    "threshold": {
        "type": number_or_word,
        "metavar": "X|auto",
        "help": "the trace is a voltage or a grey level, busy above X (--busy-state low: below)",
    },
    "hysteresis": {
        "type": float,
        "metavar": "WIDTH",
        "help": "the band around the threshold that a change must cross (default: from the noise)",
    },
    "event_duration": {
        "type": float,
        "metavar": "D",
        "help": "the rows are event times, and each event covers D",
    },
    "recorded": {
        "action": "store_const",
        "const": True,
        "help": "the rows are the times of the events that got through a counter's dead time",
    },
    "rows": {
        "action": "store_const",
        "const": True,
        "help": "each row is a customer: fit the arrivals and services themselves, unmerged",
    },
    "binned": {
        "action": "store_const",
        "const": True,
        "help": "each row is a stretch of time, with the number of events that a counter recorded",
    },
    "sample_interval": {
        "type": float,
        "metavar": "DT",
        "help": "the rows are on/off samples, or bins, DT apart",
    },
    "unit": {"help": "the unit of the lengths, where the header gives none"},
    "decimal": {"metavar": "MARK", "help": "point or comma (default: detect)"},
    "date_order": {"metavar": "ORDER", "help": "dmy, mdy or ymd, for dates such as 01/02/2024"},
    "encoding": {"help": "a text file's, such as cp1251 (default: Unicode, or else cp1252)"},
    "sheet": {"help": "the sheet, table or file to read, if there are several: a name or number"},
}


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the file",
        "Needed only where the header does not say it. A COLUMN is a name, or a number from 1.",
    ).add_argument
    for keyword, purpose in COLUMNS.items():
        add(flag(keyword), metavar="COLUMN", help=purpose)
    for keyword, purpose in REPEATABLE.items():
        add(flag(keyword), action="append", metavar="COLUMN", help=purpose)
    for keyword, details in SETTINGS.items():
        add(flag(keyword), **details)


def reading_keywords(namespace: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given, as keywords of `read_periods`."""
    given = {keyword: getattr(namespace, keyword) for keyword in (*COLUMNS, *REPEATABLE, *SETTINGS)}
    return {keyword: value for keyword, value in given.items() if value is not None}
