"""A counter's dead time and cycle, as tables (see docs/background/counters.md)."""

import jax.numpy as jnp

from ...laws.counter import CounterCycle, DeadTime
from ...laws.elementary import Exponential
from ...laws.formula import Curve
from ...laws.guides import Guide
from ...laws.windows import grid_for, whole
from .arithmetic import Measures
from .curve import Tabulation, tabulated_curve
from .knots import knot_sums


def solve(law: DeadTime) -> Curve:
    """Tabulate the dead time, and for a cycle add the wait for an arrival."""
    if isinstance(law, CounterCycle):
        return tabulated_curve(_cycle, law)
    return tabulated_curve(_dead_time, law)


def _dead_time(law: DeadTime) -> Tabulation:
    guide = Guide(law.service, jnp.zeros(()), jnp.zeros(()))
    guides = (guide,) if law.service.may_be_heavy else ()
    return whole(law.service, law.tolerance / 5), guides


def _cycle(law: CounterCycle) -> Tabulation:
    (dead, guides), idle = _dead_time(law), Exponential(law.rate)
    breaks, atoms = law.service.breaks(), law.service.atoms()
    knots, costs = knot_sums([*breaks, *atoms.place], [2.0] * len(breaks) + [1.0] * atoms.size, 1)
    grid = grid_for([law.service, idle], knots, costs - 1, law.tolerance / 5)
    return Measures(grid, 1).add(dead, whole(idle, law.tolerance / 100)), guides
