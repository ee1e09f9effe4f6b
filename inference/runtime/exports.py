"""Store traced programs by `jax.export`, so that a later process need not trace them again.

An entry has three parts: a line with its checksum, a line of JSON that tells how its outputs nest,
and the exported program. The checksum also covers the environment, so a stale entry fails it just
as a damaged one does, and is replaced. Nothing is pickled.
"""

import contextlib
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import export

from ..common.errors import InputError
from ..common.files import write_files
from .describing import Unknown, describe, describe_tree, environment, name_of, named, settings
from .devices import chosen_device, on_cpu

# A function of a list of arrays, which returns a pytree.
Flat = Callable[[list], Any]


def from_store(
    folder: Path, function: Flat, identity: tuple, structure: Any, leaves: list
) -> tuple[Flat, list[int]] | None:
    """Return a stand-in for `function` that traces none of its code, or None if none can be kept.

    `identity` holds the code and the constants that `function` is made of. It takes `leaves` of
    these shapes and types, which it nests in `structure`. The stand-in takes the leaves in an order
    that is the same in every process, and is returned with their numbers in that order.
    """
    try:
        nesting, order = describe_tree(structure)
        arrays = [(leaves[index].shape, str(leaves[index].dtype)) for index in order]
        key = (
            f"{describe(identity)}{nesting}{arrays}{settings()}{_platform()}{on_cpu()}{sys.prefix}"
        )
        path = folder / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}"
        layout, exported = _read(path) or _write(path, function, order, leaves)
    except Unknown:
        return None
    if "lapack_" in exported.mlir_module():
        # JAX loads LAPACK only when it lowers a call itself, and would else crash.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))

    def stand_in(ordered: list) -> Any:
        return _nested(layout, exported.call(*ordered))

    stand_in.__name__ = function.__name__
    return stand_in, order


def _platform() -> str:
    device = chosen_device()
    return "cpu" if device and device.platform == "cpu" else export.default_export_platform()


def _read(path: Path) -> tuple[Any, export.Exported] | None:
    """Return an entry's layout of outputs and its program, or None if it cannot be used."""
    try:
        checksum, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return _unpacked(content) if checksum == _checksum(path, content) else None


def _write(path: Path, function: Flat, order: list[int], leaves: list) -> tuple[Any, Any]:
    """Trace and store a function, and return what `_read` will."""
    layouts = []

    def flat(*ordered: Any) -> list:
        by_index = dict(zip(order, ordered, strict=True))
        outputs, structure = jax.tree.flatten(function([by_index[k] for k in sorted(by_index)]))
        layouts.append(_layout(jax.tree.unflatten(structure, range(len(outputs)))))
        return outputs

    flat.__name__ = function.__name__
    program, arguments = jax.jit(flat), [leaves[index] for index in order]
    program.trace(*arguments)  # An error of the function's own must not pass for one of export.
    try:
        exported = export.export(program, platforms=[_platform()])(*arguments).serialize()
    except (NotImplementedError, ValueError) as error:  # such as for a call back to the host
        raise Unknown(function) from error
    content = json.dumps(layouts[0]).encode() + b"\n" + exported
    with contextlib.suppress(InputError, OSError):  # A full disk only costs time.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_files(path.parent, {path.name: _checksum(path, content) + b"\n" + content})
    # The first run also uses the stored bytes, so that its compiled code is found by later ones.
    return _unpacked(content)


def _unpacked(content: bytes) -> tuple[Any, export.Exported]:
    layout, _, program = content.partition(b"\n")
    return json.loads(layout), export.deserialize(bytearray(program))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(f"{environment()}{path.name}".encode() + content).hexdigest().encode()


def _layout(tree: Any) -> Any:
    """Turn nested containers of leaf numbers into JSON, where a tuple starts with its class."""
    if tree is None or isinstance(tree, int):
        return tree
    if type(tree) is dict and all(isinstance(name, str) for name in tree):
        return {name: _layout(part) for name, part in tree.items()}
    if isinstance(tree, tuple | list):
        return [name_of(type(tree)), *map(_layout, tree)]
    raise Unknown(type(tree))


def _nested(layout: Any, leaves: list) -> Any:
    """Put leaves into the containers that a `_layout` describes."""
    if isinstance(layout, dict):
        return {name: _nested(part, leaves) for name, part in layout.items()}
    if isinstance(layout, list):
        kind, parts = named(layout[0]), [_nested(part, leaves) for part in layout[1:]]
        return kind(parts) if kind in (tuple, list) else kind._make(parts)
    return None if layout is None else leaves[layout]
