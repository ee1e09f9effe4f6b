"""A counter with a fixed dead time and the faults of real ones."""

from jax import Array
from jax.typing import ArrayLike

from ..laws.elementary import Exponential, Fixed
from ..laws.extending import ExtendedCycle
from ..laws.law import Law
from ..laws.live_time import MAX_AFTERPULSE_CHANCE, Delayed, LiveTime, Trap
from ..laws.md_busy import MDBusy
from ..numerics.special import is_positive
from ..simulation.real_counter import ExtendingCounter, ImperfectCounter
from ..simulation.simulator import Simulator
from .checks import check_broadcast, checked, positive
from .queue import Queue

LEAST_CHANCE = 1e-12  # added to `extending_chance`, because the laws divide by it


class Counter(Queue):
    """A counter of Poisson events that gives afterpulses, recovers slowly, or may be paralysed.

    A busy period is a dead period, and an idle period the live time after it. Afterpulses and
    recovery depend on the last recorded pulse alone. In `simulate_customers`, afterpulses count
    among the customers, and an event that starts no dead time has a service of 0.

    Args:
        rate: The rate of all true events, recorded or lost.
        duration: The dead time.
        afterpulse_chance: The chance, up to 0.99, that a pulse would be followed by an afterpulse
            if no event came first.
        afterpulse_time: The time scale of an afterpulse's delay, from the end of the dead time.
        slow_afterpulse_chance, slow_afterpulse_time: The same for a second, slower afterpulse.
        recovery_time: At a time x after the dead time, the efficiency is 1 − e^(−x/recovery_time).
        extending_chance: The chance that a lost event restarts the dead time: 0 for a
            non-paralysable counter and 1 for a paralysable one. It goes with no other fault.

    Raises:
        TypeError: If a parameter is not a number.
        ValueError: If a concrete parameter is impossible, a chance lacks its time, the shapes do
            not broadcast, or `extending_chance` is given with another fault.

    Examples:
        >>> import jaxq
        >>> counter = jaxq.Counter(0.25, 2.0, extending_chance=0.5)
        >>> print(f"{1 / counter.cycle().mean:.4f} recorded events in a unit of time")
        0.1594 recorded events in a unit of time
    """

    rate: Array
    duration: Array
    afterpulse_chance: Array | None
    afterpulse_time: Array | None
    slow_afterpulse_chance: Array | None
    slow_afterpulse_time: Array | None
    recovery_time: Array | None
    extending_chance: Array | None

    def __init__(
        self,
        rate: ArrayLike,
        duration: ArrayLike,
        *,
        afterpulse_chance: ArrayLike | None = None,
        afterpulse_time: ArrayLike | None = None,
        slow_afterpulse_chance: ArrayLike | None = None,
        slow_afterpulse_time: ArrayLike | None = None,
        recovery_time: ArrayLike | None = None,
        extending_chance: ArrayLike | None = None,
    ) -> None:
        self.rate, self.duration = positive("rate", rate), positive("duration", duration)
        self.afterpulse_chance = _chance(
            "afterpulse_chance", afterpulse_chance, MAX_AFTERPULSE_CHANCE
        )
        self.afterpulse_time = _time("afterpulse_time", afterpulse_time)
        self.slow_afterpulse_chance = _chance(
            "slow_afterpulse_chance", slow_afterpulse_chance, MAX_AFTERPULSE_CHANCE
        )
        self.slow_afterpulse_time = _time("slow_afterpulse_time", slow_afterpulse_time)
        self.recovery_time = _time("recovery_time", recovery_time)
        self.extending_chance = _chance("extending_chance", extending_chance, 1)
        live = self._live()
        if any(part is None for trap in live.traps for part in trap):
            raise ValueError("afterpulses need both a chance and a time")
        if extending_chance is not None and (live.traps or recovery_time is not None):
            raise ValueError("extending_chance does not go with afterpulses or a recovery")
        check_broadcast(**{name: value for name, value in vars(self).items() if value is not None})

    def busy_period(self) -> Law:
        """Return the law of the time for which the counter stays dead.

        Returns:
            A `Law`, which is the `duration` itself unless that may be extended.
        """
        return self._law(Fixed(self.duration) if self.extending_chance is None else self._dead())

    def idle_period(self) -> Law:
        """Return the law of the time from the end of a dead period to the next recorded pulse.

        Returns:
            A `Law`, which is exponential without afterpulses and recovery.
        """
        return self._law(self._live())

    def cycle(self) -> Law:
        """Return the law of the time from one recorded pulse to the next.

        Returns:
            The `Law` of a dead period plus the live time after it.
        """
        if self.extending_chance is None:
            return self._law(Delayed(self._live(), self.duration))
        return self._law(ExtendedCycle(self.rate, self._dead()))

    def _live(self) -> LiveTime:
        traps = (
            Trap(self.afterpulse_chance, self.afterpulse_time),
            Trap(self.slow_afterpulse_chance, self.slow_afterpulse_time),
        )
        given = tuple(trap for trap in traps if any(part is not None for part in trap))
        return LiveTime(self.rate, self.recovery_time, given)

    def _dead(self) -> MDBusy:
        assert self.extending_chance is not None
        return MDBusy(self.rate * (self.extending_chance + LEAST_CHANCE), self.duration)

    def _valid(self) -> Array:
        valid, chance = self._live().valid() & is_positive(self.duration), self.extending_chance
        return valid if chance is None else valid & (chance >= 0) & (chance <= 1)

    def _simulator(self) -> Simulator:
        if self.extending_chance is None:
            return ImperfectCounter(self._live(), Fixed(self.duration))
        return ExtendingCounter(
            Exponential(self._dead().rate), Fixed(self.duration), rate=self.rate
        )


def _chance(name: str, value: ArrayLike | None, most: float) -> Array | None:
    if value is None:
        return None
    return checked(
        name, value, lambda chance: (chance >= 0) & (chance <= most), f"from 0 to {most}"
    )


def _time(name: str, value: ArrayLike | None) -> Array | None:
    return None if value is None else positive(name, value)
