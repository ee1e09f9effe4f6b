"""The likelihoods of many records, evaluated side by side.

Every compiled call has the same shapes, whatever the records' sizes: so many laws are solved at
once, and then so many blocks of cells are measured, each under one of those laws.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ..compiling import on_all_cores, on_device, quick_jit
from ..likelihood.column import Cells
from ..likelihood.model import CellLikelihood
from ..likelihood.observation import Exact, Unseen, measured_cells, seen_law
from ..methods.posterior import Heights, Posterior
from ..models.model import Model
from ..models.space import Space
from ..trees import stacked

BLOCK = 64  # cells
# Laws and blocks in one call. A CPU wants them to fit its cache.
SIZES = {"cpu": (256, 128), "other": (8192, 8192)}


class CellStack:
    """The cells of one kind, of each record."""

    def __init__(self, observations: list[Exact], kind: str, cells: list[Cells]) -> None:
        self._model, self._kind = observations[0].model, kind
        self._strays = stacked([one.strays for one in observations]) if kind == "busy" else None
        self._sizes = np.array([one.low.size for one in cells])
        self._floored = self._sizes > [one.weight.size for one in cells]
        width = -(-self._sizes.max() // BLOCK) * BLOCK
        self._bounds, self.weights = np.empty((2, len(cells), width)), np.zeros((len(cells), width))
        for row, (low, high, weight) in enumerate(cells):
            self._bounds[0, row], self._bounds[1, row] = low[0], high[0]
            self._bounds[:, row, : low.size] = low, high
            self.weights[row, : weight.size] = weight

    def log_terms(self, parameters: dict[str, np.ndarray], which: np.ndarray) -> np.ndarray:
        """By record, point and cell, for parameters by record and point. Padding gives 0."""
        shape = next(iter(parameters.values())).shape
        owners, (laws, blocks) = np.repeat(which, shape[1]), _sizes()
        bounds = self._bounds.reshape(2, len(self._sizes), -1, BLOCK)
        terms = np.zeros((owners.size, *bounds.shape[2:]))

        def fill(turn: int) -> None:
            sets = np.arange(turn * laws, min((turn + 1) * laws, owners.size))
            values = {name: np.resize(one.ravel()[sets], laws) for name, one in parameters.items()}
            strays = jax.tree.map(lambda one: np.resize(one[owners[sets]], laws), self._strays)
            values, strays = on_device(turn, (values, strays))
            law = _solve(self._model, self._kind, values)
            rows, columns = np.nonzero(
                BLOCK * np.arange(bounds.shape[2]) < self._sizes[owners[sets], None]
            )
            for start in range(0, rows.size, blocks):
                row, column = (
                    np.resize(one[start : start + blocks], blocks) for one in (rows, columns)
                )
                low, high = bounds[:, owners[sets[row]], column]
                terms[sets[row], column] = _measure(
                    (law, values.get("noise"), strays), row, low, high
                )

        on_all_cores(fill, range(-(-owners.size // laws)))
        terms = terms.reshape(*shape, -1)
        floors = terms[np.arange(which.size), :, self._sizes[which] - 1]
        terms -= np.where(self._floored[which, None], floors, 0)[..., None]
        return np.where(self.weights[which, None] > 0, terms, 0)


class Stack:
    """A target for the mode's search, of posteriors that differ only in their numbers."""

    def __init__(self, posteriors: list[Posterior]) -> None:
        self._spaces = stacked([one.space for one in posteriors])
        likelihoods: list[Any] = [one.likelihood for one in posteriors]
        assert isinstance(likelihoods[0], CellLikelihood)
        observations = [one.observation for one in likelihoods]
        self._cells = [
            CellStack(observations, kind, [one.cells[kind] for one in likelihoods])
            for kind in sorted(likelihoods[0].cells)
        ]

    def parameters(self, points: np.ndarray, which: np.ndarray) -> dict[str, np.ndarray]:
        values = jax.tree.map(lambda leaf: leaf[which, None], self._spaces).parameters(points)
        return {name: np.broadcast_to(one, points.shape[:2]) for name, one in values.items()}

    def __call__(self, points: np.ndarray, which: np.ndarray) -> Heights:
        parameters = self.parameters(points, which)
        terms = np.concatenate([one.log_terms(parameters, which) for one in self._cells], -1)
        weights = np.hstack([one.weights[which] for one in self._cells])
        flat, size = points.reshape(-1, points.shape[-1]), 8 * _sizes()[0]
        owners, log_priors = np.repeat(which, points.shape[1]), []
        for start in range(0, len(flat), size):
            rows = np.resize(np.arange(start, min(start + size, len(flat))), size)
            spaces = jax.tree.map(lambda leaf, rows=rows: leaf[owners[rows]], self._spaces)
            log_priors.append(_log_priors(spaces, flat[rows]))
        total = (terms @ weights[..., None])[..., 0]
        total += np.concatenate(log_priors)[: len(flat)].reshape(total.shape)
        return Heights(np.where(np.isfinite(total), -total, np.inf), terms, weights)


def _sizes() -> tuple[int, int]:
    return SIZES.get(jax.default_backend(), SIZES["other"])


@functools.partial(quick_jit, static_argnums=(0, 1))
def _solve(model: Model, kind: str, values: dict[str, Array]) -> Any:
    return jax.vmap(lambda one: seen_law(model, Unseen(), kind, one, True))(values)


@quick_jit
def _measure(sets: tuple, rows: Array, low: Array, high: Array) -> Array:
    return jax.vmap(functools.partial(measured_cells.plain, True))(
        *jax.tree.map(lambda leaf: leaf[rows], sets), low, high
    )


@quick_jit
def _log_priors(spaces: Space, points: Array) -> Array:
    return jax.vmap(Space.log_prior)(spaces, points)
