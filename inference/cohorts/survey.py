"""One pass over many records, for the few numbers that sort them into cohorts."""

from typing import NamedTuple

import numpy as np

from ..data.applying import LENGTH_RANGE, min_periods
from ..data.columns import FEW_VALUES
from ..data.extremes import count_long, count_wild
from ..data.measurement_models import BLUR_LEVELS, NEXT_CELLS, fills_one_cell
from ..data.outliers import begins_sharply, shortest_apart
from ..data.records import Records
from ..data.request import Request
from ..data.resolution import MAX_CELLS
from ..data.rows import Rows
from ..periods import LENGTHS

LEVELS = (*BLUR_LEVELS, 0.5)
GAPS = 12  # the step is the common divisor of this many smallest differences between lengths
# A step below this share of a short length changes no estimate by a hundredth of an sd.
FINE = 0.002
OFF_LATTICE = 0.06  # in steps: printing with few digits moves a length off its lattice by less
FINE_AT_EDGE = 0.03  # a step is negligible below this share of the uncertainty of an edge
MIN_REPEATED = 5  # so many lengths that repeat show a step, even if printing has blurred it


class Survey(NamedTuple):
    """Statistics of each record, along a first axis. A second axis is mostly that of `LENGTHS`."""

    is_plain: np.ndarray  # whether nothing in the lengths calls for a refusal, or a direct fit
    has_suspects: np.ndarray  # whether a few lengths are extreme enough to be suspected outliers
    steps: np.ndarray  # of the rounding, or 0
    is_fine: np.ndarray  # whether the rounding steps are negligible
    shortest: np.ndarray
    lowest: np.ndarray  # the shortest length above 0
    longest: np.ndarray
    means: np.ndarray
    # The rest describe the main kind of length: cycles, else busy periods, else idle ones.
    quantiles: np.ndarray  # at `LEVELS`
    counts: np.ndarray
    ties: np.ndarray  # the number of lengths that equal the shortest
    shows_atom: np.ndarray  # whether the shortest length is plainly an atom without noise
    # Whether the shortest length repeats, and more often than the next one on the lattice.
    is_piled: np.ndarray

    def shape(self, scales: np.ndarray) -> np.ndarray:
        """Return scaled log-lengths, which are close for records with similar scaled parameters."""
        lengths = np.hstack([self.means[:, self.means.any(0)], self.quantiles])
        return np.log(lengths / scales[:, None])

    def take(self, records: np.ndarray) -> "Survey":
        return Survey._make(array[records] for array in self)


def survey(common: Request, records: Records, index: np.ndarray) -> Survey:
    """Survey some records of one family, in the order of `index`."""
    chunks = list(records.chunks(index))
    parts = [_of_chunk(common, records, chunk) for chunk in chunks]
    order = np.argsort(np.concatenate(chunks))[np.argsort(np.argsort(index))]
    return Survey._make(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True))


