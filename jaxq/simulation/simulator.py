"""The base class of simulators, whose step says what one more customer does to a cycle."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..laws.elementary import Fixed
from ..laws.input import Input
from ..numerics.precision import same_place
from ..numerics.stream import Draws, Seed
from .scores import Moved, carried, has_places, scaled, unknown_derivative
from .trace import Customers, arrival_times
from .trend import Trend


class Cycle(NamedTuple):
    """The state of a cycle: floats, all 0 at first. Times count from the busy period's start."""

    departure: Array  # the latest departure so far
    # The time from the next arrival to that departure. It is kept by itself, since the difference
    # `departure - arrival` would have a larger rounding error.
    room: Array
    customers: Array
    arrival: Array  # of the next customer
    passed: Array  # the customers of earlier busy periods that were too small for the queue's order
    # One server: the batch's customers still to come; infinitely many: the time of those periods.
    pending: Array
    log_weight: Array  # always 0, but its derivative is the cycle's score
    spread: Array  # 1 if the departure's time has a density
    backlogs: Array  # with several servers: each one's remaining work at the next arrival, sorted


class Rejectable(NamedTuple):
    """A rejection sampler's proposal, negative if rejected. The simulator then repeats the step."""

    value: Array


Drawn = Array | Rejectable | None  # None stands for a fixed length


class Step(NamedTuple):
    """The cycle after one more customer, its idle time, and whether it has ended."""

    cycle: Cycle
    idle: Array
    complete: Array


class Simulator(eqx.Module):
    """A queue's rule, written for one parameter set and one cycle."""

    gaps: Input
    service: Input

    @abc.abstractmethod
    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        """Advance the cycle by one customer, with the lengths from `draw`.

        With `scoring`, lengths move with the parameters, and the log-weight carries their score.
        """

    @abc.abstractmethod
    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        """Simulate `count` customers, timed from the first arrival or the origin of a `trend`."""

    @property
    @abc.abstractmethod
    def remembers(self) -> list[str]:
        """The fields of a `Cycle` that a step without scores needs. The others come as 0."""

    @property
    def backlog_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def lengths(self) -> list[Input]:
        """The laws that make up a busy period's work."""
        return [self.service]

    @property
    def arrival_rate(self) -> Array:
        """The mean number of customers who come in a unit of time."""
        return 1 / self.gaps.moments(1)[1]

    @property
    def load(self) -> Array:
        return self.arrival_rate * self.service.moments(1)[1]

    def shortest(self) -> Array:
        """Return a lower bound on the length of a busy period."""
        return sum((law.bounds()[0] for law in self.lengths), jnp.zeros(()))

    def draw(self, draws: Draws) -> list[Drawn]:
        """Draw a gap and the `lengths` for one step."""
        return [_drawn(law, draws) for law in (self.gaps, *self.lengths)]

    def blind_spots(self) -> Array:
        """Return 0, with a NaN derivative by any parameter whose derivative cannot be estimated.

        Those are a probability of exactly 0 and, if the gaps have atoms, the places of atoms and
        jumps (unless `_scales_with_gap`).
        """
        laws = [self.gaps, *self.lengths]
        chances = [chance for law in laws for chance in law.chances()]
        total = sum(
            (unknown_derivative(chance, chance == 0).sum() for chance in chances), jnp.zeros(())
        )
        if self.gaps.atoms().size and not self._scales_with_gap:
            for law in laws:
                places = jnp.array([*law.breaks(), *law.atoms().place])
                total += unknown_derivative(places, jnp.ones(places.shape, bool)).sum()
        return total

    @property
    def can_tie(self) -> bool:
        """Whether an arrival can fall on a departure."""
        return bool(self.gaps.atoms().size) and any(law.atoms().size for law in self.lengths)

    def _slack(self, scale: Array) -> Array | float:
        """Return the distance within which sums of lengths up to `scale` count as equal."""
        return same_place() * lax.stop_gradient(scale) if self.can_tie else 0.0

    def _length(self, law: Input, drawn: Drawn, scoring: bool) -> Moved:
        """Return a drawn length, which with `scoring` moves with the parameters."""
        value = _value(law, drawn)
        if not scoring:
            return Moved.still(value)
        if self._scales_with_gap:
            return scaled(law, value, self.gaps.bounds()[0])
        return carried(law, value)

    def _gap(self, drawn: Drawn, room: Array, scoring: bool) -> Moved:
        """Return the drawn gap, reparameterised with `scoring` to stay on its side of `room`.

        `room` is the time until the system would empty. So no busy periods merge or split as the
        parameters change.
        """
        value = _value(self.gaps, drawn)
        if not scoring:
            return Moved.still(value)
        moves = any(map(has_places, [self.gaps, *self.lengths]))
        return carried(self.gaps, value, room) if moves else carried(self.gaps, value)

    @property
    def _scales_with_gap(self) -> bool:
        """Whether the gap is fixed, and services and warm-ups have no atoms or jumps.

        A fixed gap cannot be reparameterised, so those lengths are scaled in proportion to it.
        """
        return isinstance(self.gaps, Fixed) and not any(map(has_places, self.lengths))


def arrivals(gaps: Array, trend: Trend | None) -> tuple[Array, Array]:
    """Return the arrival times and the gaps before them, given the gaps at a steady rate.

    Without a trend, the first gap is left out.
    """
    if trend is None:
        gaps = gaps.at[0].set(0)
        return arrival_times(gaps), gaps
    times = trend.elapsed(arrival_times(gaps))
    return times, jnp.diff(times, prepend=0)


def _drawn(law: Input, draws: Draws) -> Drawn:
    if isinstance(law, Fixed):
        return None
    value, accepted = law.propose(draws)
    return value if accepted is True else Rejectable(jnp.where(accepted, value, -1.0))


def _value(law: Input, drawn: Drawn) -> Array:
    if drawn is None:
        return lax.stop_gradient(law.bounds()[0])
    return drawn.value if isinstance(drawn, Rejectable) else drawn
