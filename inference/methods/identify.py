"""Which parameters the data cannot fix, and how far they can go."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from ..models.space import Space
from .mode import Mode, Target, climb, rise
from .posterior import Heights, Posterior
from .reweight import Cloud, even_levels

# Less information than this, on a coordinate such as a logarithm, is none at all.
FLAT = 0.02
STEP = 0.01  # sd
STRIDE, MOST_STRIDES = 0.4, 14


class Doubts(NamedTuple):
    names: list[str]
    # Coordinates that may be held anywhere, because the others make up for it exactly.
    spare: list[int]


def find_doubts(target: Target, spaces: Space, modes: Mode) -> list[Doubts]:
    """By the Fisher information, which is singular all along a ridge, however that bends.

    The spaces and the modes have a first axis of problems.
    """
    points = modes.around(STEP)
    _, terms, weights = target(points, np.arange(len(points)))
    whole = np.isfinite(terms).all((1, 2))
    unwhiten = np.linalg.inv(modes.scale).mT / (2 * STEP)
    scores = unwhiten @ np.where(whole[:, None, None], rise(terms, 1), 0)
    sizes, axes = np.linalg.eigh(scores * weights[:, None] @ scores.mT)
    natural = _natural(spaces, points.swapaxes(0, 1))
    slopes = (unwhiten @ np.stack([rise(one).T for one in natural.values()], -1)).mT @ axes
    variances = slopes**2 / (np.maximum(sizes, 0) + 1e-4)[:, None]  # problem, name, axis
    unknown = (variances.sum(-1) > 1) & whole[:, None]
    flat = ((variances > 0.25) & unknown[..., None]).any(1) & (sizes < FLAT)
    return [
        Doubts(list(compress(natural, own)), _spare(axes[row][:, flat[row]]) if any(own) else [])
        for row, own in enumerate(unknown.tolist())
    ]


def _spare(flat: np.ndarray) -> list[int]:
    """A coordinate for each of these directions."""
    spare = []
    for _ in range(flat.shape[1]):
        spare.append(int(np.linalg.norm(flat, axis=1).argmax()))
        row = flat[spare[-1]] / np.linalg.norm(flat[spare[-1]])
        flat = flat - np.outer(flat @ row, row)
    return spare


def along_ridge(posterior: Posterior, mode: Mode, spare: list[int]) -> Cloud:
    """The posterior, from normal slices across its ridge. No sampler could follow that."""
    rest = [index for index in range(mode.centre.size) if index not in spare]

    def slice_at(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        def target(points: np.ndarray, _: np.ndarray) -> Heights:
            full = np.tile(u, (*points.shape[:2], 1))
            full[..., rest] = points
            return posterior.heights(full)

        centre, scale = u.copy(), np.zeros((u.size, len(rest)))
        if not rest:
            return centre, scale, float(posterior.potentials(u[None])[0])
        found = climb(target, u[None, rest]).pick(0)
        centre[rest], scale[rest] = found.centre, found.scale
        return centre, scale, float(found.potential - np.linalg.slogdet(found.scale)[1])

    slices = [first := slice_at(mode.centre)]
    for index in spare:
        for stride in (STRIDE, -STRIDE):
            last, move = first, stride * np.eye(mode.centre.size)[index]
            for _ in range(MOST_STRIDES):
                new = slice_at(last[0] + move)
                if not new[2] < min(one[2] for one in slices) + 7:
                    break
                slices.append(new)
                last, move = new, new[0] - last[0]
    z = ndtri(even_levels(256, max(len(rest), 1)))[:, : len(rest)]
    points = np.vstack([centre + z @ scale.T for centre, scale, _ in slices])
    return Cloud(points, np.repeat(softmax([-one[2] for one in slices]), len(z)) / len(z))


def _natural(space: Space, points: np.ndarray) -> dict[str, np.ndarray]:
    """Each free parameter on a scale on which an sd of 1 means that nothing is known."""
    values, scales = space.parameters(points), dict(space.scales)
    natural = {}
    for name in space.model.parameters:
        if name in space.fixed:
            continue
        if name in space.model.simplex:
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
