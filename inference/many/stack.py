"""The likelihoods of many records, evaluated side by side.

Every compiled call has the same shapes, whatever the records' sizes: so many laws are solved at
once, and then so many blocks of cells are measured, each under one of those laws.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ..compiling import on_device, quick_jit
from ..likelihood.blurred import MOST_POINT_NOISE
from ..likelihood.column import Cells
from ..likelihood.model import CellLikelihood
from ..likelihood.observation import (
    Exact,
    Strays,
    Unseen,
    measured_cells,
    measured_points,
    seen_law,
)
from ..methods.posterior import Heights, Posterior
from ..models.model import Model, Values
from ..models.space import Space
from ..trees import stacked, static

# Cells in a block: of those that have no width, which are quicker to measure, and of any.
POINTS, CELLS = 32, 16
# Laws or blocks of cells in one call, and blocks of points. A CPU wants them to fit its cache.
SIZES = {"cpu": (256, 512), "other": (8192, 32768)}


class CellStack:
    """The cells of one kind, of each record."""

    def __init__(self, observations: list[Exact], kind: str, cells: list[Cells]) -> None:
        self._model, self._kind = observations[0].model, kind
        self._strays = np.array([one.strays for one in observations]).T
        self._sizes = np.array([one.low.size for one in cells])
        self._floored = self._sizes > [one.weight.size for one in cells]
        width = -(-self._sizes.max() // POINTS) * POINTS
        self._low, self._high = np.empty((2, len(cells), width))
        self.weights = np.zeros((len(cells), width))
        for row, (low, high, weight) in enumerate(cells):
            self._low[row, : low.size], self._low[row, low.size :] = low, low[-1]
            self._high[row, : low.size], self._high[row, low.size :] = high, high[-1]
            self.weights[row, : weight.size] = weight
        leading_points = np.logical_and.accumulate(self._low == self._high, 1).sum(1)
        mixed = leading_points < self._sizes
        # Blocks of points reach up to here, and the other blocks begin.
        self._borders = np.where(mixed, leading_points // CELLS * CELLS, self._sizes)

    def log_terms(self, parameters: dict[str, np.ndarray], which: np.ndarray) -> np.ndarray:
        """By record, point and cell, for parameters by record and point. Padding gives 0."""
        shape, laws = next(iter(parameters.values())).shape, _sizes()[0]
        owners, flat = np.repeat(which, shape[1]), jax.tree.map(np.ravel, parameters)
        terms, calls = np.zeros((owners.size, self.weights.shape[1])), []
        for turn, start in enumerate(range(0, owners.size, laws)):
            part = _padded(np.arange(start, min(start + laws, owners.size)), laws)
            values = {name: one[part] for name, one in flat.items()}
            strays = Strays(*self._strays[:, owners[part]]) if self._kind == "busy" else None
            values, strays = on_device(turn, (values, strays))
            sets = _solve(self._model, self._kind, values), values.get("noise"), strays
            calls += [(start, *one) for one in self._calls(sets, owners[start : start + laws])]
        # Only now do we wait for a device.
        for start, rows, columns, found in calls:
            terms.reshape(len(terms), -1, found.shape[1])[start + rows, columns] = found
        terms = terms.reshape(*shape, -1)
        if self._floored.any():
            floors = terms[np.arange(which.size), :, self._sizes[which] - 1]
            terms -= np.where(self._floored[which, None], floors, 0)[..., None]
        np.copyto(terms, 0, where=self.weights[which, None] == 0)
        return terms

    def _calls(self, sets: tuple, owners: np.ndarray) -> Iterator[tuple[Any, Any, Array]]:
        """Blocks under way, with their rows and columns. Later ones overwrite earlier ones."""
        borders, sizes = self._borders[owners, None], self._sizes[owners, None]
        for size, first, end, bounds, blocks in (
            (POINTS, 0, borders, [self._low], _sizes()[1]),
            (CELLS, borders, sizes, [self._low, self._high], _sizes()[0]),
        ):
            starts = np.arange(0, self._low.shape[1], size)
            wanted = np.nonzero((starts >= first) & (starts < end))
            for start in range(0, wanted[0].size, blocks):
                rows, columns = (_padded(one[start : start + blocks], blocks) for one in wanted)
                ends = [one.reshape(len(one), -1, size)[owners[rows], columns] for one in bounds]
                yield rows, columns, _measure(sets, rows, *ends)


class Stack:
    """A target for the mode's search, of posteriors that differ only in their numbers."""

    def __init__(self, posteriors: list[Posterior]) -> None:
        self.spaces = stacked([one.space for one in posteriors])
        likelihoods: list[Any] = [one.likelihood for one in posteriors]
        assert isinstance(likelihoods[0], CellLikelihood)
        observations = [one.observation for one in likelihoods]
        self._cells = [
            CellStack(observations, kind, [one.cells[kind] for one in likelihoods])
            for kind in sorted(likelihoods[0].cells)
        ]

    def parameters(self, points: np.ndarray, which: np.ndarray) -> dict[str, np.ndarray]:
        values = jax.tree.map(lambda leaf: leaf[which, None], self.spaces).parameters(points)
        return {name: np.broadcast_to(one, points.shape[:2]) for name, one in values.items()}

    def __call__(self, points: np.ndarray, which: np.ndarray) -> Heights:
        parameters = self.parameters(points, which)
        parts = [one.log_terms(parameters, which) for one in self._cells]
        terms = np.concatenate(parts, -1) if parts[1:] else parts[0]
        weights = np.hstack([one.weights[which] for one in self._cells])
        flat, size = points.reshape(-1, points.shape[-1]), 8 * _sizes()[0]
        owners, log_priors = np.repeat(which, points.shape[1]), []
        for start in range(0, len(flat), size):
            rows = _padded(np.arange(start, min(start + size, len(flat))), size)
            spaces = jax.tree.map(lambda leaf, rows=rows: leaf[owners[rows]], self.spaces)
            log_priors.append(_log_priors(spaces, flat[rows]))
        total = (terms @ weights[..., None])[..., 0]
        total += np.concatenate(log_priors)[: len(flat)].reshape(total.shape)
        return Heights(np.where(np.isfinite(total), -total, np.inf), terms, weights)


