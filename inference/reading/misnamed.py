"""Rules out roles that a column's name suggests but its cells contradict, and finds dates."""

import numpy as np

from .clock import holds_times_of_day
from .clues import COUNTS, Candidates, Roles, head_numbers, is_ladder, words_of
from .names import BLANK, NO, STATES, UNSAVED, YES
from .table import Table
from .timestamps import is_date

MEASURES = ("busy", "idle", "length", "start", "end", "time", "low", "high")
MIN_NUMBERED_LENGTHS = 4  # this many consecutive integers are row numbers, and not lengths
MIN_NUMBERED_COUNTS = 10  # this many are row numbers, and not counts


def rule_out(table: Table, candidates: Candidates, chosen: Roles) -> None:
    """Remove from `candidates`, in place, the columns whose cells contradict their role.

    The roles in `chosen`, which the user named, are left alone. A needed role keeps its last
    candidate, so that a bad cell there gets its own error message later.
    """

    def drop(role: str, wrong: list[int], needed: bool = True) -> None:
        rest = [index for index in candidates[role] if index not in wrong]
        if rest:
            candidates[role] = rest
        elif not needed:
            del candidates[role]

    def has(*roles: str) -> bool:
        return all(
            any(_could_measure(table, k) for k in candidates.get(role, [])) for role in roles
        )

    timed = bool(table.options.has_events or table.options.sample_interval)
    counted = bool(candidates.keys() & set(COUNTS.split()))
    for role in [role for role in candidates if role not in chosen]:
        indices = candidates[role]
        if role in MEASURES:
            is_optional = {
                "end": has("start", "length"),
                "start": has("length") or has("time"),
                "time": has("length") or has("start"),
                "length": has("start", "end") or ("state" in candidates and has("time")),
            }.get(role, role in ("low", "high") and not counted)
            drop(role, [k for k in indices if not _could_measure(table, k)], not is_optional)
        if role in ("busy", "idle") and role in candidates and not counted:
            is_optional = has("length") or has("start", "end")
            wrong = [k for k in indices if _is_numbering(table, k, MIN_NUMBERED_LENGTHS)]
            drop(role, wrong, not is_optional)
        if role in ("start", "end", "time") and role in candidates:
            drop(role, [k for k in candidates[role] if "date" in table.words(k)])
            drop(role, [k for k in candidates[role] if _is_of_gaps(table, k)])
        if role == "end" and has("start", "end"):
            drop(
                role, [k for k in candidates[role] if _ends_early(table, k, candidates["start"][0])]
            )
        if role == "idle" and role in candidates and has("start", "end"):
            never = [k for k in candidates[role] if words_of(table, k) <= NO]
            drop(role, never, needed=False)
        if role == "length" and role in candidates:
            names = {k: table.words(k) for k in candidates[role]}
            if any("duration" in words for words in names.values()):
                drop(role, [k for k, words in names.items() if {"size", "width"} & set(words)])
        if role == "customers":
            drop(role, [k for k in indices if _counts_no_customers(table, k)], needed=False)
        if role == "count":
            beside_a_clock = timed or has("start", "end") or ("state" in candidates and has("time"))
            wrong = [k for k in indices if _is_no_count(table, k, candidates, beside_a_clock)]
            drop(role, wrong, needed=False)
            spans = (
                has("start", "end")
                and "count" in candidates
                and not candidates.keys() & {"low", "bin"}
            )
            if spans and not _are_bins(table, candidates):
                candidates["count_beside_intervals"] = candidates.pop("count")
        if role == "state" and table.options.threshold is None:
            drop(role, [k for k in indices if not words_of(table, k) & STATES])
            told = table.options.busy_state is not None or table.options.idle_state is not None
            if has("length") and not told:
                drop(role, [k for k in candidates[role] if _is_no_state(table, k)], needed=False)


def _is_of_gaps(table: Table, index: int) -> bool:
    """Tell whether a column is named for gaps, as `gap_start` is, and so yields to `blob_start`."""
    return bool({"gap", "idle", "off"} & set(table.words(index)))


def _could_measure(table: Table, index: int) -> bool:
    """Tell whether the cells could be lengths or clock readings, and not words or flags."""
    words = words_of(table, index) - BLANK
    if UNSAVED in words or not words:
        return True
    # Lengths may well be 1 throughout, but the readings of a clock may not.
    is_length = table.role(index) in ("busy", "idle", "length")
    is_flag = words <= YES | NO and table.rows.size > 2 and not is_length
    return not is_flag and any(character.isdigit() for word in words for character in word)