def _of_chunk(common: Request, records: Records, index: np.ndarray) -> Survey:
    series = records.padded(index)
    rows = {kind: Rows.of(kind, *padded[:2]) for kind, padded in series.items()}
    main = rows.get("cycle") or rows.get("busy") or rows["idle"]
    steps = {kind: _steps(kind_rows) for kind, kind_rows in rows.items()}
    if len(rows) == 2:  # busy periods that nearly all lie on the atom cannot show a step
        steps["busy"] = np.where(main.rises.sum(1) > FEW_VALUES, steps["busy"], steps["idle"])
    is_plain = sum(kind_rows.count for kind_rows in rows.values()) >= min_periods(common)
    if common.step:
        for kind_rows in rows.values():
            is_plain &= _lies_on_lattice(kind_rows, common.step) | (
                common.step <= FINE * kind_rows.mean
            )
    if common.step is not None:
        steps = {kind: np.full(index.size, common.step) for kind in rows}
    quantiles = np.column_stack([main.quantile(level, positive=True) for level in LEVELS])
    step, edge, negligible = steps[main.kind], common.model.edge, FINE * quantiles[:, 1]
    if edge and (main.kind == "cycle" or edge.kind == "start"):
        # The shortest period fixes the edge to about the mean over the number of periods.
        negligible = np.minimum(negligible, FINE_AT_EDGE * main.mean / main.count)
    ties = main.shorter_than(main.shortest + np.maximum(main.jitter, step / 2))
    beside = np.diff(main.shorter_than(main.shortest[:, None] + step[:, None] * NEXT_CELLS))
    # As in `Column.atom`. Two equal outliers must not pass for the atom that lies above them.
    is_piled = (ties >= 2) & (ties > beside[:, 0]) & _is_commonest(main, ties, step)
    shows_atom = np.where(step > 0, fills_one_cell(np.column_stack([ties, beside])), is_piled)

    def by_kind(values: dict[str, np.ndarray]) -> np.ndarray:
        return np.column_stack([values.get(kind, np.zeros(index.size)) for kind in LENGTHS])

    longest = {
        kind: np.maximum(
            kind_rows.longest_whole, kind_rows.cut.max(1, initial=0, where=kind_rows.cut < np.inf)
        )
        for kind, kind_rows in rows.items()
    }
    for kind, kind_rows in rows.items():
        is_plain &= (kind_rows.longest_whole > LENGTH_RANGE[0]) & (longest[kind] < LENGTH_RANGE[1])
    is_plain &= ~(shows_atom & (step == 0) & common.fits_noise_on_atom)
    has_suspects = np.zeros(index.size, bool)
    for kind, kind_rows in {} if common.keep_outliers else rows.items():
        every = (
            Rows.of(kind, series[kind].lengths, False & series[kind].censored)
            if kind_rows.cut.size
            else kind_rows
        )
        has_short = shortest_apart(common, kind_rows) > 0
        is_plain &= (count_wild(every) == 0) & ~(has_short & begins_sharply(common, kind))
        has_suspects |= has_short | (count_long(every) > 0)
    return Survey(
        is_plain & ((main.longest_whole > main.shortest) | (len(rows) > 1)),
        has_suspects,
        by_kind(steps),
        np.max(list(steps.values()), 0) <= negligible,
        by_kind({kind: kind_rows.shortest for kind, kind_rows in rows.items()}),
        by_kind(
            {
                kind: kind_rows.at_rank(kind_rows.shorter_than(1e-300))
                for kind, kind_rows in rows.items()
            }
        ),
        by_kind(longest),
        by_kind({kind: kind_rows.mean for kind, kind_rows in rows.items()}),
        quantiles,
        main.count,
        ties,
        shows_atom,
        is_piled,
    )


def _is_commonest(rows: Rows, ties: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Tell in which records no other length repeats over half as often as the shortest.

    With a coarse step many lengths repeat, so there it is enough that none does so more often.
    """
    ranks = np.arange(rows.whole.shape[1])
    lengths = np.where(ranks >= ties[:, None], rows.whole, np.inf)
    repeats = np.where(step > FINE * rows.shortest, ties, ties // 2)
    later = np.take_along_axis(lengths, np.minimum(ranks + repeats[:, None], ranks[-1]), 1)
    is_run = (np.abs(later - lengths) <= rows.jitter[:, None]) & (
        ranks + repeats[:, None] <= ranks[-1]
    )
    return ~is_run.any(1)


def _lies_on_lattice(rows: Rows, step: float) -> np.ndarray:
    """Tell in which records all lengths are whole steps from the shortest."""
    cells = (rows.whole - rows.shortest[:, None]) / step
    return ~(np.abs(cells - np.round(cells)) > OFF_LATTICE).any(1)


def _steps(rows: Rows) -> np.ndarray:
    """Estimate each record's rounding step, or 0, by Euclid's algorithm on its length differences.

    It only sorts records into cohorts. The step of a cohort is then found as in any fit.
    """
    gaps = np.diff(rows.whole, axis=1, append=np.inf)
    gaps = np.sort(np.where(rows.rises, gaps, np.inf), 1)[:, :GAPS]
    finest, step = (rows.longest_whole - rows.shortest) / MAX_CELLS, gaps[:, 0].copy()
    known = np.flatnonzero(np.isfinite(gaps[:, 1:2]).any(1))
    for column in gaps.T[1:]:
        going = known[np.isfinite(column[known])]
        larger = column[going]
        while going.size:
            rest = np.abs(larger - step[going] * np.round(larger / step[going]))
            goes_on = (rest > finest[going] / 5) & (step[going] >= finest[going])
            going, larger = going[goes_on], step[going[goes_on]]
            step[going] = rest[goes_on]
        known = known[step[known] >= finest[known]]
    steps = np.zeros(step.size)
    unit = 10 ** (np.floor(np.log10(step[known])) - 4)
    steps[known] = np.round(step[known] / unit) * unit
    # A step such as 1/3 is blurred when it is printed, but lengths then repeat far too often.
    ties = ~rows.rises[:, :-1] & rows.rises[:, 1:] & (rows.whole[:, 1:] < np.inf)
    blurred = (ties.sum(1) >= MIN_REPEATED) & (gaps[:, 0] > 2.5 * steps) & (gaps[:, 0] < np.inf)
    return np.where(blurred, 1.1 ** np.round(np.log(gaps[:, 0]) / np.log(1.1)), steps)
