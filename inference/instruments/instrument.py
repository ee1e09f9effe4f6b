"""Define an `Instrument`: a family of queues as it is seen through a sequence of effects."""

import abc
import functools
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from ..data.cells import Capacity
from ..models.model import LAWS, Model, Values
from ..runtime.trees import Tree, static
from .lengths import LengthLaw, QueueLaw, RecordedLaw

Item = TypeVar("Item")
# The grid solver's tolerances, each of which doubles the grids.
TOLERANCES = (1e-3, 1e-5, 1e-7)
ENDLESS_ABOVE = 1e99  # a longer simulated period stands for one that did not end
ENDLESS_CAP = 1e3  # such a period is cut to this multiple of the longest other one


class Cycles(NamedTuple):
    """A simulated record: each busy period with its customers and the idle period after it."""

    busy: np.ndarray
    idle: np.ndarray
    customers: np.ndarray
    busy_censored: np.ndarray | None = None
    idle_censored: np.ndarray | None = None
    cycle: np.ndarray | None = None  # a counter's cycles, in place of busy and idle periods
    cycle_censored: np.ndarray | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("busy", "idle") if self.cycle is None else ("cycle",)

    @property
    def size(self) -> int:
        return getattr(self, self.kinds[0]).size

    @staticmethod
    def finite(lengths: np.ndarray) -> np.ndarray:
        """Cap the periods that did not end, so that cumulative sums keep their precision."""
        return np.minimum(lengths, ENDLESS_CAP * lengths[lengths < ENDLESS_ABOVE].max(initial=1))

    def with_edges(self, measured: Callable[[np.ndarray], np.ndarray], least: float) -> "Cycles":
        """Return the cycles after `measured` has moved each start and end.

        A blob whose ends cross vanishes, and blobs join across gaps of up to `least`.
        """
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
    """The interface through which a likelihood gets the law of each kind of measurement."""

    @abc.abstractmethod
    def law(self, kind: str, values: Values) -> RecordedLaw:
        """Return the law of a kind of measurement, such as "busy", at these parameters."""

    def for_one_trace(self) -> "Observation":
        """Return a copy that builds each law once, and so must not outlive the current trace."""
        return self

    @property
    def capacity(self) -> Capacity:
        """Return the padded numbers of points and intervals per kind, for searches and samplers."""
        return Capacity(0, 256)

    @property
    def is_cheap(self) -> bool:
        """Tell whether the laws need neither a numerical solve nor a quadrature."""
        return False

    @property
    def block_size(self) -> Capacity:
        """Return how many points and intervals go into one evaluation without derivatives."""
        return Capacity(256, 32) if self.is_cheap else self.capacity


class Effect(Tree):
    """One thing that an instrument does to periods. Rounding and censoring need no `law`."""

    def law(self, before: "Instrument", kind: str, values: Values) -> RecordedLaw:
        """Return the law of a kind of measurement, from the laws `before` this effect."""
        return before.law(kind, values)

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        """Apply this effect to simulated periods."""
        raise NotImplementedError

    def simulated(self, model: Model, values: Values) -> tuple[Model, Values]:
        """Return the queue to simulate, if this effect changes the process itself."""
        return model, values

    def least_idle(self, before: "Instrument", values: Values) -> Any:
        """Return the shortest gap that this effect leaves open. The idle law holds above it."""
        return 0.0

    @property
    def needs_quadrature(self) -> bool:
        """Tell whether each cell's probability takes a quadrature."""
        return False

    @property
    def has_ticks(self) -> bool:
        """Tell whether every length is an interval, so that no density is asked for."""
        return False

    def solves(self, model: Model) -> bool:
        """Tell whether this effect takes numerical work, even for a law in closed form."""
        return self.needs_quadrature


class Instrument(Observation):
    """A model, and the effects that act on its periods in turn."""

    model: Model = static()
    effects: tuple[Effect, ...] = ()
    # Values that override parameters, such as a duration that is rounded to whole ticks.
    held: dict[str, float] = field(default_factory=dict)
    tolerance: float = static(default=TOLERANCES[0])
    # A cache of laws for one JAX trace, or None for no caching. Effects ask for the same laws
    # repeatedly, and each new copy would be compiled again.
    built: dict[tuple, tuple] | None = static(default=None)

    def for_one_trace(self) -> "Instrument":
        return replace(self, built={})

    def law(self, kind: str, values: Values) -> RecordedLaw:
        values = {**values, **self.held}
        return self.once(kind, values, lambda: self._build(kind, values))

    def once(self, name: str, values: Values, make: Callable[[], Item]) -> Item:
        """Return `make()`, which is called once in a trace for this name and these values."""
        if self.built is None:
            return make()
        # JAX tracers are not hashable, so the key uses ids. The cache entry keeps the objects
        # alive, so that Python cannot reuse those ids.
        objects = (self.model, *self.effects, *values.values())
        key = (name, *values, *map(id, objects))
        if key not in self.built:
            self.built[key] = make(), objects
        return self.built[key][0]

    def _build(self, kind: str, values: Values) -> RecordedLaw:
        if self.effects:
            return self.effects[-1].law(self._before(len(self.effects) - 1), kind, values)
        return QueueLaw.of(getattr(self.model.queue(values, self.tolerance), LAWS[kind])())

    def length_law(self, kind: str, values: Values) -> LengthLaw:
        """Return the law of a kind, which must be one that further effects can act on."""
        law = self.law(kind, values)
        assert isinstance(law, LengthLaw), "an effect came too late in the row"
        return law

    def least_idle(self, values: Values) -> Any:
        """Return the shortest gap that all effects leave open. The idle law holds above it."""
        rows = enumerate(self.effects)
        limits = [effect.least_idle(self._before(index), values) for index, effect in rows]
        return functools.reduce(jnp.maximum, limits, jnp.zeros(()))

    def _before(self, index: int) -> "Instrument":
        """Return the instrument with only the effects before number `index`."""
        return replace(self, effects=self.effects[:index], held={})

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        for effect in self.effects:
            cycles = effect.record(cycles, values, rng)
        return cycles

    @property
    def capacity(self) -> Capacity:
        """Return the padded numbers of points and intervals.

        They are generous, since more cells cost little beside a solve, and compiling again costs
        seconds.
        """
        if any(effect.needs_quadrature or effect.has_ticks for effect in self.effects):
            return Capacity(0, 128)
        return Capacity(256, 128) if self.is_cheap else Capacity(1024, 128)

    @property
    def is_cheap(self) -> bool:
        return self.model.has_closed_form and not any(
            effect.solves(self.model) for effect in self.effects
        )
