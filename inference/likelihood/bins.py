"""The likelihoods of counts per bin: from their own law, or from the bins' live times.

Where the rate varies, the laws are solved at even steps of its logarithm and read by cubic
interpolation. A single polynomial would fit badly, because each count's probability is held above a
floor, which puts a bend in its logarithm.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxq

from ..instruments.counts import Scatter, cumulants, log_count_chances
from ..instruments.instrument import TOLERANCES
from ..models.model import Model, Values
from ..runtime.batching import map_rows
from ..runtime.trees import Tree, static
from .problem import Problem, Terms
from .varying import VaryingRate

NODES = 48  # log-rates at which the laws are solved
# The three-point Gauss–Hermite rule. Three counts at SCORES sd from a group's mean, weighted by
# SHARES, have that group's mean and variance.
SCORES, SHARES = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
LIVE_TIME_ERROR = 1e-4  # the relative error of an instrument's total dead time
LOG_RATE_MARGIN = 0.01  # widens the range of the nodes, so that it is never empty


class BinProblem(Problem):
    """A likelihood of bins, in groups that each have one rate.

    Arrays have an entry for each group, and are padded to a few sizes.
    """

    rate: VaryingRate | None
    row: np.ndarray
    record: np.ndarray
    total: np.ndarray  # the sum of the group's counts
    model: Model = static()
    records: int = static()

    @abc.abstractmethod
    def by_record(self, values: Values) -> tuple[Array, Array, Array]:
        """Return each record's log-likelihood, and the terms and weights of `Terms`."""

    @abc.abstractmethod
    def laws(self, values: Values, log_rates: Array) -> Any:
        """Return the moments that the tests of fit need, at each of these log-rates."""

    def terms(self, values: Values) -> Terms:
        totals, terms, weights = self.by_record(values)
        return Terms(totals.sum(), terms, weights)

    def by_record_at(self, values: Values, nodes: Values) -> Array:
        totals = map_rows(lambda node: self.by_record({**values, **node})[0], nodes)
        return jnp.where(jnp.isfinite(totals), totals, -1e30).T

    def _log_rates(self, values: Values) -> Array | None:
        """Return the log-rate of each group, or None if all have the same."""
        return self.rate.log_rates(values, jnp)[self.row] if self.rate else None

    def _summed(self, terms: Any, groups: Any = slice(None)) -> Array:
        """Sum the groups' terms within each record."""
        if self.records == 1:
            return terms.sum()[None]
        return jax.ops.segment_sum(terms, jnp.asarray(self.record)[groups], self.records)

    def _read(
        self,
        solve: Callable[[jaxq.Queue], Array],
        values: Values,
        log_rates: Array | None,
        columns: Any = None,
    ) -> Array:
        """Return the vector `solve(queue)` in a row for each log-rate, by cubic interpolation.

        With `columns`, only that one entry of each row is returned.
        """

        def at(rate: Array) -> Array:
            return solve(self.model.queue({**values, "rate": rate}, TOLERANCES[0]))

        if log_rates is None:
            vector = solve(self.model.queue(values, TOLERANCES[0]))
            return vector[None] if columns is None else vector[columns]
        low, high = lax.stop_gradient(
            (log_rates.min() - LOG_RATE_MARGIN, log_rates.max() + LOG_RATE_MARGIN)
        )
        step = (high - low) / (NODES - 1)
        table = map_rows(at, jnp.exp(low + step * np.arange(NODES)))
        first = jnp.clip(jnp.floor((log_rates - low) / step).astype(int) - 1, 0, NODES - 4)
        a, b, c, d = (log_rates - low) / step - first - np.arange(4)[:, None]
        weights = jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
        rows = first + np.arange(4)[:, None]
        if columns is None:
            return jnp.sum(table[rows] * weights[..., None], 0)
        return jnp.sum(table[rows, columns] * weights, 0)


class SmallCounts(Tree):
    """How often each count was seen, in the groups that use the exact law of counts."""

    widths: np.ndarray  # the distinct bin widths for which the law is tabulated
    group: np.ndarray
    cell: np.ndarray  # an index into the flattened table of widths by counts
    weight: np.ndarray
    size: int = static()  # the table covers the counts from 0 to size − 1

    def table(self, queue: jaxq.Queue) -> Array:
        """Return the log-probability of each count at each bin width, flattened."""
        return log_count_chances(queue.cycle(), jnp.asarray(self.widths), self.size).ravel()


