"""The posterior of a NumPyro model in unbounded coordinates."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import ndtr
from numpyro.infer.util import log_density

from ..compiling import quick_jit
from ..likelihood.model import PeriodModel


class Posterior(eqx.Module):
    """Each free parameter has a coordinate: a logarithm, or a probit if it is bounded above.

    The probit turns a flat posterior on an interval into exactly a normal one, so the Hessian
    gives honest intervals for a parameter that the data only brackets.

    At a heavy load, busy periods fix little but their mean, and a `ridge` of (rate, duration)
    pairs fits them. The rate's coordinate is then log(duration · (e^load − 1)), which is nearly
    constant along it.

    `overhang` stretches a parameter's range beyond its upper end, where the parameter stays at
    that end. This gives the end a probability of its own.
    """

    model: PeriodModel
    low: np.ndarray
    width: np.ndarray
    most: np.ndarray
    bounded: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)
    ridge: tuple[int, int] | None = eqx.field(static=True)

    def __init__(
        self,
        model: PeriodModel,
        ranges: dict[str, tuple[float, float]],
        ridge: tuple[str, str] | None,
        overhang: dict[str, float],
    ) -> None:
        self.model, self.names = model, tuple(ranges)
        self.ridge = ridge and (self.names.index(ridge[0]), self.names.index(ridge[1]))
        self.low, high = np.array(list(ranges.values())).T
        self.bounded = np.isfinite(high)
        extra = np.array([overhang.get(name, 0.0) for name in self.names])
        self.width = np.where(self.bounded, high + extra - self.low, 1)
        self.most = np.where(extra > 0, high * (1 - 1e-12), np.inf)

    def potential(self, u: Array) -> Array:
        """Minus the log-density of the coordinates."""
        values = self.low + self.width * jnp.where(self.bounded, ndtr(u), jnp.exp(u))
        values = jnp.minimum(values, self.most)
        log_jacobian = jnp.where(self.bounded, -(u**2) / 2, u).sum()
        if self.ridge:
            rate, duration = self.ridge
            log_odds = u[rate] - jnp.log(values[duration])
            values = values.at[rate].set(jax.nn.softplus(log_odds) / values[duration])
            log_jacobian -= jax.nn.softplus(-log_odds) + jnp.log(values[duration]) + u[rate]
        log_joint, _ = log_density(self.model, (), {}, dict(zip(self.names, values, strict=True)))
        return -log_joint - log_jacobian

    def value_and_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(self, u)
        usable = np.isfinite(value) and np.isfinite(np.asarray(gradient)).all()
        return (float(value), np.asarray(gradient)) if usable else (math.inf, np.zeros_like(u))

    def values(self, u: np.ndarray) -> np.ndarray:
        """The free parameters at coordinates that lie along the last axis."""
        with np.errstate(all="ignore"):
            values = self.low + self.width * np.where(
                self.bounded, scipy.special.ndtr(u), np.exp(u)
            )
            values = np.minimum(values, self.most)
            if self.ridge:
                rate, duration = self.ridge
                load = np.logaddexp(0, u[..., rate] - np.log(values[..., duration]))
                values[..., rate] = load / values[..., duration]
        return values

    def parameters(self, u: np.ndarray) -> dict[str, float]:
        """Every parameter, fixed ones too, at one point."""
        return self.model.fixed | dict(zip(self.names, self.values(u).tolist(), strict=True))

    def coordinates(self, parameters: dict[str, float]) -> np.ndarray:
        """The coordinates of a point, moved well inside the bounds if need be."""
        values = np.array([parameters[name] for name in self.names])
        if self.ridge:
            rate, duration = self.ridge
            values[rate] = values[duration] * math.expm1(min(values[rate] * values[duration], 300))
        excess = (values - self.low) / self.width
        probit = scipy.special.ndtri(
            np.where((excess > 0) & (excess < 1), excess, excess.clip(0.05, 0.95))
        )
        return np.where(
            self.bounded, probit, np.log(np.where(excess > 0, excess, 0.05 * self.low + 1e-300))
        )


@quick_jit
def _value_and_gradient(posterior: Posterior, u: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(posterior.potential)(u)
