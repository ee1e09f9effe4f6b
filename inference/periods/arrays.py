"""The checks on the arrays that make up measured periods."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError

NOTHING = np.broadcast_to(0.0, 0)


def checked_flat(name: str, values: ArrayLike | None) -> np.ndarray:
    if values is None:
        return NOTHING
    if np.ma.is_masked(values):
        values = np.ma.compressed(values)  # type: ignore[arg-type]
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if numbers.ndim != 1:
        raise InputError(f"{name} must be a flat list, not of shape {numbers.shape}")
    numbers.flags.writeable = False
    return numbers


def checked_lengths(name: str, values: ArrayLike | None) -> np.ndarray:
    lengths = checked_flat(name, values)
    if not lengths.size:
        return lengths
    wrong = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if wrong.size:
        raise InputError(
            f"{name}[{wrong[0]}] is {lengths[wrong[0]]:g}: it must be finite and not negative"
        )
    return lengths


def checked_beside(name: str, values: ArrayLike | None, lengths: np.ndarray) -> Any:
    if values is not None and np.shape(values) != lengths.shape:
        raise InputError(
            f"{name} needs one entry for each of {lengths.size} lengths, got {np.size(values)}"
        )
    if values is None:
        return None
    entries = np.array(values)
    return entries.astype(str) if entries.dtype == object else entries


def checked_starts(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray | None:
    if values is None:
        return None
    if not np.isfinite(starts := checked_flat(name, checked_beside(name, values, lengths))).all():
        raise InputError(f"{name} must be finite")
    return starts


def checked_flags(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray:
    flags = checked_beside(name, values, lengths)
    if flags is not None and not np.isin(checked_flat(name, flags), (0, 1)).all():
        raise InputError(f"{name} must hold true or false, 1 or 0")
    return np.zeros(lengths.size, bool) if flags is None else flags.astype(float) > 0
