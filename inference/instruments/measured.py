"""`Measured`: add noise and rounding to any law, for a user's own NumPyro model."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxq.laws.law import Law, knots_of
from jaxq.laws.single_server.served import is_lattice
from jaxq.numerics.batching import Shape
from jaxq.numerics.special import is_positive
from jaxq.queues.checks import positive

from .lengths import lattice_near, log_between
from .noise import log_noisy_cell


class Measured(Distribution):
    """A length with Gaussian noise, which is then rounded.

    With a step, `log_prob` is the log-probability of the cell of that width around the value; with
    noise alone it is a log-density.

    Args:
        law: The law of the true length.
        noise: The noise's sd, if there is any.
        step: The step of the rounding, if there is one.

    Raises:
        ValueError: If the noise or the step is not positive.
    """

    pytree_data_fields = ("law", "noise", "step")
    support = constraints.real

    def __init__(
        self, law: Law, noise: ArrayLike | None = None, step: ArrayLike | None = None
    ) -> None:
        self.law = law
        self.noise = None if noise is None else positive("noise", noise)
        self.step = None if step is None else positive("step", step)
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the law's batch, the noise and the step."""
        effects = (effect.shape for effect in (self.noise, self.step) if effect is not None)
        return jnp.broadcast_shapes(self.law.batch_shape, *effects)

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry gradients, which rounded ones do not."""
        return self.step is None and self.law.has_rsample

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log-density, or the log-probability of a rounded value.

        Args:
            value: Measured lengths.

        Returns:
            One number for each, broadcast against the batch.
        """
        value = jnp.asarray(value, float)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.batch_shape))
        if self.step is None:
            return _log_cell(self.law, value, value, self.noise)
        cell = _log_cell(self.law, value - self.step / 2, value + self.step / 2, self.noise)
        return jnp.where(is_positive(self.step), cell, -jnp.inf)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw measured lengths.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the draws for each parameter set.

        Returns:
            An array of the shape `sample_shape + batch_shape`.
        """
        law_key, noise_key = jax.random.split(key)
        lengths = self.law.expand(self.batch_shape).sample(law_key, sample_shape)
        if self.noise is not None:
            lengths = lengths + self.noise * jax.random.normal(noise_key, lengths.shape)
        return lengths if self.step is None else self.step * jnp.round(lengths / self.step)


@jax.jit
def _log_cell(law: Law, low: Array, high: Array, noise: Array | None) -> Array:
    """Return log P(low < measured length ≤ high), or the log-density where `low == high`."""
    if noise is None:
        return jnp.where(low == high, law.log_prob(low), log_between(law, low, high))
    knots = lattice_near(knots_of(law), low, high) if is_lattice(law) else knots_of(law)
    return jnp.where(is_positive(noise), log_noisy_cell(law, knots, low, high, noise), -jnp.inf)
