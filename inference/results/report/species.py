"""Draw the records' own values, with the fitted mixture of populations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ...common.colours import DATA, SERIES
from ..findings import Findings
from .text import digits, with_unit

# Each key is an upper limit on the ratio of the axis' two ends. Its value lists the ticks within
# each decade, or is empty for evenly spaced ticks.
TICKS = {3: (), 12: (1, 1.5, 2, 3, 4, 5, 7), 300: (1, 2, 5), np.inf: (1,)}
MAX_RECORDS = 2000  # the curves average over the errors of at most this many records


def draw_populations(axes: Axes, result: Findings) -> None:
    """Draw the records' values, and each population's law widened by its records' errors."""
    assert result.populations
    assert result.membership
    name, (logs, sds) = result.options["vary"], result._curve_draws["free_logs"].T
    chances, subset = (
        np.array(list(result.membership.values())),
        slice(None, None, 1 + logs.size // MAX_RECORDS),
    )
    edges = np.histogram_bin_edges(logs, int(np.clip(1.6 * logs.size**0.5, 8, 60)))
    axes.stairs(
        np.histogram(logs, edges)[0],
        np.exp(edges),
        fill=True,
        color=DATA,
        label=f"{logs.size:,} records",
    )
    x = np.linspace(edges[0] - 0.06 * np.ptp(edges), edges[-1] + 0.06 * np.ptp(edges), 400)
    total = np.zeros(x.size)
    for number, population in enumerate(result.populations):
        share, median, spread = population.values()
        widths = np.hypot(sds[subset], spread.estimate)[:, None]
        bells = np.exp(-(((x - np.log(median.estimate)) / widths) ** 2) / 2) / widths
        curve = np.average(bells, 0, chances[subset, number] + 1e-300) / np.sqrt(2 * np.pi)
        total += (curve := curve * share.estimate * logs.size * (edges[1] - edges[0]))
        label = (
            f"{digits(median.estimate, median)} ± {digits(median.sd, median)}, "
            f"({100 * share.estimate:.0f} ± {100 * share.sd:.0f})%"
        )
        axes.plot(np.exp(x), curve, color=SERIES[number], lw=1.4, ls="--", label=label)
    axes.plot(np.exp(x), total, color="black", lw=1.4, label="fitted mixture", zorder=1.5)
    axes.set(xscale="log", xlim=np.exp(x[[0, -1]]), ylabel="records in each bin")
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    steps = next(ticks for widest, ticks in TICKS.items() if np.ptp(x) < np.log(widest))
    axes.xaxis.set_major_locator(LogLocator(subs=steps) if steps else MaxNLocator(5))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel(f"{with_unit(name, result.unit)}, from each record alone", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=9, loc="upper right")
