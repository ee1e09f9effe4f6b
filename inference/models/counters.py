"""Counters with faults: afterpulses, a recovery, or a dead time that sometimes extends."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import exprel

import jaxq
from jaxq.laws.live_time import Trap, survival_transform

from ..common.errors import InputError
from .kendall import Kendall
from .model import Values

# The parameters that each fault adds. Afterpulses may have a second, slower time scale.
FAULTS = {
    "afterpulses": ("afterpulse_chance", "afterpulse_time"),
    "recovery": ("recovery_time",),
    "extending": ("extending_chance",),
}
SLOW = ("slow_afterpulse_chance", "slow_afterpulse_time")
COUNTER = "M/D/1/1"
EXTENDING_LOADS = (0.25, 0.5, 0.8, 1.3, 2.0, 3.0, 4.5, 7.0)


def parse_model(text: str, options: Mapping[str, Any]) -> Kendall:
    """Build the model that a name, such as "M/D/1/1, recovery", and a fit's options describe."""
    name, *extras = (part.strip() for part in text.split(","))
    faults = {fault: int(options.get(fault) or fault in extras) for fault in FAULTS}
    if "afterpulses 2" in extras:
        faults["afterpulses"] = 2
    others = [one for one in extras if one not in (*FAULTS, "afterpulses 2")]
    shape = options.get("order", 1), options.get("batch"), options.get("warmup")
    plain = Kendall.parse(",".join([name, *others]), *shape)
    if not (given := [fault for fault, count in faults.items() if count]):
        return plain
    if faults["extending"] and len(given) > 1:
        raise InputError("--extending goes with no other fault; --min-cycle leaves out afterpulses")
    if str(plain) != COUNTER and not (faults["extending"] and str(plain) == "M/D/inf"):
        raise InputError(f"--{given[0]} needs the model {COUNTER}; with {plain}, try --min-cycle")
    if faults["afterpulses"] > 2:
        raise InputError("afterpulses may have one time scale or two")
    return RealCounter(
        "M",
        "D",
        "1/1",
        traps=faults["afterpulses"],
        recovers=bool(faults["recovery"]),
        extends=bool(faults["extending"]),
    )


@dataclass(frozen=True)
class RealCounter(Kendall):
    scouted_starts: ClassVar[int] = len(EXTENDING_LOADS)
    traps: int = 0  # the number of afterpulse time scales: 0, 1 or 2
    recovers: bool = False
    extends: bool = False

    @property
    def options(self) -> dict[str, Any]:
        given = (self.traps if self.traps > 1 else bool(self.traps)), self.recovers, self.extends
        return {fault: value for fault, value in zip(FAULTS, given, strict=True) if value}

    @cached_property
    def parameters(self) -> list[str]:
        names = [name for fault in self.options for name in FAULTS[fault]]
        return ["rate", "duration", *names, *(SLOW if self.traps > 1 else ())]

    def build(self, values: Values) -> jaxq.Queue:
        return jaxq.Counter(**{name: values[name] for name in self.parameters})

    def with_slow_trap(self) -> "RealCounter":
        return replace(self, traps=2)

    @property
    def has_renewals(self) -> bool:
        return self.extends

    @property
    def has_closed_form(self) -> bool:
        return True

    @property
    def has_one_mode(self) -> bool:
        return False

    @cached_property
    def length_powers(self) -> dict[str, int]:
        times = ("duration", "noise", "recovery_time", FAULTS["afterpulses"][1], SLOW[1])
        return dict.fromkeys(self.parameters, 0) | dict.fromkeys(times, 1) | {"rate": -1}

    def recorded_share(self, values: Values) -> Any:
        """Return the share of the true events that are recorded."""
        if self.extends:
            load = values["rate"] * values["duration"]
            return 1 / (1 + load * exprel(values["extending_chance"] * load))
        traps = self._traps(values)
        false = sum(
            -np.log1p(-one.chance) / one.time * self._live(values, 1 / one.time) for one in traps
        )
        return (1 - false) * self.recorded_rate(values) / values["rate"]

    def recorded_rate(self, values: Values) -> Any:
        if self.extends:
            return super().recorded_rate(values)
        return 1 / (values["duration"] + self._live(values, 0.0))

    def guesses(self, means: Mapping[str, float], known: Mapping[str, float]) -> list[dict]:
        first = {name: float(one) for name, one in self.typical_guess(means, known).items()}
        if not self.extends or "extending_chance" in known:
            return [first]
        starts = [first | {"extending_chance": chance} for chance in (0.5, 0.1, 0.9)]
        if "rate" in known or not {"busy", "idle"} <= means.keys():
            return starts
        # A high rate with many extensions gives nearly the same cycles as a low one with few. So
        # there is a start at each of several loads, with the chance that gives the mean cycle.
        cycle, chances = (means["busy"] + means["idle"]) / first["duration"], np.linspace(0, 1, 101)
        for load in EXTENDING_LOADS:
            chance = np.interp(cycle, 1 / load + exprel(chances * load), chances)
            if 0 < chance < 1:
                starts.append(
                    first | {"rate": load / first["duration"], "extending_chance": chance}
                )
        return starts

    def typical_guess(self, means: Values, known: Values) -> dict[str, Any]:
        guess = super().typical_guess(means, known)
        # Afterpulse times are guessed near the geometric mean of the dead time and 1 / rate.
        between = np.sqrt(guess["duration"] / guess["rate"])
        rough = dict.fromkeys((FAULTS["afterpulses"][0], SLOW[0]), 0.03) | {
            "afterpulse_time": between / 2,
            SLOW[1]: 2 * between,
            "recovery_time": guess["duration"] / 2,
            "extending_chance": 0.5,
        }
        return {name: rough[name] for name in self.parameters[2:]} | guess

    def _traps(self, values: Values) -> tuple[Trap, ...]:
        pairs = (FAULTS["afterpulses"], SLOW)[: self.traps]
        return tuple(Trap(values[chance], values[time]) for chance, time in pairs)

    def _live(self, values: Values, s: Any) -> Any:
        recovery = values["recovery_time"] if self.recovers else None
        return survival_transform(values["rate"], recovery, self._traps(values), s, np)
