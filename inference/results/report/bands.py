"""Draw curves with 95% bands: the rate by position or threshold, and a free-form service law."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ...common.colours import ATOM, DATA, LAW
from ...common.wording import printable
from ..findings import Findings
from .text import with_unit


def draw_rate(axes: Axes, result: Findings) -> None:
    assert result.rate_curve
    curve, unit = result.rate_curve, printable(result.unit or "")[:30]
    times, periods = np.array(curve["time"]), result.measurement.get("periods", [])
    shown, title = np.ones(times.size, bool), "Rate along the record"
    if periods and len(periods) == len(result.options["trend"]):
        shown, title = times <= times[0] + 2 * max(periods), "Rate in the first two cycles"
    if seconds := result.measurement.get("seconds_per_unit"):
        times = (1e6 * seconds * times).astype("datetime64[us]")
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.locator_params(axis="x", nbins=5)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
        axes.set_xlabel(f"position [{unit}]" if unit else "position", parse_math=False)
    draw_band(
        axes, times[shown], *(np.array(curve[key])[shown] for key in ("low", "estimate", "high"))
    )
    axes.set_ylabel(f"rate [1/{unit}]" if unit else "rate", parse_math=False)
    top = min(max(curve["high"]), 2 * max(curve["estimate"]))
    axes.set(title=title, ylim=(0, 1.05 * top), xlim=times[shown][[0, -1]])
    axes.legend(frameon=False, fontsize=9)


def draw_service(axes: Axes, result: Findings) -> None:
    assert result.service_curve
    curve = {key: np.array(values) for key, values in result.service_curve.items()}
    lengths, unit = curve["length"], printable(result.unit or "")[:30]
    draw_band(axes, lengths, curve["low"], curve["estimate"], curve["high"])
    end = lengths[min(int(np.sum(curve["estimate"] > 0.003)) + 3, lengths.size - 1)]
    axes.set(title="Service law", ylabel="share that is longer", xlim=(0, end), ylim=(0, 1.02))
    axes.set_xlabel(f"service time [{unit}]" if unit else "service time", parse_math=False)
    axes.legend(frameon=False, fontsize=9)


def draw_thresholds(axes: Axes, result: Findings) -> None:
    assert result.threshold_curve
    curve, chosen = result.threshold_curve, result.measurement["threshold"]
    draw_band(axes, *(np.array(curve[key]) for key in ("threshold", "low", "estimate", "high")))
    axes.axvline(chosen, color=LAW, lw=1.2, label=f"threshold used, {chosen:g}")
    axes.set(title="Fitted rate against the threshold", xlabel="threshold")
    axes.set_ylim(0, 1.15 * max(curve["high"]))
    axes.set_ylabel(with_unit("rate", result.unit), parse_math=False)
    axes.legend(frameon=False, fontsize=9, loc="lower right")


def draw_band(
    axes: Axes, x: np.ndarray, low: np.ndarray, middle: np.ndarray, high: np.ndarray
) -> None:
    axes.fill_between(x, low, high, color=DATA, lw=0, label="95% band")
    axes.plot(x, middle, color=ATOM, lw=1.5, label="estimate")
