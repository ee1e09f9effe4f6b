"""What the user said about the input, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real

from ..errors import InputError
from .flags import flag
from .names import parse_heading, plain

Choice = str | int
MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}


@dataclass
class Options:
    columns: dict[str, Choice]
    group: list[Choice]
    ignore: list[Choice]
    busy_state: str | float | None
    event_duration: float | None
    sample_interval: float | None
    unit: str | None
    decimal: str | None
    date_order: str | None
    sheet: Choice | None

    def __post_init__(self) -> None:
        for keyword in ("event_duration", "sample_interval"):
            value = getattr(self, keyword)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{flag(keyword)} must be a positive number, got {value!r}")
        if self.event_duration and self.sample_interval:
            raise InputError("give --event-duration or --sample-interval, not both")
        if self.decimal not in (None, *MARKS):
            raise InputError(f"--decimal must be point or comma, got {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--date-order must be dmy, mdy or ymd, got {self.date_order!r}")
        self.decimal = MARKS.get(self.decimal or "")

    @property
    def names(self) -> set[str]:
        """The names that the header is expected to hold."""
        choices = (*self.columns.values(), *self.group, *self.ignore)
        return {plain(part) for one in choices for part in (str(one), *str(one).split(","))}


def listed(choices: Choice | Iterable[Choice] | None) -> list[Choice]:
    if choices is None:
        return []
    return (
        list(choices)
        if isinstance(choices, Iterable) and not isinstance(choices, str)
        else [choices]
    )


def find(names: list[str], choice: Choice, keyword: str, source: str) -> int:
    """The index of the column or sheet with this name, or else with this number."""
    places = _places(names, choice)
    if len(places) > 1:
        raise InputError(f"{source}: {choice!r} occurs twice; give {flag(keyword)} its number")
    if not places:
        raise InputError(f"{source}: {flag(keyword)} {choice} is not among {numbered(names)}")
    return places[0]


def find_all(names: list[str], choices: list[Choice], keyword: str, source: str) -> list[int]:
    parts: list[Choice] = []
    for choice in choices:
        parts += [choice] if _places(names, choice) else str(choice).split(",")
    return list(dict.fromkeys(find(names, part, keyword, source) for part in parts))


def numbered(names: list[str]) -> str:
    shown = [
        f"{number} {name[:30]!r}" if name else str(number)
        for number, name in enumerate(names[:12], 1)
    ]
    return ", ".join(shown) + ", ..." * (len(names) > 12)


def _places(names: list[str], choice: Choice) -> list[int]:
    text = str(choice).strip()
    if text and not isinstance(choice, Integral):
        for spell in (str, plain, lambda name: parse_heading(name).stem):
            if found := [k for k, name in enumerate(names) if name and spell(name) == spell(text)]:
                return found
    return (
        [int(text) - 1]
        if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(names)
        else []
    )
