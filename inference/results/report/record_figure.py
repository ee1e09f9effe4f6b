"""Draw the estimates of many records, with their intervals and a histogram."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...common.colours import ATOM, DATA
from ...common.wording import printable
from .text import with_unit

# Records are labelled if there are at most MAX_NAMED. At most MAX_BARS of them get an interval.
MAX_NAMED, MAX_BARS = 30, 300
WIDE = 30  # values that differ by a larger factor get a logarithmic axis


def draw_records(
    heading: str, labels: Sequence[str], estimates: Mapping[str, np.ndarray], unit: str | None
) -> Figure:
    """Draw a row of two panels for each parameter.

    `estimates` maps each parameter to a (records, 4) array of the estimate, sd, low and high. A
    record with no estimate has NaN.
    """
    figure = Figure(figsize=(9.5, 1 + 2.6 * max(len(estimates), 1)), dpi=110, layout="constrained")
    if not estimates:
        figure.text(0.5, 0.5, "No record has an estimate of its own.", ha="center")
        return figure
    grid = figure.subplots(len(estimates), 2, sharey="row", width_ratios=[4, 1], squeeze=False)
    for (name, rows), (main, side) in zip(estimates.items(), grid, strict=True):
        _draw_parameter(main, side, rows)
        main.set_ylabel(with_unit(name, unit), parse_math=False)
        main.set_xlim(-0.5 - 0.01 * len(labels), 1.01 * len(labels) - 0.5)
        main.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(labels) <= MAX_NAMED:
            main.set_xticks(range(len(labels)))
        main.tick_params(labelbottom=main is grid[-1, 0])
    main, side = grid[-1]
    if len(labels) <= MAX_NAMED:
        shown = [printable(label)[:18] for label in labels]
        is_crowded = max(map(len, shown)) * len(shown) > 70
        main.set_xticklabels(shown, rotation=90 if is_crowded else 0, parse_math=False)
    order = "" if len(labels) <= MAX_NAMED else ", numbered from 0 in order"
    main.set_xlabel(printable(heading)[:40] + order, parse_math=False)
    side.set_xlabel("records")
    sample = f" for {MAX_BARS} of them" if len(labels) > MAX_BARS else ""
    grid[0, 0].set_title(f"Each record's estimate, with a 95% interval{sample}", fontsize=10)
    return figure


def _draw_parameter(main: Axes, side: Axes, rows: np.ndarray) -> None:
    places = np.flatnonzero(np.isfinite(rows[:, 0]))
    values, _, lows, highs = rows[places].T
    barred = np.unique(np.linspace(0, places.size - 1, MAX_BARS).astype(int))
    is_log = values.min() > 0 and values.max() > WIDE * values.min()
    main.vlines(places[barred], lows[barred], highs[barred], color=DATA, lw=1.2)
    size = float(np.clip(40 / places.size**0.4, 0.6, 6))
    main.plot(places, values, ".", color=ATOM, ms=size, mew=0, rasterized=places.size > MAX_BARS)
    spaced = np.log(values) if is_log else values
    edges = np.histogram_bin_edges(spaced, int(np.clip(2 * places.size ** (1 / 3), 5, 60)))
    if np.ptp(values):
        side.hist(values, np.exp(edges) if is_log else edges, color=DATA, orientation="horizontal")  # type: ignore[arg-type]
    side.xaxis.set_major_locator(MaxNLocator(2, integer=True))
    if is_log:
        main.set_yscale("log")
