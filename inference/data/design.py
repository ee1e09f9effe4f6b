"""The design of a varying rate: its rows, and the row of each period.

A row is a stretch of the clock with one set of covariate values, in which the rate counts as
constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .clock import Clock
from .request import Request
from .timeline import BUSY, CYCLE, group_numbers, of_all_kinds, timeline_of

LEVELS = 100  # a covariate with more distinct values than this has neighbouring ones merged
MAX_CATEGORIES = 30


class Live(NamedTuple):
    """The stretches in which an arrival would have ended a gap or a cycle."""

    period: np.ndarray
    start: np.ndarray
    length: np.ndarray
    by_row: np.ndarray  # their total time in each row
    events: np.ndarray | None = None  # the number of events in each stretch; None means 1


@dataclass(frozen=True)
class Design:
    """The rows of a varying rate. Periods are numbered through all kinds in turn."""

    clock: Clock | None
    slots: np.ndarray  # the clock's slots that the periods touch, in order
    time_of_slot: np.ndarray
    # These have a value for each stretch of the clock.
    times: np.ndarray
    shares: np.ndarray  # each stretch's weight in the mean rate; they add up to 1
    bases: dict[str, np.ndarray]
    # These have a value for each row.
    time_of_row: np.ndarray
    covariates: dict[str, np.ndarray]  # the centred covariates, by the name of their effect
    record_of_row: np.ndarray
    exposure: np.ndarray
    # For each period: the row whose rate it takes, and that of a window's remainder after it.
    row_of_period: np.ndarray
    row_of_remainder: np.ndarray
    live: Live
    means: dict[str, float]
    # The starts and ends of the intervals, such as busy periods, that the likelihood gives a single
    # rate although the true one varies within them.
    steady: tuple[np.ndarray, np.ndarray]


def make_design(request: Request, dead_time: float) -> Design:
    """Build the design of a request's varying rate. A cycle's first `dead_time` counts as busy."""
    periods, clock = request.periods, None
    lengths = of_all_kinds(periods)
    every, starts = np.arange(lengths.size), np.zeros(lengths.size)
    kinds = np.repeat(np.arange(3), [periods.busy.size, periods.idle.size, periods.cycle.size])
    watched = lengths
    if request.trends:
        line = timeline_of(periods)
        assert line
        clock, starts[line.source] = Clock.of(request, line), line.start
        if len(periods._kinds) == 1:  # the time between the periods was watched too
            watched = lengths.copy()
            watched[line.source] = np.where(line.lasts, line.length, np.diff(line.start, append=0))
    if request.by_rows:  # the gaps between arrivals fill the time, and no service feels the rate
        watched = lengths * (kinds != BUSY)
    # With Poisson arrivals, a gap's or cycle's likelihood is exact: it takes the rate at the
    # period's end, and `live` holds the intervals over which the rate is integrated.
    exact = (kinds != BUSY) & request.model.has_renewals
    dead = np.where(exact, np.minimum(dead_time, lengths) * (kinds == CYCLE), lengths)
    # Any other period takes the rate at a fixed lag after its start. The lag is the mean residual
    # length E[L²] / (2 E[L]) of its kind. Using the period's own middle would tie the rate to its
    # length, and so create a false slope.
    lags = np.bincount(kinds, lengths**2 / 2) / np.bincount(kinds, lengths).clip(1e-300)
    last = (starts + lengths).max()
    places, owners = [np.fmin(starts + np.where(exact, lengths, lags[kinds]), last)], [every]
    if cut := request.truncation:
        places.append(np.fmin(starts[cut.lasts] + lengths[cut.lasts] + cut.remainders / 2, last))
        owners.append(cut.lasts)
    columns, means = covariate_columns(request)
    records = group_numbers(periods) if request.vary else np.zeros(lengths.size, int)
    member, combination = classes_of([records, *map(_levels, columns.values())])
    live = every[exact], (starts + dead)[exact], (lengths - dead)[exact]
    spent = [
        _time_by_slot(clock, combination, starts, watched),
        _time_by_slot(clock, combination[exact], *live[1:]),
    ]
    # A row is a combination of record and covariates, in a stretch of the clock.
    combinations = [combination[owner] for owner in owners] + [totals[0] for totals in spent]
    slots = [clock.slot(times) if clock else np.zeros(times.size, int) for times in places]
    distinct, slot = np.unique(np.concatenate(slots + [totals[1] for totals in spent]), False, True)
    first, stretch = classes_of(clock.keys(distinct) if clock else [distinct])
    head, row = classes_of([stretch[slot], every_combination := np.concatenate(combinations)])
    rows = np.split(row, np.cumsum([part.size for part in combinations])[:-1])
    exposure, live_time = (np.bincount(rows[k], spent[k][2], head.size) for k in (-2, -1))
    centres = clock.centre(distinct) if clock else np.zeros(1)
    shares = np.bincount(stretch[slot[head]], exposure)
    if request.window and clock:
        # The window was watched throughout, though the periods near its ends are not all used.
        _, every_slot, times = clock.time_by_slot(np.zeros(1, int), *np.c_[[clock.low, clock.high]])
        shares = np.bincount(stretch, np.interp(distinct, every_slot, times))
    is_steady = (dead > 0) & (watched > 0)
    bases, combination_of_row = clock.bases(centres) if clock else {}, every_combination[head]
    return Design(
        clock,
        distinct,
        stretch,
        averaged(centres, stretch) if clock and clock.bins > 1 else centres[first],
        shares / shares.sum(),
        {name: averaged(basis, stretch) for name, basis in bases.items()},
        stretch[slot[head]],
        {
            name: averaged(values, combination)[combination_of_row]
            for name, values in columns.items()
        },
        records[member[combination_of_row]],
        exposure,
        rows[0],
        _scattered(lengths.size, cut.lasts, rows[1]) if cut else rows[0],
        Live(*live, live_time),
        means,
        (starts[is_steady], (starts + dead)[is_steady]),
    )


def _scattered(size: int, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(size, int)
    whole[index] = values
    return whole


def _time_by_slot(
    clock: Clock | None, classes: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up intervals by their class and the clock's slot. With no clock there is one slot."""
    if clock and classes.size:
        return clock.time_by_slot(classes, starts, starts + lengths)
    distinct = np.flatnonzero(np.bincount(classes))
    return distinct, 0 * distinct, np.bincount(classes, lengths)[distinct]


