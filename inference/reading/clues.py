"""Infers a column's role from its cells and its neighbours, where its name is not enough."""

import numpy as np

from .names import BLANK, NO, OUTAGES, STATES, YES, plain
from .spelling import BARE
from .table import Table
from .timestamps import is_date

Roles = dict[str, int]  # the column that plays each role
Candidates = dict[str, list[int]]  # the columns that might play each role
COUNTS = "count busy_count idle_count"
PLACES = {"x", "z", "position", "pos", "distance", "depth", "length"}
MARKS = "censored busy_censored idle_censored customers"
MIN_NUMBERED_ROWS = 5  # without a header, fewer rows do not prove a column of row numbers
RISING_SHARE = 0.8  # a column may hold positions if more than this share of its steps rise


def reinterpret(table: Table, candidates: Candidates, chosen: Roles, free: list[int]) -> None:
    """Reassign, in place, the roles that depend on other columns or on a column's own cells.

    For example, a `busy` column of 0 and 1 beside times holds states, not lengths. `chosen` holds
    the columns that the user named for a role, and `free` those that no option names.
    """

    def rename(old: str, new: str) -> None:
        if old in candidates and new not in candidates:
            candidates[new] = candidates.pop(old)

    def words(role: str) -> set[str]:
        return (
            words_of(table, candidates[role][0])
            if role in candidates and role not in chosen
            else set()
        )

    kinds = candidates.keys() & {"busy", "idle"}
    if kinds == {"busy"} and words("busy") and words("busy") <= YES | NO:
        others = candidates.keys() & {"time", "length", "start"}
        if others or table.options.sample_interval:
            rename("busy", "state")
    if (
        "length" in candidates
        and "length" not in chosen
        and kinds
        and is_ladder(table, candidates["length"][0])
    ):
        rename("length", "bin")
    counting = {role for role, index in chosen.items() if table.role(index) in ("count", "number")}
    for kind in kinds & chosen.keys():
        if chosen.keys() & {"start", "end"} or (
            kind in counting and candidates.keys() & {"length", "start"}
        ):
            rename(kind, f"{kind}_count")
    if candidates.keys() & {"low", "high", "bin"}:
        rename("number", "count")
        binned = _is_binned(table, candidates, kinds)
        for kind in ("busy", "idle"):
            rename(f"{kind}_number", f"{kind}_count")
            if "count" not in candidates and (binned or kind in counting):
                rename(kind, f"{kind}_count")
    if not candidates.keys() & set(COUNTS.split()):
        rename("low", "start")
        rename("high", "end")
    told = table.options.busy_state is not None or table.options.idle_state is not None
    spans = "start" in candidates and candidates.keys() & {"end", "length"}
    kinds_from_1 = len(words("state")) > 1 and "0" not in words("state")
    known = words("state") & (STATES - {"1"} if kinds_from_1 else STATES)
    if spans and words("state") and not known and not told:
        del candidates["state"]  # a log's `type` or `status`
    if (
        spans
        and "state" in candidates
        and not candidates.keys() & {*COUNTS.split(), "busy", "idle"}
    ):
        index = candidates["state"][0]
        held = words_of(table, index)
        beside_outages = len(held - OUTAGES) == 1 and held & STATES and not told
        if np.unique(table.columns[index].classes()).size == (len(held) if beside_outages else 1):
            # One state throughout: the rows are intervals, and the other state lies between them.
            numeric = words("state") <= {"0", "1"} and "state" not in chosen and not told
            selected = {plain(str(label)) for label in table.options.labels}
            candidates["only_state"] = candidates.pop("state")
            if numeric and plain(table.names[index]) not in selected:
                del candidates["only_state"]  # such as an exit status
    elif "state" not in candidates:
        named = {index for indices in candidates.values() for index in indices}
        for index in set(free) - named:
            held = words_of(table, index) - OUTAGES - BLANK
            if len(held) > 1 and held <= STATES - YES - NO - {"high", "low"}:
                candidates.setdefault("state", []).append(index)


