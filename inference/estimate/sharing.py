"""Fit parameters that all records share, while each has its own values of the others.

Maximising over many short records' own parameters would bias the shared ones (Neyman and Scott). So
the own parameters are integrated out, over a log-normal population that is fitted with them. Each
record is then fitted freely at the shared values, and the shared parameters' uncertainty is
propagated into its intervals.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..common.errors import InputError
from ..data.applying import about
from ..data.columns import make_columns, usable
from ..data.measurement_models import BLUR_LEVELS, atom_under_noise, starting_at
from ..data.records import Records
from ..data.request import Request
from ..data.resolving import with_resolution
from ..data.rows import Rows
from ..likelihood.groups import SIZES
from ..models.model import Model
from ..models.priors import LogNormal
from ..periods import Periods
from ..runtime.batching import gather
from .checks.identify import check_identifiability
from .intervals.estimates import Estimates, Exposure, counter_kind, derived_quantities, with_edge
from .intervals.methods import run_method
from .modes.hierarchy import around, by_record, fit_hierarchy, record_posteriors
from .modes.search import slopes
from .prepare import fit_pooled, unsearched
from .prepared import PreparedFit

# With fewer records than this, no population is fitted, and the bias is small. The sd of each own
# parameter's logarithm is then fixed at FREE_SPREAD, which hardly constrains a record.
MIN_POPULATION, FREE_SPREAD = 20, 3.0
# This prior keeps a spread from 0, near which the search would be slow.
SPREAD_PRIOR: Any = LogNormal(-0.5, 1.0)
# If each record has its own edge (the duration), the cells that all records share must resolve the
# noise around every edge. The usual number of cells does so for edges that span RESOLVED times the
# noise. A wider span takes up to MAX_FINENESS times as many.
RESOLVED, MAX_FINENESS = 20, 6


class Shared(NamedTuple):
    """The estimates of the shared parameters, and how each record's own depend on them."""

    estimates: Estimates
    converged: bool
    unidentified: list[str]
    # Each parameter at the mode, and one sd from it along each axis: (points, records).
    values: dict[str, np.ndarray]
    counter: str = ""  # the `counter_kind`, which decides the derived quantities

    def widened(
        self, model: Model, records: np.ndarray, names: Sequence[str], rows: np.ndarray
    ) -> np.ndarray:
        """Add the shared parameters' uncertainty to estimates of the shape (records, names, 4)."""
        if not self.values:
            return rows
        values = {name: points[:, records] for name, points in self.values.items()}
        values |= derived_quantities(model, values, Exposure(1.0), self.counter)
        logs = [
            np.log(values[name]) if name in values else np.zeros((3, records.size))
            for name in names
        ]
        extra = np.stack(
            [np.hypot.reduce(np.abs(slopes(log_values, 1.0))) for log_values in logs], 1
        )
        estimate, sd, low, high = np.moveaxis(rows, -1, 0)
        half_width = np.nan_to_num(extra) * ndtri(0.975)
        low, high = (
            np.where(
                end > 0, estimate * np.exp(sign * np.hypot(np.log(end / estimate), half_width)), end
            )
            for sign, end in ((-1, low), (1, high))
        )
        return np.stack([estimate, np.hypot(sd, estimate * np.nan_to_num(extra)), low, high], -1)


NOTHING_SHARED = Shared({}, True, [], {})


def checked_share(common: Request, share: str | Sequence[str] | None) -> tuple[str, ...]:
    """Validate `share`, and return the names in it that are not fixed anyway."""
    listed = share.split(",") if isinstance(share, str) else share or ()
    listed = listed if isinstance(listed, Iterable) else [listed]
    names = tuple(dict.fromkeys(str(name).strip() for name in listed))
    if not names:
        return ()
    model, known = common.model, [*common.model.parameters, "noise"]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--share takes names from {', '.join(known)}; got {unknown[0]!r}")
    if common.method in ("moments", "simulation") or not model.laws:
        raise InputError("--share needs a model with a formula, and the method map, nuts or svi")
    if common.trends or model.has_free_service:
        raise InputError("--share takes no --trend and no service law G; for a trend try --vary")
    unshared = [name for name in model.parameters if name not in (*names, *common.fixed)]
    if not unshared:
        raise InputError("--share leaves a record no parameter of its own; fit without --each")
    if tied := [name for name in unshared if name in ("beta", "batch_mean", *model.simplex)]:
        raise InputError(f"with --share, {', '.join(tied)} must be shared too, or fixed")
    return tuple(name for name in names if name not in common.fixed)


