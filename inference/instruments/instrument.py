"""A family of queues as it is seen through a row of effects."""

import abc
import functools
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..data.cells import Capacity
from ..models.model import LAWS, Model, Values
from ..runtime.trees import Tree, static
from .lengths import LengthLaw, RecordedLaw, Solved

# The grid solver's tolerances, each of which doubles the grids.
TOLERANCES = (1e-3, 1e-5, 1e-7)


class Cycles(NamedTuple):
    """A simulated record."""

    busy: np.ndarray
    idle: np.ndarray
    customers: np.ndarray
    busy_censored: np.ndarray | None = None
    idle_censored: np.ndarray | None = None
    cycle: np.ndarray | None = None  # in place of the others
    cycle_censored: np.ndarray | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("busy", "idle") if self.cycle is None else ("cycle",)

    @property
    def size(self) -> int:
        return getattr(self, self.kinds[0]).size

    @staticmethod
    def finite(lengths: np.ndarray) -> np.ndarray:
        """So that a period which did not end leaves the sums after it their digits."""
        return np.minimum(lengths, 1e3 * lengths[lengths < 1e99].max(initial=1))

    def with_edges(self, measured: Callable[[np.ndarray], np.ndarray], least: float) -> "Cycles":
        """With each start and end moved. Blobs vanish, or join across gaps up to `least`."""
        lengths = np.column_stack([self.finite(self.busy), self.idle]).ravel()
        start, end = measured(np.cumsum(lengths) - lengths).reshape(-1, 2).T
        rows = np.flatnonzero(end > start)
        rows = rows[np.argsort(start[rows], kind="stable")]
        start, reach = start[rows], np.maximum.accumulate(end[rows])
        heads = np.flatnonzero(np.append(rows.size > 0, start[1:] - reach[:-1] > least))
        ends = reach[heads[1:] - 1]
        customers = np.diff(np.append(0, np.cumsum(self.customers[rows]))[heads])
        return Cycles(ends - start[heads[:-1]], start[heads[1:]] - ends, customers)


class Observation(Tree, abc.ABC):
    """Whatever gives the law of each kind of measurement."""

    @abc.abstractmethod
    def law(self, kind: str, values: Values) -> RecordedLaw: ...

    def for_one_trace(self) -> "Observation":
        """Return a copy that builds each law once, and so must not outlive the current trace."""
        return self

    @property
    def capacity(self) -> Capacity:
        """The cells of one kind in a search or a sampler."""
        return Capacity(0, 256)

    @property
    def is_cheap(self) -> bool:
        """Whether it takes neither a solve nor a quadrature."""
        return False

    @property
    def block_size(self) -> Capacity:
        """The cells in one evaluation without derivatives."""
        return Capacity(64, 32) if self.is_cheap else self.capacity


class Effect(Tree):
    """One thing that an instrument does. An effect that only makes cells needs no `law`."""

    def law(self, before: "Instrument", kind: str, values: Values) -> RecordedLaw:
        """The law of a kind of measurement, from the laws `before` this effect."""
        return before.law(kind, values)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        """Do it to simulated periods."""
        raise NotImplementedError

    def simulated(self, model: Model, values: Values) -> tuple[Model, Values]:
        """Return the queue to simulate, if this effect changes the process itself."""
        return model, values

    def least_idle(self, before: "Instrument", values: Values) -> Any:
        """The law of idle periods holds only above this."""
        return 0.0

    @property
    def needs_quadrature(self) -> bool:
        """Whether each cell takes a quadrature."""
        return False

    @property
    def has_ticks(self) -> bool:
        """Whether every length is a cell, so that no points are asked for."""
        return False

    def solves(self, model: Model) -> bool:
        """Whether it takes numerical work, even for a law in closed form."""
        return self.needs_quadrature


class Instrument(Observation):
    model: Model = static()
    effects: tuple[Effect, ...] = ()
    # Parameters that act as if they had these values.
    held: dict[str, float] = field(default_factory=dict)
    tolerance: float = static(default=TOLERANCES[0])
    # Effects ask for the same laws again and again, and each would be compiled anew.
    built: dict[tuple, tuple] | None = static(default=None)

    def for_one_trace(self) -> "Instrument":
        return replace(self, built={})

    def law(self, kind: str, values: Values) -> RecordedLaw:
        values = {**values, **self.held}
        if self.built is None:
            return self._build(kind, values)
        # Tracers have no hash. The entry keeps the objects alive, so that no id is used again.
        objects = (self.model, *self.effects, *values.values())
        key = (kind, *values, *map(id, objects))
        if key not in self.built:
            self.built[key] = self._build(kind, values), objects
        return self.built[key][0]

    def _build(self, kind: str, values: Values) -> RecordedLaw:
        if self.effects:
            return self.effects[-1].law(self._before(len(self.effects) - 1), kind, values)
        return Solved.of(getattr(self.model.queue(values, self.tolerance), LAWS[kind])())

    def length_law(self, kind: str, values: Values) -> LengthLaw:
        law = self.law(kind, values)
        assert isinstance(law, LengthLaw), "an effect came too late in the row"
        return law

    def least_idle(self, values: Values) -> Any:
        rows = enumerate(self.effects)
        found = [effect.least_idle(self._before(index), values) for index, effect in rows]
        return functools.reduce(jnp.maximum, found, jnp.zeros(()))

    def _before(self, index: int) -> "Instrument":
        return replace(self, effects=self.effects[:index], held={})

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        for effect in self.effects:
            cycles = effect.record(cycles, values, rng)
        return cycles

    @property
    def capacity(self) -> Capacity:
        """Beside a solve, many cells cost nothing, and a second compilation costs seconds."""
        if any(effect.needs_quadrature or effect.has_ticks for effect in self.effects):
            return Capacity(0, 128)
        return Capacity(256, 128) if self.is_cheap else Capacity(1024, 128)

    @property
    def is_cheap(self) -> bool:
        return self.model.has_closed_form and not any(
            effect.solves(self.model) for effect in self.effects
        )
