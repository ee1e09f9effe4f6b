"""Where a threshold cut a trace, and the figure that shows it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.colours import ATOM, DATA, LAW
from ..common.wording import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OtherCut(NamedTuple):
    """The periods that an alternative threshold gives. Each array has one entry per period."""

    threshold: float
    busy: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    censored: np.ndarray
    records: np.ndarray


@dataclass(frozen=True, eq=False)
class Cut:
    """How a threshold cut the levels called `name` into periods.

    `places` (in `unit`), `levels` and `busy` are an excerpt of the samples. `counts` and `edges`
    tally all the levels. `hysteresis` is the width of the band around the `threshold`.
    `contrast` is the distance between the usual levels of the two states. `others` are cuts at
    thresholds between those levels, unless all give nearly the same periods.
    """

    name: str
    unit: str | None
    threshold: float
    hysteresis: float
    places: np.ndarray
    levels: np.ndarray
    busy: np.ndarray
    counts: np.ndarray
    edges: np.ndarray
    contrast: float = 0.0
    others: tuple[OtherCut, ...] = field(default=(), repr=False)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the levels, the threshold and the busy periods."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3.8), dpi=120, layout="constrained")
        trace, tally = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
        trace.plot(self.places, self.levels, color=ATOM, lw=0.7)
        # A run lasts from its first sample to the first of the next.
        ends = np.flatnonzero(np.diff(self.busy, prepend=False, append=False)).reshape(-1, 2)
        for number, span in enumerate(self.places[ends.clip(max=self.places.size - 1)]):
            trace.axvspan(*span, color=DATA, alpha=0.6, lw=0, label=None if number else "busy")
        tally.stairs(self.counts, self.edges, orientation="horizontal", fill=True, color=ATOM)
        band = self.threshold - self.hysteresis / 2, self.threshold + self.hysteresis / 2
        for axes in (trace, tally):
            axes.axhline(self.threshold, color=LAW, lw=1.2, label=f"threshold {self.threshold:g}")
            if self.hysteresis:
                axes.axhspan(
                    *band, color=LAW, alpha=0.15, lw=0, label=f"hysteresis {self.hysteresis:g}"
                )
            axes.spines[["top", "right"]].set_visible(False)
        unit = f" ({printable(self.unit[:20])})" if self.unit else ""
        trace.set_xlabel(f"time or place{unit}, at the start of the trace", parse_math=False)
        trace.set_ylabel(printable(self.name[:40]), parse_math=False)
        trace.margins(x=0)
        trace.legend(frameon=False, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
        tally.set(xscale="log", xlabel="all samples")
        return figure
