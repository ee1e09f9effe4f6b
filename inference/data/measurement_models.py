"""Candidates for how the shortest busy periods were measured, each with starts for a search.

The law's lower edge may be sharp, blurred by noise, or out of sight.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..models.model import Range
from .column import Column
from .columns import Columns
from .counters import guesses_from_cycles, mean_excess, typical_from_cycles
from .request import Request
from .resolution import Tally

STRAY_SHARE = 1e-3  # the first guess of the share of outliers below the edge
MAX_STRAYS = 0.02  # at most this share of the lengths may lie below a candidate edge
BLUR_LEVELS = (0.02, 0.1)  # the quantiles from which a blurred atom is guessed
SAME_LENGTH = 1e-6  # the relative difference allowed between an atom and a fixed duration
MAX_PINNED_SHIFT = 0.15  # an edge is held fixed if its rounding moves other estimates by fewer sd
FIRST_NOISE = 0.05  # the first guess of the noise's sd, as a share of a short length
NEXT_CELLS = np.arange(0.5, 5)  # the edges of the four cells after the shortest length's, in steps
# An atom is clearly blurred by noise only if there are at least BLUR_COUNT lengths, and its width
# and the rounding step are below BLUR_WIDTH and BLUR_STEP times its position.
BLUR_COUNT, BLUR_WIDTH, BLUR_STEP = 30, 0.35, 0.05
ATOM_FACTOR = 8  # an atom's cell holds at least so many times the usual count of the later cells


@dataclass(frozen=True)
class MeasurementModel:
    """How the data was measured, with rough parameters to start from."""

    columns: Columns
    start: dict[str, Any]
    other_starts: list[dict[str, float]] = field(default_factory=list)
    # Limits that the data puts on a parameter, which no gradient would reveal.
    bounds: dict[str, Range] = field(default_factory=dict)
    # Parameters so narrowly limited that they are held at the middle of their range.
    pinned: dict[str, Range] = field(default_factory=dict)
    # Set if no two busy periods share the shortest length: the most that the edge can be.
    lone_edge: float | None = None
    # The share of outliers, which are uniform from 0 to `stray_top`.
    stray_share: float = 0.0
    stray_top: float = 1.0
    # Whether the likelihood jumps as the edge moves.
    has_jumps: bool = False
    # Whether the noise is too large for a closed form, and how often the grids were doubled.
    large_noise: bool = False
    refinements: int = 0

    @property
    def noisy(self) -> bool:
        return "noise" in self.start


def rough_parameters(request: Request, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return where the default priors are centred, from a `Column` or `Rows` of each kind."""
    first, edge = columns.get(request.main) or columns["idle"], request.edge
    short = first.quantile(0.1 if edge else 0.5, positive=True)
    known = {edge.name: short} if edge and edge.name == "duration" else {}
    if request.is_recorded:
        guess = typical_from_cycles(request, first.mean, mean_excess(first), known)
    else:
        guess = request.model.typical_guess(_means(columns), known | request.fixed)
    return {"noise": FIRST_NOISE * short} | guess


def smooth(request: Request, columns: Columns) -> MeasurementModel:
    """Return the measurement model of lengths that show no edge."""
    noise = {"noise": rough_parameters(request, columns)["noise"]} if request.noisy else {}
    return starting_at(request, columns, noise)


def below_shortest(request: Request, columns: Columns, hidden: bool) -> MeasurementModel:
    """Return a measurement model whose edge lies somewhere below the shortest length.

    Either the law has no atom at its edge, or a floor has `hidden` the atom.
    """
    busy, name = columns[request.main], edge_name(request)
    shortest = float(busy.bounds(busy.lengths.values[:1])[1][0]) + request.ticks.step / 2
    if request.fixed.get(name, 0) > shortest or not shortest:
        what = "cycle" if request.is_recorded else "busy period"
        raise request.error(
            f"a {what} of {busy.lengths.values[0]:g} is shorter than the {name}; if lengths are "
            "noisy, say so with --noise"
        )
    # A counter's cycles have a density that jumps at its start alone.
    has_jumps = not request.is_recorded or request.model.has_one_server
    coarse = busy.coarse or (has_jumps and name not in request.fixed)
    columns = columns | {request.main: replace(busy, coarse=coarse)}
    shares = (0.7, 0.9, 0.45, 0.2) if hidden else (1 - 2 / (busy.count + 4), 0.97, 0.85, 0.5)
    first, *others = (starting_at(request, columns, {name: share * shortest}) for share in shares)
    starts = first.other_starts + [
        s for trial in others for s in (trial.start, *trial.other_starts)
    ]
    bounds = {} if name in request.fixed else {name: (0.0, shortest)}
    return replace(first, other_starts=starts, bounds=bounds)


