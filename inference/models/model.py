"""The interface between a fit and a family of queues, which keeps the fitting code generic."""

import abc
import copy
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

import jaxq
from jaxq.queues.queue import LAWS as PERIOD_LAWS
from jaxq.solvers.choice import input_for

Values = Mapping[str, Any]
Range = tuple[Any, Any]
# The method that gives the law of each kind of measurement.
LAWS = PERIOD_LAWS | {"cycle": "cycle"}


class Edge(NamedTuple):
    """A parameter that sets the lower end of the busy period's support.

    The likelihood jumps where that end crosses an observed length, which no gradient shows.
    """

    name: str
    # What lies at that end: one atom, the first of equally spaced atoms, or the start of a density.
    kind: Literal["atom", "lattice", "start"]


class Model(abc.ABC):
    """A family of queues. It is hashable, so that equal models share their compilations."""

    # The search for modes considers at least this many of the best starting points. It climbs from
    # those that a dip in the posterior separates from the modes found so far.
    scouted_starts: ClassVar[int] = 0
    # True if parameters without a prior are merely assumed to be positive, and not known to be.
    assumes_positive: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def parameters(self) -> list[str]: ...

    @property
    @abc.abstractmethod
    def edge(self) -> Edge | None: ...

    @property
    @abc.abstractmethod
    def laws(self) -> tuple[str, ...]:
        """The kinds of measurement that have a formula."""

    @abc.abstractmethod
    def build(self, values: Values) -> jaxq.Queue: ...

    @abc.abstractmethod
    def guesses(self, means: Mapping[str, float], known: Mapping[str, float]) -> list[dict]:
        """Return starting points from mean lengths and known parameters, the typical one first."""

    @abc.abstractmethod
    def typical_guess(self, means: Values, known: Values) -> dict[str, Any]:
        """Return the first of the `guesses`, for numbers or for arrays of records."""

    @abc.abstractmethod
    def traffic(self, values: Values) -> tuple[Any, Any]:
        """Return the arrival rate of customers and the load, for NumPy arrays of parameters."""

    def queue(self, values: Values, tolerance: float) -> jaxq.Queue:
        """Return the queue that a fit evaluates: with the grid solver, if that suits it."""
        queue = self.build(values)
        return on_grids(queue, tolerance) if self.suits_grids else queue

    @property
    def options(self) -> dict[str, Any]:
        """The settings that the name does not show, such as the order or a warm-up."""
        return {}

    @property
    def busy_only(self) -> list[str]:
        """The parameters on which idle periods are known not to depend."""
        return []

    @property
    def has_one_mode(self) -> bool:
        """Whether a search from the typical guess is known to be enough."""
        return False

    @property
    def length_powers(self) -> dict[str, int]:
        """The power of length in each parameter's unit, such as -1 for a rate; empty if unknown."""
        return {}

    @property
    def has_closed_form(self) -> bool:
        """Whether its laws need no solver."""
        return False

    @property
    def has_poisson_arrivals(self) -> bool:
        return False

    @property
    def has_renewals(self) -> bool:
        """Whether the idle period is exponential, so that every idle instant is a fresh start."""
        return False

    @property
    def has_one_server(self) -> bool:
        """Whether there is one server with a line, so that a job may start just as another ends."""
        return False

    @property
    def line_servers(self) -> int:
        """The number of servers that share a waiting line, or 0 if nobody waits."""
        return int(self.has_one_server)

    @property
    def is_paralysable(self) -> bool:
        """Whether busy periods begin less and less often once the arrival rate is high."""
        return False

    def recorded_share(self, values: Values) -> Any:
        """Return the share of the arrivals that begin a busy period, or None if it is unknown."""
        return None

    def recorded_rate(self, values: Values) -> Any:
        """Return the number of busy periods in unit time. It needs the `recorded_share`."""
        return self.traffic(values)[0] * self.recorded_share(values)

    @property
    def has_free_service(self) -> bool:
        return False

    def following(self, values: Values, xp: ModuleType) -> dict[str, Any]:
        """Return the parameters that are computed from a free-form law's coefficients."""
        return {}

    @property
    def has_empty_periods(self) -> bool:
        """Whether a busy period can have the length 0."""
        return False

    @property
    def suits_grids(self) -> bool:
        """Whether the grid solver has a rule for its laws."""
        return True

    @property
    def has_fixed_duration(self) -> bool:
        """Whether merging busy periods less than δ apart is like adding δ to the `duration`."""
        return False

    @property
    def simplex(self) -> list[str]:
        """Parameters that add up to 1."""
        return []

    def least(self, name: str) -> float:
        """Return a parameter's lower limit, which holds whatever the others are."""
        return 0.0 if name == "noise" or (self.edge and name == self.edge.name) else -math.inf

    def limits(self, name: str, earlier: Values, xp: ModuleType) -> Range | None:
        """Return a parameter's (low, high) if that depends on the `earlier` values, else None."""
        return None

    @property
    def loading(self) -> list[str]:
        """The parameters that scale the load in proportion; empty if it need not stay below 1."""
        return []


def on_grids(queue: jaxq.Queue, tolerance: float) -> jaxq.Queue:
    """Return a copy of the queue that uses the grid solver."""
    if hasattr(queue, "solver"):
        parts = {name: input_for("grid", part) for name, part in vars(queue).items()}
        queue = copy.copy(queue)
        vars(queue).update(parts, solver="grid", tolerance=tolerance)
    return queue
