"""Compilation for a fit, which spends as long compiling as computing."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called inside another transformation."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_compiler_options(), **options)

    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile twice as fast, where they still exist."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
