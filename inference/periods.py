"""Measured lengths."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Periods:
    """Lengths of busy periods (blobs), idle periods (gaps) or both, in one unit.

    The two need not pair up or be equally many. `source` names the data in messages, `unit`
    labels the output, and `notes` say what the reader skipped or assumed.
    """

    busy: np.ndarray
    idle: np.ndarray
    source: str | None
    unit: str | None
    notes: tuple[str, ...]

    def __init__(
        self,
        busy: ArrayLike | None = None,
        idle: ArrayLike | None = None,
        *,
        source: str | None = None,
        unit: str | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        vars(self).update(
            busy=_lengths("busy", busy),
            idle=_lengths("idle", idle),
            source=source,
            unit=unit,
            notes=tuple(notes),
        )

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The kinds of period that are present."""
        both = {"busy": self.busy, "idle": self.idle}
        return {kind: lengths for kind, lengths in both.items() if lengths.size}

    @property
    def counts(self) -> dict[str, int]:
        return {"busy": self.busy.size, "idle": self.idle.size}


def _lengths(kind: str, values: ArrayLike | None) -> np.ndarray:
    if np.ma.is_masked(values):
        values = np.ma.compressed(values)  # type: ignore[arg-type]
    try:
        lengths = np.array([] if values is None else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{kind} lengths must be numbers: {error}") from None
    if lengths.ndim != 1:
        raise InputError(f"{kind} lengths must be a flat list, not of shape {lengths.shape}")
    wrong = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if wrong.size:
        raise InputError(
            f"{kind}[{wrong[0]}] is {lengths[wrong[0]]:g}: lengths must be finite and not negative"
        )
    lengths.flags.writeable = False
    return lengths
