"""Draw a prediction along a trend's cycle, or its elasticities."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...common.colours import DATA, LAW
from ...common.wording import printable
from .bands import draw_band

HOUR = 3600  # seconds


def draw_along_cycle(axes: Axes, prediction: Any) -> None:
    time, low, middle, high = (
        np.array(prediction.curve[key], float) for key in ("time", "low", "estimate", "high")
    )
    unit = prediction.unit
    if unit == "s" and time[-1] > 2 * HOUR:
        time, unit = time / HOUR, "h"
    finite = np.concatenate([curve[np.isfinite(curve)] for curve in (middle, high)])
    top = 1.1 * min(
        finite.max(initial=1e-300), 3 * middle[np.isfinite(middle)].max(initial=np.inf) or np.inf
    )
    draw_band(axes, time, *(np.minimum(curve, 2 * top) for curve in (low, middle, high)))
    if np.isfinite(prediction.estimate):
        axes.axhline(prediction.estimate, color=LAW, lw=1.2, ls="--", label="over the whole cycle")
    label = f" [{printable(unit)[:30]}]" if unit else ""
    axes.set_xlabel(f"time of arrival within the cycle{label}", parse_math=False)
    axes.set(xlim=(0, time[0] + time[-1]), ylim=(0, top))
    axes.locator_params(axis="x", nbins=8, steps=[1, 2, 3, 5, 10])
    axes.legend(frameon=False, fontsize=9)
    _title(axes, prediction)


def draw_elasticities(axes: Axes, prediction: Any) -> None:
    middle, _, low, high = np.array(
        [[*vars(elasticity).values()] for elasticity in prediction.elasticities.values()]
    ).T
    axes.barh(list(prediction.elasticities), middle, xerr=[middle - low, high - middle], color=DATA)
    axes.axvline(0, color="0.3", lw=0.8)
    axes.invert_yaxis()
    axes.set_xlabel("elasticity (% for 1%), with a 95% interval")
    _title(axes, prediction)


def _title(axes: Axes, prediction: Any) -> None:
    axes.set_title(textwrap.fill(printable(prediction.title), 75), fontsize=10, parse_math=False)
