"""Which laws the grids solve."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...laws.counter import DeadTime
from ...laws.counts import Lattice
from ...laws.emptiness import Emptiness
from ...laws.formula import Curve
from ...laws.gi_d import GIDPeriod
from ...laws.input import Input
from ...laws.mg_inf import MGInfBusy
from ...laws.single_server.busy import MG1Period
from ...laws.single_server.served import LatticeBusy, Served
from ...laws.single_server.waits import MG1Wait
from ...laws.stacked import Stacked
from ...laws.tabulated import Numerical
from . import counter, gi_d, mg1, mg_inf, served, wait
from .emptiness import InfiniteEmptiness, ServerEmptiness
from .grids import Size
from .inputs import check_smooth, refusal
from .kinks import MAX_FIXED


def _lattice(law: LatticeBusy, size: Size) -> Curve:
    counts = served.solve(Served(law.work, tolerance=law.tolerance), size)
    return Lattice(counts, law.work.delay, law.work.service.bounds()[0])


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


class OnGrids(Numerical):
    """A law, to be solved on grids."""

    law: Numerical
    size: Size = eqx.field(static=True)

    @classmethod
    def of(cls, law: Numerical, tolerance: float, name: str) -> "OnGrids":
        """Raises if the grids have no rule for the law of this `name`, or for one of its inputs."""
        if _lookup(SOLVES, law) is None:
            raise refusal(name)
        check_inputs(law)
        finer = 1 if tolerance >= 1e-4 else 2 if tolerance > 1e-6 else 4
        bumpy = any(isinstance(one, Stacked) for one in _inputs(law))
        return cls(law, Size(bumpy=bumpy).times(finer), tolerance=law.tolerance)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.law.discrete

    @property
    def has_atoms(self) -> bool:
        return self.law.has_atoms

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    @property
    def sets_at_once(self) -> int:
        if jax.default_backend() != "cpu":
            return 512
        # As many as fit its cache. One server's busy period and counts fill it alone.
        if isinstance(self.law, MGInfBusy | DeadTime):
            return 32
        return 8 if isinstance(self.law, GIDPeriod | MG1Wait) else 1

    @property
    def moments_solve(self) -> bool:
        return self.law.moments_solve

    def knots(self) -> Array:
        return self.law.knots()

    def solve(self) -> Curve:
        return _lookup(SOLVES, self.law)(self.law, self.size)

    def emptiness(self) -> Emptiness:
        if isinstance(self.law, MG1Period):
            return ServerEmptiness.of(self.law, self.size)
        assert isinstance(self.law, MGInfBusy)
        return InfiniteEmptiness.of(self.law, self.size)

    def series(self, highest: int) -> tuple[Array, Array]:
        own = _lookup(SERIES, self.law)
        return (own(self.law, highest), jnp.zeros(())) if own else self.law.series(highest)

    def moments_fuse(self, highest: int) -> bool:
        return self.law.moments_fuse(highest)

    def shifted(self, series: Array) -> Array:
        return self.law.shifted(series)


def _inputs(tree: Any) -> list[Input]:
    def is_input(part: Any) -> bool:
        return isinstance(part, Input)

    return list(filter(is_input, jax.tree.leaves(tree, is_input)))


def check_inputs(tree: Any) -> None:
    inputs = _inputs(tree)
    for law in inputs:
        check_smooth(law)
    if sum(law.atoms_count for law in inputs) > MAX_FIXED:
        raise refusal(f"more than {MAX_FIXED} fixed lengths")


def _lookup(table: dict[type, Any], law: Numerical) -> Any:
    return next((found for kind, found in table.items() if isinstance(law, kind)), None)
