"""Compute the intervals and the tests of fit of many records from their modes, as arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import pdtr

from ..data.measurement_models import MAX_STRAYS
from ..data.rows import Rows
from ..estimate.checks.clues import Clues, find_clues
from ..estimate.checks.goodness import (
    LEAST_PULL,
    LifeTable,
    early_hazard_p_value,
    fit_p_value,
    has_gap_slope,
    slope_p_value,
)
from ..estimate.checks.identify import find_unidentified
from ..estimate.checks.order import order_p_values_by_row
from ..estimate.checks.verdict import WEIGHTS, joint_p_value
from ..estimate.intervals.estimates import (
    Exposure,
    counter_kind,
    exposure_of,
    normal_rows,
    pinned_row,
    sampled_rows,
)
from ..estimate.intervals.importance import (
    MIN_EFFECTIVE,
    POINTS,
    WeightedSamples,
    around_modes,
    scrambles_of,
)
from ..estimate.intervals.methods import is_near_normal
from ..estimate.modes.search import SHARPEST
from ..estimate.weighing import DOUBTFUL, MIN_ATOMS, PLAIN_BELOW, PLAIN_NOISE
from ..periods import LENGTHS
from ..runtime.batching import run
from ..runtime.devices import most_lanes
from ..runtime.lanes import in_lanes
from .attempt import Attempt
from .polynomials import Member, weigh_points
from .state import SUSPECTS

RIM = 0.93  # a point beyond ±RIM is near a side of its box, which spans ±1
PLAIN_MISFIT = 1e-5  # below this p-value, a record with suspect lengths is fitted without them too
MAX_ON_RIM = 0.004  # the most posterior weight near the sides; with more, the box may cut some off


class Fitted(NamedTuple):
    """What was found of records that a table served. Each array has a first axis of records."""

    members: np.ndarray  # places in the cohort
    estimates: np.ndarray  # for each of the cohort's quantities: estimate, sd, low and high
    values: np.ndarray  # the values of the cohort's parameters at the mode
    unidentified: np.ndarray  # for each of those parameters: whether the data leaves it open
    effective: np.ndarray  # the importance sample's effective size; 0 for a normal approximation
    p_values: np.ndarray  # the joint one, then those of the single tests; NaN for no test
    strays: np.ndarray
    clues: np.ndarray  # the fields of `Clues`
    # For each of the cohort's kinds of length.
    counts: np.ndarray
    censored: np.ndarray
    unused: np.ndarray
    steps: np.ndarray
    floors: np.ndarray


class Intervals(NamedTuple):
    """Each record's estimates, as in `Fitted`, and where its posterior lies."""

    estimates: np.ndarray
    effective: np.ndarray
    # The centre and scale matrix of the weighted points, or else of the normal approximation.
    centres: np.ndarray
    scales: np.ndarray
    is_cut_off: np.ndarray  # whether some of the posterior may lie beyond the box


def find_intervals(attempt: Attempt) -> Intervals:
    """Take each record's intervals from its curvature or from importance points, as `map` does."""
    cohort, modes, count = attempt.chunk.cohort, attempt.modes, attempt.records.size
    intervals = Intervals(
        np.full((count, len(cohort.quantities), 4), np.nan),
        np.zeros(count),
        modes.centre.copy(),
        modes.scale.copy(),
        np.zeros(count, bool),
    )

    def keep(records: np.ndarray, rows: dict[str, np.ndarray]) -> None:
        for name, estimates in rows.items():
            intervals.estimates[records, cohort.quantities.index(name)] = estimates

    counter, is_normal = counter_kind(cohort.request), is_near_normal(cohort.pilot, modes)
    if is_normal.any():
        part = attempt.take(is_normal)
        centres, scales, probes = part.modes.centre, part.modes.scale, part.modes.probes
        keep(
            is_normal, normal_rows(part.spaces, centres, scales, probes, _exposures(part), counter)
        )
    others = np.flatnonzero(~is_normal)
    for chosen, samples in _sampled(attempt.take(~is_normal)) if others.size else ():
        records = others[chosen]
        part = attempt.take(np.isin(np.arange(count), records))
        keep(records, sampled_rows(part.spaces, samples, _exposures(part), counter))
        intervals.effective[records], intervals.is_cut_off[records] = (
            samples.effective,
            _on_rim(part, samples),
        )
        intervals.centres[records], intervals.scales[records] = samples.frame(part.modes.scale)
    for name in cohort.pilot.measurement.pinned:
        keep(np.arange(count), {name: _pinned(attempt, name)})
    return intervals


