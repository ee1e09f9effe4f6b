"""Find the equally spaced atoms of the busy periods at one server with a fixed service time."""

import math
from dataclasses import replace

import numpy as np

from .binned_row import within_bins
from .column import Column
from .columns import Columns
from .condense import thin
from .measurement_models import MeasurementModel, edge_name, starting_at
from .request import Request
from .resolution import Tally

PRINTED = 1e-5  # the relative error of a length written with six digits
ON_STEP = 0.13  # in steps: a rounding step is real if no length lies further from its multiples
STRONG_SHARE = 0.93  # a periodogram peak is strong if it reaches this share of a reference
# The reference is the highest peak below `COARSER` times the rounding's frequency, if that reaches
# `MIN_COARSER` times the highest of all.
COARSER, MIN_COARSER = 0.7, 0.25


def on_lattice(request: Request, columns: Columns) -> MeasurementModel:
    """Return the measurement model of busy periods that are multiples of one service time."""
    busy, name = columns["busy"], edge_name(request)
    warm = request.model.options.get("warmup") == "D"
    # Busy periods that were joined across unseen gaps have lengths that lie between the atoms.
    joined = "idle" in request.thresholds
    if joined and request.step is None and busy.edges is None and busy.step:
        cells = (busy.lengths.values - busy.lengths.values[0]) / busy.step
        # `find_step` may have taken the atoms' spacing for a rounding step. Keep the step only if
        # all lengths lie on it.
        busy = replace(busy, step=busy.step * bool(np.abs(cells - cells.round()).max() < ON_STEP))
    piles = _piles(busy) if joined and busy.edges is None and not request.noisy else None
    atoms = replace(busy, lengths=piles) if piles else busy
    spacing, origin = _comb(atoms, request.fixed.get(name), warm)
    origin = request.fixed.get("warmup_mean", origin) if warm else 0.0
    values, weights = busy.lengths
    served = np.maximum(np.round((values - origin) / spacing), 1)
    nearest = origin + spacing * served
    misses = values - nearest
    known = {name: spacing} | ({"warmup_mean": origin} if warm else {})
    free = {
        parameter: value for parameter, value in known.items() if parameter not in request.fixed
    }
    slack = 0.0 if math.isclose(busy.step, spacing, rel_tol=1e-6) else busy.step
    on_atom = np.abs(misses) <= slack + PRINTED * values
    if piles:
        # Bin the lengths (`coarse`), since a bin's probability covers both an atom and the density
        # around it.
        snapped, index = np.unique(np.where(on_atom, nearest, values), return_inverse=True)
        busy = replace(
            busy, lengths=Tally(snapped, np.bincount(index, weights)), step=0.0, coarse=True
        )
        pinned = {
            parameter: (value - slack / 2, value + slack / 2) for parameter, value in free.items()
        }
        return replace(starting_at(request, columns | {"busy": busy}, known), pinned=pinned)
    if not request.noisy and busy.edges is not None:
        if warm or name not in free:
            return starting_at(request, columns, known)
        if measurement := within_bins(request, columns):
            return measurement
    if request.noisy or not on_atom.all() or busy.edges is not None:
        if request.noisy is False:
            raise request.error(
                f"the busy periods are no multiples of one {name}, as a fixed service time needs "
                "without noise; choose another service law"
            )
        scatter = math.sqrt(np.average(misses**2, weights=weights))
        noise = max(scatter, float(np.abs(misses).max()) / 5, 1e-4 * spacing)
        busy = _finely_binned(replace(busy, step=slack).above(0), noise / 3)
        return starting_at(request, columns | {"busy": busy}, known | {"noise": noise})

    counts, index = np.unique(served, return_inverse=True)
    whole = Tally(origin + spacing * counts, np.bincount(index, weights))
    busy = replace(busy, lengths=whole, step=0.0, discrete=True)
    # Each rounded length confines the spacing, and the longest does so most.
    reach = {name: slack / 2 / (1 if warm else counts[-1]), "warmup_mean": slack}
    pinned = {
        parameter: (value - reach[parameter], value + reach[parameter])
        for parameter, value in free.items()
    }
    return replace(starting_at(request, columns | {"busy": busy}, known), pinned=pinned)


