"""Fit side by side those records whose measurement leaves nothing to decide.

The steps are those of a single fit, and so is the result.
"""

import contextlib
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..assembly import assemble
from ..errors import InputError
from ..fitting import finish
from ..likelihood.columns import make_columns
from ..likelihood.hypotheses import Hypothesis, rough_parameters, shows_atom, starting_at
from ..methods import nuts
from ..methods.emulator import MOST_ERROR, emulate, error_at_draws
from ..methods.estimates import from_normal
from ..methods.exact import drafted, refine
from ..methods.goodness import PROBE, LifeTable, fit_p_value, reported
from ..methods.identify import find_doubts
from ..methods.mode import Mode, climb, is_near_normal
from ..methods.outcomes import DRAWS, Outcome, conclude, of_chains
from ..methods.posterior import Posterior
from ..methods.settle import settle, unaided
from ..methods.settled import Settled
from ..request import Request
from ..result import FitResult
from ..trees import stacked
from .stack import CellStack, Member, Stack, within_reach

# With so many lone arrivals, noise of this share of the step cannot be mistaken for none.
PLAIN_ATOMS, PLAIN_NOISE = 12, 0.8
Draft = tuple[Request, Hypothesis, Posterior]


def fit_together(requests: dict[int, Request], seed: int) -> dict[int, FitResult]:
    """The results of as many as can be fitted in this way."""
    alike: dict[Any, dict[int, Draft]] = defaultdict(dict)
    for index, request in requests.items():
        with contextlib.suppress(InputError):  # its own fit will name the cause
            if hypothesis := _evident(request):
                draft = drafted(request, hypothesis)
                alike[jax.tree.structure(draft)][index] = request, hypothesis, draft
    results: dict[int, FitResult] = {}
    for drafts in alike.values():
        with contextlib.suppress(InputError):
            results |= _fit_alike(drafts, seed)
    return results


def fit_alone(request: Request, seed: int) -> FitResult:
    """A record that must be weighed by itself can still have its points side by side."""
    settled = settle(request, seed)
    if _is_stackable(request) and within_reach(settled.hypothesis.start):
        settled = _as_member(settled, Stack([settled.posterior]), 0)
    return finish(settled, seed, lambda *_: None)


def _is_stackable(request: Request) -> bool:
    plain = not (request.thresholds or request.uses_customers or request.periods.histograms)
    return request.model.is_quick and plain and request.method in ("map", "nuts")


def _as_member(fit: Settled, stack: Stack, row: int) -> Settled:
    return replace(fit, posterior=Member(fit.space, fit.posterior.likelihood, None, stack, row))


def _evident(request: Request) -> Hypothesis | None:
    if not _is_stackable(request):
        return None
    columns = make_columns(request)
    busy = columns.get("busy")
    if not request.model.edge or not busy or (not request.noisy and shows_atom(busy)):
        return unaided(request, columns)
    if request.noisy is False:
        return None
    rough = rough_parameters(request, columns)
    known = {"duration": rough["duration"], "noise": max(rough["noise"], busy.step)}
    return starting_at(request, columns | {"busy": busy.above(0)}, known, rough["duration"])


def _fit_alike(drafts: dict[int, Draft], seed: int) -> dict[int, FitResult]:
    fits = _settle(drafts)
    if not fits:
        return {}
    stack = Stack([one.posterior for one in fits.values()])
    settled = [_as_member(one, stack, row) for row, one in enumerate(fits.values())]
    modes = Mode.stack([one.mode for one in settled])
    doubts = find_doubts(stack, stack.spaces, modes)
    sampled = settled[0].request.method == "nuts"
    outcomes = _by_nuts(settled, seed) if sampled else _by_map(settled, stack, modes)
    rows = zip(fits, settled, doubts, outcomes, _p_values(settled, stack, modes), strict=True)
    return {
        index: assemble(one, doubt, outcome or conclude(one, seed, lambda *_: None), p_value, seed)
        for index, one, doubt, outcome, p_value in rows
        if not doubt.names
    }


def _settle(drafts: dict[int, Draft]) -> dict[int, Settled]:
    stack = Stack([draft for _, _, draft in drafts.values()])
    starts = stacked([account.start for _, account, _ in drafts.values()])
    modes = climb(stack, stack.spaces.coordinates(starts))
    rough = {
        index: Settled(*draft, mode).moved(mode)
        for row, (index, draft) in enumerate(drafts.items())
        if math.isfinite((mode := modes.pick(row)).potential)
    }
    rough = {index: one for index, one in rough.items() if _is_beyond_doubt(one)}
    refined = zip(rough, refine(list(rough.values()), Stack), strict=True)
    return {index: one for index, one in refined if one.mode.found and _is_beyond_doubt(one)}


def _is_beyond_doubt(settled: Settled) -> bool:
    """Whether a single fit would come to the same account of the noise, and to the same mode."""
    at, busy = settled.hypothesis.start, settled.hypothesis.columns.get("busy")
    if not (busy and settled.request.model.edge and "noise" in at):
        return True
    atoms = busy.count * np.exp(-at["rate"] * at["duration"])
    shows = settled.request.noisy or at["noise"] > PLAIN_NOISE * busy.step
    return bool(atoms > PLAIN_ATOMS and shows and within_reach(at))


def _by_map(fits: list[Settled], stack: Stack, modes: Mode) -> list[Outcome | None]:
    no_draws = np.zeros((0, 0, modes.centre.shape[1]))
    estimates = from_normal([one.request for one in fits], stack.spaces, modes)
    return [
        Outcome(found, no_draws, True, {"intervals": "hessian"})
        if normal and not one.hypothesis.bounds
        else None
        for one, found, normal in zip(fits, estimates, is_near_normal(stack, modes), strict=True)
    ]


def _by_nuts(fits: list[Settled], seed: int) -> list[Outcome | None]:
    outcomes: list[Outcome | None] = [None] * len(fits)
    emulators, by_size = {}, defaultdict(list)
    for index, one in enumerate(fits):
        emulators[index], error = emulate(one.posterior, one.mode)
        if error < MOST_ERROR:
            by_size[len(emulators[index].nodes)].append(index)
    for alike in by_size.values():
        surfaces: list[Any] = [emulators[index] for index in alike]
        runs = nuts.sample_together(surfaces, [fits[index].mode for index in alike], DRAWS, seed)
        for index, chains in zip(alike, runs, strict=True):
            error = error_at_draws(fits[index].posterior, emulators[index], chains.draws)
            if chains.enough and not chains.diverged and error < MOST_ERROR:
                outcomes[index] = of_chains(fits[index], chains, error)
    return outcomes


def _p_values(fits: list[Settled], stack: Stack, modes: Mode) -> list[float | None]:
    every = np.arange(len(fits))
    points = np.concatenate([modes.centre[:, None], modes.around(PROBE)], 1)
    parameters, columns = stack.parameters(points, every), []
    for kind in fits[0].hypothesis.columns:
        tables = [LifeTable.of(one.hypothesis.columns[kind]) for one in fits]
        cells = CellStack(
            [one.hypothesis.exact for one in fits], kind, [one.cells for one in tables]
        )
        columns.append((tables, cells.log_terms(parameters, every)))
    alike, p_values = defaultdict(list), np.empty(len(fits))
    for row in every:
        alike[tuple(tables[row].shape for tables, _ in columns)].append(row)
    for rows in alike.values():
        block = []
        for tables, terms in columns:
            table = stacked([tables[row] for row in rows])
            block.append((table, terms[rows, :, : table.cells.weight.shape[1]]))
        p_values[rows] = fit_p_value([block])
    return list(map(reported, p_values))