def summarise(attempt: Attempt, intervals: Intervals) -> tuple[Fitted, np.ndarray]:
    """Test the records' fits, and collect all that their results need.

    Also returns which records are served. The others need more than a table can give.
    """
    chunk, records, rows = attempt.chunk, attempt.records, attempt.rows
    cohort, members, at = chunk.cohort, chunk.members[records], attempt.values
    raw, series = chunk.part(chunk.raw, records), chunk.series_of(records)
    p_values = _length_p_values(attempt)
    p_values |= order_p_values_by_row(cohort.request, series, cohort.is_noisy)
    bounded = tuple(cohort.pilot.measurement.bounds)
    unknown, flat, _ = find_unidentified(attempt.spaces, attempt.modes, bounded)
    clues: Clues = find_clues(cohort.request, cohort.is_noisy, raw, rows)

    def columns(arrays: Any) -> np.ndarray:
        return np.column_stack([np.broadcast_to(array, records.shape) for array in arrays])

    fitted = Fitted(
        members,
        intervals.estimates,
        columns(at[name] for name in cohort.parameters),
        columns(unknown.get(name, False) for name in cohort.parameters),
        intervals.effective,
        columns([joint_p_value(p_values), *(p_values[name] for name in WEIGHTS)]),
        _strays(attempt),
        columns(clues),
        columns(kind_rows.count for kind_rows in raw.values()),
        columns(kind_rows.count - kind_rows.whole_count for kind_rows in raw.values()),
        columns(raw[kind].count - kind_rows.count for kind, kind_rows in rows.items()),
        columns(cohort.steps(kind, members) for kind in rows),
        columns(kind_rows.floor for kind_rows in rows.values()),
    )
    is_served = np.isfinite(intervals.estimates).all((1, 2)) & (attempt.modes.sd.min(1) > SHARPEST)
    is_served &= (intervals.effective == 0) | (intervals.effective >= MIN_EFFECTIVE)
    # A flat direction of the posterior needs a direct fit.
    is_served &= ~flat.any(1) | bool(bounded)
    is_served &= _bears_out_decision(attempt, p_values["shape"])
    return fitted, is_served


def _strays(attempt: Attempt) -> np.ndarray:
    """Count each record's busy periods that are more likely outliers than not."""
    return np.sum(attempt.chunk.state.strays[attempt.records] > 0.5, 1)


def _exposures(attempt: Attempt) -> Exposure:
    """Return the `Exposure` of each record, from its counts and total lengths."""
    raw, records = attempt.chunk.raw, attempt.records
    counts = {kind: rows.count[records] for kind, rows in raw.items()}
    half_tick = attempt.chunk.cohort.request.ticks.step / 2  # was taken from each censored run
    totals = {
        kind: (rows.total + half_tick * (rows.count - rows.whole_count))[records]
        for kind, rows in raw.items()
    }
    return exposure_of(attempt.chunk.cohort.request, counts, totals)


