"""The Laplace transform of an input law: in closed form, or by a rule that is fitted to the use."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc
from scipy.special import gammaln

from ..numerics.atoms import Atoms
from ..numerics.contour import Line, wave_sums
from ..numerics.panel import NODES
from ..numerics.precision import is_double, negligible, same_place
from ..numerics.quadrature import panel_rule
from .input import Input
from .windows import whole


class Transform(NamedTuple):
    """Of a `base` part of a law and an `extra` part, which need not make up the whole."""

    base: Array
    extra: Array
    deficit: Array  # base + extra − 1, accurate where it is small
    biased: Array  # of x times the extra part

    @property
    def value(self) -> Array:
        return self.base + self.extra


class Pieces(NamedTuple):
    """A rule's nodes and weights, and the share of each weight in the two parts."""

    place: Array
    mass: Array
    base: Array
    extra: Array

    def coarse(self) -> "Pieces":
        """Each few nodes as one: good enough for a bound."""
        fours = (jnp.pad(one, (0, -one.size % 4), "edge").reshape(-1, 4) for one in self)
        mass = jnp.pad(self.mass, (0, -self.mass.size % 4)).reshape(-1, 4)
        total = mass.sum(1)
        shares = jnp.where(total[:, None] > 0, mass / total[:, None], 0.25)
        place, _, base, extra = (jnp.sum(one * shares, 1) for one in fours)
        return Pieces(place, total, base, extra)

    def transform(self, s: Array | Line, *parts: str) -> Transform:
        """The parts that are not named are taken to be 0."""
        kept = self.base + self.extra
        place = jnp.where(kept * self.mass > 0, self.place, 0)
        shares = {"base": self.base, "extra": self.extra, "biased": self.extra * place}
        rows = self.mass * jnp.stack([shares[name] for name in parts])
        if isinstance(s, Line):
            rows *= jnp.exp(s.tilt * place)
            waves = wave_sums(place, rows, s)
            sums = rows.sum(1)[:, None] + waves
            deficit = (self.mass * kept) @ jnp.expm1(s.tilt * place)
            deficit += sum(
                wave for wave, name in zip(waves, parts, strict=True) if name != "biased"
            )
        else:
            sums = rows @ jnp.exp(-s * place[:, None])
            deficit = (self.mass * kept) @ jnp.expm1(-s * place[:, None])
        found = dict.fromkeys(shares, jnp.zeros_like(deficit)) | dict(zip(parts, sums, strict=True))
        return Transform(deficit=deficit - self.mass @ (1 - kept), **found)


