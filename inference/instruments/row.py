"""Build the effects that a fit's options ask for, in the order in which they act."""

from ..data.request import Setup
from ..models.model import Model
from .counter import Recorded
from .diameters import BlobScatter, SpreadDiameters
from .edges import ClosedGaps, EdgeNoise
from .instrument import Effect, Instrument
from .noise import Noise
from .sampling import LostGaps, Sampled, Ticked
from .strays import Strays
from .unseen import UnseenBusy, UnseenIdle
from .windows import FirstWhole, Remainder


def make_instrument(
    model: Model,
    setup: Setup,
    noise: Noise | None,
    strays: Strays | None = None,
    longest: float = 1.0,
) -> Instrument:
    """Return a setup's instrument. `longest` must exceed all lengths, unless it only simulates."""
    ticks, least_idle = setup.ticks, setup.thresholds.get("idle", 0.0)
    effects: list[Effect] = []
    last: Effect | None = noise
    if setup.is_recorded:
        effects += [Recorded(), Ticked(ticks.step, 0.0)] if ticks.step else [Recorded()]
    elif noise and setup.noise_on == "diameters":
        effects.append(SpreadDiameters(least_idle, ticks.step))
        last = BlobScatter(ticks.step, noise.use_closed_form)
    elif noise and setup.noise_on == "edges":
        effects.append(ClosedGaps(least_idle, ticks.step, noise.use_closed_form, longest))
        last = EdgeNoise(least_idle, ticks.step, noise.use_closed_form)
    elif ticks.cells:
        effects.append(Sampled(ticks.step, least_idle, ticks.samples, ticks.cells))
        effects += [UnseenIdle(least_idle, longest)] if least_idle else []
    elif ticks.step:
        effects += [
            LostGaps(max(least_idle, ticks.step / 2), longest),
            Ticked(ticks.step, least_idle),
        ]
    elif least_idle:
        effects.append(UnseenIdle(least_idle, longest))
    if least_busy := setup.thresholds.get("busy"):
        effects.append(UnseenBusy(least_busy, least_idle, longest, setup.short_busy == "merge"))
    if setup.dropped:
        effects.append(Remainder(setup.longest_remainder))
    effects += [effect for effect in (last, strays) if effect]
    if setup.dropped:
        effects.append(FirstWhole(setup.dropped))
    held = {} if ticks.duration is None else {"duration": ticks.duration}
    return Instrument(model, tuple(effects), held)
