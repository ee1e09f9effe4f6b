"""A goodness-of-fit p-value that allows for the fitted parameters.

Two tests are joined. One compares each bin's observed and fitted hazard: the share of the periods
reaching the bin that end in it. That test projects out the directions in which the parameters can
move those residuals (Dzhaparidze and Nikulin), which leaves a chi-square statistic whatever the
estimator, with atoms, rounding and censoring too. The other asks whether the longest or the
shortest period is too long, which bins cannot see.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...data.cells import Cells
from ...data.column import Column
from ...data.request import Request
from ...data.resolution import tally
from ...data.rows import Rows
from ...likelihood.moments import MomentProblem
from ...likelihood.simulated import Smoothed
from ...runtime.batching import Kernel, gather
from ..modes.dependence import dependent_kinds
from ..modes.evaluate import evaluate, log_cells
from ..modes.search import slopes
from ..prepared import PreparedFit

MIN_PER_BIN = 5
TAIL_WEIGHT = 0.1  # the share of the significance level that goes to the test of extremes
PROBE = 0.1  # the step of a finite difference, in sd
# A parameter that a prior or the shortest period holds in place cannot absorb a misfit. So a
# direction of the parameters costs a degree of freedom only if one sd along it moves the vector of
# residuals by more than this.
LEAST_PULL = 0.3
# The blobs' share of the information on the rate counts as at least this, since the curvature at
# the mode is only known to a tenth or so.
LEAST_OTHER_SHARE = 0.2
# The time scales of `early_hazard_p_value`, in mean waiting times for an event.
EARLY_SCALES = np.array([0.04, 0.2, 0.7])
NEGLIGIBLE_PULL = 1e-4  # the default of `least_pull`, a threshold like `LEAST_PULL`
NEGLIGIBLE_CHANCE = 1e-4  # the shortest period is not tested if a shorter one is less likely
MAX_BINS = 40  # limits the number of bins of equal count
LONE_SDS = 3  # blobs within so many sd of the mean diameter share the first bin
LEAST_KNOWN_SHARE = 0.05  # the least share of a bin's variance that censoring leaves


async def check_fit(fit: PreparedFit) -> float | None:
    """Return the p-value of the shape, or None if there are too few distinct lengths."""
    return (await check_lengths(fit)).get("shape")


async def check_lengths(fit: PreparedFit) -> dict[str, float]:
    """Return the p-values of the lengths' "shape" and the gaps' "slope", where they exist."""
    p_values = {}
    values, observation = fit.space.parameters(fit.mode.around(PROBE)), fit.observation
    if isinstance(fit.posterior.problem, MomentProblem):
        p_values["shape"] = projected_p_value((await evaluate(fit.posterior.problem, values)).terms)
    else:
        binned = observation.edges if isinstance(observation, Smoothed) else {}
        columns = fit.measurement.columns
        edges = binned or {kind: _edges(fit, column) for kind, column in columns.items()}
        tables = {kind: LifeTable.of(column, edges[kind]) for kind, column in columns.items()}
        terms = await gather(
            log_cells(observation, values, kind, tables[kind][1]) for kind in tables
        )
        pairs = {
            kind: (tables[kind][0], log_sf) for kind, log_sf in zip(tables, terms, strict=True)
        }
        if (
            has_gap_slope(fit.request)
            and "idle" in pairs
            and not (fit.request.vary or fit.flexible)
        ):
            p_values["slope"] = slope_p_value(*pairs["idle"])
        if "busy" in pairs and fit.request.noise_source == "diameters":
            # Skip the test of the shortest blob, which depends only on the diameters' law.
            pairs["busy"][1][..., -2] = 0
        if "cycle" in pairs and fit.request.edge and not fit.request.vary:
            p_values["slope"] = early_hazard_p_value(*pairs["cycle"])
        apart = [[pairs.pop(kind)] for kind in dependent_kinds(fit)[1:]]
        least = 2 * LEAST_PULL if fit.flexible else LEAST_PULL
        blocks = [list(pairs.values()), *apart]
        p_values["shape"] = await _p_value(blocks, with_tail=not binned, least_pull=least)
    return {name: float(p_value) for name, p_value in p_values.items() if not math.isnan(p_value)}


async def check_residuals(request: Request, residuals: Mapping[str, np.ndarray]) -> float | None:
    """Return the p-value of the test that the Cox–Snell residuals are Exp(1), or None.

    The test is a little lenient, as it ignores that parameters were fitted.
    """
    block = []
    for kind, values in residuals.items():
        cut, used = request.periods._series(kind).censored, ~np.isnan(values)
        if (used & ~cut).any():
            column = Column(kind, tally(values[used & ~cut]), 0.0, tally(values[used & cut]))
            table, cells = LifeTable.of(column, _usual_edges(column))
            block.append((table, np.tile(-cells.low.clip(0), (3, 1))))
    p_value = await _p_value([block])
    return None if math.isnan(p_value) else float(p_value)


def _usual_edges(column: Column) -> np.ndarray:
    return column.bins(_usual_count(column.whole_count), MIN_PER_BIN)


def _usual_count(whole: Any) -> Any:
    """Return the number of periods per bin, for so many uncensored periods."""
    return whole / np.minimum(1.5 * whole**0.4, MAX_BINS)


def _fills_last_bin(ties: Any, in_last_bin: Any) -> Any:
    """Tell whether tied lengths make up at least half of the last bin, and could fill a bin."""
    return (ties >= MIN_PER_BIN) & (ties >= in_last_bin / 2)


def _edges(fit: PreparedFit, column: Column) -> np.ndarray:
    """Return the bin edges for the test of shape.

    If an atom lies in the last bin, another bin follows, however empty, so that the atom's share is
    tested.
    """
    edges, (values, weights) = _usual_edges(column), column.lengths
    atom, at = values[weights.argmax()], fit.measurement.start
    if column.kind == "busy" and fit.request.noise_source == "diameters" and "noise" in at:
        # Diameters need not be normal, and the rate depends only on how many blobs are lone.
        lone = at["duration"] + max(
            LONE_SDS * at["noise"], fit.request.thresholds.get("idle", 0) / 2
        )
        return edges if lone > edges[-2] else np.append(edges[0], edges[1:][edges[1:] > lone])
    if atom < edges[-2] or not _fills_last_bin(weights.max(), weights[values > edges[-2]].sum()):
        return edges
    if not (fit.request.edge and column.kind == "busy") or column.edges is not None:
        return edges
    return np.insert(edges, -1, column.bounds(np.array([atom]))[1] + 1e-6 * atom)


class LifeTable(NamedTuple):
    """The numbers of periods that end, or are censored, in each bin of length."""

    ended: np.ndarray
    cut_bins: np.ndarray  # the bin of each censored length
    cut_counts: np.ndarray
    periods: Any
    tested: Any  # the number of bins with a residual, not counting padding
    # The factor on each bin's variance. An edge that is placed between two untied lengths makes the
    # count less random, and lowers its variance by 1/2.
    steadiness: np.ndarray

    @classmethod
    def of(cls, column: Column, edges: np.ndarray) -> tuple["LifeTable", Cells]:
        """Bin one column. Also return the cells at which the test needs the model's survival."""
        cut, counts = column.thinned_censored
        extremes = column.bounds(column.lengths.values[[0, -1]])[0]
        extremes = np.maximum(extremes - 1e-9 * np.abs(extremes), edges[0])
        cells = column.beyond(np.concatenate([edges[1:-1], cut, extremes]))
        ended, (values, weights) = column.counts(edges), column.lengths
        single = weights[values.searchsorted(edges[1:-1]) - 1] == 1
        cut_bins, steadiness = edges[1:-1].searchsorted(cut), _steadiness(ended, single)
        return cls(ended, cut_bins, counts, column.count, ended.size - 1, steadiness), cells

    @classmethod
    def of_rows(cls, rows: Rows, has_atom: bool) -> tuple["LifeTable", np.ndarray]:
        """Bin many records. Also return the lengths at which the test needs each one's survival."""
        total = rows.whole_count[:, None]
        inner, below = rows.bins(_usual_count(total[:, 0]), MIN_PER_BIN)
        inner, below = np.hstack([inner, total * 0.0]), np.hstack([below, 0 * total])
        # The last column is padding, or else the edge that `_edges` adds after an atom.
        below[:, -1], inner[:, -1] = below.max(1), rows.lowest_edge
        inner = np.maximum.accumulate(inner, 1)
        if has_atom:
            ties = rows.shorter_than(rows.shortest + rows.jitter)
            alone = (below[:, -1] == 0) & _fills_last_bin(ties, total[:, 0])
            below[alone, -1] = ties[alone]
            inner[alone, -1] = (rows.shortest * (1 + 1e-6) + rows.step / 2)[alone]
        ended = np.diff(below, axis=1, prepend=0, append=total)
        single = rows.at_rank(below - 1) - rows.at_rank(below - 2) > rows.jitter[:, None]
        is_cut = rows.cut < np.inf
        cut = np.where(is_cut, rows.cut, rows.lowest_edge[:, None])
        cut_bins = (inner[:, None, :] < cut[:, :, None]).sum(-1)
        extremes = np.column_stack([rows.shortest, rows.longest_whole]) - rows.step / 2
        extremes = np.maximum(
            extremes - 1e-7 * np.abs(extremes) - 1e-200, rows.lowest_edge[:, None]
        )
        tested = np.count_nonzero(ended[:, :-1], axis=1)
        table = cls(ended, cut_bins, 1.0 * is_cut, rows.count, tested, _steadiness(ended, single))
        return table, np.hstack([inner, cut, extremes])

    def residuals(self, log_sf: np.ndarray) -> np.ndarray:
        """Return the arcsine residual of each bin but the last, for each row of `log_sf`.

        A row holds the model's log-survival at the inner edges, the censored lengths, and the
        shortest and longest length. A residual compares arcsin √hazard, observed and fitted. The
        residuals are independent, and close to standard normal.
        """
        ended, cut_bins, steadiness = (
            field[..., None, :] for field in (self.ended, self.cut_bins, self.steadiness)
        )
        last = ended.shape[-1] - 1
        at_edges = np.concatenate([np.zeros((*log_sf.shape[:-1], 1)), log_sf[..., :last]], -1)
        cut = self.cut_counts[..., None] * (self.cut_bins[..., None] == np.arange(last + 1))
        leaving = ended + cut.sum(-2, keepdims=True)
        at_risk = leaving[..., ::-1].cumsum(-1)[..., :0:-1]
        chance = -np.expm1(np.minimum(np.diff(at_edges), 0))
        # A period censored within a bin counts as ending there with the model's conditional
        # probability of that.
        at_ends = np.take_along_axis(at_edges, np.minimum(cut_bins + 1, last), -1)
        left = np.where(cut_bins < last, -np.expm1(at_ends - log_sf[..., last:-2]), 0)
        unseen = left.clip(0) @ cut[..., :-1]
        share = np.clip((ended[..., :-1] + unseen) / at_risk, 0, 1)
        known = np.clip(1 - unseen / (at_risk * np.maximum(chance, 1e-300)), LEAST_KNOWN_SHARE, 1)
        angle = np.arcsin(share**0.5) - np.arcsin(chance**0.5)
        return 2 * np.sqrt(at_risk / known / steadiness) * angle


