"""List and move the parameters of a queue by name, such as "rate" or "service.scale"."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Geometric, constraints

from ..laws.adapt import Own, as_distribution, as_input
from ..laws.families import LogNormal, Mixture
from ..laws.input import Input
from ..laws.stacked import Stacked
from ..numerics.batching import Block


class Visit(Protocol):
    """A callback that is given each parameter, and returns the value to put in its place."""

    def __call__(self, name: str, value: Array, is_logarithm: bool = False) -> Array: ...


def parameters_of(subject: Any) -> dict[str, Array]:
    found: dict[str, Array] = {}
    _rebuilt(subject, lambda name, value, is_logarithm=False: found.setdefault(name, value))
    return found


def logarithms_of(subject: Any) -> set[str]:
    """Return the names of the parameters that are logarithms of a length: log-normal `loc`s."""
    found = set()

    def visit(name: str, value: Array, is_logarithm: bool = False) -> Array:
        found.update([name] if is_logarithm else [])
        return value

    _rebuilt(subject, visit)
    return found


def moved(subject: Any, changes: Mapping[str, Array]) -> Any:
    """Return the queue or dict with these amounts added to its parameters, unchecked."""

    def visit(name: str, value: Array, is_logarithm: bool = False) -> Array:
        return value + changes[name] if name in changes else value

    return _rebuilt(subject, visit)


def chosen(subject: Any, names: Any) -> dict[str, Array]:
    """Return the named parameters, or all if `names` is None. An unknown name is an error."""
    known = parameters_of(subject)
    names = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise ValueError(f"there is no parameter {name!r}; there are: {', '.join(known)}")
    return {name: known[name] for name in names}


def simplex_of(name: str) -> str | None:
    """Return the stem shared by probabilities that add up to 1, such as "phi", or else None."""
    stem, _, number = name.rpartition("_")
    return stem if number.isdigit() and (stem == "phi" or stem.endswith(".weight")) else None


def _rebuilt(subject: Any, visit: Visit) -> Any:
    """Copy a queue or dict, with each parameter replaced by what `visit` returns for it."""
    if isinstance(subject, Mapping):
        return {name: visit(name, jnp.asarray(value, float)) for name, value in subject.items()}
    if hasattr(subject, "predict"):
        raise TypeError("for a fit, use result.predict(function), or pass result.queue()")
    if not dataclasses.is_dataclass(subject) or isinstance(subject, type):
        raise TypeError(f"expected a queue or a dict of parameters, got {subject!r}")
    result = copy.copy(subject)
    for field in dataclasses.fields(subject):
        name, value = field.name, getattr(subject, field.name)
        if value is None or field.metadata.get("static"):
            continue
        if name == "batch" and isinstance(value, Distribution):
            value = Geometric(
                visit("batch.probs", jnp.asarray(value.probs, float)), validate_args=False
            )
        elif name == "batch":
            value = jnp.stack(
                jnp.broadcast_arrays(*_shares("phi", jnp.unstack(value, axis=-1), visit)), -1
            )
        elif isinstance(value, Distribution | Input):
            value = as_distribution(_law(name, as_input(value), visit))
        else:
            value = visit(name, value)
        object.__setattr__(result, name, value)
    return result


def _shares(stem: str, shares: Any, visit: Visit) -> tuple[Array, ...]:
    """Visit probabilities, and then rescale them to add up to 1."""
    shares = [visit(f"{stem}_{index}", share) for index, share in enumerate(shares, 1)]
    return tuple(share / sum(shares) for share in shares)


def _law(prefix: str, law: Input, visit: Visit) -> Input:
    if isinstance(law, Stacked):
        return Stacked.rolled(_mixture(prefix, law.unrolled(), visit))
    if isinstance(law, Mixture):
        return _mixture(prefix, law, visit)
    if isinstance(law, LogNormal):
        return _log_normal(prefix, law, visit)
    if isinstance(law, Own) and _arguments(own := law.parts.build()):
        return as_input(_constructed(prefix, own, visit))
    leaves, structure = jax.tree.flatten(law, lambda leaf: isinstance(leaf, Block))
    names = (
        law.parts.names() if isinstance(law, Own) else [one.name for one in dataclasses.fields(law)]
    )

    def leaf(name: str, value: Any) -> Any:
        if not isinstance(value, Block):
            return visit(f"{prefix}.{name}", value)
        return value if value.rank else Block(visit(f"{prefix}.{name}", value.value), 0)

    return jax.tree.unflatten(structure, [leaf(*pair) for pair in zip(names, leaves, strict=True)])


def _log_normal(prefix: str, law: LogNormal, visit: Visit) -> LogNormal:
    """Visit a log-normal law, and also its mean and CV unless it is a part of a mixture."""
    loc = visit(f"{prefix}.loc", law.loc, is_logarithm=True)
    scale = visit(f"{prefix}.scale", law.scale)
    if "." in prefix:
        return LogNormal(loc, scale)
    mean = visit(f"{prefix}.mean", jnp.exp(loc + scale**2 / 2))
    variance = jnp.log1p(visit(f"{prefix}.cv", jnp.sqrt(jnp.expm1(scale**2))) ** 2)
    return LogNormal(jnp.log(mean) - variance / 2, jnp.sign(scale) * jnp.sqrt(variance))


def _mixture(prefix: str, law: Mixture, visit: Visit) -> Mixture:
    parts = (_law(f"{prefix}.{index}", part, visit) for index, part in enumerate(law.parts, 1))
    return Mixture(_shares(f"{prefix}.weight", law.weights, visit), tuple(parts))


def _arguments(law: Any) -> dict[str, Any]:
    """Return the constructor's arguments if the law keeps each under its name, or else {}."""
    if not getattr(law, "arg_constraints", None):
        return {}
    names = [name for name in inspect.signature(type(law)).parameters if name != "validate_args"]
    found = {name: vars(law).get(name) for name in names}

    def usable(name: str, value: Any) -> bool:
        if isinstance(value, Distribution):
            return bool(_arguments(value))
        constraint = law.arg_constraints.get(name)
        scalar = constraints.is_dependent(constraint) or getattr(constraint, "event_dim", 1) == 0
        return scalar and isinstance(value, int | Array)

    return found if all(usable(*item) for item in found.items()) else {}


def _constructed(prefix: str, law: Any, visit: Visit) -> Any:
    """Call a law's constructor again, so that what it derives from a parameter moves too."""
    arguments = {
        name: _constructed(f"{prefix}.{name}", value, visit)
        if isinstance(value, Distribution)
        else visit(f"{prefix}.{name}", jnp.asarray(value, float))
        for name, value in _arguments(law).items()
    }
    return type(law)(**arguments)
