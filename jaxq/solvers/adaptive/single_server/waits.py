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
    """A wait's input laws as tables, and the operations on them, such as convolution.

    All tables are padded to the array sizes that `arithmetic` works with.
    """

    arithmetic: Measures
    service: Measure
    warmup: Measure | None
    batch: Measure  # the work of one batch

    @classmethod
    def of(cls, law: Wait, knots: tuple[Array, Array], slots: int) -> "Inputs":
        """Tabulate the inputs, with room for `slots` atoms and `knots` as from `work_knots`."""
        work, tolerance = law.work, law.tolerance / 20
        arithmetic = Measures(grid_for(law.laws(), *knots, law.tolerance / 4), slots)
        service = arithmetic.fitted(whole(work.service, tolerance))
        warmup = arithmetic.fitted(whole(work.warmup, tolerance)) if work.warmup else None
        return cls(arithmetic, service, warmup, work.sizes.total(arithmetic, service))

    def wait(self, law: Wait, ladder: Ladder) -> Tabulation:
        """Tabulate the wait: an initial delay plus a geometric number of ladder heights."""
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
    """Return the lengths at which services and the warm-up make a wait's density not smooth.

    The second array holds each such knot's order: the first derivative that jumps there.
    """
    # A cost is how much each further fixed service in a sum raises the knot's order. With batches
    # it is small, since the services of one batch add up exactly, which smooths nothing.
    service = work.service
    costs = (1.0 if work.sizes.single else 0.05) - 0.4 * safe_log(service.atoms().mass)
    knots, orders = service_knots(service, work.warmup, costs)
    if work.sizes.single or not service.landmarks():
        return knots, orders
    # A rare batch size adds too little to the density to narrow the tables' intervals (panels).
    # The derivative by its probability still needs narrow ones, so extra knots force them.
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
    """Return the correction to `total.above(t)` for a heavy tail that the sum's table misses.

    `total` is a sum of lengths from `law`, on average `count` of them. The missed probability is
    small, but matters once it is integrated over the tail's long range.
    """
    if not law.may_be_heavy:
        return jnp.zeros_like(t)
    # Beyond `remote`, P(sum > t) ≈ count × P(one length > t), which the table gives less well.
    remote = lax.stop_gradient(count * law.moments(1)[1]) * epsilon() ** -0.5
    far = jnp.maximum(t, jnp.minimum(total.end, remote))
    return count * jnp.exp(Survival(law).log_density(far)) - total.table.above(far)
