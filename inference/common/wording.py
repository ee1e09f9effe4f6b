"""Helpers that put counts, options and users' text into messages."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """Replace unprintable characters, which could control a terminal, by spaces."""
    return (
        text
        if text.isprintable()
        else "".join(char if char.isprintable() else " " for char in text)
    )


def counted(count: Any, one: str, several: str | None = None) -> str:
    """Format a count, as in "1 row" or "1,200 rows". `several` gives an irregular plural."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def counted_periods(counts: Mapping[str, int]) -> str:
    """Format the count of each kind of period, as in "20 busy and 19 idle periods"."""
    for kind in ("cycle", "bin"):
        if counts.get(kind):
            return counted(counts[kind], kind)
    *others, (kind, count) = [pair for pair in counts.items() if pair[1]] or [("busy", 0)]
    last = counted(count, f"{kind} period")
    return " and ".join([*(f"{count:,} {kind}" for kind, count in others), last])


def option_text(name: str, value: Any) -> str:
    """Format an option, as in "batch 3", or just "recovery" for one that is switched on."""
    return name if value is True else f"{name} {value}"
