"""The two readings of the shortest busy periods: a sharp edge, or an edge blurred by noise."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..request import Request
from .column import Column
from .model import Observation, Strays
from .resolution import Tally

STRAY_SHARE = 1e-3
MOST_STRAYS = 0.02
Range = tuple[float, float]


@dataclass(frozen=True)
class Hypothesis:
    """An account of how the data was measured, with rough parameters to start from."""

    columns: dict[str, Column]
    observation: Observation
    start: dict[str, float]
    # Limits that the data puts on a parameter, which no gradient would reveal.
    bounds: dict[str, Range] = field(default_factory=dict)
    # Parameters so narrowly limited that they are held at the middle of their range.
    pinned: dict[str, Range] = field(default_factory=dict)
    # Set if no two busy periods share the shortest length: the most that the edge can be.
    lone_edge: float | None = None

    @property
    def noisy(self) -> bool:
        return "noise" in self.start

    def score(self) -> float:
        """The log-likelihood of the busy periods at the start."""
        score = self.columns["busy"].log_likelihood(self.observation, self.start)
        return -math.inf if math.isnan(score) else score


def idle_only(request: Request, columns: dict[str, Column]) -> Hypothesis:
    scale = columns["idle"].lengths.mean()
    start = request.model.guess({"idle": scale}, scale) | request.fixed
    return Hypothesis(columns, Observation(request.model, Strays(0.0, scale)), start)


def blurred(request: Request, columns: dict[str, Column]) -> Hypothesis:
    """Noise spreads the atom evenly to both sides, so its lower half tells its place and width."""
    busy = columns["busy"].above(0)
    lengths, columns = busy.lengths, columns | {"busy": busy}
    levels = np.geomspace(min(2 / busy.count, 0.25), 0.5, 24)
    edges = np.unique(lengths.where(lengths.values > 0).quantile(levels))
    trials = []
    for edge in (
        [request.fixed[request.model.edge]] if request.model.edge in request.fixed else edges
    ):
        below = lengths.where(lengths.values < edge)
        spread = (edge - below.quantile(0.5)) / 0.6745 if below.values.size else 0.02 * edge
        for noise in (float(spread), 0.3 * busy.step or float(spread) / 3):
            trial = _at_edge(request, columns, float(edge), float(edge))
            trials.append(replace(trial, start={"noise": noise} | trial.start))
    return max(trials, key=Hypothesis.score)


def sharp(request: Request, columns: dict[str, Column]) -> Hypothesis:
    """Without noise the atom shows as a length that repeats, with only strays below it."""
    busy, name = columns["busy"], request.model.edge
    values, counts = busy.lengths
    atom = None if busy.step else repeated_length(busy.lengths)
    if name in request.fixed:
        edge = request.fixed[name]
        if atom is not None:
            if not math.isclose(values[atom], edge, rel_tol=1e-6):
                raise request.error(
                    f"{counts[atom]:.0f} busy periods have the length {values[atom]:.10g}, which "
                    f"contradicts the fixed {name} {edge:.10g}; fix it there, or not at all"
                )
            snapped = Tally(np.where(values == values[atom], edge, values), counts)
            columns = columns | {"busy": replace(busy, lengths=snapped)}
        return _at_edge(request, columns, edge, edge)

    possible = np.flatnonzero(values > busy.step / 2)
    if not possible.size:
        raise request.error(f"the step {busy.step:g} is too coarse for these busy periods")
    if not busy.step:
        return _sharp_at(request, columns, possible[0] if atom is None else atom)
    low = possible[np.cumsum(counts[possible]) - counts[possible] <= MOST_STRAYS * busy.count]
    crowded = low[np.argsort(-counts[low], kind="stable")[:6]]
    indices = np.unique([*low[:4], *crowded, possible[counts[possible].argmax()]])
    trials = [_sharp_at(request, columns, index) for index in indices]
    return max(trials, key=Hypothesis.score)


def repeated_length(lengths: Tally) -> int | None:
    """The index of the one unrounded length that repeats too often for chance, if there is one."""
    counts = np.where(lengths.values > 0, lengths.weights, 0)
    index = int(counts.argmax())
    runner_up = np.delete(counts, index).max(initial=1)
    shortest = not counts[:index].any()
    return index if counts[index] >= (2 if shortest else 3) * runner_up else None


def _sharp_at(request: Request, columns: dict[str, Column], index: int) -> Hypothesis:
    busy, name = columns["busy"], request.model.edge
    edge, ties = float(busy.lengths.values[index]), busy.lengths.weights[index]
    cell = edge - busy.step / 2, edge + busy.step / 2
    if ties < 2 or not (busy.step or index == repeated_length(busy.lengths)):
        start = cell[0] * (1 - min(0.3, 2 / busy.count))
        trial = _at_edge(request, columns, start, cell[0])
        return replace(trial, bounds={name: (0.0, cell[0])}, lone_edge=cell[1])
    trial = _at_edge(request, columns, edge, cell[0])
    # How far the edge's uncertainty within its cell moves the other estimates, in their sd.
    load = max(1, -math.log(ties / busy.count))
    if busy.step / edge * load * math.sqrt(busy.count / 12) < 0.15:
        return replace(trial, pinned={name: cell})
    return replace(trial, bounds={name: cell})


def _at_edge(request: Request, columns: dict[str, Column], edge: float, top: float) -> Hypothesis:
    means = {kind: column.lengths.mean() for kind, column in columns.items()}
    start = request.model.guess(means, edge) | request.fixed
    return Hypothesis(columns, Observation(request.model, Strays(STRAY_SHARE, top)), start)
