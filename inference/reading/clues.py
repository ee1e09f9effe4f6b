"""What a column's cells and neighbours say about it, where its name is not enough."""

import numpy as np

from .names import NO, STATES, YES, parse_heading, plain
from .table import Table

Roles = dict[str, int]
Candidates = dict[str, list[int]]
COUNTS = "count busy_count idle_count"
MARKS = "censored busy_censored idle_censored customers"


def reinterpret(table: Table, found: Candidates, chosen: Roles, free: list[int]) -> None:
    """Settle the names whose meaning depends on the other columns, or on their own cells."""

    def rename(old: str, new: str) -> None:
        if old in found and new not in found:
            found[new] = found.pop(old)

    def words(role: str) -> set[str]:
        return _words(table, found[role][0]) if role in found and role not in chosen else set()

    kinds = found.keys() & {"busy", "idle"}
    if kinds == {"busy"} and words("busy") and words("busy") <= YES | NO:
        others = found.keys() & {"time", "length", "start"}
        if others or table.options.sample_interval:
            rename("busy", "state")
    if (
        "length" in found
        and "length" not in chosen
        and kinds
        and _is_ladder(table, found["length"][0])
    ):
        rename("length", "bin")
    for kind in kinds & chosen.keys():
        counts = _names_count(table, chosen[kind])
        if chosen.keys() & {"start", "end"} or (counts and found.keys() & {"length", "start"}):
            rename(kind, f"{kind}_count")
    if found.keys() & {"low", "high", "bin"}:
        rename("number", "count")
        binned = _is_binned(table, found, kinds)
        for kind in ("busy", "idle"):
            rename(f"{kind}_number", f"{kind}_count")
            if "count" not in found and (
                binned or (kind in chosen and _names_count(table, chosen[kind]))
            ):
                rename(kind, f"{kind}_count")
    if not found.keys() & set(COUNTS.split()):
        rename("low", "start")
        rename("high", "end")
    foreign = words("state") and not words("state") & STATES and table.options.busy_state is None
    if foreign and "start" in found and found.keys() & {"end", "length"}:
        del found["state"]  # a log's `type` or `status`
    if "state" not in found:
        named = {index for indices in found.values() for index in indices}
        for index in set(free) - named:
            held = _words(table, index)
            if len(held) > 1 and held <= STATES - YES - NO - {"high", "low"}:
                found.setdefault("state", []).append(index)


def _is_binned(table: Table, found: Candidates, kinds: set[str]) -> bool:
    """Whether busy and idle are counts. A blob may also have a `centre`, or run `from` and `to`."""
    if "bin" in found:
        index = found["bin"][0]
        spelled = "bin" in plain(table.names[index]) or table.columns[index].texts.size > 0
        return spelled or _is_ladder(table, index)
    if not {"low", "high"} <= found.keys():
        return False
    low, high, *others = (_head(table, found[role][0]) for role in ("low", "high", *kinds))
    return not any(np.allclose(high, low + other) for other in others)


def _names_count(table: Table, index: int) -> bool:
    return parse_heading(table.names[index]).role in ("count", "number")


def _head(table: Table, index: int) -> np.ndarray:
    return table.columns[index].numbers[:1000].astype(float)


def _words(table: Table, index: int) -> set[str]:
    return {plain(cell) for cell in table.columns[index].head()} - {""}


def _is_ladder(table: Table, index: int, step: float | None = None) -> bool:
    """Whether the column rises in even steps, as bins and row numbers do."""
    steps = np.diff(_head(table, index))
    if step:
        return steps.size > 0 and bool((steps == step).all())
    return steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def lone_column(table: Table, found: Candidates, free: list[int]) -> int | None:
    """The only column of values, apart from row numbers, labels and flags."""
    marks = {k for role in (*MARKS.split(), *COUNTS.split()) for k in found.get(role, [])}
    rest = [index for index in free if index not in marks]
    # Without a header, 1,5 above 2,5 may be two numbers with decimal commas.
    telling = any(table.names) or table.rows.size >= 5
    if len(rest) > 1 and telling and _is_ladder(table, rest[0], 1):
        rest = rest[1:]
    if len(rest) > 1 and not table.options.sample_interval:
        texts = [k for k in rest if not any(any(map(str.isdigit, w)) for w in _words(table, k))]
        rest = [index for index in rest if index not in texts]
    if len(rest) != 1:
        return None
    told = table.options.event_duration or table.options.sample_interval
    return rest[0] if told or parse_heading(table.names[rest[0]]).role in (None, "time") else None