def from_long_cycles(request: Request, columns: Columns) -> MeasurementModel:
    """Use only the cycles above `min_cycle`, and take the dead time from the shortest of all."""
    name, cycles = edge_name(request), request.periods.cycle
    if name in request.fixed or not cycles.size:
        return below_shortest(request, columns, hidden=True)
    shortest = float(cycles[~request.periods.cycle_censored].min())
    reach = max(3 * cycles.mean() / cycles.size, request.ticks.step)
    low, high = max(shortest - reach, 0.0), shortest + max(request.ticks.step, reach / 35)
    measurement = starting_at(request, columns, {name: (low + high) / 2 or reach})
    return replace(measurement, pinned={name: (low, high or 2 * reach)})


def plainly_blurred(request: Request, columns: Columns) -> MeasurementModel | None:
    """Return a noisy model if the shortest tenth of the lengths looks like a blurred atom."""
    busy, name = columns["busy"], edge_name(request)
    edge, width = atom_under_noise(*map(busy.quantile, BLUR_LEVELS))
    crowded = (
        busy.count >= BLUR_COUNT and 0 < width < BLUR_WIDTH * edge and busy.step < BLUR_STEP * edge
    )
    if busy.least or busy.edges is not None or not crowded:
        return None
    known = {name: edge, "noise": max(width, busy.step)}
    return starting_at(request, columns | {"busy": busy.above(0)}, known, edge)


def atom_under_noise(low: Any, high: Any) -> tuple[Any, Any]:
    """Guess a blurred atom's place and width from the lengths' quantiles at `BLUR_LEVELS`."""
    return high, high - low


def blurred(request: Request, columns: Columns) -> list[MeasurementModel]:
    """Return candidates for an atom under noise, whose width is guessed from its lower half."""
    busy, name = columns["busy"].above(0), edge_name(request)
    lengths, columns = busy.lengths, columns | {"busy": busy}
    levels = np.geomspace(min(2 / busy.count, 0.25), 0.5, 16)
    edges = np.unique(lengths.where(lengths.values > 0).quantile(levels))
    if busy.least:
        edges = np.append(busy.least * np.array([0.4, 0.7, 0.9]), edges)
    trials = []
    for edge in [request.fixed[name]] if name in request.fixed else edges.tolist():
        below = lengths.where(lengths.values < edge)
        spread = (edge - below.quantile(0.5)) / 0.6745 if below.values.size else 0.02 * edge
        for noise in (float(spread), 0.3 * busy.step or float(spread) / 3):
            trials.append(starting_at(request, columns, {name: edge, "noise": noise}, edge))
    return trials


def sharp(request: Request, columns: Columns) -> list[MeasurementModel]:
    """Return candidates for an atom without noise: a repeated length with only strays below it."""
    busy, name = columns["busy"], edge_name(request)
    values, counts = busy.lengths
    atom = busy.atom
    if name in request.fixed:
        edge = request.fixed[name]
        if atom is not None:
            if not math.isclose(values[atom], edge, rel_tol=SAME_LENGTH):
                raise request.error(
                    f"{counts[atom]:.0f} busy periods have the length {values[atom]:.10g}, which "
                    f"contradicts the fixed {name} {edge:.10g}; fix it there, or not at all"
                )
            snapped = Tally(np.where(values == values[atom], edge, values), counts)
            columns = columns | {"busy": replace(busy, lengths=snapped)}
        return [starting_at(request, columns, {}, edge)]

    possible = np.flatnonzero(values > (busy.step / 2 if busy.edges is None else 0))
    if not possible.size:
        raise request.error(f"the step {busy.step:g} is too coarse for these busy periods")
    if not busy.step:
        return [_sharp_at(request, columns, possible[0] if atom is None else atom)]
    if shows_atom(busy):
        return [_sharp_at(request, columns, 0)]
    low = possible[np.cumsum(counts[possible]) - counts[possible] <= MAX_STRAYS * busy.count]
    crowded = low[np.argsort(-counts[low], kind="stable")[:6]]
    indices = np.unique([*low[:4], *crowded, possible[counts[possible].argmax()]])
    return [_sharp_at(request, columns, index) for index in indices]