class CountProblem(BinProblem):
    """The likelihood of counts alone: their mean gives the rate, their scatter the dead time."""

    size: np.ndarray
    width: np.ndarray
    # `large` is the number of a group's bins whose counts are large enough to be taken as normal:
    # all or none. `spread` is the sd of the group's counts.
    large: np.ndarray
    spread: np.ndarray
    # Neighbouring bins' counts are correlated, which changes the variance of a group's total. This
    # is 1 / that variance, less 1 / the variance for independent bins.
    extra_precision: np.ndarray
    small: SmallCounts | None

    def by_record(self, values: Values) -> tuple[Array, Array, Array]:
        log_rates = self._log_rates(values)
        scatter = self._scatter(values, log_rates)
        mean = self.width * scatter.rate
        variance = jnp.where(self.large > 0, self.width * scatter.variance + scatter.excess, 1.0)
        counts = self.total / jnp.maximum(self.size, 1) + SCORES[:, None] * self.spread
        normal = -((counts - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
        residuals, shares = self.total - self.size * mean, SHARES[:, None] * self.large
        totals = self._summed(jnp.sum(shares * normal, 0) - self.extra_precision * residuals**2 / 2)
        terms = [normal.ravel(), residuals]
        weights = [shares.ravel(), jnp.maximum(self.extra_precision, 0)]
        if small := self.small:
            small_log_rates = None if log_rates is None else log_rates[small.group]
            terms.append(self._read(small.table, values, small_log_rates, small.cell))
            weights.append(small.weight)
            totals += self._summed(terms[-1] * small.weight, small.group)
        return totals, jnp.concatenate(terms), jnp.concatenate(weights)

    def laws(self, values: Values, log_rates: Array) -> Scatter:
        return self._scatter(values, log_rates)

    def log_chances(self, values: Values, log_rates: Array, cells: Array) -> Array:
        """Return the exact log-probabilities of `cells`, which has a row for each log-rate."""
        assert self.small
        rates = jnp.repeat(log_rates, cells.shape[1])
        return self._read(self.small.table, values, rates, cells.ravel()).reshape(cells.shape)

    def _scatter(self, values: Values, log_rates: Array | None) -> Scatter:
        """Return the counts' cumulants at each log-rate.

        They are interpolated as logarithms or ratios, which change slowly with the rate.
        """

        def smooth(queue: jaxq.Queue) -> Array:
            rate, variance, excess, third = Scatter.of(queue.cycle())
            return jnp.stack([jnp.log(rate), variance / rate, excess, third / rate])

        log_rate, fano, excess, third = self._read(smooth, values, log_rates).T
        rate = jnp.exp(log_rate)
        return Scatter(rate, fano * rate, excess, third * rate)


class LiveProblem(BinProblem):
    """The likelihood of counts N with live times ℓ, which is λ^N e^(−λℓ) for any counter.

    A record's total dead time gives the mean dead period, if that is to be fitted.
    """

    live: np.ndarray
    dead: np.ndarray
    # The number of bin ends that touch no other bin. Each may cut a dead period in two.
    ends: np.ndarray
    rounding: np.ndarray  # the variance that rounded live times add to the dead time
    fits_dead_time: bool = static()

    def by_record(self, values: Values) -> tuple[Array, Array, Array]:
        varying = self._log_rates(values)
        log_rates = jnp.log(values["rate"]) + 0 * self.total if varying is None else varying
        totals = self._summed(self.total * log_rates - jnp.exp(log_rates) * self.live)
        if not self.fits_dead_time:
            return totals, log_rates, jnp.asarray(self.total)
        mean, variance, cut = self.laws(values, varying)
        dead = self._summed(self.dead)
        variances = self._summed(self.total * variance + self.ends * cut + self.rounding)
        variances += (LIVE_TIME_ERROR * dead) ** 2
        residuals = (dead - self._summed(self.total * mean)) / jnp.sqrt(variances)
        totals -= (residuals**2 + jnp.log(variances)) / 2
        return totals, jnp.append(log_rates, residuals), jnp.append(self.total, 1 + 0 * dead)

    def laws(self, values: Values, log_rates: Array | None) -> Array:
        """Return a dead period's mean and variance, and the variance that one end of a bin adds.

        The last is the variance of the dead time that remains at a random moment.
        """

        def smooth(queue: jaxq.Queue) -> Array:
            mean, variance, third = cumulants(queue.busy_period())
            rate, square = 1 / (mean + 1 / queue.rate), variance + mean**2  # type: ignore[attr-defined]
            cut = rate * (third + 3 * mean * variance + mean**3) / 3 - (rate * square / 2) ** 2
            return jnp.stack([jnp.log(mean), variance / mean**2, jnp.log(cut)])

        log_mean, square, log_cut = self._read(smooth, values, log_rates).T
        return jnp.stack(
            [jnp.exp(log_mean), jnp.abs(square) * jnp.exp(2 * log_mean), jnp.exp(log_cut)]
        )
