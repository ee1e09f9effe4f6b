"""Sort records into cohorts.

How a cohort was measured is decided on one of its records, the pilot, by the code that decides for
a single fit. The other records are then checked against that decision, all at once. Those that
disagree get a pilot of their own, and whatever is left in the end is fitted record by record.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from ..data.applying import about, with_periods_changed
from ..data.columns import Columns, make_columns
from ..data.measurement_models import SAME_LENGTH, MeasurementModel, is_narrow, plainly_blurred
from ..data.records import ALONE, Records
from ..data.request import Request
from ..estimate.prepare import prepare, short_busy_choices, unsearched
from ..estimate.prepared import PreparedFit
from ..estimate.weighing import evident_measurement
from ..periods import LENGTHS
from ..runtime.batching import run
from .cohort import Cohort, Reading, has_sharp_edge
from .scaling import Scaling
from .survey import OFF_LATTICE, Survey, survey
from .tables import SIZES

MIN_COHORT = 32  # fewer records are fitted as quickly one by one
MAX_PERIODS = 20_000  # a record with more of one kind needs more digits than a table has
PILOTS = 5  # this many candidate pilots are tried for a decision that needs no fit
MAX_FAILURES = 3  # after so many pilots with too few records like them, the rest is given up
SAME_SHORTEST = 1e-7  # scaled shortest lengths that differ by less than this share are equal


def form_cohorts(
    common: Request, records: Records, index: np.ndarray, seed: int
) -> Iterator[Cohort]:
    """Yield cohorts of the indexed records that tables can serve. No record is in two of them."""
    if common.method != "map" or common.trends or common.model.has_free_service:
        return
    if common.max_cycle or "cycle" in common.thresholds:
        return
    common = replace(common, seeks_resolution=False)  # one pilot must not decide that for all
    is_short = records.widths(np.arange(len(records))) <= MAX_PERIODS
    for places in _large_groups(records.families[index, None]) if index.size else ():
        family = index[places]
        if records.families[family[0]] == ALONE or (family := family[is_short[family]]).size == 0:
            continue
        surveyed = survey(common, records, family)
        # The ticks of a clock can matter however fine they are.
        on_clock = records.record(family[0]).recording.has_edges or bool(common.sampled)
        steps = surveyed.steps * (on_clock | ~surveyed.is_fine[:, None])
        for alike in _large_groups(np.column_stack([surveyed.is_plain, surveyed.is_fine, steps])):
            if surveyed.is_plain[alike[0]]:
                yield from _by_pilots(common, records, family[alike], surveyed.take(alike), seed)


def _large_groups(keys: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each set of equal rows that is large enough for a cohort."""
    order = np.lexsort(keys.T)
    ends = np.flatnonzero(np.append((np.diff(keys[order], axis=0) != 0).any(1), True)) + 1
    starts = np.append(0, ends[:-1])
    large = ends - starts >= MIN_COHORT
    return [order[start:end] for start, end in zip(starts[large], ends[large], strict=True)]


def _by_pilots(
    common: Request, records: Records, index: np.ndarray, surveyed: Survey, seed: int
) -> Iterator[Cohort]:
    """Yield a cohort for one pilot after another, until too few records are left."""
    failures = 0
    while index.size >= MIN_COHORT and failures < MAX_FAILURES:
        # A record that shows an atom, and else a long one, shows most of the instrument.
        order = np.lexsort((-records.widths(index), ~surveyed.shows_atom))[:PILOTS]
        number, pilot = _decide(common, records, index[order], seed)
        cohort = pilot and _gather(common, pilot, number, records, index, surveyed)
        if cohort and cohort.index.size >= MIN_COHORT:
            yield cohort
        else:
            failures += 1
        left = (index != number) & ~np.isin(index, cohort.index if cohort else [])
        index, surveyed = index[left], surveyed.take(left)


def _decide(
    common: Request, records: Records, candidates: np.ndarray, seed: int
) -> tuple[int, PreparedFit | None]:
    """Return the chosen pilot's index, and the decision on how it was measured.

    The decision is None if no table can represent its likelihood.
    """
    usable: dict[int, Request] = {}
    for number in candidates.tolist():
        with contextlib.suppress(InputError):  # a record that is refused says nothing of the others
            request = about(common, records.record(number))
            if request.truncation or request.false_gaps:
                return number, None
            if measurement := _without_search(request, make_columns(request)):
                return number, _if_smooth(unsearched(request, measurement))
            usable[number] = request
    for number, request in usable.items():
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            return number, _if_smooth(run(prepare(request, seed)))
    return int(candidates[0]), None


