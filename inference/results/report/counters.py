"""Draw a counter's own figures: its hazard, and the corrected rate of each bin."""

import numpy as np
from matplotlib.axes import Axes

from ...common.colours import ATOM, DATA, LAW
from ...common.wording import printable
from ..findings import Findings
from .text import with_unit

# Intervals are drawn for up to MAX_BARS bins, and the points are thinned to at most MAX_POINTS.
MAX_BARS, MAX_POINTS = 200, 5000


def draw_hazard(axes: Axes, result: Findings) -> None:
    """Draw the rate of pulses against the time since the last one, from the shortest cycle on."""
    shortest, edges, counts, exposures, fitted = (
        result._curve_draws[f"hazard_{name}"]
        for name in ("start", "edges", "counts", "exposures", "fitted")
    )
    unit = printable(result.unit or "")[:30]
    middles = np.sqrt(edges[1:] * np.maximum(edges[:-1], edges[1] / 4))
    axes.errorbar(
        middles,
        counts / exposures,
        np.sqrt(counts) / exposures,
        fmt=".",
        color=ATOM,
        ecolor=DATA,
        label="data",
    )
    axes.plot(middles, fitted, color=LAW, lw=1.5, label="fitted law")
    axes.axhline(result.parameters["rate"].estimate, color="0.5", ls=":", lw=1, label="fitted rate")
    shown = np.append(fitted, (counts / exposures)[counts > 0])
    is_wide = np.nanmax(shown) > 8 * np.nanmedian(shown)
    axes.set(xscale="log", yscale="log" if is_wide else "linear", title="Hazard after a pulse")
    axes.set_ylim(
        np.nanmedian(shown) / 5 if is_wide else 0, np.nanmax(shown) * (3 if is_wide else 1.4)
    )
    label = f"time since the last pulse, less {shortest[0]:.4g}" + (f" [{unit}]" if unit else "")
    axes.set_xlabel(label, parse_math=False)
    axes.set_ylabel(with_unit("rate", result.unit).replace("rate", "pulses"), parse_math=False)
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="upper center")


def draw_bin_rates(axes: Axes, result: Findings) -> None:
    """Draw each bin's corrected rate, with what was recorded."""
    starts, widths, counts, rates, _, lows, highs = result._curve_draws["bins"].T
    unit, is_placed = printable(result.unit or "")[:30], (np.diff(starts) > 0).all()
    places, step = (
        starts + widths / 2 if is_placed else np.arange(starts.size),
        1 + starts.size // MAX_POINTS,
    )
    if starts.size <= MAX_BARS:
        axes.vlines(places, lows, highs, color=DATA, lw=1.2, label="95% interval")
    size = float(np.clip(40 / starts.size**0.4, 1.5, 7))
    axes.plot(
        places[::step],
        (counts / widths)[::step],
        ".",
        color="0.65",
        ms=size,
        mew=0,
        label="recorded",
    )
    axes.plot(places[::step], rates[::step], ".", color=ATOM, ms=size, mew=0, label="corrected")
    axes.set_title("Each bin's own rate" + (f" (one bin in {step})" if step > 1 else ""))
    axes.set_xlabel(
        "bin" if not is_placed else f"time [{unit}]" if unit else "time", parse_math=False
    )
    axes.set_ylabel(with_unit("rate", result.unit), parse_math=False)
    axes.set_ylim(0, 1.25 * np.max(rates, initial=1e-300, where=rates < np.inf))
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="upper right", markerscale=6 / size)
