"""The data beside the fitted law, as numbers that can be stored and drawn."""

from typing import NamedTuple

import numpy as np

from ..compiling import searching
from ..likelihood.column import Column
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.simulated import Binned
from ..models.model import Model


class Curves(NamedTuple):
    """Of one kind of measurement. The data's chances allow for censoring (Kaplan and Meier)."""

    edges: np.ndarray
    observed: np.ndarray  # the chance of each bin
    fitted: np.ndarray
    periods: np.ndarray  # the number of periods behind each bin's chance
    lengths: np.ndarray
    observed_sf: np.ndarray
    fitted_sf: np.ndarray
    # The place of the law's atom, if any; and whether the atom has a bin to itself.
    atom: np.ndarray


def fitted_curves(hypothesis: Hypothesis, model: Model) -> dict[str, Curves]:
    with searching():
        return {kind: _curves(hypothesis, model, one) for kind, one in hypothesis.columns.items()}


def _curves(hypothesis: Hypothesis, model: Model, column: Column) -> Curves:
    observation, parameters = hypothesis.observation, hypothesis.start
    place, noise = None, None if column.kind == "customers" else parameters.get("noise")
    if column.kind == "busy" and model.edge and model.edge.kind == "atom":
        place = parameters[model.edge.name]
        place = place if place > (column.floor or 0) else None
    elif column.kind == "busy" and column.lengths.values[0] == 0 < column.lengths.weights[0] - 2:
        place = None if column.step or noise else 0.0
    own_bin = place is not None and noise is None
    if isinstance(observation, Binned) or column.edges is not None:
        edges = column.edges if column.edges is not None else observation.edges[column.kind]  # type: ignore[attr-defined]
        lengths = edges = edges[np.isfinite(edges) & (edges >= (column.floor or -np.inf))]
        edges, own_bin = edges.clip(-1e-9 * edges[-1]), False
    else:
        edges = _edges(column, place, noise)
        size = column.lengths.values.size
        ranks = np.append(np.linspace(0, size - 1, 150), size - np.geomspace(1, size, 100))
        values = column.lengths.values[np.unique(ranks.astype(int))]
        lengths = column.bounds(values)[1] * (1 + 1e-9 * (not column.step))
    open_cells = column.within(lengths, np.full(lengths.size, np.inf))
    survival, at_risk = _kaplan_meier(column, edges)
    return Curves(
        edges,
        -np.diff(survival),
        column.probabilities(observation, parameters, edges),
        np.where(survival > 0, at_risk / np.maximum(survival, 1e-300), column.count)[:-1],
        lengths,
        _kaplan_meier(column, lengths)[0],
        np.exp(open_cells.log_terms(observation, column.kind, parameters)),
        np.array([np.nan if place is None else place, own_bin]),
    )


def _kaplan_meier(column: Column, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The survival beyond each t, and how many periods are known to get there."""
    (values, ended), (cut, counts) = column.lengths, column.censored

    def beyond(places: np.ndarray, weights: np.ndarray, at: np.ndarray, side: str) -> np.ndarray:
        return np.append(np.cumsum(weights[::-1])[::-1], 0)[places.searchsorted(at, side)]  # type: ignore[call-overload]

    at_risk = beyond(values, ended, values, "left") + beyond(cut, counts, values, "left")
    survival = np.append(1, np.cumprod(1 - ended / at_risk))
    known = beyond(values, ended, t, "right") + beyond(cut, counts, t, "right")
    return survival[values.searchsorted(t, "right")], known


def _edges(column: Column, edge: float | None, noise: float | None) -> np.ndarray:
    """Equal bins, finer around the atom, and on the rounding's own cell boundaries."""
    values, step = column.lengths.values, column.step
    if column.discrete and values.size > 1:
        step = float(np.diff(values).min())
    longest = max(float(column.lengths.quantile(0.995)), 1.5 * (edge or 0), step)
    width = longest / np.clip(1.2 * np.sqrt(column.count), 6, 60)
    width = step * max(1, round(width / step)) if step else width
    first = column.floor if column.floor is not None else -step / 2 - 1e-9 * longest
    first = values[0] - step / 2 if column.discrete else first
    if edge is None:
        peak = np.array([first])
    elif noise is None:
        peak = edge + np.array([-0.5, 0.5]) * (step or 1e-9 * (edge or longest))
    else:
        fine = min(width, noise * (0.5 if column.count > 500 else 1))
        fine = step * max(1, round(fine / step)) if step else fine
        peak = edge + fine * np.arange(-np.ceil(4 * noise / fine), np.ceil(4 * noise / fine) + 1)
    if step:
        origin = values[column.lengths.weights.argmax()] + step / 2
        peak = peak - peak[0] + origin + step * np.round((peak[0] - origin) / step)
    before = np.arange(peak[0] - width, first + width / 2, -width)[::-1]
    after = np.arange(peak[-1] + width, max(longest, peak[-1]) + 1.5 * width, width)
    edges = np.concatenate([before, peak, after])
    return edges if not edge else np.append(first, edges[edges > first + 1e-6 * width])
