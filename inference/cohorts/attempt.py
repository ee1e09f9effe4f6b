"""Fit some records of a cohort on one table, and find out which of them it serves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..data.records import CHUNK
from ..data.rows import Rows
from ..estimate.modes.exact import (
    MAX_SHIFT,
    MAX_UPDATES,
    may_be_stray,
    noise_is_slight,
    weigh_suspects,
)
from ..estimate.modes.search import Mode
from ..models.space import Space
from ..runtime.batching import gather
from ..runtime.devices import most_lanes
from ..runtime.lanes import in_lanes
from .chunk import Chunk
from .polynomials import ALL_STEPS, FEW_STEPS, Member, Peak, find_peak
from .state import SUSPECTS
from .tables import Table, exact_log_likelihoods

# The largest shift of an estimate, in posterior sd, that truncating the Chebyshev series may cause.
# The shift is judged from the series' last coefficients.
MAX_TRUNCATION = 0.03
# The most by which the exact log-likelihood may differ from the table's, one sd from a mode.
MAX_MISMATCH = 0.08
# A length is clearly an outlier only if it lies this many noise sd below the law's lower edge.
HIDDEN = 4.5
SETTLED = 0.01  # a smaller change in a chance of being an outlier needs no new search
NEGLIGIBLE = 1e-9  # the weight that a record may have on rows where the law failed
START_WITHIN = 0.9  # a search starts within this share of the box's half-width


@dataclass(frozen=True)
class Attempt:
    """Records of a chunk, each with the mode of its polynomial on one table."""

    chunk: Chunk
    table: Table
    records: np.ndarray  # their rows in the chunk
    rows: dict[str, Rows]  # the lengths that were used
    members: Member
    peaks: Peak

    @classmethod
    def of(
        cls, chunk: Chunk, table: Table, records: np.ndarray, rows: dict[str, Rows]
    ) -> "Attempt":
        """Find each record's mode on the lengths in `rows`, starting from its last estimate."""
        cohort, state = chunk.cohort, chunk.state
        scales = cohort.scales[chunk.members[records]]
        centres = {name: centre[records] for name, centre in chunk.centres.items()}
        middle, half = table.box
        start = np.clip(
            state.x[records], middle - START_WITHIN * half, middle + START_WITHIN * half
        )
        space = cohort.scaling.space(scales, centres)
        members = Member(
            table.weights(rows, scales, state.strays[records]),
            scales,
            centres,
            space.coordinates(cohort.scaling.values(start, scales)),
        )
        length, count = table.series.shape
        lanes = most_lanes(8 * (5 * length + 4 * count), CHUNK)

        def search(some: Member, steps: tuple[int, int]) -> Peak:
            common = table.common._replace(steps=steps)
            return in_lanes(find_peak, common, some, lanes, chunk.turn, size=table.size)

        peaks = search(members, FEW_STEPS)
        if (slow := ~peaks.is_final).any():
            further = members._replace(points=peaks.mode.centre)
            again = search(jax.tree.map(lambda leaf: leaf[slow], further), ALL_STEPS)
            peaks = jax.tree.map(lambda whole, part: _replaced(whole, slow, part), peaks, again)
        return cls(chunk, table, records, rows, members, peaks)

    def take(self, kept: np.ndarray) -> "Attempt":
        """Return the attempt of only the records flagged in `kept`."""
        if kept.all():
            return self
        members, peaks = jax.tree.map(lambda leaf: leaf[kept], (self.members, self.peaks))
        rows = {kind: kind_rows.take(kept) for kind, kind_rows in self.rows.items()}
        return Attempt(self.chunk, self.table, self.records[kept], rows, members, peaks)

    @property
    def modes(self) -> Mode:
        return self.peaks.mode

    @property
    def spaces(self) -> Space:
        return self.chunk.cohort.scaling.space(self.members.scale, self.members.centres)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters at the modes."""
        return self.spaces.parameters(self.modes.centre)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Map points of the shape (..., records, dimensions) to the table's coordinates."""
        scaling = self.chunk.cohort.scaling
        return scaling.coordinates(self.spaces.parameters(points), self.members.scale)

    def reach(self, centres: np.ndarray, scales: np.ndarray, sds: float) -> np.ndarray:
        """Return the range of table coordinates that lies within `sds` sd of each centre.

        `centres` and `scales` are the means and the square roots of the covariances of normal
        posteriors. The result has the shape (records, 2, dimensions), lowest before highest.
        """
        covariances = scales @ scales.mT
        moves = (covariances / np.sqrt(np.diagonal(covariances, 0, 1, 2))[:, None]).transpose(
            2, 0, 1
        )
        x = self.coordinates(centres + sds * np.concatenate([moves, -moves]))
        return np.stack([x.min(0), x.max(0)], 1)

    @property
    def is_rough(self) -> np.ndarray:
        """Whether the polynomial is too far from the likelihood, of shape (records, axes)."""
        on_broken = np.abs(self.members.weights[:, self.table.is_broken]).sum(1) > NEGLIGIBLE
        return ~(self.peaks.shifts <= MAX_TRUNCATION) | on_broken[:, None]


