"""Try a chunk of records on one table: fit those that it serves, and note what the rest need."""

from typing import NamedTuple

import numpy as np

from ..instruments.instrument import TOLERANCES
from ..runtime.batching import run
from ..runtime.jobs import arrays_from_bytes, arrays_to_bytes
from .attempt import Attempt, check_exactly, update_measurement
from .chunk import Chunk
from .state import GIVEN_UP, SERVED, SUSPECTS, WIDEST, State
from .summary import Fitted, Intervals, find_intervals, summarise
from .tables import Table

# How many sd around its centre a box must hold of a normal posterior, and of one that needs
# importance sampling; and how many a new box is planned to hold.
NORMAL_REACH, SAMPLED_REACH, WANTED_REACH = 2.5, 3.5, 5.0
LONGEST_MOVE = 1.5  # how far a record may move beyond a box, where its search only extrapolates
# A length this many guessed noise sd below the edge is an outlier at once; the guess may be under
# half the true sd.
GROSS = 10
NARROWER = 0.7  # the factor on a box's width after its polynomial proved inaccurate
CUT_OFF_WIDENING = 1.3  # the factor on the sd of a posterior that the box cut off
BOX_SLACK = 1e-6  # rounding error in a place within a box, whose sides are at ±1


class Served(NamedTuple):
    """The outcome of trying a chunk of records on one table."""

    fitted: Fitted | None
    state: State  # of all its records. Those that the table failed have the table -1.
    is_checked: bool  # whether the table has been found to match the exact likelihood

    def to_bytes(self) -> bytes:
        fitted = self.fitted._asdict() if self.fitted else {}
        arrays = {f"fitted {name}": array for name, array in fitted.items()} | self.state._asdict()
        return arrays_to_bytes(arrays | {"is_checked": np.array(self.is_checked)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Served":
        arrays, fitted = arrays_from_bytes(data), None
        if "fitted members" in arrays:
            fitted = Fitted._make(arrays[f"fitted {name}"] for name in Fitted._fields)
        state = State._make(arrays[name] for name in State._fields)
        return cls(fitted, state, bool(arrays["is_checked"]))


def serve(chunk: Chunk, table: Table, is_checked: bool) -> Served:
    """Fit the records that the table suits, and check the table first unless `is_checked`."""
    state, attempt = chunk.state, _searched(chunk, table)
    if attempt and not is_checked:
        is_checked = _passes_check(attempt)
    if not (attempt and is_checked) or (changed := update_measurement(attempt)).all():
        return Served(None, state, is_checked)
    attempt = attempt.take(~changed)
    intervals, is_whole = find_intervals(attempt), np.ones(attempt.records.size, bool)
    if (sampled := intervals.effective > 0).any():
        # Points that the box cut off make a posterior seem narrower than it is.
        widened = np.where(intervals.is_cut_off, CUT_OFF_WIDENING, 1.0)[sampled, None, None]
        centres, scales = intervals.centres[sampled], intervals.scales[sampled] * widened
        is_whole[sampled] = _locate(attempt.take(sampled), centres, scales, SAMPLED_REACH)
        is_whole &= ~intervals.is_cut_off
        state.table[attempt.records[~is_whole]] = -1
    if not is_whole.any():
        return Served(None, state, True)
    attempt = attempt.take(is_whole)
    fitted, is_served = summarise(attempt, Intervals._make(array[is_whole] for array in intervals))
    state.status[attempt.records] = np.where(is_served, SERVED, GIVEN_UP)
    return Served(Fitted._make(array[is_served] for array in fitted), state, True)


def _searched(chunk: Chunk, table: Table) -> Attempt | None:
    """Search all records, and keep those whose peak the polynomial holds accurately."""
    state, records = chunk.state, np.arange(chunk.members.size)
    rows = chunk.usable(records, state.noise)
    is_left = np.all(
        [rows[kind].whole_count if kind in rows else 0 * records for kind in chunk.rows], 0
    )
    state.status[~is_left] = GIVEN_UP
    if not is_left.any():
        return None
    if chunk.cohort.weighs_strays:
        _set_aside_gross_strays(chunk)
    rows = chunk.part(rows, records[is_left])
    attempt = Attempt.of(chunk, table, records[is_left], rows)
    holds = _locate(attempt, attempt.modes.centre, attempt.modes.scale, NORMAL_REACH)
    is_inside = (np.abs(table.box.place(state.x[attempt.records])) <= 1).all(1)
    _narrow(attempt, (is_rough := attempt.is_rough) & is_inside[:, None])
    is_sound = holds & ~is_rough.any(1)
    state.table[attempt.records[~is_sound]] = -1
    return attempt.take(is_sound) if is_sound.any() else None


def _set_aside_gross_strays(chunk: Chunk) -> None:
    """Mark lengths far below the guessed edge as outliers, lest they mislead a first search."""
    state, guess = chunk.state, chunk.cohort.blur_guess(chunk.members)
    edge = (guess | chunk.cohort.request.fixed)[chunk.cohort.edge]
    are_gross = (edge - GROSS * state.noise > chunk.rows["busy"].lowest(SUSPECTS).T).T
    is_new = (state.updates == 0) & are_gross[:, 0]
    state.strays[is_new], state.had_strays[is_new] = are_gross[is_new], True


def _passes_check(attempt: Attempt) -> bool:
    """Check a table against the exact likelihood. If it fails, its records must move on."""
    state, records = attempt.chunk.state, attempt.records
    is_close, solver_suffices = run(check_exactly(attempt))
    if not solver_suffices:
        state.refinements[records] += 1
        suits_grids = attempt.chunk.cohort.request.model.suits_grids
        if not (suits_grids and attempt.table.refinements + 1 < len(TOLERANCES)):
            state.status[records] = GIVEN_UP
    elif not is_close:
        _narrow(attempt, np.True_)
    if not (passes := is_close and solver_suffices):
        state.table[records] = -1
    return passes


def _locate(attempt: Attempt, centres: np.ndarray, scales: np.ndarray, sds: float) -> np.ndarray:
    """Store each posterior's centre and range, and tell whether the box holds `sds` sd of it."""
    state, records, box = attempt.chunk.state, attempt.records, attempt.table.box
    low, high = box.middle - box.half - LONGEST_MOVE, box.middle + box.half + LONGEST_MOVE
    needed, wanted = (attempt.reach(centres, scales, width) for width in (sds, WANTED_REACH))
    state.x[records] = attempt.coordinates(centres).clip(low, high)
    state.needed[records] = needed.clip(low, high)
    state.wanted[records] = wanted.clip(low - 0.1, high + 0.1)
    holds = (np.abs(box.place(needed)) <= 1 + BOX_SLACK).all((1, 2))
    # Raise the limit on the box's width for posteriors that did not fit. `_narrow` lowers it again
    # if the wider box proves inaccurate.
    roomy = np.fmax(state.widest[records], np.ptp(state.needed[records], axis=1) / NARROWER)
    state.widest[records[~holds]] = roomy[~holds].clip(max=2 * WIDEST)
    return holds


def _narrow(attempt: Attempt, is_rough: np.ndarray | np.bool_) -> None:
    """Lower the records' limit on a box's width, along the axes where this one was inaccurate."""
    widest, records = attempt.chunk.state.widest, attempt.records
    narrower = np.minimum(widest[records], NARROWER * 2 * attempt.table.box.half)
    widest[records] = np.where(is_rough, narrower, widest[records])
