"""The probabilities of measurements for a queue without a formula.

Simulated periods are counted in a few bins. Near the posterior's mode, a polynomial in the
parameters smooths each bin's log-hazard, which gives a likelihood with a gradient.
"""

import abc
import dataclasses
import functools
import itertools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiling import quick_jit
from ..models.model import Model, Values
from ..models.space import Space
from ..trees import static
from .column import Cells, Column
from .observation import Observation, Unseen
from .recording import Cycles, seen

CHUNK = 2**15  # periods in one call of the simulator
BINS = 24
# Beyond this distance from the design's centre, in its radii, only the linear terms go on.
TRUSTED = 1.3


class Binned(Observation):
    """The log-survival is straight between the edges; the last is not an edge but inf."""

    edges: dict[str, np.ndarray]

    @abc.abstractmethod
    def log_hazards(self, kind: str, parameters: Values, xp: ModuleType) -> Any: ...

    def log_cells(
        self, kind: str, parameters: Values, low: Any, high: Any, xp: ModuleType = np
    ) -> Any:
        edges, hazards = self.edges[kind][:-1], xp.exp(self.log_hazards(kind, parameters, xp))
        # The first bin holds all below it, but nothing lies much below 0.
        edges = xp.concatenate([xp.maximum(edges[:1], -1e-3 * xp.abs(edges[1])), edges[1:]])
        slope = hazards[-1] / (edges[-1] - edges[-2])
        total = xp.concatenate([xp.zeros(1), xp.cumsum(hazards)])

        def reached(t: Any) -> Any:
            return xp.interp(t, edges, total) + slope * xp.maximum(t - edges[-1], 0)

        closed = high < np.inf
        below, above = reached(low), reached(xp.where(closed, high, edges[-1]))
        return xp.log(xp.where(closed, -xp.expm1(below - above), 1)) - below


class Simulated(Binned):
    """From the same random numbers at every call."""

    unseen: Unseen
    min_busy: float | None
    model: Model = static()
    seed: int = static()
    chunks: int = static()
    most_customers: int = static()
    first_chunk: int = static(default=0)
    _runs: dict = dataclasses.field(default_factory=dict)

    def log_hazards(self, kind: str, parameters: Values, xp: ModuleType = np) -> np.ndarray:
        key = self.first_chunk, self.chunks, *sorted(parameters.items())
        if key not in self._runs:
            self._runs[key] = self._all_log_hazards(parameters)
        return self._runs[key][kind]

    def _all_log_hazards(self, parameters: Values) -> dict[str, np.ndarray]:
        values = {name: float(parameters[name]) for name in self.model.parameters}
        counts = {kind: np.zeros(edges.size - 1) for kind, edges in self.edges.items()}
        for chunk in range(self.first_chunk, self.first_chunk + self.chunks):
            cycles, endless = run(self.model, values, self.seed, chunk, self.most_customers)
            if endless > 0.02:
                return {kind: np.full(one.size - 1, np.nan) for kind, one in counts.items()}
            cycles = seen(cycles, self.unseen.idle, self.min_busy, self.unseen.busy is not None)
            rng = np.random.default_rng([self.seed, chunk])
            for kind, edges in self.edges.items():
                lengths = getattr(cycles, kind)
                if "noise" in parameters and kind != "customers":
                    lengths = lengths + parameters["noise"] * rng.standard_normal(lengths.size)
                counts[kind] += np.bincount(edges.searchsorted(lengths), minlength=edges.size + 1)[
                    1 : edges.size
                ]
        beyond = {kind: np.cumsum(one[::-1] + 0.5)[::-1] for kind, one in counts.items()}
        return {kind: np.log(np.log(one[:-1] / one[1:])) for kind, one in beyond.items()}


class Smoothed(Binned):
    space: Space
    centre: np.ndarray
    whitening: np.ndarray
    coefficients: dict[str, np.ndarray]

    def log_hazards(self, kind: str, parameters: Values, xp: ModuleType) -> Any:
        z = self.whitening @ (self.space.coordinates(parameters, xp) - self.centre)
        return features(z, xp) @ self.coefficients[kind]


def features(z: Any, xp: ModuleType = np) -> Any:
    """The terms of a quadratic, along the last axis."""
    near = z / (1 + (xp.sum(z**2, -1, keepdims=True) / TRUSTED**2) ** 6) ** (1 / 12)
    pairs = np.array(list(itertools.combinations_with_replacement(range(z.shape[-1]), 2))).T
    return xp.concatenate(
        [xp.ones_like(z[..., :1]), z, near[..., pairs[0]] * near[..., pairs[1]]], -1
    )


def bin_edges(column: Column) -> np.ndarray:
    whole = column.lengths.weights.sum()
    return column.bins(whole / BINS, max(5, round(whole / 1000)))


def binned_cells(column: Column, edges: np.ndarray, weight: float) -> Cells:
    """A period that was cut off in the last bin tells as much as a whole one there."""
    cut = np.minimum(column.thinned_censored.values, edges[-2])
    counts = np.append(column.counts(edges), column.thinned_censored.weights)
    ends = np.append(edges[1:], np.full(cut.size, np.inf))
    return Cells(np.append(edges[:-1], cut), ends, weight * counts)


def run(model: Model, values: Values, seed: int, chunk: int, most: int) -> tuple[Cycles, float]:
    """Cycles, in which a period that was cut off is very long; and the share of those."""
    trace = jax.device_get(
        _simulate(model, most, dict(values), np.array([seed % 2**32, chunk], np.uint32))
    )
    busy = np.where(trace.complete, trace.busy, 1e100)
    return Cycles(busy, trace.idle, trace.customers), 1 - trace.complete.mean()


@functools.partial(quick_jit, static_argnums=(0, 1))
def _simulate(model: Model, most: int, values: Values, words: jnp.ndarray) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return model.build(values).simulate(key, CHUNK, max_customers=most)