def _without_search(request: Request, columns: Columns) -> MeasurementModel | None:
    """Return the measurement model if it is plain without a search, which saves compiling one."""
    if not request.model.has_one_mode or len(short_busy_choices(request, columns)) > 1:
        return None
    if measurement := evident_measurement(request, columns):
        return measurement
    if request.noisy is False or request.ticks.step:
        return None
    # This only assumes that there is noise. Each member's own fit must confirm it later.
    return plainly_blurred(request, columns)


def _if_smooth(pilot: PreparedFit) -> PreparedFit | None:
    """Return the pilot if a polynomial can follow its likelihood, and else None.

    That takes one peak, no jumps and few parameters.
    """
    measurement = pilot.measurement
    is_rough = (
        measurement.has_jumps or measurement.lone_edge is not None or bool(pilot.secondary_modes)
    )
    is_rough = is_rough or any(column.edges is not None for column in measurement.columns.values())
    if has_sharp_edge(pilot):
        is_rough = is_rough or bool(pilot.strays or measurement.columns[pilot.request.main].atom)
    if is_rough or pilot.failures or len(pilot.space.names) not in SIZES:
        return None
    return replace(pilot, solver_shift=0.0)


def _gather(
    common: Request,
    pilot: PreparedFit,
    number: int,
    records: Records,
    index: np.ndarray,
    surveyed: Survey,
) -> Cohort | None:
    """Return the cohort of the records that agree with the pilot, which is record `number`."""
    notes: tuple[str, ...] = ()
    if pilot.request.ticks.step or common.window or "idle" in common.thresholds:
        index, changed = _changed_alike(pilot.request, common, records, index)
        if changed is None or number not in index:
            return None
        pilot = replace(pilot, request=replace(pilot.request, ticks=changed.ticks))
        among = f"In the {index.size:,} records that were prepared together: "
        notes = tuple(among + note[0].lower() + note[1:] for note in changed.periods.notes)
        records = records.changed_to(changed.periods)
        index = index[np.all([records.sizes(kind, index) for kind in records.series], 0)]
        if number not in index or list(records.series) != pilot.request.periods._kinds:
            return None
        surveyed = survey(common, records, index)
    pilot_row = int(np.flatnonzero(index == number)[0])
    readings = _readings(pilot, bool(surveyed.is_fine[pilot_row]))
    if any(reading.discrete and not reading.step for reading in readings.values()):
        return None
    scales = _scales(pilot, readings, surveyed)
    agrees, is_sure = _agreement(pilot, readings, surveyed, scales, pilot_row)
    if not any(reading.step for reading in readings.values()) and pilot.measurement.bounds:
        pilot = _with_exact_bound(pilot)
    scaling, kept = (
        Scaling.of(pilot, float(scales[pilot_row]), bool((scales != 1).any())),
        np.flatnonzero(agrees & surveyed.is_plain),
    )
    return Cohort(
        pilot,
        scaling,
        readings,
        records,
        notes,
        index[kept],
        surveyed.take(kept),
        scales[kept],
        is_sure[kept],
    )


def _changed_alike(
    pilot: Request, common: Request, records: Records, index: np.ndarray
) -> tuple[np.ndarray, Request | None]:
    """Apply ticks, a window and closed gaps to all records in one go, with the pilot's ticks.

    Returns the records that allow it, and a request with their changed periods.
    """

    def changed(part: np.ndarray) -> Request | None:
        joined = replace(common, periods=records.joined(part), sampled=pilot.ticks.step)
        try:
            return with_periods_changed(joined)
        except InputError:
            return None

    def without_faults(part: np.ndarray) -> np.ndarray:
        if changed(part):
            return part
        halves = np.array_split(part, 2) if part.size > 1 else []
        return np.concatenate([part[:0], *map(without_faults, halves)])

    if not (request := changed(index)):
        index = without_faults(index)
        request = changed(index) if index.size else None
    return index, None if request is None or request.truncation else request


