"""The law of a batch's size, through its generating function φ."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from ...numerics.batching import Block
from ...numerics.polynomial import divided_difference
from ...numerics.precision import negligible
from ...numerics.series import powers, product
from ...numerics.special import safe_log
from ...numerics.stream import Draws, pick

SUM_TOLERANCE = 1e-3  # how far from 1 the probabilities of the sizes may add up
MOST_POSITIONS = 128  # `GeometricSizes.ahead("member")` ignores batches larger than this


class Sizes(eqx.Module):
    """The law of the number of customers in a batch, on 1, 2, …."""

    @abc.abstractmethod
    def valid(self) -> Array: ...

    @abc.abstractmethod
    def divided(self, a: Any, b: Array) -> Array:
        """Return the divided difference (φ(a) − φ(b)) / (a − b), without cancellation."""

    @abc.abstractmethod
    def around_one(self, highest: int) -> Array:
        """Return the series of φ(1 + x), up to x^highest."""

    @abc.abstractmethod
    def times(self, series: Array) -> Array:
        """Multiply a series by φ, and truncate the product to the same length."""

    @abc.abstractmethod
    def above(self, count: int) -> Array:
        """Return P(size > k) for k < count."""

    @abc.abstractmethod
    def total(self, arithmetic: Any, length: Any) -> Any:
        """Return the law of a sum of independent lengths, one for each customer of a batch."""

    @abc.abstractmethod
    def ahead(self, of: str) -> "Sizes":
        """Return the law of one customer's position within its batch, counted from 1.

        If `of` is "customer", it is picked uniformly from all customers. If it is "member", a batch
        is picked first, and then one of its customers.
        """

    @abc.abstractmethod
    def all_but_one(self, arithmetic: Any, length: Any) -> Any:
        """Return the same sum as `total`, with one length fewer."""

    @abc.abstractmethod
    def draw(self, draws: Draws) -> Array:
        """Draw one size, as a float."""

    @abc.abstractmethod
    def log_chance(self, size: Array) -> Array: ...

    @abc.abstractmethod
    def unused(self) -> tuple[Array, Array]:
        """Return the parameters, and a mask of those that stand for sizes that never occur."""

    @property
    def single(self) -> bool:
        return False

    @property
    def mean(self) -> Array:
        return self.around_one(1)[1]

    def common_factor(self) -> Array:
        """Return the greatest common divisor of the sizes that occur."""
        return jnp.ones(())

    def least(self) -> Array:
        return jnp.ones(())

    def powers(self, count: int) -> Array:
        """Return the matrix of P(j batches hold n customers), for j and n from 1 to count."""

        def again(series: Array, _: None) -> tuple[Array, Array]:
            return self.times(series), self.times(series)[1:]

        return lax.scan(again, jnp.zeros(count + 1).at[0].set(1), length=count)[1]

    def compose(self, series: Array) -> Array:
        """Return Σ series[j] φ^j, which turns a count of batches into a count of customers."""
        if self.single:
            return series

        def step(total: Array, term: Array) -> tuple[Array, None]:
            return self.times(total).at[0].set(term), None

        return lax.scan(step, jnp.zeros_like(series), series, reverse=True)[0]


class Listed(Sizes):
    """The sizes 1 … R, with the probabilities `given`."""

    given: Block

    @property
    def chances(self) -> Array:
        return self.given.value / self.given.value.sum()

    @property
    def largest(self) -> int:
        return self.given.value.shape[-1]

    @property
    def single(self) -> bool:
        return self.largest == 1

    def valid(self) -> Array:
        return (self.given.value >= 0).all() & (jnp.abs(self.given.value.sum() - 1) < SUM_TOLERANCE)

    def divided(self, a: Any, b: Array) -> Array:
        return jnp.ones_like(b) if self.single else divided_difference(self.chances, a, b)

    def around_one(self, highest: int) -> Array:
        return comb(np.arange(1, self.largest + 1), np.arange(highest + 1)[:, None]) @ self.chances

    def times(self, series: Array) -> Array:
        lags = np.arange(series.size)[:, None] - np.arange(1, self.largest + 1)
        return jnp.sum(jnp.where(lags >= 0, series[np.maximum(lags, 0)], 0) * self.chances, 1)

    def above(self, count: int) -> Array:
        return jnp.pad(lax.cumsum(self.chances, reverse=True), (0, count))[:count]

    def total(self, arithmetic: Any, length: Any) -> Any:
        return length if self.single else self._nested(arithmetic, length, 0)

    def all_but_one(self, arithmetic: Any, length: Any) -> Any:
        return self._nested(arithmetic, length, 1)

    def ahead(self, of: str) -> "Listed":
        each = self.chances / (np.arange(1, self.largest + 1) if of == "member" else 1)
        return Listed(Block(lax.cumsum(each, reverse=True), 1))

    def draw(self, draws: Draws) -> Array:
        return 1.0 + pick(self.chances, draws.uniform())

    def log_chance(self, size: Array) -> Array:
        return safe_log(self.chances[size.astype(int) - 1])

    def unused(self) -> tuple[Array, Array]:
        return self.given.value, self.given.value == 0

    def common_factor(self) -> Array:
        sizes = np.arange(1, self.largest + 1)
        divides = jnp.all((sizes % sizes[:, None] == 0) | (self.chances == 0), 1)
        return jnp.max(jnp.where(divides, sizes, 1)).astype(float)

    def least(self) -> Array:
        return 1.0 + jnp.argmax(self.chances > 0)

    def _nested(self, arithmetic: Any, length: Any, skipped: int) -> Any:
        """Sum one length for each customer after the first `skipped`, by Horner's rule."""
        # An unused size keeps a tiny chance, so that derivatives with respect to it survive.
        chances = self.chances + negligible() ** 0.65 * (self.chances == 0)
        log_reached = jnp.log(lax.cumsum(chances, reverse=True))
        log_chances = jnp.append(0, jnp.diff(log_reached))[skipped:]

        def step(rest: Any, log_chance: Array) -> tuple[Any, None]:
            return arithmetic.or_zero(arithmetic.add(length, rest), log_chance), None

        return lax.scan(step, arithmetic.zero(), log_chances, reverse=True)[0]


