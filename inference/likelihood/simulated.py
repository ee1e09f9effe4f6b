"""The probabilities of measurements for a queue without a formula.

Simulated periods are counted in a few bins. Near the posterior's mode, a polynomial in the
parameters smooths each bin's log-hazard, which gives a likelihood with a gradient.
"""

import itertools
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.numerics.special import log1mexp

from ..data.cells import Cells
from ..data.column import Column
from ..instruments.cycles import simulate_cycles
from ..instruments.instrument import Instrument, Observation
from ..instruments.lengths import RecordedLaw
from ..models.model import Values
from ..models.space import Space

BINS = 24  # about so many for each kind of period
# The design is the ball of parameter sets at which simulations ran. Beyond this many of its radii
# from its centre, the polynomial's quadratic terms level off.
TRUSTED = 1.3
MAX_ENDLESS_SHARE = 0.02  # a simulation in which more periods do not end gives NaN


@dataclass(frozen=True)
class Simulation:
    """A simulator of recorded periods, with the bins in which they are counted."""

    instrument: Instrument
    edges: dict[str, np.ndarray]  # the last is inf
    seed: int
    max_customers: int

    def log_hazards(self, values: Values, chunks: range) -> dict[str, np.ndarray]:
        """Return the log-hazard of each bin but the last, by kind; NaN if periods do not end.

        Each chunk has its own stream of random numbers.
        """
        counts = {kind: np.zeros(edges.size - 1) for kind, edges in self.edges.items()}
        for chunk in chunks:
            rng = np.random.default_rng([self.seed, chunk])
            cycles, endless = simulate_cycles(
                self.instrument, values, self.seed, chunk, self.max_customers
            )
            if endless > MAX_ENDLESS_SHARE:
                return {kind: np.full(bins.size - 1, np.nan) for kind, bins in counts.items()}
            cycles = self.instrument.record(cycles, values, rng)
            for kind, edges in self.edges.items():
                bins = edges.searchsorted(getattr(cycles, kind))
                counts[kind] += np.bincount(bins, minlength=edges.size + 1)[1 : edges.size]
        beyond = {kind: np.cumsum(bins[::-1] + 0.5)[::-1] for kind, bins in counts.items()}
        return {kind: np.log(np.log(left[:-1] / left[1:])) for kind, left in beyond.items()}


class Smoothed(Observation):
    """An observation model whose bins' log-hazards are quadratic in whitened coordinates.

    Those are z = whitening @ (coordinates − centre), in which the simulated points fill the unit
    ball. A bin's hazard is −log P(a period outlasts the bin | it reaches the bin).
    """

    edges: dict[str, np.ndarray]
    space: Space
    centre: np.ndarray
    whitening: np.ndarray
    coefficients: dict[str, np.ndarray]  # by kind: (features, bins)

    def law(self, kind: str, values: Values) -> RecordedLaw:
        z = self.whitening @ (self.space.coordinates(values, jnp) - self.centre)
        return _Binned(self.edges[kind][:-1], jnp.exp(features(z, jnp) @ self.coefficients[kind]))


@dataclass(frozen=True)
class _Binned(RecordedLaw):
    """A piecewise exponential law, whose last hazard goes on beyond the last edge."""

    edges: Any
    hazards: Array

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        # The first edge may be −inf. Lengths are hardly ever negative, so start just below 0.
        edges = jnp.append(
            jnp.maximum(self.edges[0], -1e-3 * jnp.abs(self.edges[1])), self.edges[1:]
        )
        shares = (jnp.stack([low, high])[..., None] - edges[:-1]) / jnp.diff(edges)
        reached = (
            jnp.clip(shares, 0, np.append(np.ones(self.hazards.size - 1), 1e30)) @ self.hazards
        )
        return jnp.where(high < jnp.inf, log1mexp(reached[0] - reached[1]), 0) - reached[0]


def features(z: Any, xp: ModuleType = np) -> Any:
    """Return the constant, linear and quadratic terms of `z`, along the last axis."""
    near = z / (1 + (xp.sum(z**2, -1, keepdims=True) / TRUSTED**2) ** 6) ** (1 / 12)
    pairs = np.array(list(itertools.combinations_with_replacement(range(z.shape[-1]), 2))).T
    return xp.concatenate(
        [xp.ones_like(z[..., :1]), z, near[..., pairs[0]] * near[..., pairs[1]]], -1
    )


def bin_edges(column: Column) -> np.ndarray:
    """Return the edges of about `BINS` bins that hold equally many periods."""
    whole = column.lengths.weights.sum()
    return column.bins(whole / BINS, max(5, round(whole / 1000)))


def binned_cells(column: Column, edges: np.ndarray, weight: float) -> Cells:
    """Return a column's bin counts and censored periods as cells, scaled by `weight`.

    A period that was censored in the last bin tells as much as a whole one there.
    """
    cut = np.minimum(column.thinned_censored.values, edges[-2])
    counts = np.append(column.counts(edges), column.thinned_censored.weights)
    ends = np.append(edges[1:], np.full(cut.size, np.inf))
    return Cells(np.append(edges[:-1], cut), ends, weight * counts)
