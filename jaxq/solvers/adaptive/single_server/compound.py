"""The law of a compound Poisson process at one time, as atoms and a table."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....laws.counts import Lattice, Poisson
from ....laws.elementary import Fixed
from ....laws.formula import Curve
from ....laws.guides import Guide
from ....laws.single_server.compound import CompoundSum
from ....laws.single_server.sizes import one_by_one
from ....laws.single_server.workload import Workload
from ....numerics.atoms import Atoms
from ....numerics.special import log_poisson
from ....numerics.table import Table
from ..arithmetic import checked
from ..curve import Tabulation, tabulated_curve
from ..spectrum import spectra_of
from .kendall import WorkDensity

# COUNTS values of the Poisson count, around its mean, are kept for each size of jump. The sum keeps
# at most SLOTS atoms.
COUNTS, SLOTS = 768, 2048


def solve(law: CompoundSum) -> Curve:
    """Tabulate the sum. Jumps of one fixed size need no table, since their count is Poisson."""
    if not isinstance(law.jumps, Fixed):
        return tabulated_curve(_measure, law)
    return Lattice(Poisson(law.count), jnp.zeros(()), law.jumps.value)


def _measure(law: CompoundSum) -> Tabulation:
    if not law.jumps.has_density:
        return checked(_atoms(law), Table.empty()), ()
    work = Workload(law.count, law.jumps, one_by_one(), None)
    inversion = WorkDensity(work, spectra_of(work), law.tolerance, jnp.zeros(()), jnp.ones(()))
    _, mean, square = lax.stop_gradient(law.jumps.moments(2))
    start = lax.stop_gradient(law.count * mean - 13 * jnp.sqrt(law.count * square))
    lowest = law.jumps.bounds()[0]
    none = Atoms(jnp.zeros(1), jnp.exp(-law.count)[None])
    measure = inversion.measure(jnp.log(law.count), jnp.where(start > lowest, start, lowest), none)
    guide = Guide(law.jumps, jnp.log(law.count), jnp.zeros(()))
    return measure, (guide,) if law.jumps.may_be_heavy else ()


def _atoms(law: CompoundSum) -> Atoms:
    """Return the sum's atoms. The jumps of each size form an independent Poisson process."""

    def add_size(total: Atoms, jump: Atoms) -> tuple[Atoms, None]:
        mean = law.count * jump.mass
        n = lax.stop_gradient(jnp.maximum(jnp.round(mean) - 0.45 * COUNTS, 0)) // 1 + np.arange(
            COUNTS
        )
        return total.plus(Atoms(n * jump.place, jnp.exp(log_poisson(n, mean)))).merged(SLOTS), None

    return lax.scan(add_size, Atoms(jnp.zeros(1), jnp.ones(1)).merged(SLOTS), law.jumps.atoms())[0]
