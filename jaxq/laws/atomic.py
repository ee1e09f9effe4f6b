"""Guards that keep NumPyro's samplers and mixtures from taking an atom's mass for a density."""

import inspect
from typing import Any, NoReturn

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints


class LengthsWithAtoms(constraints.ParameterFreeConstraint):
    """The support [0, ∞) of a law in which some single lengths have positive probability."""

    lower_bound = 0.0

    def __call__(self, value: Any) -> Any:
        return value >= 0

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.ones_like(prototype)


@dist.biject_to.register(LengthsWithAtoms)
def _refuse(_: LengthsWithAtoms) -> NoReturn:
    raise NotImplementedError(
        "this law has an atom, which NUTS and SVI would never visit, so it cannot be a latent "
        "site; observe it, or give the noise to jaxq.inference.Measured"
    )


def mixture_asking() -> Any:
    """Return the NumPyro mixture whose `log_prob` led to this call, or None.

    The call stack is searched, because a mixture adds up whatever its components return and gives
    them no other way to know that they are in one.
    """
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame is not None and isinstance(owner := frame.f_locals.get("self"), dist.Distribution):
        if isinstance(owner, dist.MixtureGeneral | dist.MixtureSameFamily):
            return owner
        frame = frame.f_back
        if frame is not None and frame.f_code.co_name == "<listcomp>":
            frame = frame.f_back
    return None


def on_an_atom(mixture: Any, value: Array) -> Array:
    """Tell at which values any component of the mixture has an atom.

    At such a value, the mixture must add up only masses, and leave densities out.
    """
    if isinstance(mixture, dist.MixtureSameFamily):
        return _has_mass(mixture.component_distribution, value).any(-1, keepdims=True)
    parts = mixture.component_distributions
    atomic = [part for part in parts if _is_atomic(part)]
    for part in parts:
        if atomic and not _is_atomic(part) and not hasattr(_bare(part), "mass"):
            raise ValueError(
                f"a mixture would add the density of {type(_bare(part)).__name__} to the mass of "
                "another part's atom; mix laws with noise or rounding, through "
                "jaxq.inference.Measured"
            )
    return sum((_has_mass(part, value) for part in atomic), jnp.zeros((), bool))


def _bare(law: Any) -> Any:
    wrapped = isinstance(law, dist.ExpandedDistribution | dist.MaskedDistribution)
    return _bare(law.base_dist) if wrapped else law


def _is_atomic(law: Any) -> bool:
    plain = isinstance(_bare(law), dist.Delta) or law.support.is_discrete
    return plain or isinstance(law.support, LengthsWithAtoms)


def _has_mass(law: Any, value: Array) -> Array:
    if not _is_atomic(law):
        return jnp.zeros(jnp.shape(value), bool)
    bare = _bare(law)
    return bare.mass(value) > 0 if hasattr(bare, "mass") else bare.log_prob(value) > -jnp.inf
