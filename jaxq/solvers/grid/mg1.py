"""M/G/1 on grids: the busy period, the cycle, and any other law that follows from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.defective import Defective
from ...laws.single_server.busy import MG1Period
from ...laws.single_server.workload import Workload
from ...numerics.atoms import Atoms
from .arithmetic import reciprocal
from .asymptotes import Head, Tail
from .contour import along, reach
from .curve import GridCurve
from .grids import Grids, Size
from .inputs import in_steps
from .inverse import Inverse
from .kinks import listed_atoms
from .steps import has_steps, steps_of, with_steps
from .table import Panels
from .work import Layout, ruled

# A map from s and the busy period's transform at s (less any fixed warm-up) to another transform.
Derived = Callable[[Array, Array], Array]
NEWTON_STEPS = 12  # for the fixed point of the atoms' generating function


class Server(NamedTuple):
    """An M/G/1 queue's input laws on grids, ready for inversion by Takács' formula.

    `tilt` shifts the line of integration to the right. `log_ends` and `log_never` are the
    log-probabilities that a busy period ends, and that it does not.
    """

    work: Workload
    layout: Layout
    grids: Grids
    spectra: Any
    tilt: Array
    log_ends: Array
    log_never: Array

    @classmethod
    def of(cls, work: Workload, size: Size, count: int, more: Any = 0.0) -> "Server":
        layout = Layout.of(work)
        grids = layout.grids(count, size, more)
        spectra = ruled(work, grids)
        root = work.ending_root(spectra)
        # Above a load of 1, the line must pass to the right of the positive root of w(u), which is
        # defined in `contour`.
        tilt = lax.stop_gradient(jnp.where(work.load > 1, root, 0))
        return cls(work, layout, grids, spectra, tilt, *work.log_ending(spectra, root))

    @property
    def line(self) -> Array:
        return self.tilt + self.grids.frequencies()

    def inputs(self, smooth: bool = True) -> tuple[tuple, tuple]:
        """Return (u, the service's transform, any random warm-up's) on the line, and each d/du.

        Unless `smooth` is set, the transforms are those of the atoms alone.
        """
        transforms = []
        for law in self.spectra[: len(self.work.inputs)]:
            parts = [law.smooth(self.tilt)] if smooth else []
            parts += [law.atomic(self.line)] if law.law.atoms().size or not smooth else []
            transforms.append([sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)])
        values, slopes = zip(*transforms, strict=True)
        return (self.line, *values), (jnp.ones_like(self.line), *slopes)

    def inverse(self, derived: Derived, without_atoms: bool = False) -> Inverse:
        """Invert the transform that `derived` makes from the busy period's, by Takács' formula."""
        work, layout = self.work, self.layout

        def transform(u: Array, service: Array, *warmup: Array) -> tuple[Array, Array]:
            batch = service * work.sizes.divided(0.0, service)
            s, busy = u - work.rate * (1 - batch), batch * warmup[0] if warmup else batch
            if work.warmup is not None and not warmup:
                busy *= jnp.exp(-work.delay * work.rate * (1 - batch))
            return derived(s, busy), s

        _, slope, exponent = jax.jvp(transform, *self.inputs(), has_aux=True)
        factor = -slope
        if without_atoms:
            _, slope, atom_exponent = jax.jvp(transform, *self.inputs(False), has_aux=True)
            factor, exponent = jnp.hstack([factor, slope]), jnp.hstack([exponent, atom_exponent])
        ends = jnp.maximum(reach(self.grids, layout.drift, layout.variance), self.grids.ends)
        size = jnp.abs(lax.stop_gradient(factor[:, 0])) / self.grids.ends
        ripple = "lasts" if work.service.atoms_count else "fades"
        gains = 1 + lax.stop_gradient(work.rate) * ends
        return Inverse(along(self.grids, ends, factor, exponent), size, gains, None, True, ripple)

    def panels(self, inverse: Inverse, kinks: Array) -> Panels:
        scale = in_steps(self.layout.service.mean)
        return Panels.around(scale, inverse.cells.ends[-1], kinks, self.grids.size)

    def error(self) -> Array:
        """Return the relative error that the quadrature of the load causes in the tail."""
        return sum(law.error() for law in self.spectra if law) * 10 / self.layout.drift


def solve(law: MG1Period, size: Size) -> Defective:
    """Tabulate the busy period or cycle given that it ends, and find the chance that it does."""
    work, cycle = law.work, law.with_idle
    plain = work.sizes.single and work.warmup is None and not cycle
    server = Server.of(work, size, 7 if plain else 11, lax.stop_gradient(cycle / work.rate))
    lowest, share = law.knots()[0], jnp.exp(-server.log_ends)
    atomic = not cycle and all(source.atoms().size for source in work.inputs)
    atoms, table = _atoms(work, share) if atomic else Atoms.none(), None

    def derived(s: Array, busy: Array) -> Array:
        return share * busy * (work.rate * reciprocal(work.rate + s) if cycle else 1)

    if cycle or any(source.has_density for source in work.inputs):
        inverse = server.inverse(derived, atomic)
        start = lowest - work.delay
        steps = has_steps(work, cycle)
        kinks = start[None] if work.service.atoms_count else jnp.zeros(0)
        panels = server.panels(inverse, steps_of(work) if steps else kinks)
        guides = tuple(
            guide._replace(offset=guide.stretch * work.delay) for guide in work.tail_guides()
        )
        nodes = inverse.at(panels.nodes())
        nodes = nodes._replace(errors=nodes.errors + server.error())
        if steps:
            nodes = with_steps(nodes, work, panels.nodes(), share)
        table = nodes.table(panels, head(server, cycle), Tail(guides, 1.5), start)
    curve = GridCurve(table, atoms, lowest, work.delay)
    return Defective(curve, server.log_ends, server.log_never)


def head(server: Server, summed: bool) -> Head:
    """Return the asymptote near 0, where a period is any warm-up and one smallest batch.

    With `summed`, an idle time is added to the period.
    """
    work = server.work
    least, warmup = lax.stop_gradient(work.sizes.least()), work.random_warmup
    count = least + (warmup is not None)
    smooth = [source for source in work.inputs if source.has_density]

    def shape(x: Array) -> Array:
        if len(smooth) < len(work.inputs):
            return 0 * x
        part = x if work.sizes.single and warmup is None else x / count
        logs = least * work.service.log_density(part) + (warmup.log_density(part) if warmup else 0)
        logs += (count - 1 + summed) * jnp.log(x) - work.rate * (x + work.delay)
        return logs + work.sizes.log_chance(least) - server.log_ends

    # With batches, the first correction comes from a second service in the same batch, and so goes
    # with the service density's power at 0. Otherwise it is linear in x.
    power = None if work.sizes.single else work.service.power()
    exact = (count == 1) & (not summed and not any(source.atoms().size for source in work.inputs))
    return Head(shape, 1.0 if power is None else power, exact)


def _atoms(work: Workload, share: Array) -> Atoms:
    """Return the atoms: periods in which every service, and the warm-up, has a fixed length."""
    service = work.service.atoms()
    warmup = work.random_warmup.atoms() if work.random_warmup else Atoms.none()

    def generating(z: list[Any]) -> Array:
        def one_length(atoms: Atoms, z: list[Any], batch: Array) -> Array:
            passed = jnp.exp(-work.rate * (1 - batch) * atoms.place[:, None])
            return jnp.sum(atoms.mass[:, None] * np.stack(z) * passed, 0)

        def again(batch: Array) -> Array:
            served = one_length(service, z[: service.size], batch)
            return served * work.sizes.divided(0.0, served)

        def newton(_: int, batch: Array) -> Array:
            value, slope = jax.jvp(again, (batch,), (jnp.ones_like(batch),))
            return batch + (value - batch) / (1 - slope)

        batch = lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros(z[0].shape, complex))
        if warmup.size:
            return batch * one_length(warmup, z[service.size :], batch)
        return batch * jnp.exp(-work.rate * (1 - batch) * work.delay)

    many = not any(source.has_density for source in work.inputs)
    place, mass = listed_atoms(generating, jnp.append(service.place, warmup.place), many)
    return Atoms(work.delay + place, share * mass)
