"""The laws of M/M/c (see docs/background/several-servers.md)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from ..numerics.quadrature import panel_rule
from ..numerics.roots import first_true, implicit_root
from ..numerics.series import factorials, powers, product
from ..numerics.special import log_add, log_exprel, log_sum, safe_log
from .elementary import Exponential, Geometric
from .formula import ClosedForm, Curve, Formula, diverges_where, log_sf_from

# For the Gauss rule in `_band`, the number of intervals that shrink towards the lowest rate, and
# the nodes in each interval.
GRADED_PANELS, NODES = 18, 12


class Erlang(eqx.Module):
    """The parameters of M/M/c, and its stationary chances."""

    rate: Array
    service_mean: Array
    servers: int = eqx.field(static=True)

    @property
    def load(self) -> Array:
        return self.rate * self.service_mean / self.servers

    def log_chances(self) -> Array:
        """Return the log-probabilities of 0 … c − 1 customers, and last of c or more."""
        counts = np.arange(self.servers + 1)
        logs = counts * jnp.log(self.rate * self.service_mean) - gammaln(counts + 1)
        logs -= jnp.log1p(-self.load) * (counts == self.servers)
        return logs - log_sum(logs)


class ErlangWait(ClosedForm):
    """The stationary wait: exponential with the probability Erlang C, and otherwise 0."""

    queue: Erlang

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def _delay(self) -> Exponential:
        return Exponential(self.queue.servers / self.queue.service_mean - self.queue.rate)

    def log_sf(self, t: Array) -> Array:
        return self.queue.log_chances()[-1] + self._delay.log_sf(t)

    def log_density(self, t: Array) -> Array:
        return self.queue.log_chances()[-1] + self._delay.log_density(t)

    def log_mass(self, t: Array) -> Array:
        return jnp.where(t == 0, log_sum(self.queue.log_chances()[:-1]), -jnp.inf)

    def moments(self, highest: int) -> Array:
        return jnp.append(
            1, jnp.exp(self.queue.log_chances()[-1]) * self._delay.moments(highest)[1:]
        )

    def laplace(self, s: Array) -> Array:
        waiting = jnp.exp(self.queue.log_chances()[-1])
        return 1 - waiting + waiting * self._delay.laplace(s)


class ErlangPresent(ClosedForm):
    """The number present: Poisson below c, and geometric from there on."""

    discrete: ClassVar[bool] = True
    queue: Erlang

    @property
    def _tail(self) -> Geometric:
        return Geometric(jnp.log1p(-self.queue.load), jnp.full((), 1.0 * self.queue.servers))

    def log_sf(self, t: Array) -> Array:
        logs = self.queue.log_chances()
        head = log_sum(jnp.where(np.arange(self.queue.servers) > t, logs[:-1], -jnp.inf))
        return log_add(head, logs[-1] + self._tail.log_sf(t))

    def log_mass(self, t: Array) -> Array:
        logs = self.queue.log_chances()
        head = log_sum(jnp.where(np.arange(self.queue.servers) == t, logs[:-1], -jnp.inf))
        return jnp.where(t < self.queue.servers, head, logs[-1] + self._tail.log_mass(t))

    def moments(self, highest: int) -> Array:
        chances = jnp.exp(self.queue.log_chances())
        head = np.arange(1.0 * self.queue.servers) ** np.arange(highest + 1)[:, None]
        return jnp.sum(head * chances[:-1], -1) + chances[-1] * self._tail.moments(highest)

    def laplace(self, s: Array) -> Array:
        chances = jnp.exp(self.queue.log_chances())
        head = jnp.sum(chances[:-1] * jnp.exp(-s * np.arange(self.queue.servers)))
        return head + chances[-1] * self._tail.laplace(s)


class ErlangPeriod(Formula):
    """The M/M/c busy period or, `with_idle`, the cycle.

    The busy period is a first-passage time of a birth–death process, and so a mixture of
    exponential laws (Karlin and McGregor). Their rates fill a continuous band, below which lie up
    to c − 1 isolated rates.
    """

    queue: Erlang
    with_idle: bool = eqx.field(static=True)

    def solve(self) -> "ExponentialMixture":
        # In units of the mean service time.
        offered, servers = self.queue.rate * self.queue.service_mean, self.queue.servers
        parts = [_band(offered, servers), *([_poles(offered, servers)] if servers > 1 else [])]
        rates, log_weights = map(jnp.concatenate, zip(*parts, strict=True))
        _, endless = _descend(
            offered, servers, jnp.zeros(()), jnp.maximum(1 - servers / offered, 0)
        )
        idle = self.queue.rate if self.with_idle else None
        return ExponentialMixture(
            rates / self.queue.service_mean, log_weights, safe_log(endless), idle
        )

    def moments(self, highest: int) -> Array:
        mixture = self.solve()
        logs = mixture.log_weights - np.arange(highest + 1)[:, None] * jnp.log(mixture.rates)
        series = jnp.exp(log_sum(logs))
        if self.with_idle:
            series = product(series, powers(1 / self.queue.rate, highest))
        moments = jnp.where(self.queue.load < 1, series * factorials(highest + 1), jnp.inf)
        return moments.at[0].set(1)


class ExponentialMixture(Curve):
    """A mixture of exponential laws, plus an exponential idle period unless `idle_rate` is None."""

    rates: Array
    log_weights: Array
    log_never: Array
    idle_rate: Array | None

    def log_sf(self, t: Array) -> Array:
        above = log_sum(self.log_weights - self.rates * t)
        if self.idle_rate is not None:
            above = log_add(above, self.log_density(t) - jnp.log(self.idle_rate))
            return jnp.minimum(log_add(above, self.log_never), 0)
        below = -jnp.sum(jnp.exp(self.log_weights) * jnp.expm1(-self.rates * t))
        return log_sf_from(below, log_add(above, self.log_never))

    def log_density(self, t: Array) -> Array:
        logs = self.log_weights + jnp.log(self.rates)
        if (idle := self.idle_rate) is None:
            return log_sum(logs - self.rates * t)
        return log_sum(logs + log_exprel((idle - self.rates) * t)) + safe_log(idle * t) - idle * t

    def log_endless(self) -> Array:
        return self.log_never

    def laplace(self, s: Array) -> Array:
        least = jnp.min(jnp.where(self.log_weights > -jnp.inf, self.rates, jnp.inf))
        diverges = s.real <= -least
        transform = jnp.sum(
            jnp.exp(self.log_weights) / (1 + jnp.where(diverges, 0, s) / self.rates)
        )
        transform = diverges_where(diverges, transform)
        return (
            transform
            if self.idle_rate is None
            else transform * Exponential(self.idle_rate).laplace(s)
        )


def _descend(offered: Array, servers: int, x: Array, top: Array) -> tuple[Array, Array]:
    """Evaluate the continued fraction for the busy period's Laplace transform at s = −x.

    Let f_n be the transform of the time to go from n customers to n − 1. Given `top` = 1 − f_c,
    return the fraction's denominators for n = c − 1 … 1, and 1 − f_1. Working with 1 − f_n avoids
    cancellation at small x. `offered` is the arrival rate, with the mean service as the time unit.
    """

    def step(above: Array, count: Array) -> tuple[Array, Array]:
        denominator = count - x + offered * above
        return (offered * above - x) / jnp.where(denominator == 0, 1e-30, denominator), denominator

    last, denominators = lax.scan(step, top, jnp.arange(servers - 1.0, 0, -1))
    return denominators, last


def _band(offered: Array, servers: int) -> tuple[Array, Array]:
    """Discretise the busy period's continuous band of rates into Gauss nodes and log-weights."""
    even = np.linspace(0, np.pi, 7 + servers // 2)
    edges = np.concatenate([[0], even[1] * 3.0 ** np.arange(-GRADED_PANELS, 0), even[1:]])
    angles, weights = panel_rule(jnp.asarray(edges), NODES)
    ratio, halves, sines = jnp.sqrt(servers / offered), jnp.sin(angles / 2) ** 2, jnp.sin(angles)
    rates = offered * ((ratio - 1) ** 2 + 4 * ratio * halves)
    top = lax.complex(1 - ratio + 2 * ratio * halves, ratio * sines)
    denominators, _ = _descend(offered, servers, rates, top)
    counts, squares = np.arange(1, servers)[:, None], denominators.real**2 + denominators.imag**2
    log_density = jnp.log(ratio * sines / np.pi) + jnp.log(counts * offered / squares).sum(0)
    return rates, log_density + jnp.log(2 * offered * ratio * sines * weights / rates)


def _poles(offered: Array, servers: int) -> tuple[Array, Array]:
    """Return the c − 1 possible isolated rates and their log-weights, −inf for absent ones."""

    def denominators(offered: Array, x: Array) -> Array:
        slack = servers - offered - x
        root = jnp.sqrt(jnp.maximum(slack**2 - 4 * offered * x, 0))
        top = jnp.where(slack > 0, -2 * x / (jnp.abs(slack) + root), (root - slack) / (2 * offered))
        return _descend(offered, servers, x, top)[0]

    frozen = lax.stop_gradient(offered)
    edge = (servers**0.5 - jnp.sqrt(frozen)) ** 2

    def pole(index: Array) -> tuple[Array, Array]:
        # The number of negative denominators is the number of poles below x (a Sturm sequence).
        location = first_true(
            lambda x: (x >= edge) | (jnp.sum(denominators(frozen, x) < 0) > index)
        )
        exists = location < edge * (1 - 100 * jnp.finfo(edge.dtype).eps)

        def last(x: Array) -> Array:
            # An absent pole gets a harmless stand-in, so that no derivative is NaN.
            safe = denominators(jnp.where(exists, offered, 0.5), jnp.where(exists, x, 0.0))
            return jnp.where(exists, safe[-1], 1 - x)

        rate = implicit_root(last, jnp.where(exists, location, 1.0))
        slope = jax.jvp(last, (rate,), (jnp.ones_like(rate),))[1]
        return rate, jnp.where(exists, -jnp.log(-slope) - jnp.log(rate), -jnp.inf)

    return jax.vmap(pole)(jnp.arange(servers - 1))
