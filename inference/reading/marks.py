"""Detects names and unused columns that change what the periods mean, such as censoring flags."""

from itertools import pairwise

import numpy as np

from .clues import Roles, words_of
from .names import BLANK, NO, YES, name_words, parse_heading
from .spelling import is_number
from .states import shown, states, word
from .table import Table

# A flag whose name is in WHOLE is set where a period is complete. One whose name is in CUT is set
# where a period is censored.
WHOLE = {
    "event", "observed", "obs", "seen", "uncensored", "complete", "completed", "finished", "ended",
    "done", "whole", "full", "closed", "died", "dead", "death", "failed", "failure", "occurred",
    "delta", "d", "e", "status", "valid", "ok", "good", "exact", "terminated", "resolved",
}  # fmt: skip
SURELY_WHOLE = {"event", "observed", "uncensored", "complete", "completed", "finished"}
CUT = {
    "censored", "censor", "censoring", "cens", "c", "truncated", "trunc", "cut", "cutoff",
    "clipped", "cropped", "capped", "partial", "incomplete", "unfinished", "ongoing", "running",
    "open", "alive", "timeout", "timedout", "interrupted", "edge", "border", "boundary", "flag",
    "indicator", "saturated", "overflow",
}  # fmt: skip
CUT_CELLS = {
    "censored", "right-censored", "right censored", "truncated", "cut", "cut off", "clipped",
    "partial", "incomplete", "unfinished", "ongoing", "running", "still running", "in progress",
    "alive",
}  # fmt: skip
OUTAGE_CELLS = {"unavailable", "outage", "offline", "no data", "nodata", "no_data", "maintenance"}
ENDINGS = ("end", "ended", "stop", "stopped", "finish", "finished")
# Intervals with one of these names may be the idle periods, or the busy periods under study.
PAUSES = {
    "silence", "silent", "pause", "quiet", "vacant", "free", "empty", "inactive", "inactivity",
    "break", "rest", "sleep", "lull", "dark", "void", "space", "gti", "live",
}  # fmt: skip
MAX_VALUES = 20  # a column with more distinct values is neither a flag nor a state
# A 0/1 column named `status` holds states if less than this share of rows repeat the value before.
MAX_REPEAT_SHARE = 0.25
MAX_STEP_CV = 0.5  # times whose steps have at most this CV are those of a sampled trace
ALTERNATING_SHARE = 0.8  # a column alternates if it changes in more than this share of its rows


def check_unused(table: Table, shape: str, roles: Roles) -> None:
    """Refuse columns that look like censoring flags or states, but would not be read as such."""
    if "censored" in roles and table.options.censored_mark is None:
        _check_sense(table, roles["censored"])
    if "state" in roles and "state" not in table.options.columns:
        _check_status(table, shape, roles)
    if shape not in ("lengths", "runs", "intervals"):
        return
    flagged = any(role.endswith("censored") for role in roles)
    for index in table.unused:
        words = set(table.words(index))
        if not flagged or words & {"left", "truncated"}:
            _check_flag(table, index, words)
        if "length" in roles and "state" not in roles:
            _check_alternation(table, index)


def _held(table: Table, index: int) -> set[str]:
    """Return the column's distinct values if they are as few as a flag's, and else an empty set."""
    column = table.columns[index]
    if len(set(column.head())) > MAX_VALUES:
        return set()
    classes, first = np.unique(column.classes(), return_index=True)
    return {word(column.cell(row)) for row in first} if classes.size <= MAX_VALUES else set()


def _check_flag(table: Table, index: int, words: set[str]) -> None:
    """Refuse an unused column that seems to mark outages or censoring."""
    named = words & (WHOLE | CUT) - ({"c", "d", "e"} if len(words) > 1 else set())
    if not (named or table.columns[index].texts.size) or len(held := _held(table, index)) < 2:
        return
    title, choice, values = table.title(index), table.choice(index), held - BLANK
    if outages := held & OUTAGE_CELLS:
        raise table.error(
            f"the rows with {shown(outages)} in column {title} may be outages; split the data "
            f"there with --group, or --ignore {choice} to read them like the rest"
        )
    if marks := held & CUT_CELLS:
        mark = min(marks)
    elif named and values <= YES | NO | {"x", "2", "-1"} and len(held) < table.rows.size:
        is_whole = bool(named & WHOLE and not named & CUT - {"flag", "indicator"})
        is_whole ^= bool(words & {"not", "non"})
        mark = "x" if "x" in values else "0" if is_whole and values != {"1", "2"} else "1"
    else:
        return
    mark = mark if mark.isalnum() else repr(mark)
    raise table.error(
        f"column {title} looks like a flag of censoring; give --censored {choice}={mark} if "
        f"{mark} marks the periods that were cut off, or else --ignore {choice}"
    )