def _steadiness(ended: np.ndarray, single: np.ndarray) -> np.ndarray:
    """Return the factor by which edges between single lengths reduce each bin's variance."""
    return 1 - single / (2 * np.maximum(ended[..., :-1], 1))


def fit_p_value(
    blocks: Sequence[Sequence[tuple[LifeTable, np.ndarray]]],
    with_tail: bool = True,
    least_pull: float = NEGLIGIBLE_PULL,
) -> np.ndarray:
    """Return the joint p-value of the shape and the extremes; NaN if nothing can be tested.

    Each table comes with its cells' log-probabilities at the mode and, in further rows, `PROBE` sd
    around it. Columns that may depend on each other are in different blocks. All arrays have a
    first axis of records.
    """
    p_values = [
        projected_p_value(
            np.concatenate([table.residuals(terms) for table, terms in block], -1),
            least_pull,
            sum(table.tested for table, _ in block),
        )
        for block in blocks
    ]
    least, tests = np.fmin.reduce(p_values), np.isfinite(p_values).sum(0)
    if not with_tail:
        return smallest_of(least, tests)
    tables = [(table, terms[..., 0, :]) for block in blocks for table, terms in block]
    longest = (smallest_of(np.exp(terms[..., -1]), table.periods) for table, terms in tables)
    shortest = [np.exp(table.ended.sum(-1) * terms[..., -2].clip(max=0)) for table, terms in tables]
    extreme = np.fmin.reduce([*longest, *shortest], initial=1)
    # Do not count the test of the shortest period if the law allows hardly any shorter one.
    extreme_tests = len(tables) + np.sum(np.less(shortest, 1 - NEGLIGIBLE_CHANCE), 0)
    return np.minimum(
        smallest_of(least, tests / (1 - TAIL_WEIGHT)),
        smallest_of(extreme, extreme_tests / TAIL_WEIGHT),
    )


