"""The words of headers and cells: what a column holds, in which unit, and what a state means."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

ROLE_WORDS = {
    "busy": "busy blob",
    "idle": "idle gap",
    "state": "state status kind type phase signal level",
    "start": "start started begin onset arrival arrived left",
    "end": "end ended stop stopped finish finished departure departed right",
    "low": "low lower lo from minimum",
    "high": "high upper hi to max maximum",
    "bin": "bin centre center midpoint range",
    "count": "count frequency frequencies freq weight",
    "number": "n number num",
    "censored": "censored censor cens censoring",
    "customers": "customer served",
}
# These name a column only when no word above does: `gap_length` holds gaps.
WEAK_WORDS = {
    "length": "length len duration size width service",
    "time": "time t timestamp datetime clock",
}
FILLER = {
    "period", "in", "of", "is", "at", "edge", "bound", "limit", "event", "call", "sample",
    "inclusive", "exclusive", "incl", "excl",
}  # fmt: skip
COMPOUNDS = {
    ("busy", "censored"): "busy_censored",
    ("censored", "idle"): "idle_censored",
    ("busy", "count"): "busy_count",
    ("busy", "number"): "busy_number",
    ("count", "idle"): "idle_count",
    ("idle", "number"): "idle_number",
    ("busy", "start"): "start",
    ("busy", "end"): "end",
    ("idle", "start"): "start",
    ("end", "idle"): "end",
    ("censored", "end"): "censored",
    ("bin", "low"): "low",
    ("bin", "start"): "low",
    ("bin", "high"): "high",
    ("bin", "end"): "high",
    ("bin", "count"): "count",
    ("customers", "number"): "customers",
    ("count", "customers"): "customers",
}
SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNIT_SPELLINGS = {
    "day": "d", "hour": "h", "hr": "h", "minute": "min", "sec": "s", "second": "s", "msec": "ms",
    "millisecond": "ms", "microsecond": "us", "nanosecond": "ns", "micron": "um", "pixel": "px",
}  # fmt: skip
UNITS = {*SECONDS, "ps", "km", "m", "cm", "mm", "um", "nm", "px"}

YES = {"1", "true", "t", "yes", "y"}
NO = {"0", "false", "f", "no", "n"}
BUSY_STATES = YES | {"busy", "blob", "on", "high", "occupied", "active"}
IDLE_STATES = NO | {"idle", "gap", "off", "low", "free", "empty", "inactive"}
STATES = BUSY_STATES | IDLE_STATES
# Nobody knows what happened while the state was one of these.
OUTAGES = {
    "unavailable", "unknown", "offline", "outage", "no data", "no_data", "nodata", "no signal",
    "no_signal", "disconnected", "unreachable", "maintenance", "invalid", "undefined", "error",
    "fault", "lost",
}  # fmt: skip
NO_VALUE = {"na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "?", "-", "--"}
BLANK = NO_VALUE | {""}
# What the readers of workbooks put for a formula that was never computed.
UNSAVED = "=formula"

BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
SIDE = re.compile(r"\((?:in|ex)cl[a-z.]*\)", re.IGNORECASE)  # marks a bin's closed side, not a unit
WITH_UNIT = re.compile(r"(.*\d)\s?([^\W\d_]+)")
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Heading(NamedTuple):
    """What a column's name says about the column."""

    role: str | None
    unit: str | None
    stem: str  # the name without its unit


def plain(text: str) -> str:
    """Normalise case, spacing and Unicode forms, so that equal words compare equal."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def is_missing(text: str) -> bool:
    return plain(text) in BLANK


def standard_unit(unit: str) -> str:
    """Return a unit's standard abbreviation, such as "s" for "Seconds"."""
    word = plain(unit).replace("μ", "u")
    return UNIT_SPELLINGS.get(word.removesuffix("s"), "min" if word == "mins" else word)


def is_unit(cell: str) -> bool:
    """Tell whether a cell under the header could belong to a row of units."""
    return bool(BRACKETED.fullmatch(cell)) or standard_unit(cell) in UNITS


def split_unit(cell: str) -> tuple[str, str | None]:
    """Split a cell such as `1.5 mm` into its number and its unit, which may be None."""
    match = WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and standard_unit(match[2]) in UNITS else (cell, None)


def name_words(name: str) -> list[str]:
    """Return the lower-case words of a name such as `GapStart (s)`, except those in brackets."""
    bare = BRACKETED.sub(" ", name[:200].translate(FULL_WIDTH))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", bare).lower())


@lru_cache(maxsize=4096)
def parse_heading(name: str) -> Heading:
    """Return the role, unit and stem of a name such as `Blob (µm)` or `gap_length`."""
    name, words = SIDE.sub("", name.translate(FULL_WIDTH)), name_words(name)
    if words in (["min"], ["bin", "min"]):
        words[-1] = "minimum"
    unit = words.pop() if len(words) > 1 and standard_unit(words[-1]) in UNITS - {"d"} else None
    stem = " ".join(words)
    if (bracketed := BRACKETED.search(name)) and not bracketed[1].strip().isdigit():
        unit = bracketed[1].strip() or unit
    elif bracketed:
        return Heading(None, None, f"{stem} {bracketed[1]}")  # a channel, such as T(1)
    if unit and unit.isupper() and standard_unit(unit) in UNITS:
        unit = unit.lower().replace("μ", "µ")  # a header in capitals
    return Heading(_role(words), unit, stem)


def _role(words: list[str]) -> str | None:
    """Return the role that a name's words suggest, or None if any word is unknown."""
    if words in (["on"], ["on", "off"]):
        return "state"
    if "date" in words:
        role = _role([word for word in words if word != "date"])
        return role if role in ("start", "end", "time") else None
    strong, weak = set(), set()
    for word in words:
        forms = {word, word.removesuffix("s")}
        matches = {role for role, known in ROLE_WORDS.items() if forms & {*known.split()}}
        fallback = {role for role, known in WEAK_WORDS.items() if forms & {*known.split()}}
        if word in ("on", "off") and len(words) > 1:
            matches = {"busy" if word == "on" else "idle"}
        if not (matches or fallback or forms & FILLER):
            return None
        strong |= matches
        weak |= fallback
    if len(strong) > 1:
        return COMPOUNDS.get(tuple(sorted(strong)))  # type: ignore[arg-type]
    return next(iter(strong), None) or min(weak, default=None)
