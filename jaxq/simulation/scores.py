"""Give a drawn length the derivatives that make a simulated mean's gradient unbiased.

A length "moves" if it has a derivative by the parameters; its value stays as drawn. It is
reparameterised so that it stays on its atom, or between the same two jumps of its density. The rest
of the gradient is the score: the derivative of the log-weight, which is the log of the density at
the moved length times the reparameterisation's Jacobian (the stretch).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..laws.input import Input
from ..numerics.special import safe_log


class Moved(NamedTuple):
    """A drawn length that moves with the parameters, and the log-weight that carries its score."""

    length: Array
    log_weight: Array
    spread: Array  # 1 if the length came from a density, 0 if from an atom

    @classmethod
    def still(cls, length: Array) -> "Moved":
        """Wrap a length that needs no derivatives."""
        return cls(length, jnp.zeros(()), jnp.zeros(()))


def has_places(law: Input) -> bool:
    """Tell whether the law has atoms or jumps, with which its lengths must move."""
    return bool(law.atoms().size or law.breaks())


def carried(law: Input, length: Array, *marks: Array) -> Moved:
    """Move a length with the law's atoms and jumps, and keep it on its side of the `marks`."""
    length, atoms = lax.stop_gradient(length), law.atoms()
    if not (marks or has_places(law)):
        return Moved(length, _from(0.0, _log_density(law, length)), jnp.ones(()))
    masses = jnp.where(atoms.place == length, atoms.mass, 0)
    on_atom = masses.sum() > 0
    moved, log_weight = jnp.sum(masses * atoms.place) / masses.sum(), safe_log(masses.sum())
    if law.has_density:
        low, high = _around(length, [*law.breaks(), *marks, jnp.zeros(())])
        stretch = jnp.where(high < jnp.inf, _relative(high - low), 1)
        within = _from(length, low + lax.stop_gradient(length - low) * stretch)
        moved = jnp.where(on_atom, moved, within)
        log_weight = jnp.where(on_atom, log_weight, _log_weight(law, within, stretch))
    return Moved(_from(length, moved), _from(0.0, log_weight), 1.0 - on_atom)


def scaled(law: Input, length: Array, unit: Array) -> Moved:
    """Move a length in proportion to `unit`."""
    moved = lax.stop_gradient(length) * _relative(unit)
    return Moved(moved, _from(0.0, _log_weight(law, moved, _relative(unit))), jnp.ones(()))


@jax.custom_jvp
def unknown_derivative(value: Array, where: Array) -> Array:
    """Return 0, with a NaN tangent wherever `where` holds and `value` has a nonzero tangent."""
    return jnp.zeros_like(value)


@unknown_derivative.defjvp
def _unknown_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (value, where), zeros = primals, jnp.zeros_like(primals[0])
    return unknown_derivative(value, where), jnp.where(where & (tangents[0] != 0), jnp.nan, zeros)


def _around(length: Array, knots: list[Array]) -> tuple[Array, Array]:
    """Return the nearest knot at or below the length, and the nearest above it."""
    low, high = jnp.array(-jnp.inf), jnp.array(jnp.inf)
    for knot in knots:
        low = jnp.where((low < knot) & (knot <= length), knot, low)
        high = jnp.where((length < knot) & (knot < high), knot, high)
    return low, high


def _log_weight(law: Input, length: Array, stretch: Array) -> Array:
    return _log_density(law, length) + _log_of_one(stretch)


def _log_density(law: Input, length: Array) -> Array:
    return law.log_density(jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.5))


@jax.custom_jvp
def _log_of_one(one: Array) -> Array:
    """Return log(one) for a value that equals 1, so that only its derivatives need working out."""
    return jnp.zeros_like(one)


_log_of_one.defjvps(lambda tangent, _, one: tangent / one)


def _relative(value: Array) -> Array:
    """Return 1, with the derivative d(value) / value."""
    return value / lax.stop_gradient(value)


def _from(value: Array | float, motion: Array) -> Array:
    """Return the value, with the derivatives of `motion`."""
    motion = jnp.where(jnp.isfinite(motion), motion, 0)
    return value + (motion - lax.stop_gradient(motion))
