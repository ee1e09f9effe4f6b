"""Stationary waits as tables: what M/G/1 and GI/G/1 share, and the M/G/1 wait itself."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.formula import Curve
from ....laws.guides import Survival
from ....laws.input import Input
from ....laws.single_server.waits import Ladder, MG1Wait, Wait
from ....laws.single_server.workload import Workload
from ....laws.windows import grid_for, whole
from ....numerics.grid import ROUGH
from ....numerics.measure import Measure
from ....numerics.precision import epsilon
from ....numerics.special import safe_log
from ..arithmetic import Measures
from ..curve import Tabulation, tabulated_curve
from ..knots import service_knots


class Inputs(NamedTuple):
    """The arithmetic in which a wait is tabulated, and the input laws as tables of its size."""

    arithmetic: Measures
    service: Measure
    warmup: Measure | None
    batch: Measure  # the work of one batch

    @classmethod
    def of(cls, law: Wait, knots: tuple[Array, Array], slots: int) -> "Inputs":
        """Tabulate the inputs, given the wait's knots with their orders, and its atoms' slots."""
        work, tolerance = law.work, law.tolerance / 20
        arithmetic = Measures(grid_for(law.laws(), *knots, law.tolerance / 4), slots)
        service = arithmetic.fitted(whole(work.service, tolerance))
        warmup = arithmetic.fitted(whole(work.warmup, tolerance)) if work.warmup else None
        return cls(arithmetic, service, warmup, work.sizes.total(arithmetic, service))

    def wait(self, law: Wait, ladder: Ladder) -> Tabulation:
        """Tabulate the wait from its ladder steps."""
        measure = law.compose(self.arithmetic, ladder, self.service)
        return measure, law.work.wait_guides(ladder.start_share)


def solve(law: MG1Wait) -> Curve:
    """Tabulate the M/G/1 wait by the formula of Pollaczek and Khinchine."""
    return tabulated_curve(_measure, law)


def _measure(law: MG1Wait) -> Tabulation:
    inputs = Inputs.of(law, work_knots(law.work), atom_slots(law))
    ladder = law.ladder_from(_residual, inputs.arithmetic, inputs.batch, inputs.warmup)
    return inputs.wait(law, ladder)


def work_knots(work: Workload) -> tuple[Array, Array]:
    """Return the knots that services and the warm-up give a wait, and their orders."""
    # Within a batch, fixed services add up and nothing is smoothed.
    service = work.service
    costs = (1.0 if work.sizes.single else 0.05) - 0.4 * safe_log(service.atoms().mass)
    knots, orders = service_knots(service, work.warmup, costs)
    if work.sizes.single or not service.landmarks():
        return knots, orders
    # A rare size does not shape the panels, yet they must resolve the derivative by it.
    steps = lax.stop_gradient(service.landmarks()[0]) * 1.5 ** np.arange(-8, 10)
    return jnp.append(knots, steps), jnp.append(orders, jnp.full(steps.size, ROUGH))


def atom_slots(law: Wait) -> int:
    """Return the number of atoms for which the tables of a wait need room."""
    sizes = [source.atoms().size for source in law.laws()]
    return 128 if max(sizes) > 1 or (sizes[0] and not law.work.sizes.single) else 1


def _residual(arithmetic: Measures, total: Measure, law: Input, count: Array) -> Measure:
    """Return the residual (equilibrium) law of `total`, a sum of on average `count` from `law`."""
    mean = count * law.moments(1)[1]

    def density(t: Array) -> Array:
        return (total.above(t) + missing_above(total, law, count, t)) / mean

    return arithmetic.tabulated(density, jnp.inf if law.may_be_heavy else total.end, total.error)


def missing_above(total: Measure, law: Input, count: Array | float, t: Array) -> Array:
    """Return what `total.above(t)` lacks, for a sum of `count` lengths from `law` on average.

    A heavy tail outlasts the sum's table, and its small chance adds up over so long a range.
    """
    if not law.may_be_heavy:
        return jnp.zeros_like(t)
    # From here on the sum is as good as its longest term, while its table's end is rough.
    remote = lax.stop_gradient(count * law.moments(1)[1]) * epsilon() ** -0.5
    far = jnp.maximum(t, jnp.minimum(total.end, remote))
    return count * jnp.exp(Survival(law).log_density(far)) - total.table.above(far)
