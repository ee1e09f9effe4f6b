"""The work that arrives at an M/G/1 server, and what follows from it without a full solve.

That is the moments, the chance that a busy period ends, and the asymptotes of heavy tails.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.roots import first_true, implicit_root
from ...numerics.series import SHORT, Moments, composition, factorials, product, short_inverse
from ...numerics.special import safe_log
from ..elementary import Fixed
from ..guides import Guide, Survival
from ..input import Input
from ..transforms import Transform
from .sizes import Sizes


class Transformable(Protocol):
    """An input law in a form of which a solver can take the Laplace transform."""

    def whole(self, s: Array) -> Transform:
        """Evaluate the transform at a few real s ≥ 0."""


Form = TypeVar("Form", bound=Transformable)


class Spectra(NamedTuple, Generic[Form]):
    """The service and warm-up laws, in a form whose Laplace transform can be evaluated."""

    service: Form
    warmup: Form | None


class Workload(eqx.Module):
    """The parameters of M/G/1 with batches and a warm-up. `rate` counts batches."""

    rate: Array
    service: Input
    sizes: Sizes
    warmup: Input | None

    @property
    def load(self) -> Array:
        return self.rate * self.sizes.mean * self.service.moments(1)[1]

    @property
    def warmup_mean(self) -> Array:
        return jnp.zeros(()) if self.warmup is None else self.warmup.moments(1)[1]

    @property
    def delay(self) -> Array:
        """The length of a fixed warm-up, or 0 if the warm-up is random or absent."""
        return self.warmup.value if isinstance(self.warmup, Fixed) else jnp.zeros(())

    @property
    def random_warmup(self) -> Input | None:
        return None if isinstance(self.warmup, Fixed) else self.warmup

    @property
    def inputs(self) -> list[Input]:
        return [self.service] if self.random_warmup is None else [self.service, self.random_warmup]

    def ending_root(self, spectra: Spectra) -> Array:
        """Return the u > 0 with u = λ − λ E e^(−uY), for the batch rate λ and a batch's work Y.

        At loads up to 1 there is no such root, and λ is returned as a placeholder.
        """

        def excess(work: Workload, service: Transformable, u: Array) -> Array:
            transform = service.whole(u[None])
            return (
                1
                + work.rate * (transform.deficit * work.sizes.divided(1.0, transform.value))[0] / u
            )

        work, service = lax.stop_gradient((self, spectra.service))
        unstable, floor = work.load > 1, jnp.finfo(work.rate.dtype).eps ** 2 * work.rate

        def reached(u: Array) -> Array:
            return (u >= work.rate) | ((u > floor) & (excess(work, service, u) >= 0))

        root = lax.cond(unstable, lambda: first_true(reached), lambda: work.rate)
        return implicit_root(
            lambda u: jnp.where(unstable, excess(self, spectra.service, u), u), root
        )

    def log_ending(self, spectra: Spectra, root: Array | None = None) -> tuple[Array, Array]:
        """Return the log-probabilities that a busy period ends, and that it does not."""
        unstable, root = self.load > 1, self.ending_root(spectra) if root is None else root
        transform = spectra.service.whole(root[None])
        ends, endless = (
            (transform.value * self.sizes.divided(0.0, transform.value))[0],
            root / self.rate,
        )
        if spectra.warmup is not None:
            warm = spectra.warmup.whole(root[None])
            ends, endless = ends * warm.value[0], endless - ends * warm.deficit[0]
        return jnp.where(unstable, safe_log(ends), 0), safe_log(jnp.where(unstable, endless, 0))

    def tail_guides(self, counting: bool = False) -> tuple[Guide, ...]:
        """Return the heavy-tail asymptotes of the busy period or, `counting`, the number served.

        One long service or warm-up, with the work that piles up behind it, keeps the server busy
        for 1 / (1 − load) times its own length.
        """
        stable, arrivals = self.load < 1, self.rate * self.sizes.mean
        room = jnp.where(stable, 1 - self.load, 1)
        served = self.sizes.mean * (1 + self.rate * self.warmup_mean) / room
        stretch = room / arrivals if counting else room
        return tuple(
            Guide(law, safe_log(stable * count * stretch), jnp.zeros(()), stretch)
            for law, count in zip(self.inputs, (served, jnp.ones(())), strict=False)
            if law.may_be_heavy
        )

    def wait_guides(self, start_share: Array | None = None) -> tuple[Guide, ...]:
        """Return the wait's heavy-tail asymptotes: the residual of one long service or warm-up."""
        if start_share is None:
            start_share = self.rate / (1 + self.rate * self.warmup_mean)
        heights = self.rate * self.sizes.mean / (1 - self.load), start_share
        return tuple(
            Guide(Survival(law), safe_log(height), jnp.zeros(()))
            for law, height in zip(self.inputs, heights, strict=False)
            if law.may_be_heavy
        )

    def work_series(self, highest: int) -> Array:
        """Return E Y^r / r! of a batch's work Y, for r = 0 … highest."""
        service = _series(self.service, highest)
        return (
            service if self.sizes.single else composition(self.sizes.around_one(highest), service)
        )

    def busy_series(self, highest: int) -> Array:
        """Return E B^r / r! of the busy period B, with inf for r ≥ 1 at a load of 1 or more."""
        work, unit = self.work_series(highest), 1.0 * (np.arange(highest + 1) == 1)
        first = work if self.warmup is None else product(work, _series(self.warmup, highest))
        if highest <= SHORT:
            curved = [self.rate * term for term in work]
            return self._if_stable(short_inverse(first, curved, self._room))
        beyond_linear = (self.rate * work).at[:2].set(0)
        inner = self._reverted(lambda u: unit + composition(beyond_linear, u), highest)
        return self._if_stable(composition(first, inner))

    def served_series(self, highest: int) -> Array:
        """Return E N^r / r! of the number served N, the total size of a branching process."""
        arrivals = self.rate * self.sizes.around_one(highest)
        offspring = composition(_series(self.service, highest), arrivals)
        one_customer = Moments(highest).fixed(jnp.ones(())).at[0].set(0)

        def step(g: Array) -> Array:
            return product(one_customer, composition(offspring, g)) + composition(
                offspring.at[:2].set(0), g
            )

        first = self.sizes.around_one(highest)
        if self.warmup is not None:
            first = product(first, composition(_series(self.warmup, highest), arrivals))
        return self._if_stable(composition(first, self._reverted(step, highest)))

    @property
    def _room(self) -> Array:
        return jnp.where(self.load < 1, 1 - self.load, 1)

    def _reverted(self, step: Callable[[Array], Array], highest: int) -> Array:
        """Solve (1 − load) x = step(x) for a series x. Each round fixes one more coefficient."""
        room = self._room
        return lax.fori_loop(0, highest, lambda _, x: step(x) / room, jnp.zeros(highest + 1))

    def _if_stable(self, series: Array) -> Array:
        return jnp.where(np.arange(series.size) == 0, 1, jnp.where(self.load < 1, series, jnp.inf))


def _series(law: Input, highest: int) -> Array:
    moments, divisors = law.moments(highest), factorials(highest + 1)
    if highest > SHORT:
        return moments / divisors
    # Term by term, so that XLA can drop the array when its terms are taken out again.
    return jnp.stack([moment / divisor for moment, divisor in zip(moments, divisors, strict=True)])
