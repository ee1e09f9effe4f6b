"""GI/D/∞ periods on grids.

A gap between arrivals is short if it is at most the duration, and long otherwise. Lengths are in
units of the duration, so that this boundary falls on an edge of the quadrature's panels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.gi_d import Gaps, GIDBusy, GIDCycle, GIDIdle, GIDPeriod
from ...laws.input import Input
from ...numerics.atoms import Atoms
from ...numerics.series import Moments, factorials, powers
from ...numerics.special import safe_log
from .arithmetic import Transforms
from .asymptotes import Head, Tail
from .curve import GridCurve
from .grids import Grids, Rule, Size, matmul
from .inputs import Spread, in_steps, masses_on, moments_on, power_sums
from .inverse import Inverse
from .kernels import stored
from .kinks import listed_atoms
from .table import Panels, Table


class Split(NamedTuple):
    """The law of a short gap, and the law of a long gap's excess over the duration."""

    log_short: Array
    log_long: Array
    masses: Array  # the two densities' masses at the quadrature nodes, stacked on a first axis
    atoms: Atoms  # in units of the duration, with masses conditional on being short or long
    is_short: Array  # for each atom

    @classmethod
    def of(cls, gaps: Input, duration: Array, rule: Rule) -> "Split":
        scaled = Rule(duration * rule.place, duration * rule.weight)
        masses = masses_on(gaps, scaled, duration * np.arange(2.0)[:, None, None])
        masses = jnp.where(np.arange(2)[:, None, None] | (rule.place < 1), masses, 0)
        place, mass = gaps.atoms()
        is_short = place <= duration
        kinds = jnp.stack([is_short, ~is_short])
        totals = matmul(masses.reshape(2, -1), np.ones(rule.place.size)) + jnp.sum(kinds * mass, 1)
        # A smaller chance would overflow in a second derivative.
        factors = 1 / jnp.maximum(totals, jnp.finfo(totals.dtype).tiny ** 0.3)
        atoms = Atoms(
            jnp.where(is_short, place, place - duration) / duration,
            mass * jnp.where(is_short, factors[0], factors[1]),
        )
        log_short, log_long = safe_log(totals / totals.sum())
        return cls(log_short, log_long, masses * factors[:, None, None], atoms, is_short)


def gap_chances(gaps: Input, duration: Array) -> tuple[Array, Array]:
    """Return the log-probabilities that a gap is short (at most the duration) and long."""
    return Split.of(gaps, duration, _whole_range(gaps, duration, Size(), 8).rule())[:2]


def solve(law: GIDPeriod, size: Size) -> GridCurve:
    """Tabulate the period by inverting its transform, composed of short and long gaps."""
    duration, first, busy = law.duration, law.first_law, type(law) is GIDBusy
    size = size.for_jumps()
    if law.gaps.atoms_count or (first and first.atoms_count):
        size = size.between_cells()
    if busy:
        grids = Grids.covering(1.0, jnp.asarray(500.0), 1.0, 8 if law.order < 3 else 11, size)
    else:
        grids = _whole_range(law.gaps, duration, size, 11)
    rule = grids.rule()
    split, early = Split.of(law.gaps, duration, rule), first.atoms() if first else Atoms.none()
    masses = split.masses
    if first is not None:
        scaled = Rule(duration * rule.place, duration * rule.weight)
        masses = jnp.concatenate([masses, masses_on(first, scaled)[None]])
    lengths = jnp.array([1.0, *split.atoms.place, *(early.place / duration)])
    odds = jnp.exp(jnp.minimum(split.log_long - jnp.maximum(split.log_short, -1e3), 18))

    def transform(parts: list[Array], z: list[Array]) -> Array:
        gap_z, count = z[1 : 1 + split.atoms.size], split.atoms.size
        each = [mass * term for mass, term in zip(split.atoms.mass, gap_z, strict=True)]
        # A short gap's density is the whole one, less the part that starts at the duration.
        short = parts[1] + odds * (parts[0] - z[0]) * parts[2]
        short += sum(kind * term for kind, term in zip(split.is_short, each, strict=True))
        excess = parts[2] + sum(
            ~kind * term for kind, term in zip(split.is_short, each, strict=True)
        )
        start = parts[-1] + sum(
            m * term for m, term in zip(early.mass, z[1 + count :], strict=True)
        )
        arithmetic = Transforms(jnp.broadcast_shapes(short.shape, start.shape))
        laws = map(arithmetic.full, (short, z[0] * excess, excess))
        return law.compose(arithmetic, Gaps(*split[:2], *laws), arithmetic.full(start))

    none, atomic = [jnp.zeros((), complex)] * 4, lengths.size > 1
    atoms = Atoms.none()
    if atomic:
        atoms = _atoms(law, lambda z: transform(none, z), lengths)
    elif busy and law.order == 1:
        atoms = Atoms(jnp.zeros(1), jnp.exp(split.log_long)[None])
    atoms, lowest, table = (
        Atoms(law.shift + duration * atoms.place, atoms.mass),
        law.knots()[0],
        None,
    )
    if law.gaps.has_density or (first and first.has_density):
        parts = [stored(jnp.exp(-grids.frequencies())), *grids.transform(masses)]
        log_tries = split.log_long + (0 if busy else _times(law.order - 1, split.log_short))
        gains = jnp.minimum(10 + grids.ends, jnp.exp(-log_tries))
        lone = 0 if atomic else atoms.mass.sum()
        inverse = Inverse.of(
            grids, lambda *at: transform(*at) - lone, parts, lengths, atomic, gains
        )
        table = _table(law, split, inverse, grids, (lowest - law.shift) / duration)
    return GridCurve(table, atoms, lowest, law.shift, duration)


