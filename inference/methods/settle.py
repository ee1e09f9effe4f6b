"""Decide how the data was measured, and fit each account of it up to the posterior's mode."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..likelihood import hypotheses
from ..likelihood.column import Column
from ..likelihood.condense import FEWEST_ROWS
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.model import Observation, PeriodModel, Strays
from ..likelihood.resolution import find_step, tally
from ..priors import Confined, default_prior, prior_range
from ..request import Request
from .mode import Mode, find_mode
from .posterior import Posterior

# What noise must add to the log-likelihood to be believed: chance does so under 1% of the time.
NOISE_EVIDENCE = 3.0
# With fewer lone arrivals than this, the lack of a repeated length says nothing about noise.
FEWEST_ATOMS = 3.0
# Noise can close a short gap, and instruments differ in what they record then. Gaps longer than
# this many sd come out the same whatever they do.
SAFE_GAP = 3.0
HEAVY_LOAD = 3.0


@dataclass(frozen=True)
class Settled:
    """A hypothesis whose `start` is the posterior's mode."""

    hypothesis: Hypothesis
    posterior: Posterior
    mode: Mode
    strays: int


def settle(request: Request) -> Settled:
    tallies = {kind: tally(lengths) for kind, lengths in request.periods.columns.items()}
    columns = {
        kind: Column(kind, lengths, find_step(lengths) if request.step is None else request.step)
        for kind, lengths in tallies.items()
    }
    if "busy" not in columns:
        return _fit(request, hypotheses.idle_only(request, columns))
    if request.step is None and "idle" in columns:
        columns = _share_step(columns)
    if request.noisy:
        return _fit(request, hypotheses.blurred(request, columns))

    sharp, busy = hypotheses.sharp(request, columns), columns["busy"]
    has_atom = not busy.step and hypotheses.repeated_length(busy.lengths) is not None
    if request.noisy is False or has_atom or busy.lengths.values.size == 1:
        return _fit(request, sharp)
    blurred = hypotheses.blurred(request, columns)
    if not busy.step or sharp.lone_edge is not None:
        visible = _expected_atoms(request, blurred) >= FEWEST_ATOMS
        return _fit(request, blurred if visible else sharp)
    if sharp.score() < blurred.score() - 10 * NOISE_EVIDENCE:
        return _fit(request, blurred)
    without = _fit(request, sharp)
    if _atom_is_whole(without.hypothesis):
        return without
    with_noise = _fit(request, blurred)
    gain = with_noise.hypothesis.score() - without.hypothesis.score()
    return with_noise if gain > NOISE_EVIDENCE else without


def _atom_is_whole(sharp: Hypothesis) -> bool:
    """Whether the atom is large and none of it shows in the cells beside its own."""
    busy = sharp.columns["busy"]
    edges = sharp.observation.strays.top + busy.step * np.arange(-1, 3)
    observed = busy.counts(edges)
    expected = busy.count * busy.probabilities(sharp.observation, sharp.start, edges)
    excess = (observed - expected) / np.sqrt(expected + 0.25)
    return bool(min(observed[1], expected[1]) >= 30 and excess[::2].max() < 2)


def _share_step(columns: dict[str, Column]) -> dict[str, Column]:
    """Busy periods that nearly all lie on the atom cannot show a step; the idle ones can."""
    busy = columns["busy"]
    if busy.lengths.values.size > 3 or busy.step:
        return columns
    return columns | {"busy": replace(busy, step=columns["idle"].step)}


def _expected_atoms(request: Request, hypothesis: Hypothesis) -> float:
    exact = {name: hypothesis.start[name] for name in request.model.parameters}
    edge = np.array([exact[request.model.edge]])
    log_mass = hypothesis.observation.evaluate("busy", exact, edge, edge)[0]
    return hypothesis.columns["busy"].count * math.exp(log_mass)


