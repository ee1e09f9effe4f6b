"""Modes and curvatures from values alone, for several problems at once.

Differences across a good part of an sd see the bulk of a posterior, and neither its kinks nor
the solver's last digits.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .posterior import Heights, Posterior

# Told points by problem, and which problems those are.
Target = Callable[[np.ndarray, np.ndarray], Heights]
Join = Callable[[list[Posterior]], Target]
WEAKEST_PRIOR = 0.16  # its curvature
LONGEST_AXIS = 5.0


class Mode(NamedTuple):
    """Each field may have a first axis of problems."""

    centre: np.ndarray
    scale: np.ndarray  # its columns are the axes of the normal approximation, one sd long
    potential: np.ndarray
    distance: np.ndarray  # to the true mode, in sd; inf if this is no minimum

    @property
    def found(self) -> np.ndarray:
        # A kink, where a jump of the density crosses a length, can stop the search just short.
        return self.distance < 0.35

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.scale, axis=-1)

    @classmethod
    def stack(cls, modes: list["Mode"]) -> "Mode":
        return cls._make(map(np.stack, zip(*modes, strict=True)))

    def pick(self, index: int | np.ndarray | None) -> "Mode":
        return Mode._make(np.asarray(part)[index] for part in self)

    def around(self, sds: float) -> np.ndarray:
        """The points that lie `sds` along each axis, forwards and then backwards."""
        axes = self.scale.mT
        return self.centre[..., None, :] + sds * np.concatenate([axes, -axes], -2)

    def sds_to(self, u: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.scale, u - self.centre)))


def rise(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Forwards less backwards, of values at the points `around` a mode."""
    return np.subtract(*np.split(values, 2, axis))


def climb(target: Target, starts: np.ndarray, probe: float | None = None, rounds: int = 60) -> Mode:
    """Get within an sd or so of a mode by Fisher scoring. `probe` is a fixed difference step."""
    count, size = starts.shape
    centre, active, radius = starts.copy(), np.arange(count), np.ones(count)
    steps = np.tile((probe or 3e-5) * np.eye(size), (count, 1, 1))
    scale, potential = steps.copy(), np.full(count, np.inf)
    for _ in range(rounds):
        here, axes = centre[active], steps[active]
        found = target(here[:, None] + np.pad(axes.mT, ((0, 0), (1, 0), (0, 0))), active)
        potential[active] = found.potential[:, 0]
        slope, moves = (one[:, 1:] - one[:, :1] for one in found[:2])
        usable = np.isfinite(slope)
        slope, moves = np.where(usable, slope, 0), np.where(usable[..., None], moves, 0)
        metric = axes.mT @ axes
        information = moves * found.weights[:, None] @ moves.mT + WEAKEST_PRIOR * metric
        scale[active] = _axes(axes, *np.linalg.eigh(information))
        steps[active] = axes if probe else 0.02 * scale[active]

        # The least damping that keeps the step within the radius.
        dampings = np.append(0, np.geomspace(0.1, 1e9, 21))[:, None, None, None]
        damped = information + dampings * metric
        trials = -(axes @ np.linalg.solve(damped, slope[..., None]))[..., 0]
        fits = np.abs(trials).max(-1) <= radius[active]
        fits[-1] = True
        direction = trials[fits.argmax(0), np.arange(active.size)]
        hope = -np.sum(slope * np.linalg.solve(axes, direction[..., None])[..., 0], -1) / 2
        going = hope > 0.05
        active, direction, hope = active[going], direction[going], hope[going]
        before = potential[active]
        lengths = _search(target, active, centre, potential, direction, 0.0, hope)
        radius[active] = np.clip(3 * lengths * np.abs(direction).max(-1, initial=0), 0.05, 1)
        active = active[before - potential[active] > 0.02]
        if not active.size:
            break
    return Mode(centre, scale, potential, np.full(count, np.inf))


