"""Reads a log with a row for each customer: when they came, were served and left."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..periods.recording import Log, Recording
from . import cells
from .clock import DAY, read_clock
from .clues import Candidates, Roles
from .column import FileColumn
from .groups import Groups
from .intervals import Spans, period_fields, read_intervals
from .names import YES, plain
from .table import Table
from .timeline import lengths_beside, read_timeline

ARRIVAL_WORDS = {"arrival", "arrived", "arrive", "arrivals"}
# In a table with a column of arrivals, a column gets a role if its name has one of these words.
LOG_WORDS = {
    "start": {"answered", "answer", "admitted", "pickup"},
    "wait": {"wait", "waiting", "waited"},
    "outcome": {"outcome", "result", "status", "disposition", "abandoned", "abandon", "reneged"},
}
GAVE_UP = ("abandon", "hang", "hung", "reneg", "gave up", "gave_up", "missed", "lost", "unanswered")
MAX_OUTCOMES = 50  # a column with more distinct values holds no outcomes


def is_log(table: Table, candidates: Candidates, free: list[int]) -> bool:
    """Tell whether the options or column names describe a log of customers.

    If so, replace `candidates`, the columns that may play each role, in place by those of a log.
    `free` lists the columns that no option names.
    """
    options, starts = table.options, candidates.get("start", [])
    named = [k for k in starts if ARRIVAL_WORDS & set(table.words(k))]
    if "arrival" in candidates:
        named = candidates["arrival"]
    elif options.rows and not named:
        named = candidates.get("time") or (starts[:1] if len(starts) == 1 else [])
    if len(named) != 1 or not candidates.keys() & {"end", "length"}:
        return False
    log_roles = {
        role: rest
        for role, indices in candidates.items()
        if role != "state" and (rest := [k for k in indices if k not in named])
    }
    for index in set(free) - set(named):
        for role, words in LOG_WORDS.items():
            if words & set(table.words(index)) and role not in options.columns:
                log_roles.setdefault(role, []).append(index)
    log_roles = {role: list(dict.fromkeys(indices)) for role, indices in log_roles.items()}
    log_roles["outcome"] = [k for k in log_roles.get("outcome", []) if _gave_up(table, k).any()][:1]
    if not log_roles["outcome"]:
        del log_roles["outcome"]
    if not (options.rows or "arrival" in candidates):
        has_more = log_roles.keys() & {"start", "wait"} or _is_service(
            table, log_roles.get("length", [None])[0]
        )
        if not has_more or candidates.keys() & {"busy", "idle", "count", "customers", "censored"}:
            return False
    candidates.clear()
    candidates.update(log_roles, arrival=named)
    return True


def read_log(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods`: one entry per customer with --rows, else merged periods.

    Merged periods come with the per-customer reading too, as (table, fields) under "by_rows".
    """
    served = np.ones(table.rows.size, bool)
    for role in roles.keys() & {"start", "end", "length"}:
        served &= ~cells.missing(table, roles[role])
    if "outcome" in roles:
        served &= ~_gave_up(table, roles["outcome"])
    if not served.any():
        raise table.error("no customer was served, as every row lacks a start or an end")
    table.note_rows(~served, "Left out {customer} who gave up or had no service")
    table.keep(served)
    groups, gave_up = groups.take(served), int(np.sum(~served))
    if table.options.rows:
        return _customers(table, roles, groups, gave_up)
    table_copy = replace(table, columns=list(table.columns), notes=list(table.notes))
    by_rows = _customers(table_copy, roles, groups, gave_up)
    stay = _stay(roles)
    if "end" not in roles:  # a stay is the wait and the service
        stay["length"] = roles["length"]
        if (waits := _waits(table, roles)) is not None:
            clock = read_clock(table, roles["arrival"])
            services, unit = lengths_beside(table, clock, roles["arrival"], roles["length"])
            stay["length"], table.names = len(table.names), [*table.names, "wait and service"]
            table.columns.append(FileColumn.of((waits + services).round(9)))
            table.units |= {stay["length"]: unit} if unit else {}
    return read_intervals(table, stay, groups) | {"by_rows": (table_copy, by_rows)}


def _stay(roles: Roles) -> Roles:
    """Return the columns that place a customer's stay in time."""
    others = roles.keys() & {"date", "end_date", "end"}
    return {"start": roles["arrival"]} | {role: roles[role] for role in others}


def _customers(table: Table, roles: Roles, groups: Groups, gave_up: int) -> dict[str, Any]:
    """Return the fields of `Periods` with one entry for each customer.

    `busy` holds the service times, and `idle` the times between arrivals. `gave_up` is the number
    of customers who were left out as unserved.
    """
    span = _stay(roles)
    clock, groups, unit = read_timeline(table, span, groups)
    waits = _waits(table, roles)
    is_service = _is_service(table, roles.get("length")) or (
        waits is not None and "end" not in roles
    )
    if "end" in roles:
        lengths = clock.lengths(clock.ticks[1] - clock.ticks[0])
    if "length" in roles and (is_service or "end" not in roles):
        services, unit = lengths_beside(table, clock, roles["arrival"], roles["length"])
        if "end" in roles and waits is None:
            waits = (lengths - services).round(9).clip(0)
        lengths = services
    elif waits is not None:
        lengths = (lengths - waits).round(9)
        table.refuse(lengths < 0, roles["end"], "is before the start of its service")
    rows = groups.order(clock.ticks[0])
    firsts = groups.firsts(rows)
    spans = Spans.of(rows, firsts, np.zeros(rows.size), clock.spaces(rows, firsts, since=0))
    fields = period_fields(table, span, clock, groups, spans, "busy")
    served = fields["busy_row"]
    has_stays = waits is None and not is_service
    log = Log(
        None if waits is None else waits[served], has_stays, has_stays and "end" in roles, gave_up
    )
    recording = Recording(log=log, words=("service time", "time between arrivals"))
    return fields | {"busy": lengths[served], "unit": unit, "recording": recording}


def _waits(table: Table, roles: Roles) -> np.ndarray | None:
    """Return each customer's wait before service, or None if the log does not tell."""
    if "start" in roles:
        clock = read_clock(table, roles["arrival"], roles["start"])
        ticks = clock.ticks[1] - clock.ticks[0]
        if clock.kind == "time of day":  # a wait may pass midnight
            ticks = np.where(ticks < -DAY // 2, ticks + DAY, ticks)
        table.refuse(ticks < 0, roles["start"], "is before its arrival")
        return clock.lengths(ticks)
    if "wait" in roles:
        clock = read_clock(table, roles["arrival"])
        return np.nan_to_num(lengths_beside(table, clock, roles["arrival"], roles["wait"])[0])
    return None


def _is_service(table: Table, index: int | None) -> bool:
    return index is not None and "service" in table.words(index)


def _gave_up(table: Table, index: int) -> np.ndarray:
    """Flag the customers who left without service, according to a column of outcomes."""
    codes, spellings = table.columns[index].labels()
    if len(spellings) > MAX_OUTCOMES:
        return np.zeros(codes.size, bool)
    is_flag = plain(table.names[index]).startswith(GAVE_UP)
    marks = [
        plain(text) in YES if is_flag else plain(text).startswith(GAVE_UP) for text in spellings
    ]
    return np.array(marks)[codes]
