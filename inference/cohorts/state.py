"""Track each record of a cohort between its attempts on tables."""

from typing import NamedTuple

import numpy as np

from ..data.measurement_models import rough_parameters
from ..estimate.modes.exact import noise_is_slight
from .cohort import Cohort

SUSPECTS = 8  # this many of a record's shortest busy periods may be outliers
# The half-width of the first box around a guess, and the initial limit on a box's width. Both are
# in the tables' coordinates, which are mostly logarithms of parameters.
FIRST_REACH, WIDEST = 0.7, 3.2
NEIGHBOURS = 6  # a member starts from the mean of so many scouts (records that were fitted first)
WAITING, SERVED, GIVEN_UP = range(3)


class State(NamedTuple):
    """Each member's status, position and measurement, in arrays with a first axis of records."""

    status: np.ndarray
    table: np.ndarray  # the number of its next table, or of the one that served it; -1 if unknown
    x: np.ndarray  # the last mode, or a guess, in the tables' coordinates
    # The lowest and highest coordinates that a box must hold, and those that a new one should.
    needed: np.ndarray
    wanted: np.ndarray
    widest: np.ndarray  # along each axis, the greatest width of a box that may be accurate enough
    # The rest hold what the member's own fit has decided about how it was measured.
    large_noise: np.ndarray  # whether the noise is too large for the closed form
    refinements: np.ndarray  # how often the solver's grids are doubled
    noise: np.ndarray  # the noise's sd, which decides which lengths are too short to use
    strays: np.ndarray  # for each of the shortest busy periods, its chance of being an outlier
    stray_share: np.ndarray
    had_strays: np.ndarray  # whether it has been fitted once without its suspected outliers
    updates: np.ndarray  # how often the measurement has changed

    @classmethod
    def first(cls, cohort: Cohort) -> "State":
        """Return the state of all members, before any is guessed or searched."""
        count, dimensions = cohort.index.size, len(cohort.scaling.tables.names)
        noise, large_noise, request = np.zeros(count), np.zeros(count, bool), cohort.request
        if cohort.is_noisy:
            start = cohort.blur_guess() | request.fixed
            noise += start["noise"]
            # The guessed noise may be twice too large, so half of it is tested: large noise needs
            # quadrature, which is expensive.
            halved = start | {"noise": noise / 2}
            large_noise |= ~noise_is_slight(request, halved, cohort.records.widths(cohort.index), 0)
        return cls(
            status=np.full(count, WAITING),
            table=np.full(count, -1),
            x=np.zeros((count, dimensions)),
            needed=np.zeros((count, 2, dimensions)),
            wanted=np.zeros((count, 2, dimensions)),
            widest=np.full((count, dimensions), WIDEST),
            large_noise=large_noise,
            refinements=np.zeros(count, int),
            noise=noise,
            strays=np.zeros((count, SUSPECTS * cohort.weighs_strays)),
            stray_share=np.zeros(count),
            had_strays=np.zeros(count, bool),
            updates=np.zeros(count, int),
        )

    def take(self, members: np.ndarray) -> "State":
        return State._make(array[members] for array in self)

    def put(self, members: np.ndarray, part: "State") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[members] = values

    def guess(self, cohort: Cohort, members: np.ndarray) -> None:
        """Start some members from their rough parameters."""
        request, scaling, pilot = cohort.request, cohort.scaling, cohort.pilot.measurement
        rough = rough_parameters(request, cohort.above_floors(cohort.rows(members)[1]))
        if request.model.has_one_mode:
            shift = np.zeros(len(scaling.tables.names))
        else:  # the pilot was searched, and shows how far a guess is off
            pair = pilot.start, rough_parameters(request, pilot.columns)
            shift = np.subtract(
                *(scaling.coordinates(values, scaling.pilot_scale) for values in pair)
            )
        start, scales = rough | {"noise": self.noise[members]}, cohort.scales[members]
        edge = request.edge.name if request.edge else None
        if edge and edge in scaling.tables.names and not cohort.is_noisy:
            start[edge] = pilot.start[edge] * scales / scaling.pilot_scale
        x = scaling.coordinates(start, scales) + shift
        reach = np.full(x.shape, FIRST_REACH)
        if edge and edge in scaling.tables.names:
            blur = 1.5 * start["noise"] / start[edge] if cohort.is_noisy else FIRST_REACH / 4
            reach[:, scaling.tables.names.index(edge)] = np.minimum(blur, FIRST_REACH)
        self.x[members], self.needed[members] = x, x[:, None]
        self.wanted[members] = np.stack([x - reach, x + reach], 1)
        self.status[members[~np.isfinite(x).all(1)]] = GIVEN_UP

    def follow(self, cohort: Cohort, members: np.ndarray, scouts: np.ndarray) -> None:
        """Start each member from the results of the `scouts` with the nearest scaled lengths."""
        from scipy.spatial import KDTree

        features, ranks = (
            cohort.survey.shape(cohort.scales),
            np.arange(min(NEIGHBOURS, scouts.size)),
        )
        nearest = scouts[KDTree(features[scouts]).query(features[members], ranks + 1)[1]]
        for array in (self.x, self.needed, self.wanted):
            array[members] = array[nearest].mean(1)
        self.widest[members] = self.widest[nearest].min(1)
        self.refinements[members] = self.refinements[nearest[:, 0]]
