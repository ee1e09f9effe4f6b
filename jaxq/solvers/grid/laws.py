"""The grid solver's entry point, and its tables of the rule that computes each law."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...laws.counter import DeadTime
from ...laws.emptiness import Emptiness
from ...laws.formula import Curve
from ...laws.gi_d import GIDPeriod
from ...laws.input import Input
from ...laws.mg_inf import MGInfBusy
from ...laws.numerical import Numerical
from ...laws.single_server.busy import MG1Period
from ...laws.single_server.served import LatticeBusy, Served
from ...laws.single_server.waits import MG1Wait
from ...laws.stacked import Stacked
from ..solved import Solved, rule_for
from . import counter, gi_d, mg1, mg_inf, served, wait
from .emptiness import InfiniteEmptiness, ServerEmptiness
from .grids import Size
from .inputs import check_smooth, refusal
from .kinks import MAX_FIXED

FINE_TOLERANCE = 1e-4  # a tolerance below this doubles the cells
FINEST_TOLERANCE = 1e-6  # a tolerance of this or less doubles them again


def _lattice(law: LatticeBusy, size: Size) -> Curve:
    return law.lengths(served.solve(law.served(), size))


SOLVES: dict[type, Callable[[Any, Size], Curve]] = {
    DeadTime: counter.solve,
    GIDPeriod: gi_d.solve,
    MGInfBusy: mg_inf.solve,
    MG1Period: mg1.solve,
    MG1Wait: wait.solve,
    Served: served.solve,
    LatticeBusy: _lattice,
}
# The other laws' moments need no solve.
SERIES: dict[type, Callable[[Any, int], Array]] = {GIDPeriod: gi_d.series, MGInfBusy: mg_inf.series}


class OnGrids(Solved):
    """A law, to be solved on grids."""

    size: Size = eqx.field(static=True)

    @classmethod
    def of(cls, law: Numerical, tolerance: float, name: str) -> "OnGrids":
        """Size the grids for a law. Raise ValueError if it, or an input of it, has no rule."""
        if rule_for(SOLVES, law) is None:
            raise refusal(name)
        check_inputs(law)
        finer = 1 if tolerance >= FINE_TOLERANCE else 2 if tolerance > FINEST_TOLERANCE else 4
        bumpy = any(isinstance(source, Stacked) for source in _inputs(law))
        return cls(law, Size(bumpy=bumpy).times(finer))

    @property
    def sets_at_once(self) -> int:
        if jax.default_backend() != "cpu":
            return 512
        # As many parameter sets as fit the CPU's cache: just one for M/G/1's periods and counts.
        if isinstance(self.law, MGInfBusy | DeadTime):
            return 32
        return 8 if isinstance(self.law, GIDPeriod | MG1Wait) else 1

    def solve(self) -> Curve:
        return rule_for(SOLVES, self.law)(self.law, self.size)

    def emptiness(self) -> Emptiness:
        if isinstance(self.law, MG1Period):
            return ServerEmptiness.of(self.law, self.size)
        assert isinstance(self.law, MGInfBusy)
        return InfiniteEmptiness.of(self.law, self.size)

    @staticmethod
    def series(law: Numerical, highest: int) -> tuple[Array, Array]:
        rule = rule_for(SERIES, law)
        return (rule(law, highest), jnp.zeros(())) if rule else Solved.series(law, highest)


def _inputs(tree: Any) -> list[Input]:
    def is_input(part: Any) -> bool:
        return isinstance(part, Input)

    return list(filter(is_input, jax.tree.leaves(tree, is_input)))


def check_inputs(tree: Any) -> None:
    """Raise ValueError if an input's density may jump, or there are too many fixed lengths."""
    inputs = _inputs(tree)
    for law in inputs:
        check_smooth(law)
    if sum(law.atoms_count for law in inputs) > MAX_FIXED:
        raise refusal(f"more than {MAX_FIXED} fixed lengths")