def _is_binned(table: Table, candidates: Candidates, kinds: set[str]) -> bool:
    """Tell whether the busy and idle columns are a histogram's counts.

    The names are not enough, since a blob may also have a `centre`, or run `from` and `to`.
    """
    if "bin" in candidates:
        index = candidates["bin"][0]
        spelled = "bin" in plain(table.names[index]) or table.columns[index].texts.size > 0
        return spelled or is_ladder(table, index)
    if not {"low", "high"} <= candidates.keys():
        return False
    low, high, *length_columns = (
        head_numbers(table, candidates[role][0]) for role in ("low", "high", *kinds)
    )
    return not any(np.allclose(high, low + lengths) for lengths in length_columns)


def head_numbers(table: Table, index: int) -> np.ndarray:
    """Return the first 1,000 cells as floats, with NaN for any that is not a plain number."""
    column = table.columns[index]
    values = column.numbers[:1000].astype(float)
    for row in np.flatnonzero(column.codes[:1000] >= 0).tolist():
        if BARE.fullmatch(cell := column.cell(row).replace(table.decimal, ".")):
            values[row] = float(cell)
    return np.clip(values, -1e300, 1e300)


def words_of(table: Table, index: int) -> set[str]:
    """Return the distinct normalised texts among a column's first cells."""
    return {plain(cell) for cell in table.columns[index].head()} - {""}


def is_ladder(table: Table, index: int, step: float | None = None) -> bool:
    """Tell whether the column rises in equal steps (of `step`, if given), as row numbers do."""
    steps = np.diff(head_numbers(table, index))
    if step:
        return steps.size > 0 and bool((steps == step).all())
    return steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def lone_column(table: Table, candidates: Candidates, free: list[int]) -> int | None:
    """Return the only column of values, apart from row numbers, labels and flags, or None."""
    marks = {k for role in (*MARKS.split(), *COUNTS.split()) for k in candidates.get(role, [])}
    rest = [index for index in free if index not in marks]
    # Without a header, 1,5 above 2,5 may be two numbers with decimal commas.
    telling = any(table.names) or table.rows.size >= MIN_NUMBERED_ROWS
    if len(rest) > 1 and telling and is_ladder(table, rest[0], 1):
        rest = rest[1:]
    if len(rest) > 1 and table.options.sample_interval:
        rest = [index for index in rest if index not in candidates.get("time", [])]
    if len(rest) > 1 and not table.options.sample_interval:
        texts = [k for k in rest if not any(any(map(str.isdigit, w)) for w in words_of(table, k))]
        rest = [index for index in rest if index not in texts]
    if len(rest) != 1:
        return None
    told = table.options.has_events or table.options.sample_interval
    return rest[0] if told or table.role(rest[0]) in (None, "time") else None


def find_profile(table: Table, candidates: Candidates, free: list[int]) -> None:
    """For --threshold, find the column of signal levels and that of their times or positions.

    They are stored in `candidates`, in place, under the roles "state" and "time".
    """
    for role in candidates.keys() - {"time", "state", *MARKS.split()}:
        if role not in table.options.columns:
            # Here a column named `counts` is a signal level, and `length` a position on the track.
            del candidates[role]
    taken = {index for indices in candidates.values() for index in indices}
    rest = [k for k in free if k not in taken and not np.isnan(head_numbers(table, k)).all()]
    rest = [k for k in rest if not is_date(table.columns[k].cell(0))]
    if "time" not in candidates:
        rising = [k for k in rest if _rises(head_numbers(table, k))]
        named = [k for k in rising if PLACES & set(table.words(k))]
        # Prefer a rising column that does not merely number the rows.
        places = named or [k for k in rising if not is_ladder(table, k, 1)] or rising
        if len(places) == 1 and ("state" in candidates or len(rest) > 1):
            candidates["time"] = places
    if "state" not in candidates:
        levels = [
            k for k in rest if k not in candidates.get("time", []) and not is_ladder(table, k, 1)
        ]
        levels = [k for k in levels if table.words(k) != ["track"]]
        if len(levels) == 1:
            candidates["state"] = levels


def _rises(values: np.ndarray) -> bool:
    return bool(np.sum(np.diff(values) > 0) > RISING_SHARE * (values.size - 1))
