"""Simulated photographs of bubble tracks, drawn and blurred in two dimensions with NumPy and SciPy.

Lengths are in units of the mean diameter, unless a function takes pixels.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

FINE = 60  # points of the drawing in one diameter


def bubbles(rng, rate, length, cv, scatter):
    """Return each bubble's place along the track, its distance from the axis, and its radius."""
    count = rng.poisson(rate * (length + 4))
    radii = np.exp(rng.normal(-(cv**2) / 2, cv, count)) / 2
    return rng.uniform(-2, length + 2, count), rng.normal(0, scatter, count), radii


def darkness(rng, load, length, blur, cv, scatter=0.08):
    """The blurred picture of opaque discs along the track's axis, at `FINE` points a diameter."""
    x, y, radii = bubbles(rng, load, length, cv, scatter)
    size, rows = round(length * FINE), np.linspace(-3, 3, 13)
    total, weights = np.zeros(size), np.exp(-(rows**2) / 2)
    for row, weight in zip(blur * rows, weights / weights.sum(), strict=True):
        half = np.sqrt(np.maximum(radii**2 - (row - y) ** 2, 0))
        starts, ends = (np.round((x + s * half) * FINE).clip(0, size).astype(int) for s in (-1, 1))
        discs = np.bincount(starts, minlength=size + 1) - np.bincount(ends, minlength=size + 1)
        total += weight * (discs.cumsum()[:-1] > 0)
    return gaussian_filter1d(total, blur * FINE)


def measured(rng, load, blobs, blur, cv):
    """The starts and ends of about so many blobs, where the picture crosses half its contrast."""
    excess = darkness(rng, load, blobs * np.exp(load * (1 + blur)) / load, blur, cv) - 0.5
    before = np.flatnonzero((excess[1:] > 0) != (excess[:-1] > 0))
    edges = (before + excess[before] / (excess[before] - excess[before + 1])) / FINE
    edges = edges[int(excess[0] > 0) :]
    return edges[: edges.size // 2 * 2].reshape(-1, 2).T


def table(rng, load, blobs, blur, cv):
    starts, ends = measured(rng, load, blobs, blur, cv)
    return {"blob": (ends - starts)[:-1], "gap": starts[1:] - ends[:-1]}


def grey_levels(rng, load, length, blur, cv, pixels, noise=4):
    """Dark bubbles on a light ground, with so many `pixels` to a diameter."""
    levels = 220 - 160 * darkness(rng, load, length, blur, cv)[:: FINE // pixels]
    return rng.normal(levels, noise).round()


def picture(rng, shape, tracks, diameter=6, blur=0.6, cv=0.1, noise=3):
    """Grey levels under uneven light. A track is a rate for each pixel and a function y(x)."""
    height, width, fine = *shape, 3
    covered = np.zeros((height * fine, width * fine))
    rows, columns = (np.arange(size) / fine - 1 / fine for size in covered.shape)
    for rate, path in tracks:
        along = np.arange(-2.0 * diameter, width + 2 * diameter)
        arc = np.append(0, np.hypot(1, np.diff(path(along))).cumsum())
        places, offsets, radii = bubbles(rng, rate * diameter, arc[-1] / diameter, cv, 0.05)
        for x, offset, radius in zip(
            np.interp(places * diameter, arc, along),
            offsets * diameter,
            radii * diameter,
            strict=True,
        ):
            y = path(x) + offset
            near = tuple(
                slice(*axis.searchsorted([centre - radius, centre + radius]))
                for axis, centre in ((rows, y), (columns, x))
            )
            covered[near] += np.hypot(rows[near[0], None] - y, columns[near[1]] - x) < radius
    dark = gaussian_filter(covered.clip(0, 1), blur * fine)[1::fine, 1::fine]
    light = 230 - 90 * np.linspace(-0.4, 1, width) ** 2 - 20 * np.linspace(0, 1, height)[:, None]
    return rng.normal(light * (1 - 0.75 * dark), noise).round().clip(0, 255).astype(np.uint8)
