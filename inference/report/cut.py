"""The figure that shows where a threshold cut a trace."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from .figure import ATOM, DATA, LAW
from .text import printable

if TYPE_CHECKING:
    from ..periods import Cut


def draw_cut(cut: "Cut") -> Figure:
    figure = Figure(figsize=(10, 3.8), dpi=120, layout="constrained")
    trace, tally = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    trace.plot(cut.places, cut.levels, color=ATOM, lw=0.7)
    # A run lasts from its first sample to the first of the next.
    ends = np.flatnonzero(np.diff(cut.busy, prepend=False, append=False)).reshape(-1, 2)
    for number, span in enumerate(cut.places[ends.clip(max=cut.places.size - 1)]):
        trace.axvspan(*span, color=DATA, alpha=0.6, lw=0, label=None if number else "busy")
    tally.stairs(cut.counts, cut.edges, orientation="horizontal", fill=True, color=ATOM)
    band = cut.threshold - cut.hysteresis / 2, cut.threshold + cut.hysteresis / 2
    for axes in (trace, tally):
        axes.axhline(cut.threshold, color=LAW, lw=1.2, label=f"threshold {cut.threshold:g}")
        if cut.hysteresis:
            axes.axhspan(*band, color=LAW, alpha=0.15, lw=0, label=f"hysteresis {cut.hysteresis:g}")
        axes.spines[["top", "right"]].set_visible(False)
    unit = f" ({printable(cut.unit[:20])})" if cut.unit else ""
    trace.set_xlabel(f"time or place{unit}, at the start of the trace", parse_math=False)
    trace.set_ylabel(printable(cut.name[:40]), parse_math=False)
    trace.margins(x=0)
    trace.legend(frameon=False, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    tally.set(xscale="log", xlabel="all samples")
    return figure
