"""Light pytrees for a fit's inner loops, where an Equinox method call would cost too much."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Item = TypeVar("Item")


def static(**options: Any) -> Any:
    """Declare a field of a `Tree` as static, so that it is part of the structure and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Tree:
    """A base class that makes each subclass a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def stacked(trees: list[Item]) -> Item:
    """Stack trees of one structure into a tree whose leaves have a new first axis."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    return jax.tree.unflatten(
        jax.tree.structure(trees[0]), [np.array(column) for column in columns]
    )
