"""Decides a table's shape (lengths, intervals, a trace, ...) and the role of each column."""

from collections import defaultdict
from typing import NamedTuple

from .bins import find_bin_columns
from .clues import COUNTS, MARKS, Candidates, Roles, find_profile, lone_column, reinterpret
from .flags import COLUMNS, flag
from .logs import is_log
from .marks import check_unused
from .misnamed import date_columns, rule_out
from .names import parse_heading
from .options import Options, find, find_all, numbered
from .overflow import check_overflow
from .table import Table

MAX_IGNORED = 20  # a note lists at most this many ignored columns


class Shape(NamedTuple):
    """A kind of table, with the roles that it needs and the optional ones that it `takes`."""

    name: str
    # Each entry is a space-separated list of roles, one of which must be present.
    needs: tuple[str, ...]
    takes: str = ""

    @property
    def roles(self) -> list[str]:
        return " ".join((*self.needs, self.takes)).split()


EVENTS = (Shape("events", ("time",)), Shape("events", ("start",)))
CYCLES = (Shape("cycles", ("cycle",), "time"),)
BINS = (Shape("bins", ("count rate",), "time start end length live exposed"),)
LOGS = (Shape("log", ("arrival", "end length"), "start wait outcome"),)
SAMPLES = (Shape("trace", ("state",)),)
PROFILES = (Shape("trace", ("state", "time")),)
INTERVALS = (
    Shape("intervals", ("start", "end"), "censored customers only_state"),
    Shape("intervals", ("start", "length"), "censored customers only_state"),
)
# The first shape that the columns fit is taken.
SHAPES = (
    Shape("histogram", ("low high", COUNTS), "state"),
    Shape("histogram", ("start", "end", COUNTS), "state"),
    Shape("histogram", ("bin", COUNTS), "state"),
    Shape("histogram", ("length", COUNTS), "state"),
    Shape("histogram", ("start end", COUNTS), "state"),
    Shape("histogram", ("busy", "count")),
    Shape("histogram", ("idle", "count")),
    Shape("lengths", ("busy idle",), MARKS),
    Shape("runs", ("state", "length"), "censored customers"),
    Shape("runs", ("state", "start", "end"), "censored customers"),
    *INTERVALS,
    *PROFILES,
    Shape("lengths", ("length",), "censored customers"),
)
# A column with one of these roles changes what a row means, so ignoring it would give a wrong
# answer. It is refused if the shape cannot use it.
MEANINGFUL = (
    *COUNTS.split(),
    "censored",
    "count_beside_intervals",
    "busy_censored",
    "idle_censored",
)


def assign_roles(table: Table) -> tuple[str, Roles, list[int]]:
    """Return the shape's name, its columns by role, and the columns that label records."""
    options, names = table.options, table.names
    chosen = {role: find(names, choice, role) for role, choice in options.columns.items()}
    groups = find_all(names, options.group, "group")
    ignored = find_all(names, options.ignore, "ignore")
    # A column of --group may be a covariate too.
    covariates = set(find_all(names, options.covariate, "covariate")) - set(groups)
    taken = [*chosen.values(), *groups, *ignored, *covariates]
    if twice := [index for index in taken if taken.count(index) > 1]:
        raise table.error(f"two options name the column {table.title(twice[0])}")
    free = [k for k in range(len(names)) if k not in taken]
    blank = [k for k in free if table.columns[k].empty.all()]
    free = [k for k in free if k not in blank]

    candidates: Candidates = defaultdict(list)
    for index in free:
        if (role := table.role(index)) and role not in chosen:
            candidates[role].append(index)
    candidates = {**candidates, **{role: [index] for role, index in chosen.items()}}
    selecting = [find(names, condition.column, "where") for condition in options.where]
    # A column of --where is left out of the search for roles, unless its name suggests one.
    free = [k for k in free if k not in selecting or table.role(k)]
    if options.binned:
        find_bin_columns(table, candidates, free)
    elif options.threshold is None:
        rule_out(table, candidates, chosen)
        reinterpret(table, candidates, chosen, free)
    else:
        find_profile(table, candidates, free)
    shapes = _allowed_shapes(options)
    if shapes in (SHAPES, LOGS) and is_log(table, candidates, free):
        shapes = LOGS
    shape = _first_fit(shapes, candidates, chosen)
    if (
        shape is None
        and shapes not in (PROFILES, BINS, CYCLES, LOGS)
        and (lone := lone_column(table, candidates, free)) is not None
    ):
        role = "time" if options.has_events else "state" if options.sample_interval else "length"
        candidates = {
            name: indices for name, indices in candidates.items() if indices != [lone]
        } | {role: [lone]}
        shape = _first_fit(shapes, candidates, chosen)
    if shape is None:
        raise table.error(_no_shape(table, shapes, chosen, blank))

    roles = {role: candidates[role][0] for role in shape.roles if role in candidates}
    _check(table, shape, candidates)
    if shape.name not in ("lengths", "histogram"):
        roles |= date_columns(table, roles, [k for k in free if k not in roles.values()])
    # A clock is not needed for these shapes, but may reveal holes in the record.
    witness = "time" if shapes is SAMPLES else "start" if shape.name == "runs" else None
    if witness and witness not in roles and len(candidates.get(witness, [])) == 1:
        roles[witness] = candidates[witness][0]
    table.unused = [k for k in free if k not in roles.values()]
    used = [*roles.values(), *groups, *selecting, *covariates]
    check_overflow(table, used)
    check_unused(table, shape.name, roles)
    unused = [k for k in range(len(names)) if k not in used]
    if titles := [table.title(k) for k in unused if names[k] or k not in blank]:
        noun = "columns" if len(titles) > 1 else "column"
        more = ", ..." if len(titles) > MAX_IGNORED else ""
        table.notes.append(f"Ignored the {noun} {', '.join(titles[:MAX_IGNORED])}{more}.")
    return shape.name, roles, groups


