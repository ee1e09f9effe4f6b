"""Draw the data against the fitted law, and the joint posterior."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import kl_div

from ...common.colours import ATOM, DATA, LAW
from ...common.wording import printable
from ...estimate.outputs import Curves
from ...periods.periods import LENGTHS
from ..findings import Findings
from .bands import draw_rate, draw_service
from .counters import draw_bin_rates, draw_hazard
from .text import digits, model_name

NAMES = {
    "busy": "busy period",
    "idle": "idle period",
    "cycle": "cycle (time between records)",
    "customers": "customers served",
    "count": "count in a bin",
}
MAX_IN_JOINT = 6  # parameters in the corner plot
EMPTY_BIN = 0.5  # a bin with fewer periods, seen and expected together, gets no residual


def draw_fit(result: Findings) -> Figure:
    """Draw the data against the fitted law.

    If the result has no fitted curves, draw the first that it has of: each bin's rate, the joint
    posterior, and the table of estimates.
    """
    if not (curves := result._curves()):
        if "bins" in result._curve_draws:
            return draw_alone(draw_bin_rates, result)
        return draw_joint(result) if result.draws else _draw_text(result)
    figure = _figure(len(curves), 4.8 + 3 * len(bands := _bands(result)))
    *above, below = figure.subfigures(
        len(bands) + 1, 1, height_ratios=[*[3] * len(bands), 4.8], squeeze=False
    )[:, 0]
    for part, draw in zip(above, bands, strict=True):
        draw(part.subplots(), result)
    grid = below.subplots(2, len(curves), sharex="col", height_ratios=[3, 1], squeeze=False)
    for (kind, kind_curves), (main, lower) in zip(curves.items(), grid.T, strict=True):
        _draw_bins(main, lower, kind_curves)
        lower.set_xlabel(_label(result, kind), parse_math=False)
        _shorten_ticks(main, "both")
    estimates = (
        f"{printable(name)} {digits(fitted.estimate, fitted)}"
        + (f" ± {digits(fitted.sd, fitted)}" if fitted.sd > 0 else "")
        for name, fitted in result.parameters.items()
    )
    values = ", ".join(text.replace(" ", "\N{NO-BREAK SPACE}") for text in estimates)
    test = "" if result.fit_p_value is None else f"; fit p = {result.fit_p_value:.2g}"
    heading = f"{model_name(result)}: {values}{test}"
    if not result.converged:
        heading += " (not converged)"
    figure.suptitle(heading.replace("$", r"\$"), fontsize=10, wrap=True)
    return figure


def _bands(result: Findings) -> list[Callable[[Axes, Findings], None]]:
    """Return the functions that draw this result's extra panels, above the histograms."""
    kept = result._curve_draws
    pairs: list = [(draw_rate, result.rate_curve), (draw_service, result.service_curve)]
    pairs += [(draw_hazard, "hazard_edges" in kept), (draw_bin_rates, "bins" in kept)]
    return [draw for draw, is_there in pairs if is_there]


def draw_alone(draw: Callable[[Axes, Any], None], result: Any) -> Figure:
    """Return a figure of one panel, at a size and resolution that suit print."""
    figure = Figure(figsize=(6.4, 3.8), dpi=200, layout="constrained")
    draw(figure.subplots(), result)
    return figure


def draw_survival(result: Findings) -> Figure:
    """Draw the observed and the fitted survival function of each kind, on a logarithmic scale."""
    figure = _figure(len(result._curves()), 3.8)
    for axes, label, curves in _panels(figure, result):
        seen = curves.observed_sf > 0
        axes.plot(
            curves.lengths[seen], curves.observed_sf[seen], ".", color=ATOM, ms=4, label="data"
        )
        axes.plot(curves.lengths, curves.fitted_sf, color=LAW, lw=1.5, label="fitted law")
        lowest = curves.observed_sf[seen].min(initial=0.1) / 5
        axes.set(yscale="log", ylabel="share that is longer", ylim=(lowest, 1.2), xlim=(0, None))
        axes.set_xlabel(label, parse_math=False)
        axes.legend(frameon=False, fontsize=9)
        _shorten_ticks(axes, "x")
    return figure


def draw_quantiles(result: Findings) -> Figure:
    """Draw a Q–Q plot of each kind of period."""
    figure = _figure(len(result._curves()), 3.8)
    for axes, label, curves in _panels(figure, result):
        with np.errstate(divide="ignore"):
            fitted, observed = -np.log(curves.fitted_sf.clip(1e-300)), -np.log(curves.observed_sf)
        seen = (observed >= fitted[0]) & (observed <= fitted[-1])
        quantiles = np.interp(observed[seen], np.maximum.accumulate(fitted), curves.lengths)
        axes.axline((0, 0), slope=1, color=LAW, lw=1)
        axes.plot(quantiles, curves.lengths[seen], ".", color=ATOM, ms=4)
        axes.set_xlabel(f"fitted quantile: {label}", parse_math=False)
        axes.set_ylabel("measured quantile")
        _shorten_ticks(axes, "both")
    return figure


