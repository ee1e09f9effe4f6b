"""A chunk of a cohort: records whose lengths are in memory together."""

from dataclasses import dataclass

import jax
import numpy as np

from ..data.columns import usable
from ..data.measurement_models import rough_parameters
from ..data.rows import Rows
from ..periods import Series
from .cohort import Cohort
from .state import State


@dataclass(frozen=True)
class Chunk:
    """Some members of a cohort, with their lengths and their state."""

    cohort: Cohort
    members: np.ndarray  # indices among the cohort's members
    series: dict[str, Series]  # all lengths, in order of time
    raw: dict[str, Rows]  # the same, sorted
    rows: dict[str, Rows]  # without those that are too short whatever the noise
    centres: dict[str, np.ndarray]  # the logarithms of the default priors' centres
    state: State  # of these members alone
    turn: int  # the chunk's place among the jobs, which chooses its device

    @classmethod
    def of(cls, cohort: Cohort, members: np.ndarray, state: State, turn: int = 0) -> "Chunk":
        series, raw = cohort.rows(members)
        rows = cohort.above_floors(raw)
        rough = rough_parameters(cohort.request, rows)
        centres = {name: np.log(rough[name]) + 0 * members for name in cohort.scaling.centred}
        return cls(cohort, members, series, raw, rows, centres, state, turn)

    def usable(self, records: np.ndarray, noise: np.ndarray) -> dict[str, Rows]:
        """Return some records' lengths, without those too short to trust at this `noise` sd."""
        rows = self.part(self.rows, records)
        return usable(self.cohort.request, rows, noise if self.cohort.is_noisy else None)

    def part(self, rows: dict[str, Rows], records: np.ndarray) -> dict[str, Rows]:
        """Return the rows of only some of the chunk's records."""
        is_all = records.size == self.members.size
        return (
            rows if is_all else {kind: kind_rows.take(records) for kind, kind_rows in rows.items()}
        )

    def series_of(self, records: np.ndarray) -> dict[str, Series]:
        """Return the lengths of some of the chunk's records, in order of time."""
        is_all = records.size == self.members.size
        return self.series if is_all else jax.tree.map(lambda leaf: leaf[records], self.series)
