"""The M/G/1 wait on grids."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...laws.input import Input
from ...laws.single_server.waits import MG1Wait
from ...numerics.atoms import Atoms
from ...numerics.special import log_sum
from .arithmetic import Transforms, reciprocal
from .asymptotes import Head, Tail
from .curve import GridCurve
from .grids import Size
from .inputs import in_steps
from .inverse import Inverse
from .kinks import listed_atoms
from .table import Panels
from .work import Layout, ruled


def solve(law: MG1Wait, size: Size) -> GridCurve:
    """Tabulate the M/G/1 wait by inverting the transform of Pollaczek and Khinchine."""
    work, layout = law.work, Layout.of(law.work, kinks=True)
    if work.service.atoms_count or (work.warmup and work.warmup.atoms_count):
        size = size.between_cells()
    # On still finer grids, the rounding of the atom at 0 would drown the density.
    grids = layout.grids(9, size, 40 * layout.service.mean)
    inputs = [ruled_law for ruled_law in ruled(work, grids) if ruled_law]
    fixed = [ruled_law.law.atoms() for ruled_law in inputs]
    lengths = jnp.concatenate([law_atoms.place for law_atoms in fixed])

    def transform(parts: list[Array], z: list[Array]) -> Array:
        integral, remaining = parts[0], iter(z)
        laws = [
            part + sum(mass * next(remaining) for mass in atoms.mass)
            for part, atoms in zip(parts[1:], fixed, strict=True)
        ]
        arithmetic = Transforms(jnp.broadcast_shapes(*(term.shape for term in laws)))
        service, *warmup = map(arithmetic.full, laws)

        def residual(_: Any, total: Array, source: Input, count: Array) -> Array:
            return (1 - total) * integral / (count * source.moments(1)[1])

        batch = work.sizes.total(arithmetic, service)
        ladder = law.ladder_from(residual, arithmetic, batch, warmup[0] if warmup else None)
        return law.compose(arithmetic, ladder, service)

    none = [jnp.zeros((), complex)] * (1 + len(inputs))
    if lengths.size:
        atoms = listed_atoms(lambda z: transform(none, z), lengths, False)
    else:
        atoms = Atoms(jnp.zeros(1), transform(none, []).real[None])
    parts = [reciprocal(grids.frequencies()), *(source_law.smooth()[0] for source_law in inputs)]
    gains = (1 + grids.ends * work.rate / 10) / layout.drift
    inverse = Inverse.of(grids, transform, parts, lengths, True, gains)
    kinks = inverse.kinks.places if inverse.kinks else jnp.zeros(0)
    panels = Panels.around(in_steps(layout.service.mean), grids.ends[-1], kinks, size)
    # The shortest waits are what is left of a service, or a whole warm-up or service.
    whole = [work.warmup] if work.warmup else [] if law.of == "batch" else [work.service]
    whole = [source_law for source_law in whole if source_law.has_density]

    def shape(x: Array) -> Array:
        terms = [jnp.log(work.rate) + 0 * x, *(source_law.log_density(x) for source_law in whole)]
        return log_sum(jnp.stack(terms, -1))

    power = (whole[0] if whole else work.service).power()
    nodes = inverse.at(panels.nodes())
    error = sum(source_law.error() for source_law in inputs) * 10 / layout.drift
    table = nodes._replace(errors=nodes.errors + error).table(
        panels,
        Head(shape, 1.0 if power is None else power),
        Tail(work.wait_guides(), end=grids.ends[-1]),
    )
    return GridCurve(table, atoms, jnp.zeros(()))