def _check_sense(table: Table, index: int) -> None:
    """Refuse a censoring column whose name, such as `event`, suggests that 1 means uncensored."""
    if (words := set(table.words(index))) and words <= SURELY_WHOLE:
        choice = table.choice(index)
        raise table.error(
            f"in a column named {table.title(index)}, 1 usually marks a whole period; "
            f"say which value is censored, as in --censored {choice}=0"
        )


def _check_status(table: Table, shape: str, roles: Roles) -> None:
    """Refuse a 0/1 `status` that does not alternate: in survival data it marks censoring."""
    index = roles["state"]
    if table.words(index) != ["status"] or table.options.busy_state is not None:
        return
    if words_of(table, index) != {"0", "1"} or "end" in roles or table.options.sample_interval:
        return
    if np.mean(np.diff(table.columns[index].classes()) == 0) < MAX_REPEAT_SHARE:
        return
    if shape == "trace":
        steps = np.diff(table.columns[roles["time"]].numbers[:1000])
        if steps.dtype.kind == "m" or not np.std(steps) > MAX_STEP_CV * np.abs(np.mean(steps)):
            return
    raise table.error(
        f"column {table.title(index)} may hold states or mark censoring; give --state "
        f"{table.choice(index)}, or name the lengths with --busy or --idle and give --censored "
        f"{table.choice(index)}=0"
    )


def _check_alternation(table: Table, index: int) -> None:
    """Refuse an unused column whose two values alternate as states would."""
    cells = table.columns[index].head()
    changes = sum(cell != following for cell, following in pairwise(cells))
    if len(set(cells)) == 2 and changes > max(ALTERNATING_SHARE * (len(cells) - 1), 2):
        raise table.error(
            f"column {table.title(index)} alternates as busy and idle would; "
            "name it with --state, or leave it out with --ignore"
        )


def enclosed_kind(table: Table, roles: Roles) -> str:
    """Return "busy" or "idle": what the intervals enclose, by --intervals or by their names."""
    if table.options.intervals:
        return table.options.intervals
    clues = {
        _kind(table, roles[role], role) for role in ("start", "end", "length") if role in roles
    }
    if "only_state" in roles:
        index = roles["only_state"]
        busy = states(table, index).busy.any()
        told = "state" in table.options.columns or not is_number(table.columns[index].cell(0))
        clues.add("busy" if busy else "idle" if told else "unclear")
    if len(clues - {None}) > 1 or "unclear" in clues:
        raise table.error(
            f"the columns {' and '.join(map(table.title, roles.values()))} may enclose busy or "
            "idle periods; give --intervals busy or --intervals idle"
        )
    if "idle" not in clues:
        return "busy"
    table.notes.append("Took the intervals as idle periods; see --intervals.")
    return "idle"


def _kind(table: Table, index: int, role: str) -> str | None:
    """Return what the intervals enclose, by one column's name: "busy", "idle", "unclear" or None.

    `role` is that column's role: "start", "end" or "length". None means that the name gives no
    clue.
    """
    name = table.names[index]
    words = {part.removesuffix("s") for part in name_words(name)}
    # Such names as `take_off` and `logged_on` are no states.
    understood = parse_heading(name).role is not None
    idle = any(part.startswith(("gap", "idle")) for part in words) or (
        understood and "off" in words
    )
    busy = any(part.startswith(("busy", "blob")) for part in words) or (
        understood and "on" in words
    )
    if idle == busy:
        return "unclear" if idle or words & PAUSES else None
    # A busy period runs from the end of a gap to the start of the next, or from `on` to `off`.
    ends = "to" in words or any(part.endswith(ENDINGS) for part in words)
    swapped = role != "length" and ends != (role == "end")
    return "idle" if idle != swapped else "busy"
