"""Manage a cohort's tables of shared solves: choose one for each record, or plan a new one.

A table approximates the laws within one box of parameters. It serves a member (a record of the
cohort) if it gives that member's posterior accurately.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..likelihood.chebyshev import cover
from ..periods import LENGTHS
from ..runtime.batching import run
from ..runtime.devices import most_lanes, on_cpu
from .cohort import Cohort
from .serving import BOX_SLACK, NARROWER
from .state import GIVEN_UP, State
from .tables import Plan, Table, solve_table

# A table costs about as much as FITS_IN_A_TABLE direct fits. But the first direct fit must be
# compiled, which costs as much as TABLES_IN_A_COMPILATION tables.
FITS_IN_A_TABLE, TABLES_IN_A_COMPILATION = 8, 24
SOLVE_BYTES = 2**24  # the memory of one call of the likelihood on an accelerator


@dataclass
class Entry:
    """One table: its plan, the members that it failed, and its solves once they are made."""

    plan: Plan
    failed: np.ndarray  # for each member of the cohort: whether the table could not serve it
    is_checked: bool = False
    table: Table | None = None
    solving: threading.Lock = field(default_factory=threading.Lock)


@dataclass
class Atlas:
    """All the tables of a cohort, numbered in the order in which they were planned."""

    cohort: Cohort
    on_table: Callable[[], object]  # called after each table is solved
    entries: list[Entry] = field(default_factory=list)
    # How many more tables may go to groups that are too small to repay their cost.
    spare_tables: int = TABLES_IN_A_COMPILATION

    def table(self, number: int) -> Table:
        """Solve a table when it is first needed, which a resumed run may never do."""
        with (entry := self.entries[number]).solving:
            if entry.table is None:
                lanes = 1 if on_cpu() else most_lanes(SOLVE_BYTES, 256)
                entry.table = run(solve_table(self.cohort, entry.plan), lanes)
                self.on_table()
            return entry.table

    def assign(self, state: State, members: np.ndarray, weight: float) -> None:
        """Give each member a table, or else mark it for a direct fit.

        If the members are a sample of the cohort, each stands for `weight` records.
        """
        for number in np.unique(state.table[members]).tolist():
            assigned = members[state.table[members] == number]
            if number >= 0:
                state.table[assigned[~self._suits(number, state, assigned)]] = -1
        self._choose(state, members[state.table[members] < 0])
        self._lay(state, members[state.table[members] < 0], weight)
        state.status[members[state.table[members] < 0]] = GIVEN_UP

    def _suits(self, number: int, state: State, members: np.ndarray) -> np.ndarray:
        """Tell which members may try table `number`.

        They must need the table's noise model and grids, have scaled lengths within its range, and
        not have failed on it before.
        """
        plan, survey, scales = self.entries[number].plan, self.cohort.survey, self.cohort.scales
        suits = (state.large_noise[members] == plan.large_noise) & (
            state.refinements[members] == plan.refinements
        )
        for kind, (low, high) in plan.extents.items():
            suits &= survey.lowest[members, LENGTHS.index(kind)] / scales[members] >= low
            suits &= survey.longest[members, LENGTHS.index(kind)] / scales[members] <= high
        return suits & ~self.entries[number].failed[members]

    def _choose(self, state: State, members: np.ndarray) -> None:
        """Choose for each member the table that holds its posterior with most room to spare."""
        least = np.full(members.size, 1 + BOX_SLACK)
        for number, entry in enumerate(self.entries):
            box = entry.plan.box
            outermost = np.abs(box.place(state.needed[members])).max((1, 2))
            is_narrow = (2 * box.half <= state.widest[members] / NARROWER**0.5).all(1)
            better = self._suits(number, state, members) & is_narrow & (outermost < least)
            state.table[members[better]], least[better] = number, outermost[better]

    def _lay(self, state: State, members: np.ndarray, weight: float) -> None:
        """Plan new tables whose boxes cover the posteriors of these members."""
        limits, widest = self.cohort.scaling.limits(), state.widest[members]
        needed, wanted = (ends[members].clip(*limits) for ends in (state.needed, state.wanted))
        # Shrink each wanted range towards the needed one, so that a box of limited width can cover
        # other records too.
        least, most = (ends[:, 1] - ends[:, 0] for ends in (needed, wanted))
        share = ((NARROWER * widest - least) / (most - least + 1e-300)).clip(0.2, 1)
        low, high = (needed + share[:, None] * (wanted - needed)).swapaxes(0, 1)
        variants = 2 * state.refinements[members] + state.large_noise[members]
        variants[~((least < widest) & (high > low)).all(1)] = -1  # no box can serve these
        boxes = []
        for variant in np.unique(variants[variants >= 0]):
            alike = np.flatnonzero(variants == variant)
            covering = cover(low[alike], high[alike], widest[alike])
            boxes += [(box, members[alike[group]]) for box, group in covering]
        for box, group in sorted(boxes, key=lambda pair: -pair[1].size):
            if group.size * weight < FITS_IN_A_TABLE:
                if not self.spare_tables:
                    break
                self.spare_tables -= 1
            state.table[group] = len(self.entries)
            large_noise, refinements = (
                bool(state.large_noise[group[0]]),
                int(state.refinements[group[0]]),
            )
            plan = Plan.of(self.cohort, box, group, large_noise, refinements)
            self.entries.append(Entry(plan, np.zeros(self.cohort.index.size, bool)))
