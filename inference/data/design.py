"""The rows of a varying rate: stretches of the clock, with values of the covariates, in which the
rate counts as constant."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..models.trends import periodic_basis, spline_basis
from .request import Request
from .timeline import BUSY, CYCLE, Timeline, group_numbers, of_all_kinds, timeline_of

SPLINE_SIZES = np.array([16, 24, 40, 64, 96])
PHASES = 144
LEVELS = 100  # of a covariate; with more values than these, neighbouring ones are taken together
MAX_CATEGORIES = 30
MAX_PIECES = 2e7


@dataclass(frozen=True)
class Clock:
    """Cells of equal width, and the terms of the trends as functions of the time."""

    low: float
    high: float
    width: float
    middle: float
    periods: dict[str, float]  # by the name of their coefficients
    has_slope: bool
    spline: int  # its size, or 0
    bins: int  # along the whole range; 1 if only the phases matter

    @classmethod
    def of(cls, request: Request, line: Timeline) -> "Clock":
        low, high, kinds = line.start.min(), line.end.max(), [one.kind for one in request.trends]
        lengths = [one.period_in(request.periods.unit) for one in request.trends if one.period]
        names = [
            "rate_periodic" + f"_{index}" * (index > 1) for index in range(1, len(lengths) + 1)
        ]
        # The prior sets the smoothness. This many knots only keep out of its way.
        wanted = 1.2 * line.length.size**0.36
        spline = int(SPLINE_SIZES[np.abs(np.log(SPLINE_SIZES / wanted)).argmin()])
        bins = 6 * spline if "smooth" in kinds else 512 if "function" in kinds else 128
        bins = 1 if set(kinds) == {"periodic"} else bins
        width = min((high - low) / bins, *(length / PHASES for length in lengths), math.inf)
        if line.length.sum() / width > MAX_PIECES:
            raise request.error(
                f"the period of --trend, {min(lengths):g}, is too short for this record"
            )
        return cls(
            float(low),
            float(high),
            width,
            float(np.average(line.start + line.length / 2, weights=line.length)),
            {f"{name}_coefficients": own for name, own in zip(names, lengths, strict=True)},
            "linear" in kinds or "smooth" in kinds,
            spline * ("smooth" in kinds),
            bins,
        )

    def cell(self, times: np.ndarray) -> np.ndarray:
        return np.floor((times - self.low) / self.width * (1 - 1e-12)).astype(np.int64)

    def centre(self, cells: np.ndarray) -> np.ndarray:
        return self.low + (cells + 0.5) * self.width

    def keys(self, cells: np.ndarray) -> list[np.ndarray]:
        """Cells with equal keys share a rate."""
        x = self.centre(cells) - self.low
        phases = [np.floor(x / period % 1 * PHASES) for period in self.periods.values()]
        return [np.floor(x / (self.high - self.low) * self.bins).clip(0, self.bins - 1), *phases]

    def bases(self, times: np.ndarray) -> dict[str, np.ndarray]:
        x = times - self.low
        found = {name: periodic_basis(x / period % 1) for name, period in self.periods.items()}
        if self.has_slope:
            found["rate_slope"] = times - self.middle
        if self.spline:
            found["rate_smooth_coefficients"] = spline_basis(
                x / (self.high - self.low), self.spline
            )
        return found


class Pieces(NamedTuple):
    """Stretches of time, cut at the clock's cells."""

    period: np.ndarray
    row: np.ndarray
    length: np.ndarray


@dataclass(frozen=True)
class Design:
    """Periods are numbered through all kinds in turn."""

    clock: Clock | None
    # Of each stretch of the clock.
    times: np.ndarray
    shares: np.ndarray  # of the time over which the rate's mean is taken
    bases: dict[str, np.ndarray]
    # Of each row.
    time_of_row: np.ndarray
    covariates: dict[str, np.ndarray]  # by parameter, less their means
    record_of_row: np.ndarray
    exposure: np.ndarray
    # Of each period: the row whose rate it takes, and that of a window's remainder after it.
    row_of_period: np.ndarray
    row_of_remainder: np.ndarray
    # The times in which an arrival would have ended a gap or a cycle.
    live: Pieces
    means: dict[str, float]
    # The starts and ends of the parts that take one rate throughout.
    steady: tuple[np.ndarray, np.ndarray]


