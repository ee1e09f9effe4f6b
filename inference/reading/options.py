"""The user's options for reading, checked, and the look-up of columns by name or number."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..common.errors import InputError
from .flags import COLUMNS, REPEATABLE, SETTINGS, flag
from .names import parse_heading, plain
from .spelling import NAMES

Choice = str | int
CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
    "intervals": ("busy", "idle"),
    "clock": ("restarts", "continuous"),
}
# Each tuple holds the options that declare one kind of row: events, samples, intervals or
# customers. Options from different tuples cannot be combined.
ROW_KINDS = (
    ("recorded", "event_duration"),
    ("sample_interval", "threshold"),
    ("intervals",),
    ("rows",),
)
MAX_LISTED = 12  # a message lists at most this many columns or sheets


class Condition(NamedTuple):
    """One condition of --where: a column equals a value, or differs from it."""

    column: Choice
    value: str
    equal: bool


@dataclass
class Options:
    """The keywords of `read_periods`. `columns` maps each role to the column chosen for it."""

    columns: dict[str, Choice]
    group: list[Choice]
    ignore: list[Choice]
    covariate: list[Choice]
    where: list[Condition]
    intervals: str | None
    clock: str | None
    busy_state: str | float | None
    idle_state: str | float | None
    threshold: float | str | None
    hysteresis: float | None
    event_duration: float | None
    recorded: bool | None
    binned: bool | None
    rows: bool | None
    sample_interval: float | None
    unit: str | None
    decimal: str | None
    date_order: str | None
    encoding: str | None
    sheet: Choice | None
    censored_mark: str | None = field(init=False, default=None)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        """Collect the keywords of `read_periods`, which are those of the flags."""
        given = {key: keywords[key] for key in SETTINGS}
        given |= {key: listed(keywords[key]) for key in REPEATABLE}
        given |= {"where": conditions(given["where"])}
        given |= {key: given[key] or None for key in ("recorded", "binned", "rows")}
        given["binned"] = given["binned"] or keywords["live"] is not None or None
        return cls(
            {role: keywords[role] for role in COLUMNS if keywords[role] is not None}, **given
        )

    def __post_init__(self) -> None:
        for keyword in ("event_duration", "sample_interval"):
            value = getattr(self, keyword)
            if value is not None and not (_is_finite(value) and value > 0):
                raise InputError(f"{flag(keyword)} must be a positive number, got {value!r}")
        kinds = [[key for key in kind if getattr(self, key) is not None] for kind in ROW_KINDS]
        if self.binned:  # bins may also have a dead time and a width
            kinds[:2] = [["binned"], [key for key in kinds[1] if key != "sample_interval"]]
        clashes = [kind[0] for kind in kinds if kind]
        if self.threshold is not None and self.idle_state is not None:
            clashes = ["threshold", "idle_state"]
        if len(clashes) > 1:
            raise InputError(f"give {' or '.join(map(flag, clashes[:2]))}, not both")
        self.decimal = NAMES.get(self.decimal or "", self.decimal)
        for keyword, (*others, last) in CHOICES.items():
            if (value := getattr(self, keyword)) not in (None, *others, last):
                allowed = f"{', '.join(others)} or {last}"
                raise InputError(f"{flag(keyword)} must be {allowed}, got {value!r}")
        self.decimal = self.decimal and ("." if self.decimal == "point" else ",")
        self._check_threshold()
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"--encoding {self.encoding} is unknown; give one such as cp1250 or shift_jis"
            ) from None
        if "=" in (censored := str(self.columns.get("censored"))):
            self.columns["censored"], _, self.censored_mark = censored.rpartition("=")

    def _check_threshold(self) -> None:
        if self.threshold is None:
            if self.hysteresis is not None:
                raise InputError("--hysteresis needs --threshold")
            return
        if self.threshold != "auto" and not _is_finite(self.threshold):
            raise InputError(f"--threshold must be a number or auto, got {self.threshold!r}")
        width = self.hysteresis
        if width is not None and not (_is_finite(width) and width >= 0):
            raise InputError(f"--hysteresis must be zero or positive, got {width!r}")
        if self.busy_state is not None and plain(str(self.busy_state)) not in ("high", "low"):
            raise InputError(
                f"with --threshold, --busy-state must be high or low, got {self.busy_state!r}"
            )

    @property
    def has_events(self) -> bool:
        """Whether the rows are event times."""
        return bool(self.event_duration or self.recorded)

    @property
    def labels(self) -> list[Choice]:
        """The columns that say what a row belongs to."""
        return [*self.group, *self.covariate, *(condition.column for condition in self.where)]

    @property
    def names(self) -> set[str]:
        """The names that the header is expected to hold."""
        choices = (*self.columns.values(), *self.labels, *self.ignore)
        return {
            plain(part) for choice in choices for part in (str(choice), *str(choice).split(","))
        }


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def conditions(where: str | Iterable[str] | Mapping[Choice, Any] | None) -> list[Condition]:
    """Parse `where`, in any of its forms, into a list of conditions."""
    if isinstance(where, Mapping):
        return [
            Condition(column, str(value), True)
            for column, values in where.items()
            for value in listed("" if values is None else values)
        ]
    parsed = []
    for text in listed(where):
        column, sign, value = str(text).partition("=")
        if not (sign and column.removesuffix("!").strip()):
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, got {text!r}")
        equal = not column.endswith("!")
        parsed.append(Condition(column.removesuffix("!"), value.removeprefix("=").strip(), equal))
    return parsed


def listed(choices: Choice | Iterable[Choice] | None) -> list[Choice]:
    if isinstance(choices, Iterable) and not isinstance(choices, str):
        return list(choices)
    return [] if choices is None else [choices]


def find(names: list[str], choice: Choice, keyword: str) -> int:
    """Return the index of the column or sheet with this name, or else with this number."""
    places = _places(names, choice)
    if len(places) > 1:
        raise InputError(f"{choice!r} occurs twice; give {flag(keyword)} its number")
    if not places:
        raise InputError(f"{flag(keyword)} {choice} is not among {numbered(names)}")
    return places[0]


def find_all(names: list[str], choices: list[Choice], keyword: str) -> list[int]:
    """Return the distinct indices of the choices, each of which may be a comma-separated list."""
    parts: list[Choice] = []
    for choice in choices:
        parts += [choice] if _places(names, choice) else str(choice).split(",")
    return list(dict.fromkeys(find(names, part, keyword) for part in parts))


def is_by_number(names: list[str], choice: Choice) -> bool:
    return isinstance(choice, Integral) or (str(choice).isdecimal() and choice not in names)


def numbered(names: list[str]) -> str:
    """List the first names with their numbers, for a message."""
    shown = [
        f"{number} {name[:30]!r}" if name else str(number)
        for number, name in enumerate(names[:MAX_LISTED], 1)
    ]
    return ", ".join(shown) + (", ..." if len(names) > MAX_LISTED else "")


def _places(names: list[str], choice: Choice) -> list[int]:
    """Return the indices that match a choice: exactly, loosely, without a unit, or by number."""
    text = str(choice).strip()
    if text and not isinstance(choice, Integral):
        for spell in (str, plain, lambda name: parse_heading(name).stem):
            if matches := [
                k for k, name in enumerate(names) if name and spell(name) == spell(text)
            ]:
                return matches
    return (
        [int(text) - 1]
        if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(names)
        else []
    )
