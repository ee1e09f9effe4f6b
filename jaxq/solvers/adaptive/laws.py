"""The adaptive solver's entry point, and its tables of the rule that computes each law."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ...laws.counter import DeadTime
from ...laws.emptiness import Emptiness
from ...laws.formula import Curve
from ...laws.gi_d import GIDPeriod
from ...laws.mg_inf import MGInfBusy
from ...laws.numerical import Numerical, SeriesRule
from ...laws.single_server.busy import MG1Period
from ...laws.single_server.compound import CompoundSum
from ...laws.single_server.queue_length import QueueLength
from ...laws.single_server.served import LatticeBusy, Served
from ...laws.single_server.waits import GIG1Wait, MG1Wait
from ..solved import Solved, rule_for
from . import counter, gi_d, mg_inf
from .single_server import busy, compound, ladders, queue_length, served, waits

SOLVES: dict[type, Callable[[Any], Curve]] = {
    DeadTime: counter.solve,
    GIDPeriod: gi_d.solve,
    MGInfBusy: mg_inf.solve,
    MG1Period: busy.solve,
    MG1Wait: waits.solve,
    GIG1Wait: ladders.solve,
    Served: served.solve,
    LatticeBusy: served.solve_lattice,
    QueueLength: queue_length.solve,
    CompoundSum: compound.solve,
}
# The other laws' moments need no solve.
SERIES: dict[type, SeriesRule] = {
    GIDPeriod: gi_d.series,
    MGInfBusy: mg_inf.series,
    GIG1Wait: ladders.series,
}


class Adaptive(Solved):
    """A law, to be solved on panels whose widths are fitted to its tolerance."""

    @property
    def moments_at_once(self) -> int:  # type: ignore[override]
        return 5 if isinstance(self.law, MG1Period) else Solved.moments_at_once

    @property
    def sets_at_once(self) -> int:
        return 32 if jax.default_backend() == "cpu" else 512

    def solve(self) -> Curve:
        return rule_for(SOLVES, self.law)(self.law)

    def emptiness(self) -> Emptiness:
        assert isinstance(self.law, MGInfBusy)
        return mg_inf.emptiness(self.law)

    @staticmethod
    def series(law: Numerical, highest: int) -> tuple[Array, Array]:
        return (rule_for(SERIES, law) or Solved.series)(law, highest)
