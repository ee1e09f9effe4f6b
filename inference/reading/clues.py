"""What a column's cells and neighbours say about it, where its name is not enough."""

import numpy as np

from .names import BLANK, NO, OUTAGES, STATES, YES, plain
from .spelling import BARE
from .table import Table
from .timestamps import is_date

Roles = dict[str, int]
Candidates = dict[str, list[int]]
COUNTS = "count busy_count idle_count"
PLACES = {"x", "z", "position", "pos", "distance", "depth", "length"}
MARKS = "censored busy_censored idle_censored customers"


def reinterpret(table: Table, found: Candidates, chosen: Roles, free: list[int]) -> None:
    """Settle the names whose meaning depends on the other columns, or on their own cells."""

    def rename(old: str, new: str) -> None:
        if old in found and new not in found:
            found[new] = found.pop(old)

    def words(role: str) -> set[str]:
        return words_of(table, found[role][0]) if role in found and role not in chosen else set()

    kinds = found.keys() & {"busy", "idle"}
    if kinds == {"busy"} and words("busy") and words("busy") <= YES | NO:
        others = found.keys() & {"time", "length", "start"}
        if others or table.options.sample_interval:
            rename("busy", "state")
    if (
        "length" in found
        and "length" not in chosen
        and kinds
        and is_ladder(table, found["length"][0])
    ):
        rename("length", "bin")
    counting = {role for role, index in chosen.items() if table.role(index) in ("count", "number")}
    for kind in kinds & chosen.keys():
        if chosen.keys() & {"start", "end"} or (
            kind in counting and found.keys() & {"length", "start"}
        ):
            rename(kind, f"{kind}_count")
    if found.keys() & {"low", "high", "bin"}:
        rename("number", "count")
        binned = _is_binned(table, found, kinds)
        for kind in ("busy", "idle"):
            rename(f"{kind}_number", f"{kind}_count")
            if "count" not in found and (binned or kind in counting):
                rename(kind, f"{kind}_count")
    if not found.keys() & set(COUNTS.split()):
        rename("low", "start")
        rename("high", "end")
    told = table.options.busy_state is not None or table.options.idle_state is not None
    spans = "start" in found and found.keys() & {"end", "length"}
    kinds_from_1 = len(words("state")) > 1 and "0" not in words("state")
    known = words("state") & (STATES - {"1"} if kinds_from_1 else STATES)
    if spans and words("state") and not known and not told:
        del found["state"]  # a log's `type` or `status`
    if spans and "state" in found and not found.keys() & {*COUNTS.split(), "busy", "idle"}:
        index = found["state"][0]
        held = words_of(table, index)
        beside_outages = len(held - OUTAGES) == 1 and held & STATES and not told
        if np.unique(table.columns[index].classes()).size == (len(held) if beside_outages else 1):
            # One state throughout: the rows are intervals, and the other state lies between them.
            numeric = words("state") <= {"0", "1"} and "state" not in chosen and not told
            selected = {plain(str(one)) for one in table.options.labels}
            found["only_state"] = found.pop("state")
            if numeric and plain(table.names[index]) not in selected:
                del found["only_state"]  # such as an exit status
    elif "state" not in found:
        named = {index for indices in found.values() for index in indices}
        for index in set(free) - named:
            held = words_of(table, index) - OUTAGES - BLANK
            if len(held) > 1 and held <= STATES - YES - NO - {"high", "low"}:
                found.setdefault("state", []).append(index)


def _is_binned(table: Table, found: Candidates, kinds: set[str]) -> bool:
    """Whether busy and idle are counts. A blob may also have a `centre`, or run `from` and `to`."""
    if "bin" in found:
        index = found["bin"][0]
        spelled = "bin" in plain(table.names[index]) or table.columns[index].texts.size > 0
        return spelled or is_ladder(table, index)
    if not {"low", "high"} <= found.keys():
        return False
    low, high, *others = (head_numbers(table, found[role][0]) for role in ("low", "high", *kinds))
    return not any(np.allclose(high, low + other) for other in others)


def head_numbers(table: Table, index: int) -> np.ndarray:
    """The first cells, with NaN for any that is not plainly a number."""
    column = table.columns[index]
    values = column.numbers[:1000].astype(float)
    for row in np.flatnonzero(column.codes[:1000] >= 0).tolist():
        if BARE.fullmatch(cell := column.cell(row).replace(table.decimal, ".")):
            values[row] = float(cell)
    return np.clip(values, -1e300, 1e300)


def words_of(table: Table, index: int) -> set[str]:
    return {plain(cell) for cell in table.columns[index].head()} - {""}


def is_ladder(table: Table, index: int, step: float | None = None) -> bool:
    """Whether the column rises in even steps, as bins and row numbers do."""
    steps = np.diff(head_numbers(table, index))
    if step:
        return steps.size > 0 and bool((steps == step).all())
    return steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def lone_column(table: Table, found: Candidates, free: list[int]) -> int | None:
    """The only column of values, apart from row numbers, labels and flags."""
    marks = {k for role in (*MARKS.split(), *COUNTS.split()) for k in found.get(role, [])}
    rest = [index for index in free if index not in marks]
    # Without a header, 1,5 above 2,5 may be two numbers with decimal commas.
    telling = any(table.names) or table.rows.size >= 5
    if len(rest) > 1 and telling and is_ladder(table, rest[0], 1):
        rest = rest[1:]
    if len(rest) > 1 and table.options.sample_interval:
        rest = [index for index in rest if index not in found.get("time", [])]
    if len(rest) > 1 and not table.options.sample_interval:
        texts = [k for k in rest if not any(any(map(str.isdigit, w)) for w in words_of(table, k))]
        rest = [index for index in rest if index not in texts]
    if len(rest) != 1:
        return None
    told = table.options.has_events or table.options.sample_interval
    return rest[0] if told or table.role(rest[0]) in (None, "time") else None


def find_profile(table: Table, found: Candidates, free: list[int]) -> None:
    """For --threshold: the column of levels, and the one that tells where each was measured."""
    for role in found.keys() - {"time", "state", *MARKS.split()}:
        if role not in table.options.columns:
            del found[role]  # here `counts` is a level, and `length` a place along the track
    taken = {index for indices in found.values() for index in indices}
    rest = [k for k in free if k not in taken and not np.isnan(head_numbers(table, k)).all()]
    rest = [k for k in rest if not is_date(table.columns[k].cell(0))]
    if "time" not in found:
        rising = [k for k in rest if _rises(head_numbers(table, k))]
        named = [k for k in rising if PLACES & set(table.words(k))]
        # Row numbers may stand beside the places.
        places = named or [k for k in rising if not is_ladder(table, k, 1)] or rising
        if len(places) == 1 and ("state" in found or len(rest) > 1):
            found["time"] = places
    if "state" not in found:
        levels = [k for k in rest if k not in found.get("time", []) and not is_ladder(table, k, 1)]
        levels = [k for k in levels if table.words(k) != ["track"]]
        if len(levels) == 1:
            found["state"] = levels


def _rises(values: np.ndarray) -> bool:
    return bool(np.sum(np.diff(values) > 0) > 0.8 * (values.size - 1))
