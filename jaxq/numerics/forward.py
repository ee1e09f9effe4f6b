"""Derivatives of any order and mode through adaptive loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def forward_mode(function: Callable[[Tree], Result], tree: Tree) -> Result:
    """`function(tree)`, differentiated through its forward-mode Jacobian.

    A `while_loop` has no reverse mode, but a product with a known Jacobian has. The cost grows
    with the number of parameters that move, which is small. Forward mode also keeps a NaN in the
    unused branch of a `where` out of the gradient. Every result must be a float array.
    """
    leaves, structure = jax.tree.flatten(tree)
    return _through_jacobian(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))(
        *leaves
    )


def _through_jacobian(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        ]

        def with_jacobian(*leaves: Array) -> tuple[Any, Any]:
            def twice(flat: Array) -> tuple[Any, Any]:
                moved, start = list(leaves), 0
                for index in moving:
                    size = jnp.size(leaves[index])
                    moved[index] = flat[start : start + size].reshape(jnp.shape(leaves[index]))
                    start += size
                result = function(*moved)
                return result, result

            flat = jnp.concatenate([jnp.ravel(leaves[index]) for index in moving])
            return jax.jacfwd(twice, has_aux=True)(flat)

        jacobian, result = _through_jacobian(with_jacobian)(*primals)
        direction = jnp.concatenate([jnp.ravel(tangents[index]) for index in moving])
        return result, jax.tree.map(lambda columns: columns @ direction, jacobian)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