class Member(Posterior):
    """One posterior of a stack, whose points are evaluated side by side."""

    stack: Stack | None = static(default=None)
    row: int = static(default=0)

    def heights(self, points: np.ndarray, which: np.ndarray | None = None) -> Heights:
        assert self.stack
        return self.stack(points, np.full(len(points), self.row))

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """Unlike `heights`, it is also asked far from the mode."""
        found, beyond = super().potentials(points), np.zeros(len(points), bool)
        beyond |= ~within_reach(self.space.parameters(points))
        if beyond.any():
            found[beyond] = Posterior(self.space, self.likelihood).potentials(points[beyond])
        return found


def within_reach(parameters: Values) -> np.ndarray:
    """Whether the noise is slight enough for a stack."""
    most = MOST_POINT_NOISE * parameters.get("duration", np.inf)
    return np.less(parameters.get("noise", 0.0), most)


def _sizes() -> tuple[int, int]:
    return SIZES.get(jax.default_backend(), SIZES["other"])


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return values if values.size == size else values.take(np.arange(size), mode="clip")


@functools.partial(quick_jit, static_argnums=(0, 1))
def _solve(model: Model, kind: str, values: dict[str, Array]) -> Any:
    return jax.vmap(lambda one: seen_law(model, Unseen(), kind, one, True))(values)


@quick_jit
def _measure(sets: tuple, rows: Array, *ends: Array) -> Array:
    measure = functools.partial(measured_cells.plain, True) if ends[1:] else measured_points
    return jax.vmap(measure)(*jax.tree.map(lambda leaf: leaf[rows], sets), *ends)


@quick_jit
def _log_priors(spaces: Space, points: Array) -> Array:
    return jax.vmap(Space.log_prior)(spaces, points)