def _fit(request: Request, hypothesis: Hypothesis) -> Settled:
    """Alternate between finding the mode and suiting the likelihood to it, until both rest."""
    fixed = _fixed(request, hypothesis)
    priors = {
        name: request.priors.get(name) or default_prior(name, hypothesis.start[name])
        for name in (*request.model.parameters, "noise")
        if name in hypothesis.start and name not in fixed
    }
    if not priors:
        raise request.error("no parameter is left to fit: all are fixed, by you or by the data")
    ranges = {
        name: _range(request, name, prior_range(prior), hypothesis.bounds)
        for name, prior in priors.items()
    }
    priors |= {name: Confined(priors[name], *ranges[name]) for name in hypothesis.bounds}
    ridge = _ridge(request, hypothesis, ranges)
    # A lone shortest period may be the atom, whose mass is the density beside it over the rate.
    edge = request.model.edge
    lone = hypothesis.lone_edge is not None and ranges[edge][1] == hypothesis.bounds[edge][1]
    overhang = {edge: 1 / hypothesis.start["rate"]} if lone else {}
    all_columns, rows = hypothesis.columns, dict.fromkeys(hypothesis.columns, FEWEST_ROWS)
    probes, mode = [hypothesis.start], None
    for _ in range(5):
        observation, strays = _weigh_strays(hypothesis)
        columns = _usable_columns(request, all_columns, hypothesis.start)
        cells = {kind: one.cells(observation, probes, rows[kind]) for kind, one in columns.items()}
        rows |= {kind: one.weight.size for kind, one in cells.items()}
        posterior = Posterior(
            PeriodModel(observation, cells, priors, fixed), ranges, ridge, overhang
        )
        start = posterior.coordinates(hypothesis.start)
        previous, mode = mode, find_mode(posterior.value_and_gradient, start, mode and mode.scale)
        parameters = posterior.parameters(mode.centre)
        hypothesis = replace(hypothesis, columns=columns, observation=observation, start=parameters)
        if previous and (np.abs(mode.centre - start) < 0.2 * mode.sd).all():
            break
        probes = [posterior.parameters(point) for point in mode.around(3.0)]
    assert mode is not None
    return Settled(hypothesis, posterior, mode, strays)


def _ridge(
    request: Request, hypothesis: Hypothesis, ranges: dict[str, hypotheses.Range]
) -> tuple[str, str] | None:
    edge, start = request.model.edge, hypothesis.start
    free = edge in ranges and ranges.get("rate") == (0, math.inf)
    heavy = "idle" not in hypothesis.columns and start["rate"] * start[edge] > HEAVY_LOAD
    return ("rate", edge) if free and heavy else None


def _fixed(request: Request, hypothesis: Hypothesis) -> dict[str, float]:
    for name in hypothesis.pinned.keys() & request.priors.keys():
        _range(request, name, prior_range(request.priors[name]), hypothesis.pinned)
    unseen = () if "busy" in hypothesis.columns else request.model.busy_only
    return {name: hypothesis.start[name] for name in (*hypothesis.pinned, *unseen)} | request.fixed


def _range(
    request: Request, name: str, allowed: hypotheses.Range, limits: dict[str, hypotheses.Range]
) -> hypotheses.Range:
    low, high = limits.get(name, allowed)
    if low >= allowed[1] or high <= allowed[0]:
        raise request.error(f"the data puts {name} between {low:g} and {high:g}, outside its prior")
    return max(low, allowed[0]), min(high, allowed[1])


def _usable_columns(
    request: Request, columns: dict[str, Column], parameters: dict[str, float]
) -> dict[str, Column]:
    if "noise" not in parameters or "idle" not in columns:
        return columns
    idle = columns["idle"].above(SAFE_GAP * parameters["noise"])
    usable = {kind: column for kind, column in (columns | {"idle": idle}).items() if column.count}
    if not usable:
        raise request.error("every idle period is lost in the noise")
    return usable


def _weigh_strays(hypothesis: Hypothesis) -> tuple[Observation, int]:
    """Estimate the outliers' share by EM, and count the lengths that are more likely outliers."""
    observation, parameters = hypothesis.observation, hypothesis.start
    if "busy" not in hypothesis.columns:
        return observation, 0
    busy, model = hypothesis.columns["busy"], observation.model
    top = parameters[model.edge] if hypothesis.noisy else observation.strays.top
    # With none seen the share stays above 0, so that no length is ever impossible.
    least = min(hypotheses.STRAY_SHARE, 0.5 / busy.count)
    values, weights = busy.outline.where(busy.outline.values - busy.step / 2 < top)
    if not values.size:
        return Observation(model, Strays(least, top)), 0
    log_regular = busy.log_terms(Observation(model, Strays(0.0, top)), parameters, values)
    regular = np.exp(log_regular) * top / (busy.step or 1)
    share = hypotheses.STRAY_SHARE
    for _ in range(30):
        stray = share / (share + (1 - share) * regular)
        share = float(np.clip(weights @ stray / busy.count, least, 0.5))
    return Observation(model, Strays(share, top)), round(weights @ (stray > 0.5))