def _allowed_shapes(options: Options) -> tuple[Shape, ...]:
    if options.binned:
        return BINS
    if options.rows or "arrival" in options.columns:
        return LOGS
    if "cycle" in options.columns:
        return CYCLES
    if options.has_events:
        return EVENTS
    if options.sample_interval:
        return SAMPLES
    if options.threshold is not None:
        return PROFILES
    return INTERVALS if options.intervals else SHAPES


def _first_fit(shapes: tuple[Shape, ...], candidates: Candidates, chosen: Roles) -> Shape | None:
    """Return the first shape that has the roles it needs and uses every chosen column."""
    for shape in shapes:
        complete = all(candidates.keys() & set(need.split()) for need in shape.needs)
        # Beside both kinds of length, a count cannot say which of them it counts.
        unclear = shape.needs[-1] == "count" and {"busy", "idle"} <= candidates.keys()
        used = {index for role in shape.roles for index in candidates.get(role, [])}
        if complete and not unclear and used >= set(chosen.values()):
            return shape
    return None


def _has_flags(shape: Shape) -> bool:
    """Tell whether every role that the shape needs can be named with a flag."""
    return all(COLUMNS.keys() & need.split() for need in shape.needs)


def _no_shape(table: Table, shapes: tuple[Shape, ...], chosen: Roles, blank: list[int]) -> str:
    """Return the message that explains why no shape fits, and which flags would help."""
    columns = f"the columns are {numbered(table.names)}"
    if empty := [index for index in blank if table.role(index)]:
        return f"no lengths, as column {table.title(empty[0])} is empty"
    given = " and ".join(map(flag, chosen))
    if shapes is PROFILES:
        return (
            "--threshold needs the levels, named with --state, and either their places, named "
            f"with --time, or --sample-interval; {columns}"
        )
    if shapes is LOGS:
        return (
            "a log needs its arrivals, named with --arrival, and either --end or the services' "
            f"--length; {columns}"
        )
    if shapes in (BINS, CYCLES):
        if strangers := chosen.keys() - set(shapes[0].roles):
            setting = "--binned" if shapes is BINS else "--cycle"
            return f"{flag(min(strangers))} does not go with {setting}"
        return f"--binned needs the column of counts, named with --count; {columns}"
    if shapes is INTERVALS:
        return f"--intervals needs the columns for --start, and --end or --length; {columns}"
    if shapes is not SHAPES:
        events = "--recorded" if table.options.recorded else "--event-duration"
        setting, role = (events, "time") if shapes is EVENTS else ("--sample-interval", "state")
        if chosen.keys() - {role}:
            return f"{setting} takes one column, named with --{role}, but got {given}"
        return f"{setting} needs the column named with --{role}; {columns}"
    if chosen.keys() == {"time"}:
        return "--time needs --event-duration or --recorded for events, or --state for a trace"
    if chosen.keys() == {"state"}:
        return f"--state needs --length, --time or --sample-interval; {columns}"
    if chosen:
        fitting = [
            shape for shape in shapes if chosen.keys() <= set(shape.roles) and _has_flags(shape)
        ]
        if not fitting:
            return f"{given} do not go together"
        fitting.sort(key=lambda shape: (shape.name == "histogram", len(shape.needs)))
        needs = [need.split() for need in fitting[0].needs]
        missing = [
            next(r for r in need if r in COLUMNS) for need in needs if not chosen.keys() & need
        ]
        return f"beside {given}, name the column for {' and '.join(map(flag, missing))}; {columns}"
    if any(parse_heading(name).role == "time" for name in table.names):
        return (
            f"no column is named busy, blob, idle or gap, and {columns}; for event times give "
            "--event-duration, or --recorded if they come from a counter; for a level "
            "--threshold; or else name --busy, --idle or --state"
        )
    commas = ""
    if table.names == ["", ""]:
        commas = "; for one column with decimal commas, give --decimal comma"
    return (
        f"no column is named busy, blob, idle or gap, and {columns}; choose with --busy and "
        f"--idle, --state and --length, --start and --end, or --time and --event-duration{commas}"
    )


def _check(table: Table, shape: Shape, candidates: Candidates) -> None:
    """Refuse ambiguous roles, and columns or options that the shape would silently ignore."""
    for role in shape.roles:
        if len(candidates.get(role, [])) > 1:
            titles = " and ".join(map(table.title, candidates[role][:2]))
            remedy = f"choose one with {flag(role)}" if role in COLUMNS else "--ignore one"
            raise table.error(f"the columns {titles} hold the same kind of value; {remedy}")
    for role in (*MEANINGFUL, "state") if table.options.intervals else MEANINGFUL:
        if role in candidates and role not in shape.roles:
            raise table.error(
                f"cannot use the column {table.title(candidates[role][0])} beside the others; "
                "leave it out with --ignore, or give it a role such as --customers"
            )
    stateless = not candidates.keys() & set(shape.roles) & {"state", "only_state"}
    for keyword in ("busy_state", "idle_state"):
        if stateless and getattr(table.options, keyword) is not None:
            raise table.error(f"{flag(keyword)} needs a column of states; name it with --state")
    if shape is SHAPES[-1] and "time" in candidates and "length" not in table.options.columns:
        raise table.error(
            f"if each row is an interval that begins at {table.title(candidates['time'][0])}, "
            "name that column with --start; otherwise name the lengths with --busy or --idle"
        )