async def fit_shared(
    common: Request, periods: Periods, labels: list[str], names: tuple[str, ...], seed: int
) -> tuple[Request, Shared]:
    """Estimate the shared parameters. Also return the request with which to fit each record."""
    if periods.covariates:
        raise InputError("--share takes no --covariate; try --vary")
    pooled, ranges = await _pooled(common, periods, names, seed)
    unshared = tuple(name for name in pooled.space.names if name not in names)
    if len(unshared) not in SIZES:
        raise InputError(f"with --share, a record may have 1 to {max(SIZES)} parameters of its own")
    fit, fitted_labels = (
        await _hierarchy(pooled, unshared, ranges),
        pooled.request.periods._group_runs()[0],
    )
    if len(fitted_labels) >= MIN_POPULATION and fit.mode.found and not fit.measurement.bounds:
        # With so many records the shared parameters are near normal, even if a spread is not.
        fit = replace(fit, mode=fit.mode._replace(is_normal=True))
    outcome = await run_method(fit, [], seed, lambda *_: None)
    estimates = with_edge(fit.request, fit.measurement, outcome.estimates)
    estimates = {name: estimates[name] for name in names if name in estimates}
    places = {label: place for place, label in enumerate(fitted_labels)}
    rows = [places.get(label, 0) for label in labels]
    values = {
        name: points[:, rows]
        for name, points in (await _following(fit, unshared, len(fitted_labels))).items()
    }
    unidentified = (
        []
        if ranges
        else [name for name in (await check_identifiability(fit)).names if name in names]
    )
    troubles = [
        f"Of the shared parameters: {trouble}" for trouble in (*fit.failures, *outcome.warnings)
    ]
    per_record = replace(
        common,
        fixed=common.fixed | {name: estimate.estimate for name, estimate in estimates.items()},
        priors={name: prior for name, prior in common.priors.items() if name not in names},
        shared=tuple(estimates),
        noisy=fit.measurement.noisy,
        sampled=fit.request.ticks.step or common.sampled,
        short_busy=fit.request.short_busy,
        seeks_resolution=False,
        cautions=(*common.cautions, *troubles),
    )
    if resolution := fit.request.resolution:
        per_record = with_resolution(per_record, resolution)
    return per_record, Shared(
        estimates,
        outcome.converged and not fit.failures,
        unidentified,
        values,
        counter_kind(fit.request),
    )


async def _pooled(
    common: Request, periods: Periods, names: tuple[str, ...], seed: int
) -> tuple[PreparedFit, Mapping[str, np.ndarray]]:
    """Choose the measurement model from all records together.

    Also return a dict that is empty unless the edge (the duration) is each record's own. It then
    maps the edge's name to ranges of its logarithm, in the shape (records, 2).
    """
    priors = {name: prior for name, prior in common.priors.items() if name in names}
    request = about(replace(common, priors=priors, alone=True, shared=names), periods)
    # Counts of customers are left out, as wherever a parameter varies.
    request = replace(
        request, shared=(), vary=next(name for name in common.model.parameters if name not in names)
    )
    edge = request.edge
    if not edge or edge.name in (*names, *request.fixed) or not request.has_main:
        return await fit_pooled(request, make_columns(request), seed), {}
    if request.is_binned:
        raise InputError(f"counts per bin hardly tell one record's {edge.name}; share it too")
    if edge.kind != "atom" or not ("noise" in names or request.noisy):
        raise InputError(
            f"without noise, each record's {edge.name} is fixed by its shortest period; share it "
            "too, give --noise, or fit without --share"
        )
    # In pooled data, the differences between the records' edges would look like noise. So guess the
    # edge and the noise from each record's own shortest blobs.
    records = Records.of(request.periods)
    places, widths = np.full((2, len(records)), np.nan)
    for chunk in records.chunks(np.flatnonzero(records.sizes("busy", np.arange(len(records))))):
        busy = Rows.of("busy", *records.padded(chunk, ["busy"])["busy"][:2])
        places[chunk], widths[chunk] = atom_under_noise(*map(busy.quantile, BLUR_LEVELS))
    places = np.where(np.isfinite(places) & (places > 0), places, np.nanmedian(places))
    noise = request.fixed.get("noise", max(np.nanmedian(widths), 1e-3 * places.min()))
    request, columns = replace(request, noisy=True), make_columns(request)
    columns = usable(request, columns | {"busy": columns["busy"].above(0)}, noise)
    start = starting_at(
        request, columns, {edge.name: float(np.quantile(places, 0.1)), "noise": noise}
    )
    ranges = np.log(places)[:, None] + np.minimum(2 * noise / places, 0.5)[:, None] * [-1, 1]
    return unsearched(request, start), {edge.name: ranges}


async def _hierarchy(
    pooled: PreparedFit, unshared: tuple[str, ...], known_ranges: Mapping[str, np.ndarray]
) -> PreparedFit:
    """Fit the `unshared` parameters as random effects, starting within any `known_ranges`."""
    fineness = 1
    for known in known_ranges.values():
        needed = np.ptp(np.exp(known.mean(1))) / pooled.measurement.start["noise"] / RESOLVED
        fineness = int(np.clip(np.ceil(needed), 1, MAX_FINENESS))
    records = by_record(pooled, fineness)
    ranges = around(pooled, unshared, len(pooled.request.periods._group_runs()[0]))
    for name, known in known_ranges.items():
        ranges[..., unshared.index(name)] = known
    request, spreads = pooled.request, [f"{name}_spread" for name in unshared]
    if len(ranges) < MIN_POPULATION:
        request = replace(request, fixed=request.fixed | dict.fromkeys(spreads, FREE_SPREAD))
    else:
        request = replace(request, priors=request.priors | dict.fromkeys(spreads, SPREAD_PRIOR))
    pooled = replace(pooled, request=request)
    return await fit_hierarchy(pooled, records, unshared, ranges)


async def _following(
    fit: PreparedFit, unshared: tuple[str, ...], count: int
) -> dict[str, np.ndarray]:
    """Return all parameters at and around the mode, each with the shape (points, records).

    The `unshared` ones are each record's posterior mean on the log scale, given the shared ones.
    """
    points, at = fit.mode.around(1.0), fit.measurement.start
    free = {name: at[name] for name in unshared} | {
        f"{name}_spread": FREE_SPREAD for name in unshared
    }
    posteriors = await gather(
        record_posteriors(fit.posterior.problem, fit.space.at(u) | free) for u in points
    )
    means = np.exp(
        [np.sum(posterior.logs * posterior.chances[..., None], 1) for posterior in posteriors]
    )
    values = {
        name: np.broadcast_to(np.reshape(value, (-1, 1)), (len(points), count))
        for name, value in fit.space.parameters(points).items()
    }
    return values | dict(zip(unshared, np.moveaxis(means, -1, 0), strict=True))
