"""The chance that a queue with Poisson arrivals is empty, on grids."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.emptiness import Emptiness
from ...laws.mg_inf import MGInfBusy
from ...laws.single_server.busy import MG1Period
from ...numerics.atoms import Atoms
from ...numerics.special import safe_log
from .arithmetic import reciprocal
from .asymptotes import Head, Tail
from .grids import Size
from .inputs import Spread, in_steps
from .mg1 import Server, head
from .table import Panels, Table


def _integrals(table: Table, t: Array) -> Array:
    """Return the table's integrals below and above each time, of shape (2, times)."""
    below, log_above = jax.vmap(table.integrals, (0, None))(t, table.sums())
    return jnp.stack([below, jnp.exp(log_above)])


def _exact(panels: Panels, logs: Array) -> Table:
    return Table.of(panels, logs, jnp.zeros_like(logs))


class InfiniteEmptiness(Emptiness):
    """M/G/∞'s chance of being empty at t if empty at 0, which is exp(−λ E min(S, t)).

    S is a service time, with the density g. The `tables` hold g(x) and x g(x).
    """

    rate: Array
    atoms: Atoms
    panels: Panels
    tables: tuple[Table, Table] | None

    @classmethod
    def of(cls, law: MGInfBusy, size: Size) -> "InfiniteEmptiness":
        spread, atoms, tables = Spread.of(law.service), law.service.atoms(), None
        panels = Panels.around(in_steps(spread.mean), 1e3 * spread.longest, atoms.place, size)
        if law.service.has_density:
            logs = law.service.log_density(panels.nodes())
            tables = _exact(panels, logs), _exact(panels, logs + jnp.log(panels.nodes()))
        return cls(law.rate, atoms, panels, tables)

    def from_empty(self, t: Array) -> Array:
        place, mass = self.atoms
        served = jnp.sum(jnp.where(place <= t[:, None], place, t[:, None]) * mass, 1)
        if self.tables:
            served += t * _integrals(self.tables[0], t)[1] + _integrals(self.tables[1], t)[0]
        return jnp.exp(-self.rate * served)

    def from_busy(self, t: Array) -> Array:
        over = jnp.sum((self.atoms.place <= t[:, None]) * self.atoms.mass, 1)
        return (over + (_integrals(self.tables[0], t)[0] if self.tables else 0)) * self.from_empty(
            t
        )

    def periods_begun(self, t: Array) -> Array:
        empty = _exact(self.panels, safe_log(self.from_empty(self.panels.nodes())))
        return self.from_empty(t) + self.rate * _time_empty(empty, t)

    def error(self, t: Array) -> Array:
        if not self.tables:
            return jnp.zeros_like(t)
        masses, means = (jnp.exp(table.sums().below_error[-1]) for table in self.tables)
        total = _integrals(self.tables[0], jnp.zeros(1))[1, 0] + self.atoms.mass.sum()
        return jnp.full_like(t, jnp.abs(total - 1) + masses + self.rate * means)


class ServerEmptiness(Emptiness):
    """M/G/1's chance of being empty, whose transform is 1 / (s + λ − λ B̂(s)) from an empty start.

    B̂ is the busy period's transform. A start with a busy period multiplies the transform by B̂.
    """

    rate: Array
    delay: Array
    empty: Table
    busy: Table

    @classmethod
    def of(cls, law: MG1Period, size: Size) -> "ServerEmptiness":
        work = law.work
        server = Server.of(work, size, 10, lax.stop_gradient(1 / work.rate))
        limit = jnp.where(work.load < 1, 1 - work.load, 0) / (1 + work.rate * work.warmup_mean)

        def table(start_busy: bool) -> Table:
            def derived(s: Array, busy: Array) -> Array:
                empty = reciprocal(s + work.rate * (1 - busy * jnp.exp(-s * work.delay)))
                return busy * empty if start_busy else empty

            def by_parts(s: Array, busy: Array) -> Array:
                return derived(jnp.where(work.delay * s.real < -30, 1, s), busy)

            inverse = server.inverse(by_parts if work.warmup else derived)
            panels, lowest = server.panels(inverse, jnp.zeros(0)), law.knots()[0] - work.delay
            nodes = inverse.at(panels.nodes())
            nodes = nodes._replace(errors=nodes.errors + server.error())
            near = head(server, True) if start_busy else Head(lambda x: -work.rate * x, exact=True)
            return nodes.table(panels, near, Settling(limit), lowest * start_busy)

        return cls(work.rate, work.delay, table(False), table(True))

    def from_empty(self, t: Array) -> Array:
        return jnp.exp(jax.vmap(self.empty.log_value)(t))

    def from_busy(self, t: Array) -> Array:
        after = jnp.exp(jax.vmap(self.busy.log_value)(jnp.maximum(t - self.delay, 0)))
        return jnp.where(t > self.delay, after, 0)

    def periods_begun(self, t: Array) -> Array:
        return self.from_empty(t) + self.rate * _time_empty(self.empty, t)

    def error(self, t: Array) -> Array:
        return jax.vmap(self.empty.error)(t)

    def busy_error(self, t: Array) -> Array:
        return jnp.where(t > self.delay, jax.vmap(self.busy.error)(t - self.delay), 0)


class Settling(eqx.Module):
    """A tail that is constant at `limit`, or if that is 0, decays as x^(−3/2) e^(−θx)."""

    limit: Array

    def extend(self, x: Array, logs: Array, errors: Array, last: Array) -> tuple[Array, Array]:
        falling, tail_errors = Tail(power=1.5).extend(x, logs, errors, last)
        rest = (np.arange(x.size) > last) & (self.limit > 0)
        log_limit = jnp.log(jnp.where(self.limit > 0, self.limit, 1))
        miss = lax.stop_gradient(jnp.abs(logs[last] - log_limit))
        return jnp.where(rest, log_limit, falling), jnp.where(rest, miss, tail_errors)


def _time_empty(empty: Table, t: Array) -> Array:
    """Return the integral of the chance of being empty from 0 to t."""
    end = empty.edges[-2]
    later = jnp.maximum(t - end, 0) * jnp.exp(empty.log_value(end))
    return _integrals(empty, jnp.minimum(t, end))[0] + later