class Spectrum(eqx.Module):
    """An input law, and the edges between which Gauss rules resolve its density."""

    law: Input
    edges: Array

    @classmethod
    def of(cls, law: Input, always: bool = False) -> "Spectrum":
        """No edges are sought for a transform in closed form, unless asked for `always`."""
        if not law.has_density or (law.has_transform and not always):
            return cls(law, jnp.zeros(0))
        table = whole(lax.stop_gradient(law), 1e-9).table
        count = 16 + 8 * (len(law.breaks()) + len(law.landmarks()))
        # Spare edges halve the panels, in their own coordinate.
        marks = np.linspace(0, 1, count) * table.length
        index = jnp.minimum(marks.astype(int), table.length.astype(int) - 1)
        panels = type(table.panels).unpack(table.rows[index])
        edges = jnp.where(table.length > 0, panels.place(2 * (marks - index) - 1), 1)
        # The rules work in log x, which a first panel from 0 does not suit.
        edges = jnp.append(edges[1] * np.exp([-1.5, -4, -9, -20, -38]), edges)
        return cls(law, lax.stop_gradient(edges))

    def rule(self, more_edges: Array) -> Atoms:
        """The law as weighted points."""
        if not self.law.has_density:
            return self.law.atoms()
        edges = jnp.concatenate([self.edges, lax.stop_gradient(more_edges)])
        edges = jnp.maximum(edges, jnp.finfo(edges.dtype).tiny ** 0.8)
        for place in self.law.breaks():
            # No edge may stay behind when a jump moves.
            edges = jnp.where(jnp.abs(edges - place) <= 1e3 * same_place() * place, place, edges)
            edges = jnp.append(edges, jnp.where((place > 0) & (place < jnp.inf), place, edges[0]))
        edges = edges[jnp.argsort(lax.stop_gradient(edges))]
        points, weights = panel_rule(jnp.array([0.0, 1.0]), NODES)
        folds = jnp.log(edges[1:] / edges[:-1])[:, None]
        x = (edges[:-1, None] * jnp.exp(folds * points)).ravel()
        mass = (folds * weights).ravel() * jnp.exp(self.law.log_density(x) + jnp.log(x))
        return Atoms(x, mass).joined(self.law.atoms())

    def extent(self, top: Array) -> Array:
        """How far towards `top` the density matters. A heavy tail outlasts its own table."""
        if not self.edges.size:
            return jnp.zeros(())
        end = self.edges[-1]
        return jnp.where((top < end) | self.is_present(3 * end), top, end)

    def is_present(self, x: Array) -> Array:
        return self.law.log_density(x) + jnp.log(x) > 2 * np.log(negligible())

    def rule_up_to(self, top: Array, *more_edges: Array) -> Atoms:
        """A rule for waves of up to about a hundred periods between 0 and `top`, an edge."""
        if not self.law.has_density:
            return self.law.atoms()
        folds = np.array([0, 0.35, 3.2, 4, 5, 6.5, 9, 13, 19, 28, 42, 64, 100, 160])
        folds = folds if is_double() else folds[folds < 50]
        even = np.linspace(1 / 32, 1, 32) * self.extent(top)
        return self.rule(jnp.concatenate([top * np.exp(-folds), even, *more_edges]))

    def poisson_counts(self, rate: Array, count: int) -> tuple[Array, Array]:
        """The chances of fewer than `count` Poisson events in this length, and that of more."""
        roots = np.arange(1, np.sqrt(count) + 9, 2)
        beyond = self.edges[-1:, None] * 1.15 ** np.arange(1, 17)
        place, mass = self.rule(jnp.append(roots**2 / rate, beyond))
        more = gammainc(1.0 * count, jnp.maximum(rate * place, 1)) @ mass
        return poisson_counts(Atoms(place, mass), rate, count), more

    def along(self, line: Line) -> Array:
        """The transform on a line, to a few digits."""
        if self.law.has_transform:
            return closed_form(self.law, line).value
        place, mass = self.rule_up_to(4 * np.pi / (8 * line.step))
        return mass.sum() + wave_sums(place, mass[None], line)[0]

    def whole(self, s: Array) -> Transform:
        """At a few real s ≥ 0."""
        if self.law.has_transform:
            return closed_form(self.law, s)
        place, mass = self.rule(jnp.geomspace(2.0**-8, 64, 15) / jnp.maximum(s.max(), 1e-30))
        return Pieces(place, mass, jnp.zeros(mass.size), jnp.ones(mass.size)).transform(s, "extra")


def poisson_counts(length: Atoms, rate: Array, count: int) -> Array:
    """The chances of fewer than `count` Poisson events in a length given as weighted points."""
    # The logarithm of a smaller mean would overflow in its second derivative.
    least = jnp.finfo(length.place.dtype).tiny ** 0.45
    n, mean = np.arange(count)[:, None], jnp.maximum(rate * length.place, least)
    return jnp.exp(n * jnp.log(mean) - mean - gammaln(n + 1)) @ length.mass


def closed_form(law: Input, s: Array | Line) -> Transform:
    s = s.points if isinstance(s, Line) else s
    log_value, tilted_mean = law.log_transform(s)
    value = jnp.exp(log_value)
    return Transform(jnp.zeros_like(value), value, jnp.expm1(log_value), value * tilted_mean)
