"""A table of shared solves: a cohort's laws in one box of parameters, at common lengths.

A box is a range in each parameter. The laws are solved once at its Chebyshev points, for a set of
lengths that all records have in common. A record's own lengths are interpolated between those, so
its log-likelihood is a weighted sum of the table's rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ..data.cells import Capacity, Cells, PaddedCells
from ..data.measurement_models import SAME_LENGTH
from ..data.nodes import Nodes
from ..data.rows import Rows
from ..estimate.modes.evaluate import log_cells, totals
from ..estimate.modes.exact import instrument_for
from ..instruments.instrument import Instrument
from ..likelihood.chebyshev import Box, grid_basis, to_series
from ..likelihood.problem import CellProblem, Problem
from ..periods import LENGTHS
from ..runtime.batching import gather
from .cohort import Cohort
from .polynomials import Common

# For each number of free parameters: the Chebyshev points along each axis, and the number of common
# lengths. Resolving a jump of the density takes many lengths, and the jump stays at one length
# throughout the box only if few parameters are free.
SIZES = {1: (16, 640), 2: (12, 384), 3: (10, 160), 4: (8, 160)}
SURVIVALS = 96  # the number of common lengths for a survival function
SMOOTH = 48  # common lengths for the density, and for the survival, of nearly exponential gaps
# Common lengths reach down to at most BELOW times the shortest length, and up to at most ABOVE
# times the longest, of the records for which a table is planned.
BELOW, ABOVE = 1e-5, 8.0
SAMPLE = 100  # the lengths of at most so many records decide where the common ones lie
APART = 1e-7  # a length within this relative distance of an atom counts as lying on it


class Plan(NamedTuple):
    """A table that is yet to be solved."""

    box: Box
    large_noise: bool
    refinements: int
    sample: np.ndarray  # members, whose lengths show where the common ones should lie
    extents: dict[str, tuple[float, float]]  # by kind, the range of scaled lengths that it covers

    @classmethod
    def of(
        cls, cohort: Cohort, box: Box, members: np.ndarray, large_noise: bool, refinements: int
    ) -> "Plan":
        extents = {kind: _extent(cohort, kind, members) for kind in cohort.readings}
        width = cohort.records.widths(cohort.index[members]).max()
        count = min(SAMPLE, cohort.records.chunk_size(width))
        return cls(box, large_noise, refinements, members[:: -(-members.size // count)], extents)


class Part(NamedTuple):
    """The rows of a table that hold one kind of length."""

    nodes: Nodes
    rows: slice


@dataclass(frozen=True)
class Table:
    """The log-probabilities of common lengths, as Chebyshev series in the parameters."""

    common: Common  # on the device
    box: Box
    refinements: int
    instrument: Instrument
    # By kind: the log-density or log-probability of whole lengths, and the log-survival.
    wholes: dict[str, Part]
    survivals: dict[str, Part]
    series: np.ndarray  # Chebyshev coefficients, with a row for each common length
    is_broken: np.ndarray  # for each row: whether the law failed anywhere in the box

    @property
    def size(self) -> int:
        return SIZES[self.box.middle.size][0]

    @property
    def first_survival(self) -> int:
        return min(part.rows.start for part in self.survivals.values())

    def weights(self, rows: dict[str, Rows], scales: np.ndarray, strays: np.ndarray) -> np.ndarray:
        """Return a row for each record, whose product with the table is its log-likelihood.

        `strays` holds the chances that each record's shortest busy periods are outliers.
        """
        weights, scales = np.zeros((scales.size, len(self.series))), scales[:, None]
        for kind, kind_rows in rows.items():
            nodes, place = self.wholes[kind]
            weights[:, place] = nodes.weights(kind_rows.whole / scales, place.stop - place.start)
            if kind == "busy" and (some := np.flatnonzero(strays.any(1))).size:
                suspects = kind_rows.lowest(strays.shape[1])[some] / scales[some]
                weights[some, place] -= nodes.weights(
                    suspects, place.stop - place.start, strays[some]
                )
            floors = np.broadcast_to(kind_rows.floor, kind_rows.count.shape)[:, None]
            if kind_rows.cut.size or np.isfinite(floors).any():
                nodes, place = self.survivals[kind]
                counts = np.hstack([-kind_rows.count[:, None], np.ones(kind_rows.cut.shape)])
                lengths = np.hstack([floors, kind_rows.cut]) / scales
                weights[:, place] = nodes.weights(lengths, place.stop - place.start, counts)
        return weights

    def terms(self, x: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the log-probabilities at coordinates `x`, of shape (points, rows)."""
        return grid_basis(self.box.place(x), self.size, np) @ self.series[rows].T


