"""Sums, mixtures and differences of independent lengths, each held as a `Measure`."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...numerics.atoms import Atoms
from ...numerics.grid import Grid
from ...numerics.marching import Course, Equation, march, tabulate
from ...numerics.measure import Measure, lesser
from ...numerics.panel import NODES, Panel
from ...numerics.precision import epsilon, same_place
from ...numerics.special import complement, log1mexp, safe_log
from ...numerics.table import Table
from .convolution import RULE_ERROR, convolve_at
from .correlation import correlate_at
from .power_sums import power_sums


def checked(atoms: Atoms, table: Table, *inherited: Array) -> Measure:
    """Build a `Measure` whose error is the largest of `table.error`, |mass − 1| and `inherited`."""
    missing = jnp.abs(atoms.mass.sum() + table.mass - 1)
    errors = jnp.stack([missing, table.error, *inherited])
    return Measure(atoms, table, lax.stop_gradient(errors.max()))


def spread(atoms: Atoms, table: Table, t: Array) -> Array:
    """Return the density at t of the sum of a discrete length and a tabulated one."""
    return table.value(t[:, None] - atoms.place) @ atoms.mass if atoms.size else jnp.zeros_like(t)


class Measures(eqx.Module):
    """Arithmetic on independent lengths, each held as a `Measure`."""

    grid: Grid
    slots: int = eqx.field(static=True)  # the number of atoms that a result has room for

    def zero(self) -> Measure:
        """Return the law of a length that is always 0."""
        atoms = Atoms(jnp.zeros(1), jnp.ones(1)).merged(self.slots)
        return Measure(atoms, Table.empty(self.grid.capacity), jnp.zeros(()))

    def fitted(self, law: Measure) -> Measure:
        """Return the same law, in arrays of the size that results have."""
        table = law.table.widened(self.grid.capacity)
        return Measure(law.atoms.merged(self.slots), table, law.error)

    def or_zero(self, law: Measure, log_chance: Array) -> Measure:
        """Return the law of a length drawn from `law` with this chance, and otherwise 0."""
        law = law.scaled(log_chance)
        zero = Atoms(jnp.zeros(1), complement(log_chance)[None])
        return self.fitted(Measure(law.atoms.joined(zero), law.table, law.error))

    def add(self, first: Measure, second: Measure) -> Measure:
        """Return the law of the sum of two independent lengths: their convolution."""

        def density(t: Array, *_: Array) -> Equation:
            sums = convolve_at(t, first.table[:2], second.table[:2], self.grid.scale / 30)
            both = (
                sums.value
                + spread(first.atoms, second.table, t)
                + spread(second.atoms, first.table, t)
            )
            return Equation(both, noise=RULE_ERROR, blur=sums.blur)

        size, end = first.table.mass + second.table.mass, first.end + second.end
        start = lesser(first.density_start + second.start, first.start + second.density_start)
        course = Course(start, end, end, size)
        atoms = first.atoms.plus(second.atoms).merged(self.slots)
        return checked(atoms, march(density, self.grid, course), first.error, second.error)

    def renew(
        self, first: Measure, step: Measure, log_stop: Array, end: Array | None = None
    ) -> Measure:
        """Return the law of `first` plus a geometric number of independent copies of `step`.

        `log_stop` is the log-probability of stopping before each step. Given an `end`, only the
        part of the law up to there is computed.
        """
        last = jnp.inf if end is None else end
        source, kernel = first.scaled(log_stop), step.scaled(log1mexp(log_stop))
        atoms = source.atoms
        if self.slots == 1:
            kernel = Measure(Atoms.none(), kernel.table, kernel.error)
        if kernel.atoms.size:
            atoms = atoms.plus(kernel.atoms.repeated(self.slots, last)).merged(self.slots)

        def known(t: Array) -> Array:
            return source.table.value(t) + spread(atoms, kernel.table, t)

        stop = jnp.exp(log_stop)
        size = stop * (first.table.mass + kernel.table.mass)
        start = lesser(source.density_start, source.start + kernel.density_start)
        course = Course(start, last, first.end + step.end, size)
        table = solve_renewal(known, kernel, stop, self.grid, course, first.mean())
        if end is not None:
            return Measure(atoms, table, jnp.where(table.complete > 0, first.error, 1))
        return checked(atoms, table, first.error, step.error)

    def mix(self, first: Measure, second: Measure, share: Array) -> Measure:
        """Return the mixture of `first`, with the weight `share`, and `second`."""

        def density(t: Array) -> Array:
            return share * first.table.value(t) + (1 - share) * second.table.value(t)

        end = jnp.maximum(first.table.end, second.table.end)
        course = Course(lesser(first.density_start, second.density_start), end, end)
        atoms = first.atoms.scaled(share).joined(second.atoms.scaled(1 - share)).merged(self.slots)
        errors = first.error, jnp.where(share < 1, second.error, 0)
        return checked(atoms, tabulate(density, self.grid, course), *errors)

    def tabulated(self, density: Callable[[Array], Array], end: ArrayLike, error: Array) -> Measure:
        """Tabulate a density up to `end`, as a law with no atoms and at least this `error`."""
        return checked(Atoms.none(), tabulate(density, self.grid, Course(end=end)), error)

    def excess(
        self,
        first: Measure,
        second: Measure,
        size: Array,
        ties: ArrayLike,
        beyond: Callable[[Array], Array],
    ) -> tuple[Array, Measure]:
        """Return log P(first > second), and the law of first − second given that event.

        `size` is a rough upper bound on the probability, and `ties` says whether equal atoms count.
        `beyond` is the part of the difference's density that comes from past the end of `first`'s
        table.
        """

        def density(x: Array, *_: Array) -> Equation:
            value, blur = correlate_at(x, first.table, second.table)
            value += first.table.value(x[:, None] + second.atoms.place) @ second.atoms.mass
            value += second.table.value(first.atoms.place - x[:, None]) @ first.atoms.mass
            return Equation(value + beyond(x), noise=RULE_ERROR, blur=blur)

        end = first.end - second.start
        last = jnp.where(beyond(end) > 0, jnp.inf, end)
        course = Course(0.0, last, end, size, singular=self.grid.power < 1)
        table = march(density, self.grid, course)
        place, mass = first.atoms.plus(Atoms(-second.atoms.place, second.atoms.mass))
        tied = jnp.abs(place) <= 4 * same_place() * jnp.repeat(first.atoms.place, second.atoms.size)
        mass = jnp.where(jnp.where(tied, ties, place > 0), mass, 0)
        atoms = Atoms(jnp.where(tied | (place < 0), 0, place), mass).merged(self.slots)
        total = mass.sum() + table.mass
        relative_error = jnp.where(
            total > 0, (table.error + jnp.abs(mass.sum() - atoms.mass.sum())) / total, 0
        )
        error = jnp.max(jnp.stack([relative_error, 1 - table.complete, first.error, second.error]))
        excess = Measure(atoms, table, lax.stop_gradient(error))
        return safe_log(total), excess.scaled(jnp.where(total > 0, -safe_log(total), 0))


def solve_renewal(
    source: Callable[[Array], Array],
    kernel: Measure,
    defect: Array,
    grid: Grid,
    course: Course,
    delay: Array | None = None,
) -> Table:
    """Solve u = source + kernel ∗ u, for a kernel of mass 1 − defect.

    The equation is normalised by the kernel's mass as the convolution's own quadrature finds it.
    The quadrature errors then cancel, and are not magnified by 1 / defect. If `delay` is given, u
    is the density of a geometric sum that starts at about that length, and its exponential limit is
    used after very many steps.
    """
    mean_step = kernel.mean()
    frozen_step, steps = lax.stop_gradient((mean_step, 1 / defect))
    very_many = 1 / math.sqrt(epsilon())

    def equation(t: Array, rows: Array, index: Array) -> Equation:
        sums = convolve_at(t, kernel.table[:2], (rows, index + 1), grid.scale / 30)
        known, by_coefficient = source(t) + sums.value, sums.last_panel
        trial = Panel.unpack(rows[index])
        if kernel.atoms.size:
            so_far = Table.empty()._replace(rows=rows, length=(index + 1).astype(float))
            known += spread(kernel.atoms, so_far, t)
            earlier = t[:, None] - kernel.atoms.place
            z = trial.locate(earlier)
            shaped = (earlier >= trial.start) * kernel.atoms.mass * jnp.exp(trial.tilt * z)
            by_coefficient += power_sums(shaped, z, NODES)
        unseen = kernel.atoms.mass.sum() + kernel.table.above(jnp.minimum(t / 2, t - rows[0, 0]))
        whole = defect + sums.kernel_mass + unseen
        known, by_coefficient = known / whole, by_coefficient / whole[:, None]

        stiffness = jnp.minimum(lax.stop_gradient(trial.end) / frozen_step, steps)
        if delay is not None:
            # After very many steps rounding would swamp the solve, but the law is exponential.
            settled, rate = stiffness > very_many, defect / mean_step
            known = jnp.where(settled, rate * jnp.exp(-rate * (t - delay)), known)
            by_coefficient, stiffness = (
                jnp.where(settled, 0, by_coefficient),
                jnp.where(settled, 0, stiffness),
            )
        return Equation(
            known, by_coefficient, RULE_ERROR + 16 * epsilon() * stiffness, sums.blur / whole
        )

    return march(equation, grid, course)
