"""The figure of data against the fitted law."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..likelihood.column import Column
from ..likelihood.hypotheses import Hypothesis
from ..methods.goodness import root_residuals
from .text import digits

if TYPE_CHECKING:
    from ..result import FitResult

DATA, LAW, ATOM = "#a9c4de", "#b5341c", "#1f4e79"
NAMES = {"busy": "busy period (blob)", "idle": "idle period (gap)"}


def draw_fit(result: "FitResult", hypothesis: Hypothesis) -> Figure:
    columns = list(hypothesis.columns.values())
    figure = Figure(figsize=(max(7.5, 5.6 * len(columns)), 4.8), dpi=130, layout="constrained")
    grid = figure.subplots(2, len(columns), sharex="col", height_ratios=[3, 1], squeeze=False)
    for column, (main, lower) in zip(columns, grid.T, strict=True):
        with jax.enable_x64(True):
            _draw_column(main, lower, column, hypothesis)
        unit = f" [{result.unit}]" if result.unit else ""
        lower.set_xlabel(f"{NAMES[column.kind]} length{unit}", parse_math=False)
    values = ", ".join(
        f"{name} {digits(one.estimate, one)}" + f" ± {digits(one.sd, one)}" * (one.sd > 0)
        for name, one in result.parameters.items()
    )
    test = "" if result.fit_p_value is None else f"; fit p = {result.fit_p_value:.2g}"
    figure.suptitle(
        f"{result.model}: {values}{test}" + " (not converged)" * (not result.converged), fontsize=10
    )
    return figure


def _draw_column(main: Axes, lower: Axes, column: Column, hypothesis: Hypothesis) -> None:
    def expected(edges: np.ndarray) -> np.ndarray:
        return column.count * column.probabilities(hypothesis.observation, hypothesis.start, edges)

    edge = hypothesis.start[hypothesis.observation.model.edge] if column.kind == "busy" else None
    edges = _edges(column, edge, hypothesis.start.get("noise"))
    values, weights = column.lengths
    observed = column.counts(edges)
    fitted, widths = expected(edges), np.diff(edges)
    centres, residuals = edges[:-1] + widths / 2, root_residuals(observed, fitted)
    residuals[observed + fitted < 0.5] = np.nan  # nothing seen and nothing expected
    handles = []
    if edge is not None and not hypothesis.noisy:
        atom = np.searchsorted(edges, edge) - 1
        handles = _draw_atom(main, edge, observed[atom] / column.count, fitted[atom] / column.count)
        observed[atom] = fitted[atom] = np.nan
    elif edge is not None:
        handles = [main.axvline(edge, color=ATOM, ls=":", lw=1, label="atom, spread by the noise")]

    bars = main.stairs(observed / widths / column.count, edges, fill=True, color=DATA, label="data")
    line = main.stairs(
        fitted / widths / column.count, edges, baseline=None, color=LAW, lw=1.5, label="fitted law"
    )
    beyond = round(weights[values > edges[-1]].sum())
    title = f"{beyond} longer, not shown" if beyond else None
    main.legend(
        handles=[bars, line, *handles], frameon=False, fontsize=9, title=title, title_fontsize=8
    )
    main.set(ylabel="density", ylim=(0, None), xlim=(max(0, edges[0]), edges[-1]))

    lower.axhspan(-2, 2, color="0.92")
    lower.axhline(0, color="0.5", lw=0.8)
    lower.plot(centres, residuals, ".", color=ATOM)
    reach = max(3.5, 1.15 * np.nanmax(np.abs(residuals)))
    lower.set(ylabel="residual [sd]", ylim=(-reach, reach))


def _draw_atom(main: Axes, place: float, observed: float, fitted: float) -> list:
    """The atom is a probability, not a density, so it gets its own axis."""
    side = main.twinx()
    side.vlines(place, 0, fitted, color=ATOM, lw=1.5)
    style: dict = {"color": ATOM, "ls": "none"}
    law = side.plot(
        place, fitted, marker="_", ms=14, mew=2, label=f"atom, fitted: {fitted:.1%}", **style
    )
    data = side.plot(
        place, observed, marker="o", ms=5, label=f"atom, data: {observed:.1%}", **style
    )
    side.set_ylim(0, 1.08 * max(observed, fitted))
    side.set_ylabel("probability of the atom", color=ATOM)
    return data + law


def _edges(column: Column, edge: float | None, noise: float | None) -> np.ndarray:
    """Equal bins, finer around the atom, and on the rounding's own cell boundaries."""
    values, step = column.lengths.values, column.step
    longest = max(float(column.lengths.quantile(0.995)), 1.5 * (edge or 0), step)
    width = longest / np.clip(1.2 * np.sqrt(column.count), 6, 60)
    width = step * max(1, round(width / step)) if step else width
    first = column.floor if column.floor is not None else -step / 2 - 1e-9 * longest
    if edge is None:
        peak = np.array([first])
    elif noise is None:
        peak = edge + np.array([-0.5, 0.5]) * (step or 1e-9 * edge)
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
    return edges if edge is None else np.append(first, edges[edges > first + 1e-6 * width])
