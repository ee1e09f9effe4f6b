"""What a fit must know of a family of queues."""

import abc
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

import jaxq

Values = Mapping[str, Any]
Range = tuple[Any, Any]


class Edge(NamedTuple):
    """A parameter that is the least length of a busy period. Gradients know little of it."""

    name: str
    # An atom there; a row of atoms that starts there; or only the start of a density.
    kind: Literal["atom", "lattice", "start"]


class Model(abc.ABC):
    """Hashable, so that equal models share their compilations."""

    # Of the best starts, so many are checked for lying in another basin than those climbed.
    scouted_starts: ClassVar[int] = 0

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
        """Places to start from, given mean lengths and some parameters. The first is typical."""

    @abc.abstractmethod
    def traffic(self, values: Values) -> tuple[Any, Any]:
        """Customers in unit time, and the load, for NumPy arrays of parameters."""

    @property
    def options(self) -> dict[str, Any]:
        """What the name leaves unsaid."""
        return {}

    @property
    def busy_only(self) -> list[str]:
        """The parameters on which idle periods are known not to depend."""
        return []

    @property
    def is_quick(self) -> bool:
        """Whether its laws have closed forms, so that many can be evaluated side by side."""
        return False

    @property
    def has_rigid_periods(self) -> bool:
        """Whether closing the gaps below δ is the same as adding δ to the `duration`."""
        return False

    @property
    def simplex(self) -> list[str]:
        """Parameters that add up to 1."""
        return []

    def least(self, name: str) -> float:
        """A parameter's lower limit, whatever the others are."""
        return 0.0 if name == "noise" or (self.edge and name == self.edge.name) else -math.inf

    def limits(self, name: str, earlier: Values, xp: ModuleType) -> Range | None:
        """A parameter's range, if it depends on those before it."""
        return None

    @property
    def loading(self) -> list[str]:
        """Parameters to which a load that must stay below 1 is proportional."""
        return []
