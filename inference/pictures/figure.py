"""The figure that lets a user check the tracks that were followed in a picture."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..common.colours import ATOM, LAW, SERIES
from .following import Track

MARGIN = 40  # pixels shown around the tracks
MAX_PIXELS = 2400  # a longer side is subsampled to this size
MAX_DETAILS = 4  # the number of tracks whose first grey levels are plotted
DETAIL = 60  # the length of those plots, in track widths


def draw_tracks(levels: np.ndarray, tracks: Sequence[Track]) -> Figure:
    """Draw the picture with each track's path, and below it the first tracks' grey levels."""
    points = np.vstack([track.path for track in tracks])
    low = np.maximum(points.min(0).astype(int) - MARGIN, 0)
    high = np.minimum(points.max(0).astype(int) + MARGIN, levels.shape[::-1])
    width, height = high - low
    tall, details = np.clip(10 * height / width, 1.2, 8) + 0.7, tracks[:MAX_DETAILS]
    figure = Figure(figsize=(11, tall + 1.1 * len(details) + 0.4), dpi=150, layout="constrained")
    top, *rows = figure.subplots(1 + len(details), height_ratios=[tall, *[1] * len(details)])
    step = math.ceil(max(width, height) / MAX_PIXELS)
    shown = levels[low[1] : high[1] : step, low[0] : high[0] : step]
    top.imshow(shown, "gray", extent=(low[0] - 0.5, high[0] - 0.5, high[1] - 0.5, low[1] - 0.5))
    for number, track in enumerate(tracks, 1):
        # Two lines beside the track leave its bubbles in sight.
        across = (
            np.gradient(track.path, axis=0)
            @ [[0, 1], [-1, 0]]
            * max(1.5 * track.width, width / 300)
        )
        for side in (track.path - across, track.path + across):
            top.plot(*side.T, color=LAW, lw=0.5)
        top.plot(*track.path[track.is_marked].T, ".", color=SERIES[3], ms=2)
        top.plot(*track.given.T, "+", color=ATOM, ms=7)
        top.annotate(
            str(number),
            track.path[0],
            (3, 0),
            textcoords="offset points",
            ha="left",
            va="center",
            color=LAW,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )
    top.set_title(
        "Tracks lie between their two lines. Crosses are your points; yellow is left out.",
        fontsize=10,
    )
    for number, (axes, track) in enumerate(zip(rows, details, strict=True), 1):
        axes.plot(
            track.grey[: round(DETAIL * max(detail.width for detail in details))],
            color=ATOM,
            lw=0.8,
        )
        axes.set_ylabel(f"grey, track {number}", fontsize=9)
        axes.margins(x=0)
    rows[-1].set_xlabel("position [pixels], at the start of the track")
    return figure
