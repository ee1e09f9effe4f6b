"""GI/D/∞ periods, from tables of the short and long gaps.

A gap between arrivals is short if it is at most the duration, and long otherwise. The method is
described in docs/background/infinite-servers.md.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...laws.elementary import Exponential
from ...laws.formula import Curve
from ...laws.gi_d import Gaps, GIDBusy, GIDPeriod
from ...laws.input import Input
from ...laws.numerical import failure_guard
from ...laws.windows import grid_for, whole, window, window_moments
from ...numerics.forward import forward_mode
from ...numerics.measure import Measure
from ...numerics.series import Moments, factorials
from ...numerics.special import log1mexp, safe_log
from .arithmetic import Measures
from .curve import Tabulation, tabulated_curve
from .knots import SMOOTH_ENOUGH, knot_sums


def solve(law: GIDPeriod) -> Curve:
    """Tabulate the period as a sum of short and long gaps."""
    return tabulated_curve(_measure, law)


def series(law: GIDPeriod, highest: int) -> tuple[Array, Array]:
    """Return E X^r / r! for r = 0 … highest from the tabulated gaps, and the relative error.

    X is the period less the law's fixed `shift`.
    """
    gaps, scale = _split_gaps(law.gaps, law.duration, law.tolerance), factorials(highest + 1)
    short = window_moments(gaps.short, highest) / scale
    excess = window_moments(gaps.excess, highest, law.gaps, gaps.log_long, law.duration) / scale
    arithmetic = Moments(highest)
    long = arithmetic.add(excess, arithmetic.fixed(law.duration))
    first = law.first_law and law.first_law.moments(highest) / scale
    series = law.compose(arithmetic, gaps._replace(short=short, long=long, excess=excess), first)
    return series, jnp.maximum(gaps.short.error, gaps.long.error)


def gap_chances(gaps: Input, duration: Array, tolerance: Array) -> tuple[Array, Array]:
    """Return the log-probabilities that a gap is short (at most the duration) and long."""
    if isinstance(gaps, Exponential):
        return log1mexp(-gaps.rate * duration), -gaps.rate * duration

    def chances(given: tuple[Input, Array, Array]) -> tuple[Array, Array]:
        gaps, duration, tolerance = given
        split = _split_gaps(gaps, duration, tolerance / 100)
        guard = failure_guard(split.short.error, tolerance)
        return split.log_short * guard, split.log_long * guard

    return forward_mode(chances, (gaps, duration, tolerance))


def _split_gaps(gaps: Input, duration: Array, tolerance: Array, graded: bool = False) -> Gaps:
    """Tabulate the laws of a gap given that it is short, and given that it is long."""
    limits = jnp.stack([-1, duration]), jnp.stack([duration, jnp.inf])
    log_masses, parts = lax.map(
        lambda ends: window(gaps, tolerance, ends[0], ends[1], graded), limits
    )
    missing = lax.stop_gradient(jnp.abs(jnp.exp(log_masses).sum() - 1))
    parts = Measure(parts.atoms, parts.table, jnp.maximum(parts.error, missing))
    short, long = (jax.tree.map(lambda leaf, index=index: leaf[index], parts) for index in range(2))
    # The smaller chance is known to a relative error, and fixes the larger.
    log_short, log_long = jnp.where(
        log_masses > log_masses[::-1], log1mexp(log_masses[::-1]), log_masses
    )
    return Gaps(log_short, log_long, short, long, long.shifted(-duration))


def _measure(law: GIDPeriod) -> Tabulation:
    gaps = _split_gaps(law.gaps, law.duration, law.tolerance, graded=law.order > 2)
    first = law.first_law and whole(law.first_law, law.tolerance)
    return law.compose(_arithmetic(law), gaps, first), law.guides(gaps)


def _arithmetic(law: GIDPeriod) -> Measures:
    """Return the arithmetic of tables, on a grid with the knots of this period's density."""
    laws = [law.gaps, *([law.first_law] if law.first_law else [])]
    (lowest, highest), atoms = law.gaps.bounds(), law.gaps.atoms()
    # Jumps and atoms of the gap law beyond `reach` do not affect the period's density.
    reach = law.duration if isinstance(law, GIDBusy) else jnp.full((), jnp.inf)
    cut = jnp.where((lowest < law.duration) & (law.duration < highest), law.duration, jnp.inf)
    lengths = [
        cut,
        *(
            jnp.where(place <= reach, place, jnp.inf)
            for place in (*law.gaps.breaks(), *atoms.place)
        ),
    ]
    # The costs for `knot_sums`. Adding an atom smooths nothing, but scales a jump down by the
    # atom's mass, so a lighter atom costs more.
    each = [1.0] * (len(lengths) - atoms.size) + list(0.05 - 0.4 * safe_log(atoms.mass))
    terms = 60 if atoms.size else law.order + SMOOTH_ENOUGH
    # If short gaps are nearly equal, the density is a row of bumps between their multiples.
    sums, costs = knot_sums(lengths, each, terms, most_repeats=128)
    origins = jnp.array([0.0, *law.origins()])
    knots = (jnp.where(origins >= 0, origins, jnp.inf)[:, None] + sums).ravel()
    orders = (costs - (origins == 0)[:, None]).ravel()
    grid = grid_for(laws, knots, orders, law.tolerance, lengths=[law.duration])
    return Measures(grid, _atom_slots(law, sum(source.atoms().size for source in laws)))


def _atom_slots(law: GIDPeriod, input_atoms: int) -> int:
    """Return the number of atoms for which the period's tables need room."""
    gap_atoms = law.gaps.atoms().size
    if law.gaps.has_density:
        return 64 if gap_atoms else input_atoms + 1
    # A single fixed gap is never added to itself: it is long, or the period never ends.
    return 512 if gap_atoms > 1 else input_atoms + 1