def _sampled(attempt: Attempt) -> list[tuple[np.ndarray, WeightedSamples]]:
    """Run importance sampling on the polynomials. Return (records, samples) for each batch."""
    table = attempt.table
    lanes = most_lanes(8 * POINTS * table.series.shape[1] // table.size, POINTS)

    async def potentials(records: np.ndarray, points: np.ndarray) -> np.ndarray:
        # Split the points into rows of `POINTS`, so that one compiled program suits every call.
        index = np.repeat(records, points.shape[1] // POINTS)
        members: Member = jax.tree.map(lambda leaf: leaf[index], attempt.members)
        members = members._replace(points=points.reshape(index.size, POINTS, -1))
        values = in_lanes(
            weigh_points, table.common, members, lanes, attempt.chunk.turn, size=table.size
        )
        return values.reshape(points.shape[:2])

    (centres, scales), cohort = attempt.modes[:2], attempt.chunk.cohort
    kind = cohort.request.main if cohort.request.has_main else "idle"
    cell = attempt.chunk.members[attempt.records], LENGTHS.index(kind)
    scrambles = scrambles_of(cohort.survey.longest[cell] / cohort.survey.means[cell])
    return run(around_modes(potentials, centres, scales, table.instrument.is_cheap, scrambles))


def _on_rim(attempt: Attempt, samples: WeightedSamples) -> np.ndarray:
    """Tell which records have much posterior weight near a side of the box.

    A side that is a true bound on the parameter does not count, since it cuts nothing off.
    """
    box = attempt.table.box
    z = box.place(attempt.coordinates(samples.points.swapaxes(0, 1)))
    is_open = np.abs(box.place(attempt.chunk.cohort.scaling.limits())) > 1 + 1e-6
    on_rim = (((z < -RIM) & is_open[0]) | ((z > RIM) & is_open[1])).any(-1)
    return np.vecdot(on_rim.T, samples.weights) > MAX_ON_RIM


def _pinned(attempt: Attempt, name: str) -> np.ndarray:
    """Return the estimates of a parameter that each record's shortest length holds in place."""
    cohort, members = attempt.chunk.cohort, attempt.chunk.members[attempt.records]
    measurement, main = cohort.pilot.measurement, cohort.request.main
    if cohort.readings[main].step:
        return pinned_row(measurement.start[name], *measurement.pinned[name])
    shortest, step = (
        cohort.survey.shortest[members, LENGTHS.index(main)],
        cohort.steps(main, members),
    )
    return pinned_row(shortest, shortest - step / 2, shortest + step / 2)


def _length_p_values(attempt: Attempt) -> dict[str, Any]:
    """Return each record's p-values of the tests of fit called "shape" and "slope".

    The first compares binned lengths with the fitted law. The second compares the fitted rate with
    the rate at which the density of the gaps, or of a counter's long cycles, decays.
    """
    cohort, table, pairs = attempt.chunk.cohort, attempt.table, {}
    first, scales = table.first_survival, attempt.members.scale[:, None]
    survivals = np.where(table.is_broken[first:], np.nan, attempt.peaks.survivals)
    for kind, rows in attempt.rows.items():
        life_table, lengths = LifeTable.of_rows(rows, kind == "busy" and cohort.has_sharp_edge)
        nodes, place = table.survivals[kind]
        floors = np.broadcast_to(rows.floor, scales.size)[:, None]
        kind_survivals = np.ascontiguousarray(
            survivals[..., place.start - first : place.stop - first]
        )
        terms = nodes.read(kind_survivals, np.hstack([lengths, floors]) / scales)
        if kind == "busy" and (shares := attempt.chunk.state.stray_share[attempt.records]).any():
            tops, shares = attempt.values[cohort.edge], shares[:, None, None]
            stray = np.clip(1 - np.hstack([lengths, floors]).T / tops, 0, 1).T[:, None]
            terms = np.logaddexp(terms + np.log1p(-shares), np.log(shares * stray))
        terms = terms[..., :-1] - np.where(np.isfinite(floors)[:, None], terms[..., -1:], 0)
        pairs[kind] = life_table, np.hstack([terms, 2 * terms[:, :1] - terms[:, 1:]])
    p_values = {
        "shape": fit_p_value([list(pairs.values())], least_pull=LEAST_PULL),
        "slope": np.nan,
    }
    if has_gap_slope(cohort.request) and "idle" in pairs:
        p_values["slope"] = slope_p_value(*pairs["idle"])
    elif "cycle" in pairs and cohort.edge:
        p_values["slope"] = early_hazard_p_value(*pairs["cycle"])
    return p_values


def _bears_out_decision(attempt: Attempt, shape_p_values: np.ndarray) -> np.ndarray:
    """Tell which records' fits confirm the pilot's decision on noise, outliers and resolution."""
    chunk, at = attempt.chunk, attempt.values
    cohort, holds = chunk.cohort, np.ones(attempt.records.size, bool)
    is_sure, request = cohort.is_sure[chunk.members[attempt.records]], cohort.request
    if cohort.weighs_strays:
        busy, strays = attempt.rows["busy"], _strays(attempt)
        holds &= strays < SUSPECTS
        if "noise" not in request.fixed:
            holds &= at["noise"] > PLAIN_NOISE * busy.step
        if request.noisy is None:
            # Half of the lone arrivals come out shorter than the edge.
            below = busy.shorter_than(at[cohort.edge]) - strays
            holds &= (2 * below >= MIN_ATOMS) & (strays <= MAX_STRAYS * busy.count)
            is_sure = below >= PLAIN_BELOW
    if request.model.has_renewals and "idle" in chunk.raw and not request.thresholds:
        holds &= ~_lacks_short_gaps(chunk.part(chunk.raw, attempt.records)["idle"])
    has_suspects = cohort.survey.has_suspects[chunk.members[attempt.records]]
    holds &= ~(has_suspects & (shape_p_values < PLAIN_MISFIT))
    return holds & (is_sure | ~(shape_p_values < DOUBTFUL))


def _lacks_short_gaps(idle: Rows) -> np.ndarray:
    """Tell which records have so few short gaps that the instrument must have missed some.

    The counts are tested against half of what an exponential law gives, as noise would leave that.
    """
    limits = idle.mean[:, None] * np.array([0.03, 0.1, 0.3])
    expected = idle.whole_count[:, None] * -np.expm1(
        (idle.step - limits).clip(max=0) / idle.mean[:, None]
    )
    return (pdtr(idle.shorter_than(limits), expected / 2) < PLAIN_MISFIT).any(1)