def polish(target: Target, rough: Mode) -> Mode:
    """Newton's method, with the Hessian from differences across one sd."""
    centre, scale, potential, distance = (np.array(part) for part in rough)
    count, size = centre.shape
    pairs = np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
    half = np.vstack([np.eye(size), (np.eye(size)[pairs[0]] + np.eye(size)[pairs[1]]) / 2**0.5])
    stencil, active = np.vstack([np.zeros(size), half, -half]), np.arange(count)
    for round_ in range(16):
        values = target(centre[active, None] + stencil @ scale[active].mT, active).potential
        potential[active], whole = values[:, 0], np.isfinite(values).all(1)
        cramped = active[~whole & np.isfinite(values[:, 0])]
        scale[cramped], distance[active[~whole]] = scale[cramped] / 3, np.inf
        active, values = active[whole], values[whole]

        forwards, backwards = np.split(values[:, 1:] - values[:, :1], 2, 1)
        slope, bends = (forwards - backwards)[:, :size] / 2, forwards + backwards
        hessian = bends[:, :size, None] * np.eye(size)
        mixed = bends[:, size:] - (bends[:, pairs[0]] + bends[:, pairs[1]]) / 2
        hessian[:, pairs[0], pairs[1]] = hessian[:, pairs[1], pairs[0]] = mixed
        curvatures, turn = np.linalg.eigh(hessian)
        sizes = np.maximum(np.abs(curvatures), 0.01)
        along = (slope[:, None] @ turn)[:, 0]
        direction = -(scale[active] @ turn @ (along / sizes)[..., None])[..., 0]
        direction /= np.maximum(1, np.abs(direction).max(-1, keepdims=True, initial=0))
        remaining = np.linalg.norm(along / np.sqrt(sizes), axis=-1)
        distance[active] = np.where(curvatures.min(-1) > 0, remaining, np.inf)
        steady = np.abs(np.log(sizes)).max(-1) < 0.2
        # Where the posterior is not normal, full corrections of the scale would swing about.
        power = np.where(steady | (round_ < 3), 1.0, 0.5)[:, None]
        scale[active] = _axes(scale[active], sizes**power, turn)

        done = steady & (distance[active] < 0.05)
        centre[active[done]] += direction[done]
        active, direction, steady = active[~done], direction[~done], steady[~done]
        moved = _search(target, active, centre, potential, direction, 0.2, None) > 0
        active = np.append(active[moved | ~steady], cramped)
        if not active.size:
            break
    return Mode(centre, scale, potential, distance)


def is_near_normal(target: Target, mode: Mode) -> np.ndarray:
    """Whether the posterior falls off as the Hessian says at the ends of each 95% interval."""
    reach = 2 * mode.scale @ mode.scale.mT / mode.sd[..., None]
    points = mode.centre[:, None] + np.concatenate([0 * reach[:, :1], reach, -reach], 1)
    values = target(points, np.arange(len(points))).potential
    rises = values[:, 1:] - values[:, :1]
    return ((rises > 1.5) & (rises < 2.7)).all(1)


def _axes(frame: np.ndarray, curvatures: np.ndarray, turn: np.ndarray) -> np.ndarray:
    scale = frame @ turn / np.sqrt(np.maximum(curvatures, 1e-30))[:, None]
    # No posterior is wider than the weakest prior; a flat stretch must not send us far away.
    scale *= np.minimum(1, LONGEST_AXIS / np.linalg.norm(scale, axis=1, keepdims=True))
    # The Cholesky factor is unique, so the draws do not depend on an eigenvector's sign.
    triangle = np.linalg.qr(scale.mT).R.mT
    return triangle * np.sign(np.diagonal(triangle, 0, 1, 2))[:, None]


def _search(
    target: Target,
    which: np.ndarray,
    centre: np.ndarray,
    potential: np.ndarray,
    direction: np.ndarray,
    slack: float,
    hope: np.ndarray | None,
) -> np.ndarray:
    """Move the centres in place, and further if that gains more than hoped. Returns how far."""
    origin, first = centre[which], potential[which]
    taken, length = np.zeros(which.size), np.ones(which.size)
    rows = np.arange(which.size)
    for _ in range(6):
        if not rows.size:
            break
        trial = origin[rows] + length[rows, None] * direction[rows]
        values = target(trial[:, None], which[rows]).potential[:, 0]
        better = values < potential[which[rows]] + slack
        good = rows[better]
        centre[which[good]], potential[which[good]] = trial[better], values[better]
        taken[good] = length[good]
        further = np.zeros_like(better)
        if hope is not None:
            further = better & (first[rows] - values > 1.4 * hope[rows] * length[rows])
            further &= (length[rows] >= 1) & (length[rows] * np.abs(direction[rows]).max(-1) < 0.5)
        length[rows] *= np.where(better, 2.5, 0.3)
        rows = rows[further | (taken[rows] == 0)]
    return taken
