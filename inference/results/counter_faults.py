"""Name the fault that a counter's cycles show, and the flag that mends it."""

import math

from ..common.wording import counted
from ..data.column import Column
from ..data.hazard import Hazard, blind_spells
from ..models.counters import COUNTER
from .facts import Facts

# If the test of fit rejects the model, a fault is named only if a hazard with that fault has a
# log-likelihood this much higher than a constant hazard.
MIN_GAIN = 4.0
# If the test of the hazard just after the dead time has a p-value below this, a fault there may be
# named even though the overall test of fit passes.
SUSPECT = 0.02
# The advised --min-cycle lies so many of a fault's time scales past the shortest cycle. It is
# capped at this quantile of the cycles, but is always at least twice the shortest.
FAULT_SCALES, MAX_CUT_QUANTILE = 5, 0.9
# Jitter rivals a recovery if its log-likelihood is at most `RIVAL_LOSS` lower, and its sd is below
# `MAX_JITTER` dead times. That matters if it would lengthen the dead time by `RIVAL_SDS` sd.
RIVAL_LOSS, MAX_JITTER, RIVAL_SDS = 2.0, 0.15, 4


def counter_fault(facts: Facts, rejected: bool, may_drift: bool) -> str | None:
    """Return a sentence on the likeliest fault, or None if none stands out.

    A hazard curve is fitted to the cycles for each fault, and the highest likelihood wins.
    `rejected` says that the test of fit failed, and `may_drift` that the rate seems to vary.
    """
    request, cycles = facts.request, facts.cycles()
    is_suspect = facts.p_values.get("slope", 1) < SUSPECT
    if not ((rejected or is_suspect) and cycles and request.edge) or request.vary:
        return None
    if spells := _blind_spells(cycles):
        return spells
    if not (hazard := Hazard.of(cycles)):
        return None
    faults = request.model.options
    traps, recovers = int(faults.get("afterpulses", 0)), "recovery" in faults
    shapes = {"flat": hazard.flat(), "extending": hazard.with_extension()}
    shapes |= {"jitter": hazard.with_jitter(), "detectors": hazard.with_step()}
    shapes["afterpulses"] = hazard.with_faults(max(traps, 1), recovers)
    shapes["recovery"] = hazard.with_faults(traps, True)
    is_ideal = request.model.name == COUNTER and not (faults or facts.fit.measurement.noisy)
    if is_ideal and not rejected:  # Only the hazard's start is in doubt.
        del shapes["extending"], shapes["detectors"]
    # The other shapes have more parameters and so fit better by chance. The flat one gets a bonus.
    handicap = MIN_GAIN if rejected else 0.0
    best = max(shapes, key=lambda name: shapes[name].height + (handicap if name == "flat" else 0.0))
    are_alike = abs(shapes["jitter"].height - shapes["recovery"].height) < MIN_GAIN
    if are_alike and best in ("jitter", "recovery"):
        best = "jitter" if _rival_jitter(hazard) and not recovers else "recovery"
    if may_drift and best in ("afterpulses", "flat"):  # a varying rate makes the hazard fall too
        return None
    is_paralysable = request.model.is_paralysable
    if not (rejected or is_ideal) and not (best == "afterpulses" and not traps):
        return None
    if best in faults or (best == "jitter" and facts.fit.measurement.noisy):
        return f"The shortest cycles do not fit. {_long_cycles(cycles, shapes[best].scales)}"
    _, weights, scales = shapes[best]
    model = f"--model {COUNTER} " if request.model.name != COUNTER else ""
    if best == "flat":
        flat = f"The hazard is flat, as for a non-paralysable counter: try --model {COUNTER}."
        return flat if is_paralysable else None
    if best == "afterpulses":
        return (
            f"Too many pulses follow within some {scales[0]:.2g} of the dead time, as if "
            f"{-math.expm1(-weights[1:].sum()):.1%} had afterpulses. The rate would then be about "
            f"{weights[0]:.3g}. Give {model}--afterpulses. {_long_cycles(cycles, scales)}"
        )
    if best == "jitter":
        advice = (
            f"The shortest cycles are blurred by about {scales[0]:.2g}, as by jitter of the tags "
            "or of the dead time. Give --noise fit."
        )
        other = " A recovery (--recovery) would look the same, with a shorter dead time."
        return advice + other * are_alike
    if best == "detectors":
        return (
            f"The hazard steps up at about {hazard.shortest + scales[0]:.2g}, as where the pulses "
            "of several detectors stand in one list. Name their column with --group."
        )
    if best == "recovery":
        advice = f"The counter seems to recover over some {scales[-1]:.2g}. Give {model}--recovery."
        other = " Jitter (--noise fit) would look the same, with a longer dead time."
        return advice + other * are_alike
    return "The hazard rises for a second dead time, as if lost events extend it. Give --extending."


def jitter_for_recovery(facts: Facts) -> str | None:
    """Warn if jitter would explain a fitted recovery as well, since its dead time is longer."""
    faults, duration = facts.request.model.options, facts.estimates.get("duration")
    if faults.keys() != {"recovery"} or facts.fit.measurement.noisy or not duration:
        return None
    hazard = (cycles := facts.cycles()) and Hazard.of(cycles)
    if not (hazard and (jitter := _rival_jitter(hazard))):
        return None
    sd, dead_time = jitter
    if dead_time - duration.estimate < RIVAL_SDS * duration.sd:
        return None
    return (
        f"A jitter of {sd:.2g} would fit as well as the recovery, with a dead time of about "
        f"{dead_time:.3g}. If the tags may jitter so much, give --noise fit in place of --recovery."
    )


def _rival_jitter(hazard: Hazard) -> tuple[float, float] | None:
    """Return the sd and dead time of a plausible jitter that fits about as well as a recovery."""
    height, _, (sd, middle) = hazard.with_jitter()
    fits = height > hazard.with_faults(0, True).height - RIVAL_LOSS
    dead_time = hazard.start + middle
    return (sd, dead_time) if fits and sd < MAX_JITTER * dead_time else None


def _blind_spells(cycles: Column) -> str | None:
    """Return a sentence on spells in which the counter was blind, or None if there are none."""
    count, limit, length = blind_spells(cycles)
    if not count:
        return None
    normal_cycles = cycles.lengths.where(cycles.lengths.values < limit)
    rate = 1 / (normal_cycles.mean() - cycles.shortest) * (1 - count / cycles.whole_count)
    return (
        f"The counter seems to have had {counted(count, 'blind spell')} of about {length:.2g}. "
        f"Without them the rate is about {rate:.3g}. Give --max-cycle {limit:.2g}."
    )


def _long_cycles(cycles: Column, scales: tuple[float, ...]) -> str:
    """Advise a --min-cycle beyond the reach of a fault with these time `scales`."""
    least = min(
        cycles.shortest + FAULT_SCALES * max(scales, default=0), cycles.quantile(MAX_CUT_QUANTILE)
    )
    least = max(least, 2 * cycles.shortest)
    return f"To assume least, use only the long cycles: --min-cycle {least:.2g}."
