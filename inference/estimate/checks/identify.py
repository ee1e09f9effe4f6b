"""Find the parameters that the data does not identify, from the Fisher information."""

from typing import NamedTuple

import numpy as np

from ...models.kinds import is_roughness, is_spread
from ...models.priors import CHANCES
from ...models.space import Space
from ...runtime.batching import Kernel
from ..modes.search import Mode, slopes
from ..prepared import PreparedFit

# A direction with less Fisher information than this, in coordinates such as logarithms, is a null
# direction: the data says nothing about it.
FLAT = 0.02
# The information credited to a parameter that the data bounds, as the shortest period bounds the
# duration. The likelihood's gradients do not show such a bound. It is too little to identify a
# parameter that may lie anywhere below the bound, and enough for one that is pressed against it.
BOUND = 0.3
STEP = 0.01  # of a finite difference, in sd
# Without a Fisher information, a coordinate with a larger posterior sd is unidentified. The second
# limit is for parameters on the real line.
MAX_SD, MAX_REAL_SD = 1, 0.6
# A null direction counts only if it adds more than this to an unidentified parameter's variance.
FLAT_VARIANCE = 0.25
LEAST_INFORMATION = 1e-4  # keeps the variance along a null direction finite


class Identifiability(NamedTuple):
    """The unidentified parameters, and the coordinates that run along any ridge."""

    names: list[str]
    # Indices of coordinates that can be fixed at any value, since the others compensate exactly.
    unidentified_coordinates: list[int]


async def check_identifiability(fit: PreparedFit) -> Identifiability:
    """Find a fit's unidentified parameters.

    The test uses the Fisher information, which is singular all along a ridge, however that bends.
    """
    # Use the pooled, constant-rate fit if there is one. Counts per bin have none, because a varying
    # rate would inflate their scatter and bias its dead time.
    base_fit, vague = fit if fit.request.is_binned else fit.pooled or fit, []
    # These fits have no Fisher information, so their posterior sd decides.
    if fit.flexible or (fit.request.is_binned and fit.request.vary):
        pairs = zip(fit.space.scales, fit.mode.sd, strict=False)
        vague = [
            name for (name, scale), sd in pairs if sd > (MAX_REAL_SD if scale == "real" else MAX_SD)
        ]
        vague = [
            name
            for name in vague
            if name != "noise" and not (is_roughness(name) or is_spread(name))
        ]
        vague = [
            name
            for name in vague
            if name not in fit.measurement.bounds and name not in fit.request.priors
        ]
        if base_fit is fit:
            return Identifiability(vague, [])
    unidentified, flat, axes = await _find_unidentified(
        base_fit.space, base_fit.mode, bounded=tuple(base_fit.measurement.bounds)
    )
    names = [name for name in fit.space.model.parameters if unidentified.get(name)]
    names += [name for name in vague if name not in names]
    # At a bound the Fisher information misses most of what the data says, so follow no ridge.
    follows_ridge = names and not (fit.pooled or fit.measurement.bounds)
    return Identifiability(names, _pivot_coordinates(axes[:, flat]) if follows_ridge else [])


def find_unidentified(
    spaces: Space, modes: Mode, bounded: tuple[str, ...]
) -> tuple[dict, np.ndarray, np.ndarray]:
    """Flag unidentified parameters, and the null directions of the Fisher information.

    All arrays have a first axis of records. `bounded` names the parameters that the data confines
    to a range. Returns the flags by name, the flags by direction, and those directions as columns.
    """
    from_bounds = np.diag([BOUND * (name in bounded) for name in spaces.names])
    eigenvalues, axes = np.linalg.eigh(modes.information)
    if bounded:  # the information can have negative eigenvalues at a bound
        eigenvalues, axes = np.linalg.eigh(
            axes * eigenvalues.clip(0)[:, None] @ axes.mT + from_bounds
        )
    natural = _natural(spaces, modes.around(STEP).swapaxes(0, 1))
    along = np.stack([slopes(values, STEP).T for values in natural.values()], 1)
    variances = (along @ np.linalg.solve(modes.scale, axes)) ** 2  # record, name, axis
    variances /= (np.maximum(eigenvalues, 0) + LEAST_INFORMATION)[:, None]
    unidentified = variances.sum(-1) > 1
    flat = ((variances > FLAT_VARIANCE) & unidentified[..., None]).any(1) & (eigenvalues < FLAT)
    return dict(zip(natural, unidentified.T, strict=True)), flat, axes


_find_unidentified = Kernel(find_unidentified, traced=False)


def _pivot_coordinates(flat: np.ndarray) -> list[int]:
    """Choose one coordinate for each null direction (a column of `flat`), by pivoting."""
    pivots = []
    for _ in range(flat.shape[1]):
        pivots.append(int(np.linalg.norm(flat, axis=1).argmax()))
        row = flat[pivots[-1]] / np.linalg.norm(flat[pivots[-1]])
        flat = flat - np.outer(flat @ row, row)
    return pivots


def _natural(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return each free parameter on a scale where an sd of 1 means that nothing is known."""
    values, scales = space.parameters(points), dict(space.scales)
    natural = {}
    for name in space.model.parameters:
        if name in space.fixed:
            continue
        if name in (*space.model.simplex, *CHANCES):
            natural[name] = 2 * values[name]
        elif scales[name] == "share" or space.model.limits(name, values, np):
            natural[name] = values[name] / np.mean(
                np.broadcast_to(values["rate"], points.shape[:-1]), 0
            )
        elif np.all(space.limits[name][0] >= 0) and scales[name] != "real":
            natural[name] = np.log(values[name])
        else:
            natural[name] = 3 * values[name] / np.subtract(*space.limits[name])
    # With nothing but the noise free, no parameter can be unidentified.
    return natural or {"": np.zeros(points.shape[:-1])}