def _finely_binned(busy: Column, width: float) -> Column:
    """Bin the lengths at about `width`, since condensing would put some between the atoms."""
    if busy.edges is not None or busy.step >= width:
        return replace(busy, discrete=True)
    values, weights = busy.lengths
    width = busy.step * math.ceil(width / busy.step) if busy.step else width
    origin = values[0] - (busy.step or width) / 2
    bins, index = np.unique(np.floor((values - origin) / width), return_inverse=True)
    lengths = Tally(origin + width * (bins + 0.5), np.bincount(index, weights))
    edges = origin + width * np.union1d(bins, bins + 1)
    return replace(busy, lengths=lengths, step=width, edges=edges)


def _piles(busy: Column) -> Tally | None:
    """Return the lengths that repeat far more often than their neighbours.

    Return None unless the shortest length is one of them.
    """
    values, weights = busy.lengths
    adjacent = np.diff(values, append=np.inf) < 1.5 * busy.step
    beside = np.append(weights[1:], 0) * adjacent
    piled = weights >= (8 if busy.step else 2) + 4 * beside
    return busy.lengths.where(piled) if piled[0] else None


def _comb(busy: Column, spacing: float | None, shifted: bool) -> tuple[float, float]:
    """Return the atoms' spacing, and the place one spacing before the first atom.

    That place is 0 unless the atoms are `shifted` by a warm-up. If no `spacing` is given, a
    periodogram finds a rough one, and least squares refine it.
    """
    values, weights = busy.lengths
    first = float(busy.lengths.where(values > 0).quantile(0.05))
    given = spacing is not None
    if spacing is None:
        near = thin(busy.lengths.where(values <= busy.lengths.quantile(0.95)), 2500)
        reach = max(near.values[-1], first)
        lowest = 1 / (2.0 * first)
        highest = min((40 if shifted else 14) / first, 1.05 / busy.step if busy.step else np.inf)
        count = int(np.clip(16 * (highest - lowest) * reach, 64, 8000))
        frequencies = np.linspace(lowest, max(highest, 2 * lowest), count)
        phases = 2 * np.pi * frequencies[:, None] * near.values
        cosine, sine = np.cos(phases) @ near.weights, np.sin(phases) @ near.weights
        strength = np.hypot(cosine, sine) if shifted else cosine
        peak = (strength[1:-1] >= strength[:-2]) & (strength[1:-1] >= strength[2:])
        # Multiples of the true frequency are as strong as it is, and so is that of the rounding.
        strong = np.flatnonzero(peak & (strength[1:-1] >= _strong(strength, busy, frequencies)))
        spacing = float(1 / frequencies[1 + strong[0]]) if strong.size else first
    phase = np.angle(weights @ np.exp(2j * np.pi * values / spacing)) if shifted else 0.0
    origin = spacing * (phase / (2 * np.pi))
    # Short periods first: a small error in the spacing adds up along the row.
    for level in (0.5, 0.8, 0.95, 0.99, 1.0):
        part = busy.lengths.where(values <= busy.lengths.quantile(level))
        counts, root = np.round((part.values - origin) / spacing), np.sqrt(part.weights)
        design = np.column_stack([counts * (not given), np.full(counts.size, float(shifted))])
        misses = part.values - origin - spacing * counts
        change = np.linalg.lstsq(design * root[:, None], misses * root)[0]
        spacing, origin = spacing + float(change[0]), origin + float(change[1])
    if shifted:
        origin += spacing * (round((float(busy.lengths.quantile(0.02)) - origin) / spacing) - 1)
    digits = float(f"{spacing:.12g}"), float(f"{origin:.12g}")
    return digits[0], max(digits[1], 1e-3 * spacing) * shifted


def _strong(strength: np.ndarray, busy: Column, frequencies: np.ndarray) -> float:
    """Return the height from which a peak of the periodogram counts as strong."""
    coarser = strength[frequencies * busy.step < COARSER]
    best = coarser.max(initial=0.0)
    return STRONG_SHARE * float(best if best > MIN_COARSER * strength.max() else strength.max())
