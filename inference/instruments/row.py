"""The effects that a fit's options ask for, in the order in which they act."""

from collections.abc import Mapping

from ..models.model import Model
from .instrument import Effect, Instrument
from .noise import Noise
from .strays import Strays
from .unseen import UnseenBusy, UnseenIdle


def make_instrument(
    model: Model,
    thresholds: Mapping[str, float],
    short_busy: str | None,
    noise: Noise | None,
    strays: Strays | None = None,
    longest: float = 1.0,
) -> Instrument:
    """`longest` lies beyond any measured length. Only the laws need it."""
    effects: list[Effect | None] = []
    if "idle" in thresholds:
        effects.append(UnseenIdle(thresholds["idle"], longest))
    if "busy" in thresholds:
        least_idle = thresholds.get("idle", 0.0)
        effects.append(UnseenBusy(thresholds["busy"], least_idle, longest, short_busy == "merge"))
    return Instrument(model, tuple(effect for effect in (*effects, noise, strays) if effect))