def on_ticks(request: Request, columns: Columns) -> list[MeasurementModel]:
    """Return candidates for lengths that are counted in samples.

    A lone arrival then covers either n or n + 1 samples. Each candidate tries one n.
    """
    busy, name, step = columns["busy"], edge_name(request), request.ticks.step
    values, counts = busy.lengths
    if name in request.fixed:
        top = step * (
            math.floor((request.ticks.duration or request.fixed[name]) / step + 1e-6) - 0.5
        )
        return [starting_at(request, columns, {}, top * (values[0] < top))]
    low = np.flatnonzero(np.cumsum(counts) - counts <= MAX_STRAYS * busy.count)
    trials = []
    for index in np.unique([*low[:3], *low[np.argsort(-counts[low], kind="stable")[:3]]]):
        first = float(busy.bounds(values[index : index + 1])[1][0]) - step / 2
        lone, longer = busy.counts(first + step * np.array([-0.5, 0.5, 1.5]))
        shares = [*np.array([1, 0.5, 0.1]) * (longer + 0.1) / (lone + longer + 0.2), -0.3]
        known = [{name: first + share * step} for share in shares]
        known += [{name: share * first} for share in (0.9, 0.6, 0.3)]
        top = (first - step / 2) * bool(index)
        trial, *others = (starting_at(request, columns, values, top) for values in known)
        starts = trial.other_starts + [
            s for candidate in others for s in (candidate.start, *candidate.other_starts)
        ]
        trials.append(replace(trial, other_starts=starts, bounds={name: (0.0, first + step)}))
    return trials


def shows_atom(busy: Column) -> bool:
    """Tell whether the lengths by themselves show an atom with no noise on it."""
    values, counts = busy.lengths
    if not busy.step or busy.edges is not None or values[0] < busy.step:
        return busy.atom is not None
    return bool(
        fills_one_cell(np.append(counts[0], busy.counts(values[0] + busy.step * NEXT_CELLS)))
    )


def fills_one_cell(counts: np.ndarray) -> np.ndarray:
    """Tell whether an atom fills the first of five cells, and spills nothing into the second."""
    usual = counts[..., 2:].mean(-1)
    spills = counts[..., 1] > usual + 2 * np.sqrt(usual + 0.25)
    return (counts[..., 0] >= ATOM_FACTOR * (usual + 1)) & ~spills


def edge_name(request: Request) -> str:
    assert request.edge
    return request.edge.name


def starting_at(
    request: Request, columns: Columns, known: dict[str, float], stray_top: float = 0.0
) -> MeasurementModel:
    """Return a measurement model whose starts are guessed around the `known` parameters."""
    if "noise" in known and request.fits_spread_share:
        known = known | {"spread_share": 0.5}
    start, *others = _guesses(request, columns, known)
    strays = {"stray_share": STRAY_SHARE, "stray_top": stray_top} if stray_top > 0 else {}
    return MeasurementModel(columns, start, others, **strays)  # type: ignore[arg-type]


def _guesses(request: Request, columns: Columns, known: dict[str, float]) -> list[dict]:
    if request.is_recorded:
        cycles = columns["cycle"]
        # Above a floor, the cycles' mean is too long by as much as the floor lies beyond the edge.
        mean = cycles.mean - max(cycles.least - known.get("duration", cycles.least), 0)
        guesses = guesses_from_cycles(request, mean, mean_excess(cycles), known)
        return [*guesses, guesses[0] | dict(request.rough_faults) | request.fixed]
    return request.model.guesses(_means(columns), known | request.fixed)


def _means(columns: Mapping[str, Any]) -> dict[str, Any]:
    means = {kind: column.mean for kind, column in columns.items()}
    idle = columns.get("idle")
    if idle and idle.edges is not None and idle.lengths.values.size == 1:
        del means["idle"]  # one bin says too little of it
    elif idle:
        means["idle"] = means["idle"] - np.minimum(columns["idle"].least, 0.99 * means["idle"])
    return means


def is_narrow(width: Any, ties: Any, count: Any) -> Any:
    """Tell whether the edge's rounding cell is so narrow that the edge can be fixed at its middle.

    `width` is the cell's width over the edge. Of `count` busy periods, `ties` lie in that cell.
    """
    load = np.maximum(1, -np.log(ties / count))
    return width * load * np.sqrt(count / 12) < MAX_PINNED_SHIFT


def _sharp_at(request: Request, columns: Columns, index: int) -> MeasurementModel:
    """Return the candidate whose edge is the distinct length with this index."""
    busy, name = columns["busy"], edge_name(request)
    edge, ties = float(busy.lengths.values[index]), busy.lengths.weights[index]
    low, high = (max(float(end[0]), 0.0) for end in busy.bounds(np.array([edge])))
    if ties < 2 or not (busy.step or index == busy.atom):
        start = (low or edge) * (1 - min(0.3, 2 / busy.count))
        trial = starting_at(request, columns, {name: start}, low)
        return replace(trial, bounds={name: (0.0, low or high)}, lone_edge=high)
    trial = starting_at(request, columns, {name: edge}, low)
    if is_narrow((high - low) / edge, ties, busy.count):
        return replace(trial, pinned={name: (low, high)})
    if busy.edges is not None:
        # A bin can be so wide that the likelihood has several peaks in it.
        places = low + (high - low) * np.array([0.1, 0.2, 0.35, 0.7, 0.95])
        others = [starting_at(request, {"busy": busy}, {name: place}).start for place in places]
        trial = replace(trial, other_starts=[*trial.other_starts, *others])
    return replace(trial, bounds={name: (low, high)})
