"""Derivatives of any order and mode through adaptive loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")
Result = TypeVar("Result")
# For up to this many differentiated scalars, forward mode costs less than a second evaluation.
MAX_FORWARD = 2


def forward_mode(function: Callable[[Tree], Result], tree: Tree) -> Result:
    """Return `function(tree)`, differentiated through its forward-mode Jacobian.

    A `while_loop` has no reverse mode, but a product with a known Jacobian has. The cost grows with
    the number of differentiated parameters, which is small. Forward mode also keeps a NaN in the
    unused branch of a `where` out of the gradient. Every result must be a float array.
    """
    leaves, structure = jax.tree.flatten(tree)
    return _through_jacobian(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))(
        *leaves
    )


def forgetful(function: Callable[[Tree], Result], tree: Tree) -> Result:
    """Return `function(tree)`, with a gradient that stores no intermediate values.

    The gradient comes from the Jacobian if few scalars are differentiated, and otherwise from a
    second evaluation (`jax.checkpoint`).
    """
    leaves, structure = jax.tree.flatten(tree)
    again = jax.checkpoint(
        lambda *leaves: function(jax.tree.unflatten(structure, leaves)), prevent_cse=False
    )
    return _through_jacobian(again, MAX_FORWARD)(*leaves)


def _through_jacobian(function: Callable[..., Any], most: int | None = None) -> Callable[..., Any]:
    """Wrap `function` in a JVP rule that multiplies the tangents by the Jacobian.

    If `most` is given, more tangent scalars than that, or complex ones, get the ordinary JVP.
    """

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        ]

        changes = [tangents[index] for index in moving]
        if most is not None and (
            sum(map(jnp.size, changes)) > most or any(map(jnp.iscomplexobj, changes))
        ):

            def of_moving(*values: Array) -> Any:
                moved = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
                return _batched_like(primals, function(*moved.values()))

            return jax.jvp(of_moving, [primals[index] for index in moving], changes)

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
        direction = jnp.concatenate([jnp.ravel(change) for change in changes])
        return result, jax.tree.map(lambda columns: columns @ direction, jacobian)

    wrapped = jax.custom_jvp(lambda *leaves: _batched_like(leaves, function(*leaves)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _batched_like(leaves: tuple[Array, ...], result: Any) -> Any:
    """Return `result` unchanged, but batched under `vmap` whenever any of the leaves is.

    JAX assumes that a function and its custom derivative rule have the same outputs batched.
    """
    either = jnp.array([jnp.any(leaf != leaf) for leaf in leaves]).any()
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), result)
