"""The rule of a queue: what one more customer does to the cycle in progress."""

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
    """All floats, and all 0 at the start. Times count from the start of the busy period."""

    departure: Array  # the latest so far
    # From the next arrival to that departure. A difference of the two would gather more rounding.
    room: Array
    customers: Array
    arrival: Array  # of the next customer
    passed: Array  # customers of any periods that were passed over
    pending: Array  # the rest of a batch, or the time of those periods
    log_weight: Array  # only its derivative counts: the score
    spread: Array  # 1 if the departure's time has a density
    backlogs: Array  # with several servers: each one's work when the next customer comes, rising


class Doubtful(NamedTuple):
    """A length that is negative if it was rejected. The step then does not count."""

    value: Array


Drawn = Array | Doubtful | None  # None stands for a fixed length


class Step(NamedTuple):
    cycle: Cycle
    idle: Array
    complete: Array


class Simulator(eqx.Module):
    """Written for one parameter set and one cycle."""

    gaps: Input
    service: Input

    @abc.abstractmethod
    def step(self, cycle: Cycle, drawn: list[Drawn], scoring: bool) -> Step:
        """With `scoring`, lengths move with the parameters and the weight follows their law."""

    @abc.abstractmethod
    def run_customers(self, seed: Seed, count: int, trend: Trend | None) -> Customers:
        """Times count from the first arrival, or from the origin of a `trend`."""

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
        """No busy period is shorter."""
        return sum((law.bounds()[0] for law in self.lengths), jnp.zeros(()))

    def draw(self, draws: Draws) -> list[Drawn]:
        """A gap and the `lengths` for one step."""
        return [_drawn(law, draws) for law in (self.gaps, *self.lengths)]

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

    @property
    def can_tie(self) -> bool:
        """Whether an arrival can fall on a departure."""
        return bool(self.gaps.atoms().size) and any(law.atoms().size for law in self.lengths)

    def _slack(self, scale: Array) -> Array | float:
        """Sums of lengths up to `scale` that are this close are equal."""
        return same_place() * lax.stop_gradient(scale) if self.can_tie else 0.0

    def _length(self, law: Input, drawn: Drawn, scoring: bool) -> Moved:
        value = _value(law, drawn)
        if not scoring:
            return Moved.still(value)
        if self._scales_with_gap:
            return scaled(law, value, self.gaps.bounds()[0])
        return carried(law, value)

    def _gap(self, drawn: Drawn, room: Array, scoring: bool) -> Moved:
        """The gap moves with the `room` that it must exceed, so periods neither merge nor split."""
        value = _value(self.gaps, drawn)
        if not scoring:
            return Moved.still(value)
        moves = any(map(has_places, [self.gaps, *self.lengths]))
        return carried(self.gaps, value, room) if moves else carried(self.gaps, value)

    @property
    def _scales_with_gap(self) -> bool:
        """A fixed gap cannot give way, but smooth laws can be stretched along with it."""
        return isinstance(self.gaps, Fixed) and not any(map(has_places, self.lengths))


def arrivals(gaps: Array, trend: Trend | None) -> tuple[Array, Array]:
    """The arrival times and the gaps before them, given the gaps at a steady rate.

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
    return value if accepted is True else Doubtful(jnp.where(accepted, value, -1.0))


def _value(law: Input, drawn: Drawn) -> Array:
    if drawn is None:
        return lax.stop_gradient(law.bounds()[0])
    return drawn.value if isinstance(drawn, Doubtful) else drawn
