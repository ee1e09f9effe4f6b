"""Tell concrete arrays from JAX's tracers, and one trace from another."""

from typing import Any

import jax
from jax.extend import core


def is_concrete(tree: Any) -> bool:
    """Tell whether no leaf of the pytree is a tracer."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def current_trace() -> object:
    """Return a token that is equal between calls only in the same `jit`, `grad` or `vmap`."""
    home: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core  # moved in JAX 0.10
    return home.get_opaque_trace_state()
