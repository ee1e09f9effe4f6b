"""The rule of a queue: what one more customer does to the cycle in progress."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..laws.elementary import Fixed
from ..laws.input import Input
from ..numerics.stream import Draws, Seed
from .scores import Moved, carried, scaled, unknown_derivative
from .trace import Customers


class Cycle(NamedTuple):
    """All floats, and all 0 at the start. Times count from the start of the busy period."""

    arrival: Array  # of the next customer
    departure: Array  # the latest so far
    customers: Array
    work: Array  # customers, with those of any periods that were passed over
    pending: Array  # the rest of a batch, or the time of those periods
    log_weight: Array  # only its derivative counts: the score
    spread: Array  # 1 if the departure's time has a density

    @classmethod
    def fresh(cls, shape: tuple[int, ...]) -> "Cycle":
        return cls._make(jnp.zeros(shape) for _ in cls._fields)


class Step(NamedTuple):
    cycle: Cycle
    idle: Array
    complete: Array


class Simulator(eqx.Module):
    """Written for one parameter set and one cycle."""

    gaps: Input
    service: Input

    @abc.abstractmethod
    def step(self, cycle: Cycle, drawn: list[Array], scoring: bool) -> Step:
        """With `scoring`, lengths move with the parameters and the weight follows their law."""

    @abc.abstractmethod
    def run_customers(self, seed: Seed, count: int) -> Customers: ...

    @property
    def lengths(self) -> list[Input]:
        """The laws that make up a busy period's work."""
        return [self.service]

    def shortest(self) -> Array:
        """No busy period is shorter."""
        return sum((law.bounds()[0] for law in self.lengths), jnp.zeros(()))

    def draw(self, draws: Draws) -> list[Array]:
        """A gap and the `lengths` for one step. If any is negative, the step does not count."""
        proposals = (law.propose(draws) for law in (self.gaps, *self.lengths))
        return [jnp.where(accepted, value, -1.0) for value, accepted in proposals]

    def blind_spots(self) -> Array:
        """0, with a derivative of NaN by whatever the scores cannot see."""
        laws = [self.gaps, *self.lengths]
        chances = [chance for law in laws for chance in law.chances()]
        total = sum((unknown_derivative(one, one == 0).sum() for one in chances), jnp.zeros(()))
        if self.gaps.atoms().size and not self._scales_with_gap:
            for law in laws:
                places = jnp.array([*law.breaks(), *law.atoms().place])
                total += unknown_derivative(places, jnp.ones(places.shape, bool)).sum()
        return total

    def _length(self, law: Input, value: Array, scoring: bool) -> Moved:
        if not scoring:
            return Moved.still(value)
        if self._scales_with_gap:
            return scaled(law, value, self.gaps.bounds()[0])
        return carried(law, value)

    def _gap(self, value: Array, room: Array, scoring: bool) -> Moved:
        """The gap moves with the `room` that it must exceed, so periods neither merge nor split."""
        return carried(self.gaps, value, room) if scoring else Moved.still(value)

    @property
    def _scales_with_gap(self) -> bool:
        """A fixed gap cannot give way, but smooth laws can be stretched along with it."""
        smooth = not any(law.breaks() or law.atoms().size for law in self.lengths)
        return isinstance(self.gaps, Fixed) and smooth
