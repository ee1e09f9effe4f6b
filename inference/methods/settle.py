"""Decide how the data was measured, by fitting each account of it up to the posterior's mode."""

import math
from dataclasses import replace

import numpy as np

from ..likelihood import hypotheses
from ..likelihood.columns import SAFE_SDS, Columns, make_columns
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.lattice import on_lattice
from ..request import Request
from .check import check_fit
from .dependence import allow_for_dependence
from .exact import settle_exactly
from .from_moments import settle_moments
from .from_simulation import settle_simulation
from .hierarchy import let_vary
from .settled import Settled

# What an effect must add to the log-likelihood to be believed: chance does so under 1% of the time.
EVIDENCE = 3.0
# With fewer lone arrivals than this, the lack of a repeated length says nothing about noise.
FEWEST_ATOMS = 3.0


def settle(request: Request, seed: int) -> Settled:
    columns = make_columns(request)
    if request.method == "moments":
        return settle_moments(request, columns)
    accounts = [replace(request, short_busy=one) for one in _short_busy_fates(request, columns)]
    if request.method == "simulation":
        fits = [settle_simulation(one, unaided(one, columns), seed) for one in accounts]
    else:
        fits = [_weigh_accounts(one, columns) for one in accounts]
    best = fits[0]
    if len(fits) > 1:
        kinds = [kind for kind in best.hypothesis.columns if kind != "customers"]
        other = replace(fits[1].hypothesis, columns=best.hypothesis.columns)
        if request.method == "simulation":
            gain = float(best.mode.potential - fits[1].mode.potential)
        else:
            gain = other.score(*kinds) - best.hypothesis.score(*kinds)
        best = fits[1] if gain > EVIDENCE else best
    return let_vary(best) if request.vary else allow_for_dependence(best)


def unaided(request: Request, columns: Columns) -> Hypothesis:
    """The account that the lengths suggest by themselves, with no law to weigh them by."""
    edge, busy = request.model.edge, columns.get("busy")
    if edge is None or busy is None:
        return hypotheses.smooth(request, columns)
    if edge.kind == "lattice":
        return on_lattice(request, columns)
    if edge.kind == "atom" and not request.noisy and hypotheses.shows_atom(busy):
        return hypotheses.sharp(request, columns)
    blurred = edge.kind == "atom" and not busy.step and request.noisy is None and not busy.least
    if request.noisy or blurred:
        rough = hypotheses.rough_parameters(request, columns)
        known = {"noise": rough["noise"], edge.name: rough[edge.name]}
        return hypotheses.starting_at(request, columns, known)
    return hypotheses.below_shortest(request, columns, hidden=bool(busy.least))


def _short_busy_fates(request: Request, columns: Columns) -> list[str | None]:
    """Whether an unrecorded busy period joins the idle periods beside it; the likelier first."""
    periods, least = request.periods, request.thresholds.get("busy")
    if least is None or not periods.counts["idle"]:
        return [None]
    if request.short_busy:
        return [request.short_busy]
    records = 1 if periods.busy_group is None else np.unique(periods.busy_group).size
    spare_idle = periods.counts["idle"] - periods.counts["busy"] > 1 + records
    # If short ones are in the data, none was missed. But a cut, noise or rounding shortens too.
    whole, step = (
        periods.busy[~periods.busy_censored],
        columns["busy"].step if "busy" in columns else 0,
    )
    blur = 0.0 if request.noisy is False else least / 4
    blur = SAFE_SDS * request.fixed["noise"] if "noise" in request.fixed else blur
    recorded = np.sum(whole < least - step / 2 - blur) > 0.02 * whole.size
    return ["drop"] if spare_idle or recorded else ["merge", "drop"]


def _weigh_accounts(request: Request, columns: Columns) -> Settled:
    edge, busy = request.model.edge, columns.get("busy")
    if edge is None or busy is None or edge.kind == "lattice":
        return settle_exactly(request, unaided(request, columns))
    if request.noisy:
        return settle_exactly(request, hypotheses.blurred(request, columns))
    if edge.kind == "start" or hypotheses.shows_atom(busy):
        return settle_exactly(request, unaided(request, columns))
    if not _reaches_floor(columns) or request.fixed.get(edge.name, 0) > busy.least:
        return _sharp_or_blurred(request, columns)
    hidden = settle_exactly(request, hypotheses.below_shortest(request, columns, hidden=True))
    well_below = hidden.hypothesis.start[edge.name] < 0.97 * busy.least
    if well_below and (check_fit(hidden) or 0) > 0.01:
        return hidden
    shown = _sharp_or_blurred(request, columns)
    at, rival = shown.hypothesis.start, replace(hidden.hypothesis, columns=shown.hypothesis.columns)
    in_sight = at[edge.name] + 3 * at.get("noise", 0) > busy.least
    return shown if in_sight and shown.hypothesis.score() > rival.score() + EVIDENCE else hidden


def _reaches_floor(columns: Columns) -> bool:
    """Whether busy periods go right down to a floor, below which the edge may lie."""
    busy = columns["busy"]
    if not busy.least:
        return False
    lowest = busy.lengths.where(np.cumsum(busy.lengths.weights) - busy.lengths.weights < 10)
    low, high = busy.bounds(lowest.values)
    spacing = (high[-1] - low[0]) / lowest.weights.sum()
    return bool(low[0] - busy.least <= 8 * spacing)


def _sharp_or_blurred(request: Request, columns: Columns) -> Settled:
    sharp, busy = hypotheses.sharp(request, columns), columns["busy"]
    if request.noisy is False or busy.lengths.values.size == 1:
        return settle_exactly(request, sharp)
    blurred = hypotheses.blurred(request, columns)
    if not busy.step or sharp.lone_edge is not None:
        visible = _expected_atoms(request, blurred) >= FEWEST_ATOMS
        return settle_exactly(request, blurred if visible else sharp)
    if sharp.score() < blurred.score() - 10 * EVIDENCE and not sharp.other_starts:
        return settle_exactly(request, blurred)
    without = settle_exactly(request, sharp)
    if _atom_is_whole(without.hypothesis):
        return without
    with_noise = settle_exactly(request, blurred)
    gain = with_noise.hypothesis.score() - without.hypothesis.score()
    return with_noise if gain > EVIDENCE else without


def _atom_is_whole(sharp: Hypothesis) -> bool:
    """Whether the atom is large and none of it shows in the cells beside its own."""
    busy, model = sharp.columns["busy"], sharp.exact.model
    assert model.edge
    if busy.edges is not None:
        return False
    values = busy.lengths.values
    own = values[np.abs(values - sharp.start[model.edge.name]).argmin()]
    edges = own + busy.step * np.arange(-1.5, 2)
    observed = busy.counts(edges)
    expected = busy.count * busy.probabilities(sharp.observation, sharp.start, edges)
    excess = (observed - expected) / np.sqrt(expected + 0.25)
    return bool(min(observed[1], expected[1]) >= 30 and excess[::2].max() < 2)


def _expected_atoms(request: Request, hypothesis: Hypothesis) -> float:
    exact = {name: hypothesis.start[name] for name in request.model.parameters}
    edge = np.array([exact[hypotheses.edge_name(request)]])
    log_mass = hypothesis.observation.log_cells("busy", exact, edge, edge)[0]
    return hypothesis.columns["busy"].count * math.exp(log_mass)
