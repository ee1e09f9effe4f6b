"""Numbers and users' text in sentences."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """A user's text, without the characters that would steer a terminal."""
    return (
        text if text.isprintable() else "".join(one if one.isprintable() else " " for one in text)
    )


def counted(count: Any, one: str, several: str | None = None) -> str:
    """As in "1 row" and "1,200 rows". `several` is needed unless it just adds an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def counted_periods(counts: Mapping[str, int]) -> str:
    """As in "20 busy and 19 idle periods", from the count of each kind."""
    for kind in ("cycle", "bin"):
        if counts.get(kind):
            return counted(counts[kind], kind)
    *others, (kind, count) = [pair for pair in counts.items() if pair[1]] or [("busy", 0)]
    last = counted(count, f"{kind} period")
    return " and ".join([*(f"{count:,} {kind}" for kind, count in others), last])


def option_text(name: str, value: Any) -> str:
    """As in "batch 3", or just "recovery" for an option that is on."""
    return name if value is True else f"{name} {value}"