_p_value = Kernel(fit_p_value, traced=False)


def projected_p_value(
    residuals: np.ndarray, least_pull: float = NEGLIGIBLE_PULL, count: Any = None
) -> np.ndarray:
    """Return the p-value of the Dzhaparidze–Nikulin test of independent normal residuals.

    `residuals` is (..., points, bins): the first row is at the mode, and the others are `PROBE` sd
    around it. If some bins are padding, `count` is the number of real ones.
    """
    is_finite = np.isfinite(residuals).all((-2, -1))
    residuals = np.where(is_finite[..., None, None], residuals, 0)
    misfit = residuals[..., :1, :]
    pulls = slopes(residuals, PROBE, -2)
    squares, rotation = np.linalg.eigh(pulls @ pulls.mT)
    absorbs = squares > least_pull**2
    along = (misfit @ pulls.mT @ rotation)[..., 0, :]
    absorbed = np.sum(along**2 / np.where(absorbs, squares, np.inf), -1)
    freedom = (misfit.shape[-1] if count is None else count) - absorbs.sum(-1)
    square = np.maximum(np.sum(misfit**2, (-2, -1)) - absorbed, 0)
    return np.where(is_finite & (freedom > 0), chdtrc(freedom, square), np.nan)


def has_gap_slope(request: Request) -> bool:
    """Tell whether the gaps alone give a rate that can be tested against the fit to all data."""
    has_both = bool(request.periods.counts["idle"]) and request.has_main
    return request.model.has_renewals and has_both and not request.by_rows


