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

# From s, and the transform there of the busy period less any fixed warm-up, to another transform.
Derived = Callable[[Array, Array], Array]


class Server(NamedTuple):
    """A queue's inputs on the line along which its laws are inverted."""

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
        # Above a load of 1, the line must pass to the right of the root of w.
        tilt = lax.stop_gradient(jnp.where(work.load > 1, root, 0))
        return cls(work, layout, grids, spectra, tilt, *work.log_ending(spectra, root))

    @property
    def line(self) -> Array:
        return self.tilt + self.grids.frequencies()

    def inputs(self, smooth: bool = True) -> tuple[tuple, tuple]:
        """The service's and a random warm-up's transform, or their atoms'; and their slopes."""
        found = []
        for law in self.spectra[: len(self.work.inputs)]:
            parts = [law.smooth(self.tilt)] if smooth else []
            parts += [law.atomic(self.line)] if law.law.atoms().size or not smooth else []
            found.append([sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)])
        values, slopes = zip(*found, strict=True)
        return (self.line, *values), (jnp.ones_like(self.line), *slopes)

    def inverse(self, derived: Derived, without_atoms: bool = False) -> Inverse:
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
            _, slope, own = jax.jvp(transform, *self.inputs(False), has_aux=True)
            factor, exponent = jnp.hstack([factor, slope]), jnp.hstack([exponent, own])
        ends = jnp.maximum(reach(self.grids, layout.drift, layout.variance), self.grids.ends)
        size = jnp.abs(lax.stop_gradient(factor[:, 0])) / self.grids.ends
        ripple = "lasts" if work.service.atoms_count else "fades"
        gains = 1 + lax.stop_gradient(work.rate) * ends
        return Inverse(along(self.grids, ends, factor, exponent), size, gains, None, True, ripple)

    def panels(self, inverse: Inverse, kinks: Array) -> Panels:
        scale = in_steps(self.layout.service.mean)
        return Panels.around(scale, inverse.cells.ends[-1], kinks, self.grids.size)

    def error(self) -> Array:
        """That of the load, which the tail magnifies."""
        return sum(law.error() for law in self.spectra if law) * 10 / self.layout.drift


def solve(law: MG1Period, size: Size) -> Defective:
    work, cycle = law.work, law.with_idle
    plain = work.sizes.single and work.warmup is None and not cycle
    server = Server.of(work, size, 7 if plain else 11, lax.stop_gradient(cycle / work.rate))
    lowest, share = law.knots()[0], jnp.exp(-server.log_ends)
    atomic = not cycle and all(one.atoms().size for one in work.inputs)
    atoms, table = _atoms(work, share) if atomic else Atoms.none(), None

    def derived(s: Array, busy: Array) -> Array:
        return share * busy * (work.rate * reciprocal(work.rate + s) if cycle else 1)

    if cycle or any(one.has_density for one in work.inputs):
        inverse = server.inverse(derived, atomic)
        start = lowest - work.delay
        steps = has_steps(work, cycle)
        kinks = start[None] if work.service.atoms_count else jnp.zeros(0)
        panels = server.panels(inverse, steps_of(work) if steps else kinks)
        guides = tuple(one._replace(offset=one.stretch * work.delay) for one in work.tail_guides())
        nodes = inverse.at(panels.nodes())
        nodes = nodes._replace(errors=nodes.errors + server.error())
        if steps:
            nodes = with_steps(nodes, work, panels.nodes(), share)
        table = nodes.table(panels, head(server, cycle), Tail(guides, 1.5), start)
    curve = GridCurve(table, atoms, lowest, work.delay)
    return Defective(curve, server.log_ends, server.log_never)


def head(server: Server, summed: bool) -> Head:
    """The shortest periods are any warm-up and one smallest batch; `summed` with an idle time."""
    work = server.work
    least, warmup = lax.stop_gradient(work.sizes.least()), work.random_warmup
    count = least + (warmup is not None)
    smooth = [one for one in work.inputs if one.has_density]

    def shape(x: Array) -> Array:
        if len(smooth) < len(work.inputs):
            return 0 * x
        part = x if work.sizes.single and warmup is None else x / count
        logs = least * work.service.log_density(part) + (warmup.log_density(part) if warmup else 0)
        logs += (count - 1 + summed) * jnp.log(x) - work.rate * (x + work.delay)
        return logs + work.sizes.log_chance(least) - server.log_ends

    # Only a second customer of the same batch comes as soon as the density's own power allows.
    power = None if work.sizes.single else work.service.power()
    exact = (count == 1) & (not summed and not any(one.atoms().size for one in work.inputs))
    return Head(shape, 1.0 if power is None else power, exact)


def _atoms(work: Workload, share: Array) -> Atoms:
    """The periods in which every service, and the warm-up, has one of its fixed lengths."""
    service = work.service.atoms()
    warmup = work.random_warmup.atoms() if work.random_warmup else Atoms.none()

    def generating(z: list[Any]) -> Array:
        def one(atoms: Atoms, z: list[Any], batch: Array) -> Array:
            passed = jnp.exp(-work.rate * (1 - batch) * atoms.place[:, None])
            return jnp.sum(atoms.mass[:, None] * np.stack(z) * passed, 0)

        def again(batch: Array) -> Array:
            served = one(service, z[: service.size], batch)
            return served * work.sizes.divided(0.0, served)

        def newton(_: int, batch: Array) -> Array:
            value, slope = jax.jvp(again, (batch,), (jnp.ones_like(batch),))
            return batch + (value - batch) / (1 - slope)

        batch = lax.fori_loop(0, 12, newton, jnp.zeros(z[0].shape, complex))
        if warmup.size:
            return batch * one(warmup, z[service.size :], batch)
        return batch * jnp.exp(-work.rate * (1 - batch) * work.delay)

    many = not any(one.has_density for one in work.inputs)
    place, mass = listed_atoms(generating, jnp.append(service.place, warmup.place), many)
    return Atoms(work.delay + place, share * mass)