async def solve_table(cohort: Cohort, plan: Plan) -> Table:
    """Solve a cohort's laws at the Chebyshev points of a box."""
    box, measurement = plan.box, cohort.pilot.measurement
    measurement = replace(
        measurement,
        stray_share=0.0,  # outliers are taken out of a record's weights
        large_noise=plan.large_noise,
        refinements=plan.refinements,
        # The plan alone decides whether the closed form is used.
        start=measurement.start | ({"noise": 0.0} if measurement.noisy else {}),
    )
    longest = max(high for _, high in plan.extents.values())
    instrument, size = (
        instrument_for(cohort.request, measurement, longest),
        SIZES[box.middle.size][0],
    )
    counts, nodes, cells = {}, {}, {}
    for kind, rows in cohort.above_floors(cohort.rows(plan.sample)[1]).items():
        lengths = (rows.whole / cohort.scales[plan.sample, None])[rows.whole < np.inf]
        counts[kind] = _counts(cohort, kind, box.middle.size)
        nodes[kind] = whole, beyond = _nodes(
            cohort, kind, lengths, plan.extents[kind], counts[kind]
        )
        cells[kind] = _cells(rows, whole.values, beyond.values)
    solved = await gather(_at_nodes(cohort, instrument, box, *pair) for pair in cells.items())
    terms, first = np.zeros((sum(map(sum, counts.values())), size**box.middle.size)), 0
    parts: list[dict[str, Part]] = [{}, {}]
    for sort, by_kind in enumerate(parts):
        for kind, kind_terms in zip(cells, solved, strict=True):
            part_terms = np.split(kind_terms.T, [nodes[kind][0].values.size])[sort]
            terms[first : first + len(part_terms)] = part_terms
            by_kind[kind] = Part(nodes[kind][sort], slice(first, first + counts[kind][sort]))
            first += counts[kind][sort]
    is_broken = np.asarray(~np.isfinite(terms).all(1))
    terms[is_broken] = 0
    series = to_series(terms, size, box.middle.size, np)
    survivals = series[sum(whole for whole, _ in counts.values()) :].T
    common = Common(cohort.scaling, box, *jax.device_put((series, survivals)))
    return Table(common, box, plan.refinements, instrument, parts[0], parts[1], series, is_broken)


def _cells(rows: Rows, whole: np.ndarray, cut: np.ndarray) -> Cells:
    """Return the cells of the common lengths: those of whole periods, then the censored ones."""
    half = 0.0 if rows.discrete else rows.step / 2
    low, high = np.append(whole - half, cut), np.append(whole + half, np.full(cut.size, np.inf))
    return Cells(low, high, np.ones(low.size))


async def _at_nodes(
    cohort: Cohort, instrument: Instrument, box: Box, kind: str, cells: Cells
) -> np.ndarray:
    """Return the cells' log-probabilities, in a row for each node of the box."""
    scaling, (size, _) = cohort.scaling, SIZES[box.middle.size]
    capacity = _block_capacity(cohort, instrument, kind)
    if scaling.ruler is None:
        return await log_cells(instrument, scaling.values(box.nodes(size)), kind, cells, capacity)
    # The parameter `scaling.ruler` only stretches the law. So solve at the middle of its axis, and
    # divide the lengths by the stretch for the other points along it.
    axis = scaling.tables.names.index(scaling.ruler)
    grid = np.moveaxis(box.nodes(size).reshape(*[size] * box.middle.size, -1), axis, -2)
    x = grid[..., 0, :].reshape(-1, box.middle.size).copy()
    x[:, axis] = box.middle[axis]
    factors = scaling.stretch(
        grid.reshape(-1, box.middle.size)[:size, axis, None] - box.middle[axis]
    )
    low, high = ((ends / factors).ravel() for ends in cells[:2])
    terms = await log_cells(instrument, scaling.values(x), kind, Cells(low, high, low), capacity)
    is_density = (cells.low == cells.high) & (cells.low > 0)
    terms = terms.reshape(*grid.shape[:-1], -1) - np.log(factors) * is_density
    return np.moveaxis(terms, -2, axis).reshape(-1, cells.low.size)


def _block_capacity(cohort: Cohort, instrument: Instrument, kind: str) -> Capacity:
    """Return a capacity that holds all of a table's cells, so that a law is solved only once."""
    dimensions = len(cohort.scaling.tables.names)
    copies = SIZES[dimensions][0] if cohort.scaling.ruler else 1
    whole, survivals = (copies * count for count in _counts(cohort, kind, dimensions))
    step, _, _, discrete = cohort.readings[kind]
    if (step and not discrete) or not instrument.capacity.points:
        return Capacity(0, whole + survivals + 1)
    return Capacity(whole, survivals + 1)