def classes_of(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Group by combination of keys. Return each class's first member, and each member's class."""
    first, classes = np.zeros(1, int), np.zeros(keys[0].size, np.int64)
    for key in keys:
        key = key.astype(np.int64)
        _, first, classes = np.unique(classes * (key.max() + 1) + key, True, True)
    return first, classes


def averaged(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the mean of the values in each class, along the first axis."""
    sums = np.zeros((classes.max() + 1, *values.shape[1:]))
    np.add.at(sums, classes, values)
    return (sums.T / np.bincount(classes)).T


def _levels(values: np.ndarray) -> np.ndarray:
    """Number a covariate's values, merging neighbours if there are more than `LEVELS`."""
    distinct, index = np.unique(values, return_inverse=True)
    if distinct.size <= LEVELS:
        return index
    # Half of the steps are even in the value and half in the rank, so outliers spoil neither.
    return np.floor(
        LEVELS / 2 * ((values - distinct[0]) / np.ptp(distinct) + index / distinct.size)
    )


def categories(values: np.ndarray) -> np.ndarray:
    """Return the distinct values, in the order of the alphabet whatever their case."""
    levels = np.unique(values)
    return (
        levels[np.argsort(np.char.lower(levels), kind="stable")]
        if levels.dtype.kind == "U"
        else levels
    )


def _storable(name: str, siblings: list[str]) -> str:
    """Replace the slashes that netCDF forbids in a name, but keep it apart from its siblings."""
    plain = str(name).replace("/", "-")
    is_alike = sum(str(sibling).replace("/", "-") == plain for sibling in siblings) > 1
    return str(name).replace("/", "\N{DIVISION SLASH}") if is_alike else plain


def covariate_columns(request: Request) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Return the centred covariates and their means, by the name of each effect.

    Categories become indicator columns, with the first in the alphabet as the reference.
    """
    columns = {}
    for name, by_kind in request.periods.covariates.items():
        values = np.concatenate([by_kind[kind] for kind in request.periods._kinds])
        levels, name = categories(values), _storable(name, list(request.periods.covariates))
        if values.dtype.kind in "biuf":
            columns[f"rate_effect_{name}"] = values.astype(float)
        elif levels.size > MAX_CATEGORIES:
            raise request.error(
                f"the covariate {name} has {levels.size:,} categories, and a fit takes up to "
                f"{MAX_CATEGORIES}; if they label records, use --group with --vary rate"
            )
        else:
            for level in levels[1:]:
                suffix = f"_{_storable(level, levels.tolist())}" if levels.size > 2 else ""
                label = f"rate_effect_{name}{suffix}"
                columns[label] = (values == level).astype(float)
    means = {name: float(values.mean()) for name, values in columns.items()}
    return {name: values - means[name] for name, values in columns.items()}, means
