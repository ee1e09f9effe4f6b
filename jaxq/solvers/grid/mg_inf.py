"""M/G/∞ on grids: the busy period, the cycle, and the chance of being empty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.guides import Guide
from ...laws.mg_inf import MGInfBusy, MGInfCycle
from ...numerics.atoms import Atoms
from ...numerics.special import exprel, log_add, safe_log
from .arithmetic import reciprocal
from .asymptotes import Head, Tail
from .curve import GridCurve
from .grids import Grids, Rule, Size, integral
from .inputs import Spread, in_steps, masses_on, power_sums
from .inverse import Inverse
from .table import Panels


class RenewalTerms(NamedTuple):
    """The terms of the busy density's equation f = source + kernel ∗ f, at the quadrature nodes.

    Each is multiplied by the nodes' weights, and is a sum of smooth pieces along a first axis: one
    that starts at 0, and one at each fixed service time.
    """

    kernel: Array  # the rate × P(service > t) × P(empty at t, if empty at 0)
    source: Array
    atoms: Atoms  # of the source, and so of the busy period
    survival: Array  # the survival function of the service's continuous part, times the weights

    @classmethod
    def of(cls, law: MGInfBusy, rule: Rule) -> "RenewalTerms":
        rate, (places, chances) = law.rate, law.service.atoms()
        starts = jnp.append(0, places)[:, None, None]
        density = masses_on(law.service, rule, starts)
        survival = integral(density, True)
        left = survival * rule.weight
        served = integral(left, False)
        if places.size:
            served += left[0].sum() - left.sum((1, 2), keepdims=True)

        def branch(passed: Array) -> Array:
            """Return the kernel and source as if just the `passed` fixed services were over."""
            waiting, over = (~passed @ chances)[:, None, None], (passed @ (chances * places))
            empty = jnp.exp(
                -rate * (served + over[:, None, None] + waiting * (starts + rule.place))
            )
            kernel = rate * (left + waiting * rule.weight) * empty
            return jnp.stack([kernel, density * empty - (1 - survival - waiting) * kernel])

        order = np.arange(places.size)
        earlier = (places < places[:, None]) | (
            (places == places[:, None]) & (order < order[:, None])
        )
        before = jnp.vstack([np.zeros(places.size, bool), earlier])
        if not places.size:
            kernel, source = branch(before)
            return cls(kernel, source, Atoms.none(), left[0])
        starts_here = np.eye(places.size + 1, places.size, -1, bool)
        kernel, source = branch(before | starts_here) - starts_here.sum(1)[:, None, None] * branch(
            before
        )
        shorter = jnp.where(earlier, places, places[:, None]) @ chances
        empty = jnp.exp(-rate * (left[0].sum() - left[1:].sum((1, 2)) + shorter))
        return cls(kernel, source, Atoms(places, chances * empty), left[0])


def grids_for(law: MGInfBusy, size: Size, count: int) -> Grids:
    """Return `count` grids that cover the busy period, or the cycle."""
    spread, rate = Spread.of(law.service), lax.stop_gradient(law.rate)
    period = spread.mean * exprel(jnp.minimum(rate * spread.mean, 30))
    reach = 25 * (period + spread.longest) * (8 if spread.heavy else 1)
    if type(law) is MGInfCycle:
        reach += 25 / rate
    return Grids.covering(spread.mean / 50, reach, spread.anchor(reach, size), count, size)


def solve(law: MGInfBusy, size: Size) -> GridCurve:
    """Tabulate the busy period or cycle, from the transform of its renewal equation."""
    rate, service, cycle = law.rate, law.service, type(law) is MGInfCycle
    size = size.for_jumps().between_cells() if service.atoms().size else size
    grids = grids_for(law, size, 7 + 2 * cycle + 3 * bool(service.atoms().size))
    pieces = RenewalTerms.of(law, grids.rule())
    kernels, sources = grids.transform(jnp.stack([pieces.kernel, pieces.source]))
    idle = rate * reciprocal(rate + grids.frequencies()) if cycle else None

    def transform(parts: tuple, z: list[Array]) -> Array:
        kernels, sources, idle = parts
        kernel = kernels[0] + sum(shift * part for shift, part in zip(z, kernels[1:], strict=True))
        source = sources[0] + sum(
            shift * (part + mass)
            for shift, part, mass in zip(z, sources[1:], pieces.atoms.mass, strict=True)
        )
        busy = source * reciprocal(1 - kernel)
        return busy * idle if cycle else busy

    parts = list(kernels), list(sources), idle
    gains = jnp.minimum(1 + rate * grids.ends, jnp.exp(rate * service.moments(1)[1]))
    inverse = Inverse.of(grids, transform, parts, pieces.atoms.place, True, gains)
    kinks = inverse.kinks.places if inverse.kinks else jnp.zeros(0)
    panels = Panels.around(in_steps(Spread.of(service).mean), grids.ends[-1], kinks, size)

    def lone(x: Array) -> Array:
        """Return the log-density near 0, where a period is one customer whom nobody joins."""
        if not service.has_density:
            return 0 * x
        logs = service.log_density(x) - rate * x + (jnp.log(x) if cycle else 0)
        if cycle and pieces.atoms.size:
            return log_add(logs, safe_log(jnp.sum(pieces.atoms.mass * (pieces.atoms.place == 0))))
        return logs

    load, lowest = rate * service.moments(1)[1], law.knots()[0]
    guides = (Guide(service, load, jnp.zeros(())),) if service.may_be_heavy else ()
    head = Head(lone, exact=not cycle and not pieces.atoms.size)
    nodes = inverse.at(panels.nodes())
    table = nodes.table(panels, head, Tail(guides, end=grids.ends[-1]), lowest)
    return GridCurve(table, Atoms.none() if cycle else pieces.atoms, lowest)


def series(law: MGInfBusy, highest: int) -> Array:
    """Return E X^r / r! for r = 0 … highest."""
    rule, (place, mass) = grids_for(law, Size(), 8).rule(), law.service.atoms()
    pieces, orders = RenewalTerms.of(law, rule), np.arange(1, highest + 1)
    nodes = Rule(jnp.hstack(jnp.append(0, place)[:, None, None] + rule.place), rule.weight)
    exact = law.service.moments(highest)[1:]
    moments = power_sums(jnp.hstack(pieces.kernel), nodes, highest - 1)
    # Far out the kernel is rate × e^(−load) × P(service > t), so the service's exact moments give
    # the part beyond the quadrature's range.
    seen = power_sums(pieces.survival, rule, highest - 1) + mass @ place[:, None] ** orders / orders
    return law.series_from(
        moments * jnp.exp(law.rate * exact[0]) + law.rate * (exact / orders - seen)
    )