async def exact_log_likelihoods(
    cohort: Cohort, table: Table, rows: dict[str, Rows], scale: float, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one record's log-likelihood and the solver's squared error, without the table."""
    parts: list[Problem] = []
    for kind, kind_rows in rows.items():
        whole, cut = (part[part < np.inf] / scale for part in (kind_rows.whole, kind_rows.cut))
        nodes, floor = table.wholes[kind].nodes, float(np.max(kind_rows.floor)) / scale
        whole = np.where(whole <= nodes.split, nodes.values[0], whole.clip(nodes.values[1]))
        cells = _cells(kind_rows, whole, cut)._replace(floor=floor if floor > -np.inf else None)
        blocks = PaddedCells.blocks(cells, _block_capacity(cohort, table.instrument, kind))
        parts += [CellProblem(table.instrument, {kind: block}) for _, block in blocks]
    return await totals(parts, cohort.scaling.values(x))


def _extent(cohort: Cohort, kind: str, members: np.ndarray) -> tuple[float, float]:
    """Return the range of the cohort's scaled lengths, cut to `BELOW` and `ABOVE` the members'."""
    column = LENGTHS.index(kind)
    low, high = (
        lengths[:, column] / cohort.scales
        for lengths in (cohort.survey.lowest, cohort.survey.longest)
    )
    return max(low.min(), BELOW * low[members].min()), min(high.max(), ABOVE * high[members].max())


def _counts(cohort: Cohort, kind: str, dimensions: int) -> tuple[int, int]:
    """Return the numbers of common lengths for whole periods and for the survival function."""
    request = cohort.request
    if kind == "idle" and request.model.has_renewals and request.short_busy != "merge":
        return SMOOTH, SMOOTH
    return SIZES[dimensions][1], SURVIVALS


def _nodes(
    cohort: Cohort,
    kind: str,
    lengths: np.ndarray,
    extent: tuple[float, float],
    counts: tuple[int, int],
) -> tuple[Nodes, Nodes]:
    """Choose the common lengths of whole periods, and those of the survival function."""
    request, (step, origin, floor, _) = cohort.request, cohort.readings[kind]
    low, high = extent[0], max(extent[1], 2 * extent[0])
    if step:
        # The first cell may hold an atom or reach below 0, so it stands apart.
        shortest = cohort.survey.shortest[:, LENGTHS.index(kind)].min()
        cell = max(round((shortest - origin) / step), np.ceil((floor - origin) / step))
        first = origin + step * cell
        ends, lengths = (first + step, high + 3 * step), lengths[lengths > first + step / 2]
        lower, edges = (ends[0] - step / 2, ends[1] + step / 2), (origin + step / 2, step)
        return (
            Nodes.of(first, first + step / 2, lengths, ends, counts[0], (origin, step)),
            Nodes.of(first - step / 2, first - step / 4, lengths, lower, counts[1], edges),
        )
    if kind == request.main and cohort.has_sharp_edge:
        assert request.edge
        is_atom = request.edge.kind == "atom"
        place = cohort.scaling.tables.fixed[request.edge.name] if is_atom else low
        split = place * (1 + APART)
        if is_atom and request.edge.name in request.fixed:  # the atom may have been rounded up
            split = (
                place * (1 + SAME_LENGTH) + cohort.survey.steps[:, LENGTHS.index(kind)].max() / 2
            )
        start, lengths = place if is_atom else 0.0, lengths[lengths > split]
        ends = max(split, start * (1 + BELOW)), high
        before = place * (1 - APART / 2), place * (1 - APART / 4)
        whole = Nodes.of(place if is_atom else split, split, lengths, ends, counts[0], start=start)
        # Two arrivals make a period of up to twice the duration, where the density therefore jumps.
        return whole._replace(jump=2 * start), Nodes.of(*before, lengths, ends, counts[1])
    # A length of 0 is an atom, or else just a very short one.
    has_zeros = kind == "busy" and request.model.has_empty_periods
    ends, lengths = (low / 2, high), lengths[lengths > 0]
    return (
        Nodes.of(0.0 if has_zeros else ends[0], 0.0, lengths, ends, counts[0]),
        Nodes.of(
            -ends[0] if has_zeros else 0.0, -1e-300 if has_zeros else 0.0, lengths, ends, counts[1]
        ),
    )
