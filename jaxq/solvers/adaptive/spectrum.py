"""The Laplace transform of an input law, by Gauss quadrature whose nodes suit the s at hand.

A "rule" is such a quadrature's nodes and weights, with the law's density included in the weights.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

from ...laws.input import Input
from ...laws.single_server.workload import Spectra, Workload
from ...laws.transforms import Pieces, Transform, closed_form, poisson_counts
from ...laws.windows import whole
from ...numerics.atoms import Atoms
from ...numerics.panel import NODES
from ...numerics.precision import is_double, negligible, same_place
from ...numerics.quadrature import panel_rule
from .contour import Line, wave_sums

EDGE_TOLERANCE = 1e-9  # the tolerance of the table whose panels give the edges


class Spectrum(eqx.Module):
    """An input law, and the edges between which Gauss rules resolve its density."""

    law: Input
    edges: Array

    @classmethod
    def of(cls, law: Input, always: bool = False) -> "Spectrum":
        """Find the law's edges. A law with a closed-form transform gets none, unless `always`."""
        if not law.has_density or (law.has_transform and not always):
            return cls(law, jnp.zeros(0))
        table = whole(lax.stop_gradient(law), EDGE_TOLERANCE).table
        count = 16 + 8 * (len(law.breaks()) + len(law.landmarks()))
        # Extra edges subdivide the panels, in each panel's coordinate.
        marks = np.linspace(0, 1, count) * table.length
        index = jnp.minimum(marks.astype(int), table.length.astype(int) - 1)
        panels = type(table.panels).unpack(table.rows[index])
        edges = jnp.where(table.length > 0, panels.place(2 * (marks - index) - 1), 1)
        # The rules work in log x, which a first panel from 0 does not suit.
        edges = jnp.append(edges[1] * np.exp([-1.5, -4, -9, -20, -38]), edges)
        return cls(law, lax.stop_gradient(edges))

    def rule(self, more_edges: Array) -> Atoms:
        """Return the law as weighted points: Gauss rules between all the edges, and its atoms."""
        if not self.law.has_density:
            return self.law.atoms()
        edges = jnp.concatenate([self.edges, lax.stop_gradient(more_edges)])
        edges = jnp.maximum(edges, jnp.finfo(edges.dtype).tiny ** 0.8)
        for place in self.law.breaks():
            # An edge on a jump of the density is replaced by the jump's own place, so that it has
            # the same derivative by the parameters.
            edges = jnp.where(jnp.abs(edges - place) <= 1e3 * same_place() * place, place, edges)
            edges = jnp.append(edges, jnp.where((place > 0) & (place < jnp.inf), place, edges[0]))
        edges = edges[jnp.argsort(lax.stop_gradient(edges))]
        points, weights = panel_rule(jnp.array([0.0, 1.0]), NODES)
        folds = jnp.log(edges[1:] / edges[:-1])[:, None]
        x = (edges[:-1, None] * jnp.exp(folds * points)).ravel()
        mass = (folds * weights).ravel() * jnp.exp(self.law.log_density(x) + jnp.log(x))
        return Atoms(x, mass).joined(self.law.atoms())

    def extent(self, top: Array) -> Array:
        """Return `top`, or the last edge if that is lower and no heavy tail goes on beyond it."""
        if not self.edges.size:
            return jnp.zeros(())
        end = self.edges[-1]
        return jnp.where((top < end) | self.is_present(3 * end), top, end)

    def is_present(self, x: Array) -> Array:
        """Tell whether the density at x is large enough to matter."""
        return self.law.log_density(x) + jnp.log(x) > 2 * np.log(negligible())

    def rule_up_to(self, top: Array, *more_edges: Array) -> Atoms:
        """Return a rule with an edge at `top`, which resolves about 100 oscillations below it."""
        if not self.law.has_density:
            return self.law.atoms()
        folds = np.array([0, 0.35, 3.2, 4, 5, 6.5, 9, 13, 19, 28, 42, 64, 100, 160])
        folds = folds if is_double() else folds[folds < 50]
        even = np.linspace(1 / 32, 1, 32) * self.extent(top)
        return self.rule(jnp.concatenate([top * np.exp(-folds), even, *more_edges]))

    def poisson_counts(self, rate: Array, count: int) -> tuple[Array, Array]:
        """Return P(N = n) for n < count, and P(N ≥ count).

        N is the number of Poisson events at this rate during a length drawn from the law.
        """
        roots = np.arange(1, np.sqrt(count) + 9, 2)
        beyond = self.edges[-1:, None] * 1.15 ** np.arange(1, 17)
        place, mass = self.rule(jnp.append(roots**2 / rate, beyond))
        more = gammainc(1.0 * count, jnp.maximum(rate * place, 1)) @ mass
        return poisson_counts(Atoms(place, mass), rate, count), more

    def along(self, line: Line) -> Array:
        """Return the transform at the points of a line, to a few digits."""
        if self.law.has_transform:
            return closed_form(self.law, line.points).value
        place, mass = self.rule_up_to(4 * np.pi / (8 * line.step))
        return mass.sum() + wave_sums(place, mass[None], line)[0]

    def whole(self, s: Array) -> Transform:
        """Return the transform of the whole law at a few real s ≥ 0."""
        if self.law.has_transform:
            return closed_form(self.law, s)
        place, mass = self.rule(jnp.geomspace(2.0**-8, 64, 15) / jnp.maximum(s.max(), 1e-30))
        return Pieces(place, mass, jnp.zeros(mass.size), jnp.ones(mass.size)).transform(s, "extra")


def spectra_of(work: Workload, always: bool = False) -> Spectra[Spectrum]:
    """Prepare the transforms of the service and the warm-up. `always` is as in `Spectrum.of`."""
    warmup = work.warmup
    return Spectra(
        Spectrum.of(work.service, always), Spectrum.of(warmup, always) if warmup else None
    )


def coarsened(pieces: Pieces) -> Pieces:
    """Merge each four nodes into one, which is good enough for a bound."""
    fours = (jnp.pad(field, (0, -field.size % 4), "edge").reshape(-1, 4) for field in pieces)
    mass = jnp.pad(pieces.mass, (0, -pieces.mass.size % 4)).reshape(-1, 4)
    total = mass.sum(1)
    shares = jnp.where(total[:, None] > 0, mass / total[:, None], 0.25)
    place, _, base, extra = (jnp.sum(field * shares, 1) for field in fours)
    return Pieces(place, total, base, extra)


def points_of(s: Array | Line) -> Array:
    """Return the complex points of a line, or the points themselves."""
    return s.points if isinstance(s, Line) else s


def ruled_transform(pieces: Pieces, s: Array | Line, *parts: str) -> Transform:
    """Evaluate `pieces.transform`, by the faster `wave_sums` if the points lie on a line."""
    if not isinstance(s, Line):
        return pieces.transform(s, *parts)
    place, rows = pieces.rows(parts)
    rows *= jnp.exp(s.tilt * place)
    waves = wave_sums(place, rows, s)
    deficit = (pieces.mass * pieces.kept) @ jnp.expm1(s.tilt * place)
    deficit += sum(wave for wave, name in zip(waves, parts, strict=True) if name != "biased")
    return pieces.assembled(parts, rows.sum(1)[:, None] + waves, deficit)
