"""Which parameters the data cannot fix."""

from typing import NamedTuple

import numpy as np

from ...models.priors import CHANCES
from ...models.space import Space
from ...runtime.batching import Kernel
from ..modes.search import Mode, slopes
from ..prepared import PreparedFit

# Less information than this, on a coordinate such as a logarithm, is none at all.
FLAT = 0.02
# The information that a bound adds, which the scores miss. It is too little to identify a parameter
# that may lie anywhere below the bound, and enough for one that is pressed against it.
BOUND = 0.3
STEP = 0.01  # sd


class Identifiability(NamedTuple):
    names: list[str]
    # Coordinates that may be held anywhere, because the others make up for it exactly.
    unidentified_coordinates: list[int]


async def check_identifiability(fit: PreparedFit) -> Identifiability:
    """By the Fisher information, which is singular all along a ridge, however that bends."""
    # Bins are not fitted with a constant rate first, since their scatter would mislead.
    whole, vague = fit if fit.request.is_binned else fit.pooled or fit, []
    if fit.flexible or (
        fit.request.is_binned and fit.request.vary
    ):  # whose search has no Fisher information
        pairs = zip(fit.space.scales, fit.mode.sd, strict=False)
        vague = [name for (name, scale), sd in pairs if sd > (0.6 if scale == "real" else 1)]
        vague = [
            name
            for name in vague
            if name != "noise" and not name.endswith(("_roughness", "_spread"))
        ]
        vague = [
            name
            for name in vague
            if name not in fit.measurement.bounds and name not in fit.request.priors
        ]
        if whole is fit:
            return Identifiability(vague, [])
    unknown, flat, axes = await _unknown(
        whole.space, whole.mode, bounded=tuple(whole.measurement.bounds)
    )
    names = [name for name in fit.space.model.parameters if unknown.get(name)]
    names += [name for name in vague if name not in names]
    # Against a bound the scores miss most of what the data says.
    follows_ridge = names and not (fit.pooled or fit.measurement.bounds)
    return Identifiability(names, _spare(axes[:, flat]) if follows_ridge else [])


def find_unidentified(
    spaces: Space, modes: Mode, bounded: tuple[str, ...]
) -> tuple[dict, np.ndarray, np.ndarray]:
    """Flag unidentified parameters, and the null directions of the Fisher information.

    All arrays have a first axis of records. `bounded` names the parameters that the data confines
    to a range. Returns the flags by name, the flags by direction, and those directions as columns.
    """
    from_bounds = np.diag([BOUND * (name in bounded) for name in spaces.names])
    sizes, axes = np.linalg.eigh(modes.information)
    if bounded:  # a curvature can be negative there
        sizes, axes = np.linalg.eigh(axes * sizes.clip(0)[:, None] @ axes.mT + from_bounds)
    natural = _natural(spaces, modes.around(STEP).swapaxes(0, 1))
    along = np.stack([slopes(values, STEP).T for values in natural.values()], 1)
    variances = (along @ np.linalg.solve(modes.scale, axes)) ** 2  # record, name, axis
    variances /= (np.maximum(sizes, 0) + 1e-4)[:, None]
    unknown = variances.sum(-1) > 1
    flat = ((variances > 0.25) & unknown[..., None]).any(1) & (sizes < FLAT)
    return dict(zip(natural, unknown.T, strict=True)), flat, axes


_unknown = Kernel(find_unidentified, traced=False)


def _spare(flat: np.ndarray) -> list[int]:
    """A coordinate for each of these directions."""
    spare = []
    for _ in range(flat.shape[1]):
        spare.append(int(np.linalg.norm(flat, axis=1).argmax()))
        row = flat[spare[-1]] / np.linalg.norm(flat[spare[-1]])
        flat = flat - np.outer(flat @ row, row)
    return spare


def _natural(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    """Each free parameter on a scale on which an sd of 1 means that nothing is known."""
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
    # With nothing but the noise free, there is nothing to doubt.
    return natural or {"": np.zeros(points.shape[:-1])}