def _readings(pilot: PreparedFit, is_fine: bool) -> dict[str, Reading]:
    """Return how the pilot reads each kind of length. A step that `is_fine` may be ignored."""
    request, measurement, readings = pilot.request, pilot.measurement, {}
    is_bracketed = any(low for low, _ in measurement.bounds.values())
    is_fine &= not (request.ticks.step or is_bracketed)
    for kind, column in make_columns(request).items():
        used = measurement.columns.get(kind, column)
        floor = -np.inf if column.floor is None else column.floor
        if kind == request.main and request.edge and used.floor is not None:
            floor = max(floor, 0.0)  # noise makes no length negative
        step = 0.0 if is_fine else column.step
        if used.discrete and not np.isclose(step, measurement.start.get("duration", 0.0), 1e-6, 0):
            step = 0.0
        readings[kind] = Reading(
            step, 0.0 if used.discrete else column.shortest, floor, used.discrete
        )
    return readings


def _scales(pilot: PreparedFit, readings: dict[str, Reading], surveyed: Survey) -> np.ndarray:
    """Return the length by which each record is divided.

    That is 1 if all records share an absolute length, such as a step, threshold or fixed duration.
    """
    request, powers = pilot.request, pilot.request.model.length_powers
    given = [*request.fixed, *(name for name in pilot.measurement.bounds if name in request.priors)]
    given += [name for name in pilot.measurement.pinned if name in request.priors]
    has_unit = request.thresholds or any(reading.step for reading in readings.values())
    if has_unit or not powers or any(powers[name] for name in given):
        return np.ones(surveyed.is_plain.size)
    if request.edge and request.has_main:
        return (
            surveyed.quantiles[:, 1]
            if pilot.measurement.noisy
            else surveyed.shortest[:, LENGTHS.index(request.main)]
        )
    return surveyed.means[:, LENGTHS.index("idle" if "idle" in readings else request.main)]


def _agreement(
    pilot: PreparedFit,
    readings: dict[str, Reading],
    surveyed: Survey,
    scales: np.ndarray,
    pilot_row: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the records that are consistent with the pilot's decision, and those that confirm it."""
    request, agrees = pilot.request, scales > 0
    for kind, reading in readings.items():
        if reading.step:
            cells = (surveyed.shortest[:, LENGTHS.index(kind)] - reading.origin) / reading.step
            agrees &= np.abs(cells - np.round(cells)) < OFF_LATTICE
    if not (request.edge and request.has_main):
        return agrees, agrees
    may_be_noisy = request.edge.kind == "atom" and request.noisy is None
    if pilot.measurement.noisy:
        return agrees & ~(surveyed.shows_atom & may_be_noisy), agrees & (not may_be_noisy)
    shortest = surveyed.shortest[:, LENGTHS.index(request.main)] / scales
    slack = max(OFF_LATTICE * readings[request.main].step, SAME_SHORTEST * shortest[pilot_row])
    is_same = np.abs(shortest - shortest[pilot_row]) <= slack
    has_atom = request.edge.kind == "atom" and not request.ticks.step
    if edge := request.fixed.get(request.edge.name):
        slack = surveyed.steps[:, LENGTHS.index(request.main)] / 2 + SAME_LENGTH * edge
        agrees &= shortest >= edge - slack - request.ticks.step / 2
        if has_atom:  # a length that repeats must be the edge
            is_on_edge = shortest <= edge + slack
            agrees &= (
                is_on_edge & surveyed.is_piled
                if may_be_noisy
                else is_on_edge | ~surveyed.shows_atom
            )
    else:
        agrees &= is_same & (surveyed.is_piled | (not has_atom))
        if has_atom and (step := readings[request.main].step):
            is_pinned = is_narrow(step / shortest, surveyed.ties, surveyed.counts)
            agrees &= is_pinned == bool(pilot.measurement.pinned)
    shows_no_noise = surveyed.shows_atom & (not request.ticks.step)
    return agrees, agrees & (shows_no_noise | (not may_be_noisy))


def _with_exact_bound(pilot: PreparedFit) -> PreparedFit:
    """Bound the law's lower edge by the shortest length, ignoring its negligible rounding."""
    space, shortest = pilot.space, pilot.measurement.columns[pilot.request.main].shortest
    limits = {
        name: (space.limits[name][0], min(space.limits[name][1], shortest))
        for name in pilot.measurement.bounds
    }
    space = replace(space, limits=space.limits | limits)
    return replace(pilot, posterior=replace(pilot.posterior, space=space))
