"""The number served in an M/G/1 busy period, on grids.

The first probabilities are computed exactly ("listed"), and the rest as a smooth function.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...laws.counts import CountCurve, SmoothCounts, head_length
from ...laws.defective import Defective
from ...laws.single_server.served import LISTED, Served
from ...laws.transforms import poisson_counts
from ...numerics.atoms import Atoms
from ...numerics.precision import epsilon
from ...numerics.special import safe_log
from .asymptotes import Head, Tail
from .contour import along, reach
from .curve import GridCurve
from .grids import Size
from .inverse import Inverse, Nodes
from .kernels import stored
from .mg1 import Server
from .table import NOTHING, Panels, Sums, Table

FAR = 1e8  # the count up to which Borel and Tanner's formula is tabulated on narrow panels
MIN_TRANSFORM = 1e-10  # a floor on the service's transform, which keeps its logarithm finite
CLEAR_SIGNAL = 1e3  # the signal-to-noise ratio above which the grids are compared with the list


class GridCounts(SmoothCounts):
    """The smooth tail of a law of counts. Its table is indexed by the count, `origin` + y."""

    table: Table
    origin: Array
    sums: Sums | None = None  # the table's cumulative integrals, which are None until needed

    def summed(self) -> "GridCounts":
        """Return a copy that holds the table's sums, so that they are computed only once."""
        return GridCounts(self.table, self.origin, self.sums or self.table.sums())

    def log_height(self, y: Array) -> Array:
        return self.table.log_value(self.origin + y)

    def log_beyond(self, y: Array) -> Array:
        return stored(self.table.integrals(self.origin + y, self.sums or self.table.sums())[1])

    def error(self, y: Array) -> Array:
        return self.table.error(self.origin + y)

    def transform(self, s: Array) -> tuple[Array, Array]:
        value = self._curve().laplace(s)
        return jnp.where(jnp.isnan(value), 0, value), jnp.isnan(value)

    def draw(self, key: Array, count: int) -> Array:
        return lax.stop_gradient(self._curve()).draw(key, count)

    def _curve(self) -> GridCurve:
        return GridCurve(self.table, Atoms.none(), jnp.zeros(()), -self.origin)


def solve(law: Served, size: Size) -> Defective:
    """List the first masses, and tabulate the later ones as a smooth function."""
    work = law.work
    server = Server.of(work, size, 7, lax.stop_gradient(LISTED / 5 / work.rate * _drift(law)))
    counts = [
        source and poisson_counts(source.points(), work.rate, LISTED) for source in server.spectra
    ]
    masses = law.listed(*counts) * jnp.exp(-server.log_ends)
    spacing = work.sizes.common_factor()
    last = head_length(masses, spacing)
    origin = last - spacing / 2
    if law.is_borel:
        table, miss = _from_formula(law, server, origin), jnp.zeros(())
    else:
        table, miss = _from_grids(server, masses, last, spacing)
    curve = CountCurve.of(masses, last, spacing, jnp.zeros(()), GridCounts(table, origin))
    frozen = lax.stop_gradient(curve)
    error = jnp.abs(frozen.masses.sum() + frozen.smooth_mass - 1) + 1e3 * epsilon()
    curve = dataclasses.replace(
        curve,
        base_error=jnp.nan_to_num(error + server.error(), nan=jnp.inf),
        smooth_error=jnp.stack([2 * miss, 0]),
    )
    return Defective(curve, server.log_ends, server.log_never)


def _from_formula(law: Served, server: Server, origin: Array) -> Table:
    """Tabulate the masses from `origin` on by Borel and Tanner's formula."""
    panels = Panels.around(jnp.asarray(LISTED / 8), FAR, origin[None], server.grids.size)
    x = panels.nodes()
    logs = law.log_borel(jnp.maximum(x, 1)) - server.log_ends
    return Table.of(panels, jnp.where(x < origin, NOTHING, logs), jnp.zeros(x.size))