def draw_joint(result: Findings) -> Figure:
    """Draw a corner plot of the posterior's draws."""
    draws = [(name, values.ravel()) for name, values in result.draws.items()][:MAX_IN_JOINT]
    size = max(len(draws), 1)
    figure = Figure(figsize=(max(5, 2 * size), max(3.5, 1.8 * size)), dpi=110, layout="constrained")
    grid = figure.subplots(size, size, sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        if column > row or not draws:
            axes.set_axis_off()
            continue
        (x_name, x), (y_name, y) = draws[column], draws[row]
        if row == column:
            axes.hist(x, 30, color=DATA)
            axes.set_yticks([])
        else:
            axes.plot(
                x[:: 1 + x.size // 1500],
                y[:: 1 + x.size // 1500],
                ".",
                color=ATOM,
                ms=1.5,
                alpha=0.4,
            )
            axes.set_ylabel(y_name if column == 0 else "", parse_math=False)
            axes.tick_params(labelleft=column == 0)
        axes.set_xlabel(x_name if row == size - 1 else "", parse_math=False)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=8)
    return figure


def _draw_text(result: Findings) -> Figure:
    figure = _figure(1, 4.8)
    figure.text(0.03, 0.95, str(result), va="top", family="monospace", size=8, parse_math=False)
    return figure


def _figure(columns: int, height: float) -> Figure:
    width = (7.5, 11.2, 14.0)[columns - 1]
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def _panels(figure: Figure, result: Findings) -> Iterator[tuple[Axes, str, Curves]]:
    """Yield (axes, label, curves) for each kind of period."""
    curves = result._curves()
    row = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, (kind, kind_curves) in zip(row, curves.items(), strict=True):
        yield axes, _label(result, kind), kind_curves


def _shorten_ticks(axes: Axes, which: Literal["x", "both"]) -> None:
    """Use scientific notation, since labels such as 0.00025 would run into each other."""
    axes.ticklabel_format(axis=which, scilimits=(-2, 4), useMathText=True)


def _label(result: Findings, kind: str) -> str:
    unit = f" [{printable(result.unit)[:30]}]" if result.unit and kind in LENGTHS else ""
    return printable(result.measurement.get("words", {}).get(kind, NAMES[kind])) + unit


def _draw_bins(main: Axes, lower: Axes, curves: Curves) -> None:
    """Draw a histogram with the fitted law on `main`, and the residuals on `lower`."""
    edges, observed, fitted = curves.edges, curves.observed.copy(), curves.fitted.copy()
    widths, (place, own_bin) = np.diff(edges), curves.atom
    # Poisson deviance residuals are close to normal even for small counts.
    deviances = 2 * curves.periods * kl_div(observed, np.maximum(fitted, 1e-12)).clip(0)
    residuals = np.sign(observed - fitted) * np.sqrt(deviances)
    residuals[curves.periods * (observed + fitted) < EMPTY_BIN] = np.nan
    handles = []
    if own_bin:
        atom = np.searchsorted(edges, place) - 1
        handles = _draw_atom(main, place, observed[atom], fitted[atom])
        observed[atom] = fitted[atom] = np.nan
    elif np.isfinite(place):
        handles = [main.axvline(place, color=ATOM, ls=":", lw=1, label="place of the atom")]

    bars = main.stairs(observed / widths, edges, fill=True, color=DATA, label="data")
    line = main.stairs(fitted / widths, edges, baseline=None, color=LAW, lw=1.5, label="fitted law")
    beyond = 1 - curves.observed.sum()
    title = f"{beyond:.2%} are longer" if beyond > 1e-9 else None
    main.legend(
        handles=[bars, line, *handles], frameon=False, fontsize=9, title=title, title_fontsize=8
    )
    start = -0.01 * edges[-1] if place == 0 else max(0, edges[0])
    main.set(ylabel="density", ylim=(0, None), xlim=(start, edges[-1]))

    lower.axhspan(-2, 2, color="0.92")
    lower.axhline(0, color="0.5", lw=0.8)
    lower.plot(edges[:-1] + widths / 2, residuals, ".", color=ATOM)
    reach = max(3.5, 1.15 * np.abs(np.nan_to_num(residuals)).max())
    lower.set(ylabel="residual [sd]", ylim=(-reach, reach))


def _draw_atom(main: Axes, place: float, observed: float, fitted: float) -> list:
    """Draw the atom on an axis of its own, as it is no density. Return its legend's handles."""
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