class GeometricSizes(Sizes):
    """Geometric sizes: after each customer, the batch ends with the chance `stop`."""

    stop: Array

    def valid(self) -> Array:
        return (self.stop > 0) & (self.stop <= 1)

    def divided(self, a: Any, b: Array) -> Array:
        rooms = 1 - (1 - self.stop) * a, 1 - (1 - self.stop) * b
        converges = (jnp.real(rooms[0]) > 0) & (rooms[1].real > 0)
        return jnp.where(converges, self.stop / (rooms[0] * rooms[1]), jnp.nan)

    def around_one(self, highest: int) -> Array:
        return product(powers(1 / self.stop - 1, highest), 1.0 * (jnp.arange(highest + 1) < 2))

    def times(self, series: Array) -> Array:
        total, ratio, lag = self.stop * jnp.append(0, series[:-1]), 1 - self.stop, 1
        while lag < series.size:
            total += ratio * jnp.pad(total[:-lag], (lag, 0))
            ratio, lag = ratio**2, 2 * lag
        return total

    def above(self, count: int) -> Array:
        return powers(1 - self.stop, count - 1)

    def total(self, arithmetic: Any, length: Any) -> Any:
        return arithmetic.renew(length, length, jnp.log(self.stop))

    def all_but_one(self, arithmetic: Any, length: Any) -> Any:
        return arithmetic.renew(arithmetic.zero(), length, safe_log(self.stop))

    def ahead(self, of: str) -> Sizes:
        if of == "customer":
            return self
        # A member's position is not geometric, so the sizes are listed up to `MOST_POSITIONS`. The
        # omitted probability shows in the error estimate of the wait's law.
        chances = self.stop * self.above(MOST_POSITIONS)
        return Listed(Block(chances, 1)).ahead(of)

    def draw(self, draws: Draws) -> Array:
        return 1 + jnp.floor(draws.exponential() / -jnp.log1p(-self.stop))

    def log_chance(self, size: Array) -> Array:
        return jnp.log(self.stop) + (size - 1) * jnp.where(size > 1, jnp.log1p(-self.stop), 0)

    def unused(self) -> tuple[Array, Array]:
        return self.stop, self.stop == 1


def one_by_one() -> Listed:
    """Return the law of batches that always hold one customer."""
    return Listed(Block(jnp.ones(1), 1))