def slope_p_value(gaps: LifeTable, log_sf: np.ndarray) -> np.ndarray:
    """Test the fitted rate against the slope of the gaps alone: Hausman's test, in its score form.

    The arguments are those of a table in `fit_p_value`, with or without a first axis of records.
    """
    residuals = np.nan_to_num(gaps.residuals(log_sf))
    pulls = slopes(residuals, PROBE, -2)
    squares, rotation = np.linalg.eigh(pulls @ pulls.mT)
    score = (residuals[..., :1, :] @ pulls.mT @ rotation)[..., 0, -1]
    return hausman_p_value(score**2 / squares[..., -1], squares[..., -1])


def early_hazard_p_value(cycles: LifeTable, log_sf: np.ndarray) -> np.ndarray:
    """Test a counter's fitted rate against the slope of its long cycles.

    This is the score test for a hazard that decays to the fitted one, on each of a few time scales.
    It detects an excess or a lack of events just after the dead time. The arguments are as for
    `slope_p_value`.
    """
    residuals = np.nan_to_num(cycles.residuals(log_sf))
    size, pulls = residuals.shape[-1], slopes(residuals, PROBE, -2)
    squares, rotation = np.linalg.eigh(pulls @ pulls.mT)
    fitted = (
        rotation.mT @ pulls / np.sqrt(np.where(squares > LEAST_PULL**2, squares, np.inf))[..., None]
    )
    waits = np.concatenate([0 * log_sf[..., :1, :1], -log_sf[..., :1, : size - 1]], -1)
    shapes = np.sqrt(cycles.ended[..., None, :-1]) * np.exp(-waits / EARLY_SCALES[:, None])
    # Project out what the fitted parameters can imitate. If little of a shape remains, it is mostly
    # numerical error, so its variance gets a floor.
    least = LEAST_OTHER_SHARE / 2 * np.sum(shapes**2, -1)
    shapes = shapes - shapes @ fitted.mT @ fitted
    variances = np.maximum(np.sum(shapes**2, -1), least)
    scores = np.sum(shapes * residuals[..., :1, :], -1) ** 2 / variances
    # The scales overlap, so that they count as about two tests.
    return smallest_of(chdtrc(1, scores.max(-1)), 2)


def hausman_p_value(square: Any, gaps_share: Any) -> np.ndarray:
    """Return the p-value of Hausman's test that the gaps agree with the fitted rate.

    `square` is the gaps' squared standardised score at that rate. The gaps helped to fit it, which
    shrinks the score's variance to 1 − `gaps_share`, where `gaps_share` is their share of the
    information on the rate.
    """
    return chdtrc(1, square / np.maximum(1 - gaps_share, LEAST_OTHER_SHARE))


def smallest_of(p_value: np.ndarray | float, tests: np.ndarray | float) -> np.ndarray:
    """Return the chance that the least of `tests` uniform p-values is this small (Šidák)."""
    return -np.expm1(tests * np.log1p(-np.minimum(p_value, 1)))
