"""Pytrees for the fit's own inner loops, where an Equinox method call would cost too much."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Item = TypeVar("Item")


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Tree:
    """Each subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def stacked(trees: list[Item]) -> Item:
    """One tree whose leaves have a new first axis."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    return jax.tree.unflatten(jax.tree.structure(trees[0]), [np.array(one) for one in columns])