def update_measurement(attempt: Attempt) -> np.ndarray:
    """Revise how each record is taken to be measured, from its fitted noise, as a direct fit does.

    The noise decides which lengths are too short to use, which are outliers, and whether the closed
    form for slight noise holds. Returns which records changed, and so need a new search.
    """
    chunk, records = attempt.chunk, attempt.records
    if not chunk.cohort.is_noisy:
        return np.zeros(records.size, bool)
    state, request, at = chunk.state, chunk.cohort.request, attempt.values
    noise = np.broadcast_to(at["noise"], records.shape)
    names = attempt.spaces.names
    log_sd = attempt.modes.sd[:, names.index("noise")] if "noise" in names else 0
    blobs = chunk.raw[request.main].count[records] if request.has_main else 0
    large_noise = state.large_noise[records] | ~noise_is_slight(request, at, blobs, log_sd)
    changed, strays = large_noise != state.large_noise[records], state.strays[records]
    if chunk.cohort.weighs_strays:
        state.stray_share[records], strays = _weigh_strays(attempt, at)
        changed |= np.abs(strays - state.strays[records]).max(1) > SETTLED
    if "noise" in names and ("idle" in attempt.rows or request.thresholds or not request.edge):
        for kind, rows in chunk.usable(records, noise).items():
            changed |= rows.floor != attempt.rows[kind].floor
    changed &= state.updates[records] < MAX_UPDATES
    again = records[changed]
    state.large_noise[again], state.noise[again] = large_noise[changed], noise[changed]
    state.strays[again] = strays[changed]
    state.updates[again] += 1
    return changed


async def check_exactly(attempt: Attempt) -> tuple[bool, bool]:
    """Compare a new table with the exact likelihood, for the outermost records that it serves.

    Returns whether the table is close enough to the solver, and whether the solver is accurate.
    """
    cohort, table = attempt.chunk.cohort, attempt.table
    x = attempt.coordinates(attempt.modes.around(1.0).swapaxes(0, 1))
    plain = np.flatnonzero(~attempt.chunk.state.strays[attempt.records].any(1))
    if not plain.size:
        return True, True
    chosen = plain[np.unique([*x[0, plain].argmin(0), *x[0, plain].argmax(0)])]
    references = await gather(
        exact_log_likelihoods(
            cohort,
            table,
            {kind: rows.take([record]) for kind, rows in attempt.rows.items()},  # type: ignore[arg-type]
            attempt.members.scale[record],
            x[:, record],
        )
        for record in chosen
    )
    misses = np.array(
        [
            exact - table.terms(x[:, record]) @ attempt.members.weights[record]
            for record, (exact, _) in zip(chosen, references, strict=True)
        ]
    )
    solver_shift = np.sqrt(max(squared_errors[0] for _, squared_errors in references))
    is_close = np.abs(misses - misses[:, :1]).max() <= MAX_MISMATCH
    return bool(is_close), cohort.request.model.has_closed_form or solver_shift <= MAX_SHIFT


def _replaced(whole: np.ndarray, rows: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = whole.copy()
    whole[rows] = part
    return whole


def _weigh_strays(attempt: Attempt, at: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's share of outliers, and the chance that each suspect is one.

    The suspects are its `SUSPECTS` shortest busy periods. `at` holds the parameters at the modes.
    """
    state, table, busy = attempt.chunk.state, attempt.table, attempt.rows["busy"]
    tops = np.broadcast_to(at[attempt.chunk.cohort.edge], busy.count.shape)
    shares, chances = np.zeros(tops.size), np.zeros((tops.size, SUSPECTS))
    ends = busy.lowest(SUSPECTS) - busy.step / 2
    are_suspect = may_be_stray(ends.T, tops, at["noise"]).T
    if not (some := np.flatnonzero(are_suspect[:, 0])).size:
        return shares, chances
    (nodes, place), scales = table.wholes["busy"], attempt.members.scale[some, None]
    terms = table.terms(attempt.coordinates(attempt.modes.centre)[some], place)
    terms = np.where(table.is_broken[place], -700, terms)[:, None]
    densities = np.exp(nodes.read(terms, (ends[some] + busy.step / 2) / scales)[:, 0])
    regular = densities / (busy.step or scales) * tops[some, None]
    is_below = ends[some] < tops[some, None]
    shares[some], chances[some] = weigh_suspects(regular, is_below, busy.count[some])
    # An outlier can hide by inflating the noise, so a record is searched once without suspects.
    if "noise" in (names := attempt.spaces.names):
        log_sd, z = attempt.modes.sd[:, names.index("noise")], (tops - ends[:, 0]) / at["noise"]
        # Roughly, z would exceed HIDDEN had the noise been fitted without the shortest length.
        may_hide = z**2 > HIDDEN**2 * (1 - 2 * (z * log_sd) ** 2)
        is_new = may_hide & are_suspect[:, 0] & ~state.had_strays[attempt.records]
        chances[is_new], state.had_strays[attempt.records[is_new]] = are_suspect[is_new], True
    return shares, chances
