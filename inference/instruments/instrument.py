"""A family of queues as it is seen through a row of effects."""

import abc
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxq.queues.queue import LAWS

from ..data.cells import Capacity
from ..models.model import Model, Values
from ..trees import Tree, static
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


class Observation(Tree, abc.ABC):
    """Whatever gives the law of each kind of measurement."""

    @abc.abstractmethod
    def law(self, kind: str, values: Values) -> RecordedLaw: ...

    @property
    def capacity(self) -> Capacity:
        """The cells of one kind in a search or a sampler."""
        return Capacity(0, 256)

    @property
    def is_cheap(self) -> bool:
        """Whether it takes neither a solve nor a quadrature."""
        return False

    @property
    def page(self) -> Capacity:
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

    @property
    def is_dear(self) -> bool:
        """Whether each cell takes a quadrature."""
        return False

    def solves(self, model: Model) -> bool:
        """Whether it takes numerical work, even for a law in closed form."""
        return self.is_dear


class Instrument(Observation):
    model: Model = static()
    effects: tuple[Effect, ...] = ()
    tolerance: float = static(default=TOLERANCES[0])

    def law(self, kind: str, values: Values) -> RecordedLaw:
        if self.effects:
            return self.effects[-1].law(replace(self, effects=self.effects[:-1]), kind, values)
        return Solved.of(getattr(self.model.queue(values, self.tolerance), LAWS[kind])())

    def length_law(self, kind: str, values: Values) -> LengthLaw:
        law = self.law(kind, values)
        assert isinstance(law, LengthLaw), "an effect came too late in the row"
        return law

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        for effect in self.effects:
            cycles = effect.record(cycles, values, rng)
        return cycles

    @property
    def capacity(self) -> Capacity:
        """Beside a solve, many cells cost nothing, and a second compilation costs seconds."""
        if any(effect.is_dear for effect in self.effects):
            return Capacity(0, 128)
        return Capacity(256, 128) if self.is_cheap else Capacity(1024, 128)

    @property
    def is_cheap(self) -> bool:
        return self.model.has_closed_form and not any(
            effect.solves(self.model) for effect in self.effects
        )