def series(law: GIDPeriod, highest: int) -> Array:
    """Return E X^r / r! of the length beyond the law's shift, for r = 0 … highest."""
    duration, grids = law.duration, _whole_range(law.gaps, law.duration, Size(), 10)
    rule, scale = grids.rule(), factorials(highest + 1)
    split = Split.of(law.gaps, duration, rule)
    short, excess = power_sums(split.masses[0], rule, highest), jnp.zeros(highest + 1)
    if law.gaps.has_density:
        scaled = Grids(duration * grids.periods, grids.size)
        excess = moments_on(scaled, law.gaps, highest, duration, split.log_long)
    short *= powers(duration, highest)
    for place, mass, is_short in zip(*split.atoms, split.is_short, strict=True):
        terms = mass * powers(duration * place, highest)
        short, excess = short + is_short * terms, excess + ~is_short * terms
    arithmetic, excess = Moments(highest), excess.at[0].set(1) / scale
    gaps = Gaps(
        *split[:2], short / scale, arithmetic.add(excess, arithmetic.fixed(duration)), excess
    )
    return law.compose(arithmetic, gaps, law.first_law and law.first_law.moments(highest) / scale)


def _whole_range(gaps: Input, duration: Array, size: Size, count: int) -> Grids:
    """Return grids that go well beyond one gap. Sums of many gaps are exponential further out."""
    spread, duration = Spread.of(gaps), lax.stop_gradient(duration)
    reach = 100 * jnp.maximum(spread.longest / duration, 1)
    return Grids.covering(0.01, reach, 1.0, count, size)


def _atoms(law: GIDPeriod, generating: Callable[[list], Array], lengths: Array) -> Atoms:
    # lengths[0], the duration itself, enters only through a busy period with too few customers for
    # the order, which counts as idle time.
    if law.order > 1 and type(law) is not GIDBusy:
        return listed_atoms(generating, lengths, not law.has_density)
    return listed_atoms(lambda z: generating([0j, *z]), lengths[1:], not law.has_density)


def _table(law: GIDPeriod, split: Split, inverse: Inverse, grids: Grids, lowest: Array) -> Table:
    """Tabulate the density in units of the duration, with its two asymptotes."""
    duration, busy = law.duration, type(law) is GIDBusy
    scale = in_steps(Spread.of(law.gaps).mean / duration)
    assert inverse.kinks is not None
    panels = Panels.around(
        jnp.minimum(scale, 1) if busy else scale, grids.ends[-1], inverse.kinks.places, grids.size
    )

    def log_gap(x: Array, source: Input = law.gaps) -> Array:
        return source.log_density(duration * x) + jnp.log(duration) if source.has_density else 0 * x

    def shape(x: Array) -> Array:
        if law.first_law is not None:
            return log_gap(x, law.first_law)
        count = max(law.order - 1, 1) if busy else (law.order - 1) * (type(law) is GIDCycle)
        shorts = count * (log_gap(x / count) + jnp.log(x)) if count else 0
        if busy:
            return shorts - jnp.log(x) + split.log_long - _times(law.order - 1, split.log_short)
        return shorts + log_gap(1 + x)

    x = panels.nodes()
    if type(law) is GIDIdle and law.order == 1:
        logs = log_gap(1 + x) - split.log_long
        return Table.of(panels, logs, jnp.zeros_like(logs))
    power = (law.first_law or law.gaps).power()
    head = Head(
        shape, 1.0 if power is None else power, busy and law.order < 3 and not split.atoms.size
    )
    guides = tuple(
        guide._replace(log_factor=guide.log_factor + jnp.log(duration), stretch=duration)
        for guide in law.guides(Gaps(*split[:2], None, None, None))
    )
    return inverse.at(x).table(panels, head, Tail(guides, end=grids.ends[-1]), lowest)


def _times(count: int, log_chance: Array) -> Array | float:
    """Return count · log_chance, which is 0 for a count of 0 even if the chance is 0."""
    return count * log_chance if count else 0.0