def _is_numbering(table: Table, index: int, min_rows: int) -> bool:
    """Tell whether the column just numbers the rows, from 0 or 1."""
    first = head_numbers(table, index)[0]
    return table.rows.size >= min_rows and first in (0, 1) and is_ladder(table, index, 1)


def _counts_no_customers(table: Table, index: int) -> bool:
    """Tell whether a `customer` column holds identities or yes/no flags instead of counts."""
    values, words = head_numbers(table, index), words_of(table, index) - BLANK
    if UNSAVED in words:
        return False
    if np.isnan(values).all() or (words <= YES | NO and words & NO):
        return True
    singular = table.words(index) in (["customer"], ["customer", "number"], ["customer", "num"])
    return singular or _is_numbering(table, index, MIN_NUMBERED_COUNTS)


def _is_no_count(table: Table, index: int, candidates: Candidates, beside_a_clock: bool) -> bool:
    """Tell whether a column named like a count cannot hold a histogram's counts.

    `beside_a_clock` says that the rows seem to be events, samples or intervals, and not bins.
    """
    values = head_numbers(table, index)
    if np.isnan(values).all():
        return UNSAVED not in words_of(table, index)
    if not beside_a_clock:
        return False
    if {"start", "end"} <= candidates.keys() and _are_bins(table, candidates):
        return False
    if table.words(index) == ["weight"] or (table.columns[index].numbers == 1).all():
        return True
    return bool((values % 1 > 0).any()) or _is_numbering(table, index, MIN_NUMBERED_COUNTS)


def _are_bins(table: Table, candidates: Candidates) -> bool:
    """Tell whether starts and ends are bins: adjacent, or of one width with whole bins missing."""
    start, end = (head_numbers(table, candidates[role][0]) for role in ("start", "end"))
    if table.columns[candidates["start"][0]].numbers.dtype.kind in "Mm" or np.isnan(start).all():
        return False
    if np.isin(end, start).sum() >= (start.size - 1) / 2:
        return True
    spaces, width = np.diff(np.unique(start)), end[0] - start[0]
    even = np.allclose((end - start)[:-1], width) and spaces.size > 0
    steps = spaces / spaces.min(initial=np.inf)
    return bool(even and spaces.min() <= 2 * width and np.allclose(steps, np.round(steps)))


def _ends_early(table: Table, index: int, start: int) -> bool:
    """Tell whether most of a column's values lie before the starts."""
    return bool(np.mean(head_numbers(table, index) < head_numbers(table, start)) > 0.5)


def _is_no_state(table: Table, index: int) -> bool:
    """Tell whether a column holds a measured level, or one value that means neither state."""
    words = words_of(table, index)
    if (head_numbers(table, index) % 1 > 0).any():
        return True
    named_status = table.words(index) == ["status"]
    foreign = not words & STATES or (named_status and words <= {"0", "1"})
    return foreign and len(words) == 1 and not table.columns[index].classes().any()


def date_columns(table: Table, roles: Roles, free: list[int]) -> Roles:
    """Return the columns of dates that belong to times of day, as "date" and "end_date"."""
    first = roles.get("arrival", roles.get("time", roles.get("start")))
    if first is None or not holds_times_of_day(table.columns[first]):
        return {}
    dates = [
        k
        for k in free
        if (words := set(table.columns[k].head()) - {""}) and all(map(is_date, words))
    ]
    ends = [k for k in dates if {"end", "stop", "finish", "to"} & set(table.words(k))]
    starts = [k for k in dates if k not in ends]
    likely = [k for k in starts if {*table.words(k)} <= {"date", "day", "start", "begin", "from"}]
    starts = likely or starts
    if (
        len(starts) == 2
        and not ends
        and "end" in roles
        and starts[0] < first < starts[1] < roles["end"]
    ):
        # The columns run: start date, start time, end date, end time.
        starts, ends = starts[:1], starts[1:]
    if len(starts) > 1 or len(ends) > 1 or (ends and not starts):
        raise table.error(
            f"it is unclear which of the dates in {' and '.join(map(table.title, dates[:4]))} "
            f"belongs to {table.title(first)}; --ignore the others, or name it with --group"
        )
    by_role = {"date": starts, "end_date": ends if "end" in roles else []}
    return {role: indices[0] for role, indices in by_role.items() if indices}
