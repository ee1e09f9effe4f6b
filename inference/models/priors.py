"""Default priors, and priors that users give."""

import functools
import math
import re
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..common.errors import InputError
from ..runtime.programs import compiled
from .kinds import is_cv

# The sd of the logarithm: 95% of a default prior lies within a factor of 130 of its centre.
LOG_SPREAD = 2.5
# Parameters from 0 to 1, each with the b of its prior Beta(1, b). Afterpulse chances lean towards
# 0: they seldom exceed a few tenths, and slow afterpulses can be mistaken for true events.
CHANCES = {
    "spread_share": 1.0,
    "extending_chance": 1.0,
    "afterpulse_chance": 4.0,
    "slow_afterpulse_chance": 4.0,
}
NARROWER = ("noise", "afterpulse_time", "slow_afterpulse_time", "recovery_time")
NAMED_LAWS = (
    "Beta", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma", "LogNormal",
    "LogUniform", "Normal", "Uniform", "Weibull",
)  # fmt: skip


class LogNormal(NamedTuple):
    """A log-normal prior as plain numbers, since NumPyro's law is slow to construct."""

    loc: float
    scale: float


Prior: TypeAlias = dist.Distribution | LogNormal


def default_prior(name: str, rough: Any) -> Prior:
    """Return a weak prior around a rough estimate, so that it follows the data's unit."""
    if is_cv(name):
        return LogNormal(0.0, 1.25)
    if name in CHANCES:
        return dist.Beta(1.0, CHANCES[name], validate_args=False)
    if name == "batch_mean":
        return dist.Pareto(1.0, 0.7, validate_args=False)
    # Data often bounds the `NARROWER` parameters only from above. A prior with a long lower tail
    # would then give a funnel-shaped posterior, which is hard to sample.
    return LogNormal(np.log(rough), 1.5 if name in NARROWER else LOG_SPREAD)


def law_of(prior: Prior) -> dist.Distribution:
    return dist.LogNormal(*prior, validate_args=False) if isinstance(prior, LogNormal) else prior


def as_prior(name: str, given: dist.Distribution | str) -> dist.Distribution:
    """Return a prior as a scalar NumPyro law. It may be given as text like `LogNormal(0, 1)`."""
    prior = _parse(name, given) if isinstance(given, str) else given
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
        raise InputError(f"the prior for {name} must be a continuous NumPyro law for one number")
    return prior


class Confined(dist.Distribution):
    """A prior truncated to the interval (low, high), without renormalising.

    If `relative`, the prior is instead a law on (0, 1) that is stretched over the interval.
    """

    pytree_data_fields = ("prior", "low", "high")
    pytree_aux_fields = ("relative",)

    def __init__(self, prior: dist.Distribution, low: Any, high: Any, relative: bool) -> None:
        self.prior, self.low, self.high, self.relative = prior, low, high, relative
        super().__init__(validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.interval(self.low, self.high)

    def log_prob(self, value: Array) -> Array:
        if self.relative:
            width = self.high - self.low
            share = jnp.clip((value - self.low) / width, 1e-300, 1 - 1e-16)
            return self.prior.log_prob(share) - jnp.log(width)
        return jnp.where(self.support(value), self.prior.log_prob(value), -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.relative:
            return self.low + (self.high - self.low) * self.prior.sample(key, sample_shape)
        # Few NumPyro laws have a quantile function, so take the first of 256 draws that falls in
        # the interval. If none does, invert a cdf that is tabulated on the interval.
        draw_key, table_key = jax.random.split(key)
        drawn = self.prior.sample(draw_key, (256, *sample_shape))
        inside = self.support(drawn)
        first = jnp.take_along_axis(drawn, inside.argmax(0)[None], 0)[0]
        x = jnp.linspace(-20, 20, 4001)
        places = self.low + (self.high - self.low) * jax.nn.sigmoid(x)
        chances = jax.nn.softmax(self.log_prob(places) - jnp.logaddexp(0, x) - jnp.logaddexp(0, -x))
        levels = jax.random.uniform(table_key, sample_shape)
        return jnp.where(
            inside.any(0), first, jnp.interp(levels, chances.cumsum() - chances / 2, places)
        )


def prior_range(prior: Prior) -> tuple[float, float]:
    if isinstance(prior, LogNormal):
        return 0.0, math.inf
    support = prior.support
    return (
        float(getattr(support, "lower_bound", -math.inf)),
        float(getattr(support, "upper_bound", math.inf)),
    )


@functools.lru_cache(32)
def prior_draws(prior: dist.Distribution) -> np.ndarray:
    return np.asarray(_draws(prior))


@compiled(constants=0)
def _draws(prior: dist.Distribution) -> Array:
    return prior.sample(jax.random.key(0), (2048,))


def prior_extremes(prior: dist.Distribution) -> tuple[float, float]:
    """Return the ends of a range that holds nearly all of a prior's weight."""
    return float(prior_draws(prior).min()), float(prior_draws(prior).max())


def _parse(name: str, text: str) -> dist.Distribution:
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    laws = {law.lower(): law for law in NAMED_LAWS}
    if not match or match[1].lower() not in laws:
        raise InputError(
            f"cannot read the prior {text!r} for {name}; write it like LogNormal(0, 1), with one "
            f"of {', '.join(NAMED_LAWS)}"
        )
    try:
        arguments = [float(argument) for argument in match[2].split(",")]
        if not all(map(math.isfinite, arguments)):
            raise ValueError("its arguments must be finite")
        return getattr(dist, laws[match[1].lower()])(*arguments, validate_args=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"bad prior {text!r} for {name}: {error}") from None