def make_design(request: Request, dead_time: float) -> Design:
    """A cycle's first `dead_time` counts as busy."""
    periods, clock = request.periods, None
    lengths = of_all_kinds(periods)
    every, starts = np.arange(lengths.size), np.zeros(lengths.size)
    kinds = np.repeat(np.arange(3), [periods.busy.size, periods.idle.size, periods.cycle.size])
    watched = lengths
    if request.trends:
        line = timeline_of(periods)
        assert line
        clock, starts[line.source] = Clock.of(request, line), line.start
        if len(periods._kinds) == 1:  # the others were watched too
            watched = lengths.copy()
            watched[line.source] = np.where(line.lasts, line.length, np.diff(line.start, append=0))
    # Poisson arrivals end a gap at the rate of that instant. `live` makes up for the time before.
    exact = (kinds != BUSY) & request.model.has_renewals
    dead = np.where(exact, np.minimum(dead_time, lengths) * (kinds == CYCLE), lengths)
    # Any other period takes the rate a fixed lag after its start: the mean rest of a period in
    # progress. Its own middle would tie the rate to its length, and so feign a slope.
    lags = np.bincount(kinds, lengths**2 / 2) / np.bincount(kinds, lengths).clip(1e-300)
    last = (starts + lengths).max()
    places, owners = [np.fmin(starts + np.where(exact, lengths, lags[kinds]), last)], [every]
    if cut := request.truncation:
        places.append(np.fmin(starts[cut.lasts] + lengths[cut.lasts] + cut.remainders / 2, last))
        owners.append(cut.lasts)
    cells = [clock.cell(own) if clock else np.zeros(own.size, int) for own in places]
    pieces = [
        _cut(clock, every, starts, watched),
        _cut(clock, every[exact], (starts + dead)[exact], (lengths - dead)[exact]),
    ]
    owners, cells = owners + [own.period for own in pieces], cells + [own.row for own in pieces]
    owner, cell = np.concatenate(owners), np.concatenate(cells)

    distinct, cell = np.unique(cell, return_inverse=True)
    first, stretch = _classes(clock.keys(distinct) if clock else [distinct])
    centres = clock.centre(distinct) if clock else np.zeros(1)
    columns, means = _covariate_columns(request)
    records = np.zeros(lengths.size, int)
    if request.vary:
        records = group_numbers(periods)
    combination = _classes([records, *map(_levels, columns.values())])[1]
    head, row = _classes([stretch[cell], combination[owner]])
    rows = np.split(row, np.cumsum([own.size for own in owners])[:-1])
    bases = clock.bases(centres) if clock else {}
    exposure = np.bincount(rows[-2], pieces[0].length, head.size)
    # A window was watched throughout, though the periods near its ends are not all used.
    shares = np.bincount(stretch) if request.window else np.bincount(stretch[cell[head]], exposure)
    return Design(
        clock,
        _averaged(centres, stretch) if clock and clock.bins > 1 else centres[first],
        shares / shares.sum(),
        {name: _averaged(basis, stretch) for name, basis in bases.items()},
        stretch[cell[head]],
        {
            name: _averaged(own, combination)[combination[owner[head]]]
            for name, own in columns.items()
        },
        records[owner[head]],
        exposure,
        rows[0],
        _scattered(lengths.size, cut.lasts, rows[1]) if cut else rows[0],
        pieces[1]._replace(row=rows[-1]),
        means,
        (starts[dead > 0], (starts + dead)[dead > 0]),
    )


def _scattered(size: int, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(size, int)
    whole[index] = values
    return whole


def _cut(
    clock: Clock | None, owners: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> Pieces:
    """With cells in the place of rows."""
    if clock is None:
        return Pieces(owners, np.zeros(owners.size, int), lengths)
    first = clock.cell(starts)
    counts = clock.cell(starts + lengths) - first + 1
    own = np.repeat(np.arange(owners.size), counts)
    cell = first[own] + np.arange(own.size) - (counts.cumsum() - counts)[own]
    edges = clock.low + clock.width * (cell + np.array([[0], [1]])) - starts[own]
    return Pieces(owners[own], cell, np.diff(edges.clip(0, lengths[own]), axis=0)[0])


def _classes(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first member of each combination of keys, and each member's combination."""
    first, classes = np.zeros(1, int), np.zeros(keys[0].size, np.int64)
    for key in keys:
        key = key.astype(np.int64)
        _, first, classes = np.unique(classes * (key.max() + 1) + key, True, True)
    return first, classes


def _averaged(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    sums = np.zeros((classes.max() + 1, *values.shape[1:]))
    np.add.at(sums, classes, values)
    return (sums.T / np.bincount(classes)).T


def _levels(values: np.ndarray) -> np.ndarray:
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
    is_alike = sum(str(one).replace("/", "-") == plain for one in siblings) > 1
    return str(name).replace("/", "\N{DIVISION SLASH}") if is_alike else plain


def _covariate_columns(request: Request) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """A category's effect is counted from that of the first in the alphabet."""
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
