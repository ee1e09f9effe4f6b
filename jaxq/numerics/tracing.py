"""Whether values are at hand, or stand in for those of a transformation."""

from typing import Any

import jax
from jax.extend import core


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def current_trace() -> object:
    """Equal between two calls only if they are within the same `jit`, `grad` or `vmap`."""
    home: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core  # moved in JAX 0.10
    return home.get_opaque_trace_state()
