"""A cohort: records for which one decision on the measurement holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.measurement_models import FIRST_NOISE, atom_under_noise
from ..data.records import Records
from ..data.request import Request
from ..data.rows import Rows
from ..estimate.intervals.estimates import Exposure, counter_kind, derived_quantities
from ..estimate.prepared import PreparedFit
from ..periods import LENGTHS, Series
from .scaling import Scaling
from .survey import Survey


class Reading(NamedTuple):
    """How one kind of length is read in all records of a cohort."""

    step: float  # the spacing of the lengths' lattice; 0 if there is none, or it is negligible
    origin: float  # a point of that lattice
    floor: float  # shorter lengths are left out, whatever the noise; -inf if none are
    discrete: bool  # whether the true lengths lie on the lattice, and are not rounded to it


@dataclass(frozen=True)
class Cohort:
    """Records that were measured alike, with the decision that was made on one, the pilot."""

    # The decision, as a fit of one record. Its `start` need not be a mode.
    pilot: PreparedFit
    scaling: Scaling
    readings: dict[str, Reading]
    records: Records
    notes: tuple[str, ...]  # what was done to the periods of all members
    # These have a first axis of members. `index` holds their indices among the `records`, in
    # increasing order, and `survey` their summary statistics. Each member's lengths are divided by
    # its entry in `scales`. `is_sure` tells whether its own lengths confirm the pilot's decision.
    index: np.ndarray
    survey: Survey
    scales: np.ndarray
    is_sure: np.ndarray

    @property
    def request(self) -> Request:
        return self.pilot.request

    @property
    def edge(self) -> str:
        """The name of the parameter at which busy periods begin; empty if there is none."""
        return self.request.edge.name if self.request.edge else ""

    @property
    def is_noisy(self) -> bool:
        return self.pilot.measurement.noisy

    @property
    def has_sharp_edge(self) -> bool:
        return has_sharp_edge(self.pilot)

    @property
    def weighs_strays(self) -> bool:
        """Whether busy periods far below a noisy fixed duration get a chance of being outliers.

        Without noise, a record with such outliers does not join a cohort.
        """
        edge = self.request.edge
        return self.is_noisy and "busy" in self.readings and bool(edge and edge.kind == "atom")

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the parameters that are searched for, or follow from those that are."""
        space = self.pilot.space
        return [name for name in space.at(np.zeros(len(space.names))) if name not in space.fixed]

    @cached_property
    def quantities(self) -> list[str]:
        """The names of all quantities that are estimated for each record."""
        measurement, request = self.pilot.measurement, self.request
        derived = derived_quantities(
            request.model, measurement.start, Exposure(), counter_kind(request)
        )
        return [*self.parameters, *derived, *measurement.pinned]

    def steps(self, kind: str, members: np.ndarray) -> np.ndarray:
        """Return the step of the rounding in some members."""
        reading = self.readings[kind]
        if reading.step:
            return np.full(members.size, 0.0 if reading.discrete else reading.step)
        return self.survey.steps[members, LENGTHS.index(kind)]

    def blur_guess(self, members: Any = slice(None)) -> dict[str, np.ndarray]:
        """Guess some members' noise sd, and the lower edge of their busy periods, by name."""
        edge, width = atom_under_noise(*self.survey.quantiles[members, :2].T)
        if not self.weighs_strays:
            return {self.edge: edge, "noise": FIRST_NOISE * edge}
        least = np.maximum(self.readings["busy"].step, edge / 1000)
        return {self.edge: edge, "noise": np.maximum(width, least)}

    def rows(self, members: np.ndarray) -> tuple[dict[str, Series], dict[str, Rows]]:
        """Return all lengths of some members: in order of time, and sorted."""
        series, by_kind = self.records.padded(self.index[members]), {}
        for kind, (lengths, censored, _, _) in series.items():
            rows = Rows.of(kind, lengths, censored, self.readings[kind].step)
            # A censored run of n samples means at least n, so its bound is n − 1/2 ticks.
            cut = rows.cut - self.request.ticks.step / 2
            by_kind[kind] = replace(rows, cut=cut, discrete=self.readings[kind].discrete)
        return series, by_kind

    def above_floors(self, rows: dict[str, Rows]) -> dict[str, Rows]:
        """Leave out the lengths that are too short whatever the noise."""
        return {
            kind: kind_rows.above(self.readings[kind].floor) for kind, kind_rows in rows.items()
        }


def has_sharp_edge(pilot: PreparedFit) -> bool:
    """Tell whether the lengths show where the law begins, with no noise to blur that."""
    request = pilot.request
    return bool(request.edge and request.has_main and not pilot.measurement.noisy)