def _from_grids(server: Server, masses: Array, last: Array, spacing: Array) -> tuple[Table, Array]:
    """Return the table of the later masses, and its relative miss at the last listed one."""
    origin, inverse, size = last - spacing / 2, _inverse(server), server.grids.size
    panels = Panels.around(jnp.asarray(LISTED / 8), inverse.cells.ends[-1], origin[None], size)
    x = panels.nodes()
    far = inverse.at(jnp.append(x, last))
    # Below `last`, the listed masses are interpolated. The tail's asymptote is fitted to them if
    # the grids' values are only noise.
    index = jnp.clip(jnp.floor(x / spacing), 0, last / spacing - 1)
    ends = masses[(spacing * jnp.stack([index, index + 1])).astype(int)] / spacing
    low, high = jnp.log(jnp.where(ends > 0, ends, 1))
    listed, joined = x < last, low + (high - low) * (x / spacing - index)
    nodes = Nodes(
        jnp.where(listed, joined, far.logs[:-1]),
        jnp.where(listed, 1 / LISTED**2, far.errors[:-1]),
        jnp.where(
            listed, 1e9 * (ends > 0).all(0), far.clarity[:-1] * (last > LISTED - 1 - spacing)
        ),
    )
    tail = Tail(server.work.tail_guides(counting=True), 1.5)
    miss = jnp.abs(jnp.expm1(far.logs[-1] + jnp.log(spacing) - safe_log(masses[last])))
    miss = lax.stop_gradient(jnp.where(far.clarity[-1] > CLEAR_SIGNAL, miss, 0))
    return nodes.table(panels, Head(jnp.zeros_like), tail, origin), miss


def _drift(law: Served) -> Array:
    load = law.work.load
    return 1 - jnp.minimum(load, 1 / load)


def _inverse(server: Server) -> Inverse:
    """Return the smoothed probabilities of the number served, by Lagrange's inversion.

    The integration variable is u = λ − λφ(z), on the grids' vertical line. λ is the arrival rate,
    and φ the generating function of the batch size.
    """
    work, grids, (line, service, *warmup), slopes = server.work, server.grids, *_with_delay(server)
    # Beyond the listed counts the probabilities are smooth, so only low frequencies matter.
    slow = (line.imag < work.rate / 2) & (line.real < 0.9 * work.rate)
    batch = 1 - jnp.where(slow, line, 0) / work.rate
    _, size, pairs = work.sizes.around_one(2)

    def log_batch(log_z: Array) -> Array:
        return log_z + jnp.log(work.sizes.divided(0.0, jnp.exp(log_z)))

    def newton(_: int, log_z: Array) -> Array:
        value, slope = jax.jvp(log_batch, (log_z,), (jnp.ones_like(log_z),))
        return log_z - (value - jnp.log(batch)) / slope

    log_z = jnp.log(batch) / size
    log_z = log_z if work.sizes.single else lax.fori_loop(0, 5, newton, log_z)
    exponent = (
        jnp.log(jnp.where(slow & (jnp.abs(service) > MIN_TRANSFORM), service, MIN_TRANSFORM))
        - log_z
    )
    factor = warmup[0] / work.rate - batch * slopes[2] if warmup else 1 / work.rate
    slow &= exponent.real < 2 * exponent.real[:, :1]
    factor = jnp.where(slow, factor * jnp.exp(-server.log_ends), 0j)
    # Given that the period ends, fewer batches come.
    rate = jnp.maximum(work.rate - server.tilt, 1e-6 * work.rate)
    each, spread = lax.stop_gradient(1 / (rate * size)), server.layout.service
    variance = spread.mean * (spread.longest - spread.mean) + each**2 * (1 + 2 * pairs / size)
    ends = reach(grids, server.layout.drift * each, variance)
    masses = jnp.abs(lax.stop_gradient(factor[:, 0])) / grids.ends
    return Inverse(
        along(grids, ends, factor, jnp.where(slow, exponent, 0)), masses, ends, None, True, None
    )


def _with_delay(server: Server) -> tuple[tuple, tuple]:
    """Return the inputs' transforms and slopes, with a fixed warm-up treated like any other."""
    values, slopes = server.inputs()
    if server.work.warmup is None or server.work.random_warmup:
        return values, slopes
    value, slope = server.spectra.warmup.atomic(server.line)
    return (*values, value), (*slopes, slope)
