"""Find the mode of the exact likelihood under one account of the measurement."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiling import on_all_cores
from ..likelihood.columns import usable
from ..likelihood.hypotheses import STRAY_SHARE, Hypothesis
from ..likelihood.model import CellLikelihood
from ..likelihood.observation import Strays
from ..request import Request
from .mode import Mode, Target, polish
from .posterior import Posterior
from .reweight import even_levels
from .settled import Settled, best_climbs, rivals_of, space_of

# Makes one target of several posteriors.
Join = Callable[[list[Posterior]], Target]


def settle_exactly(request: Request, hypothesis: Hypothesis) -> Settled:
    draft = drafted(request, hypothesis)
    # The first value of each kind compiles its law.
    on_all_cores(
        lambda column: column.log_likelihood(hypothesis.observation, hypothesis.start),
        usable(request, hypothesis.columns, hypothesis.start.get("noise")).values(),
    )
    climbs = best_climbs(request, draft, hypothesis)
    start = Settled(request, hypothesis, draft, climbs[0], 0, rivals_of(draft.space, climbs))
    return refine([start], lambda posteriors: posteriors[0].heights)[0]


def drafted(request: Request, hypothesis: Hypothesis) -> Posterior:
    """Good enough to climb on."""
    columns = usable(request, hypothesis.columns, hypothesis.start.get("noise"))
    sketches = {kind: column.sketch for kind, column in columns.items()}
    return Posterior(
        space_of(request, hypothesis), CellLikelihood(hypothesis.observation, sketches)
    )


def refine(drafts: list[Settled], join: Join) -> list[Settled]:
    """Alternate between suiting each likelihood to its mode and finding that, until both rest."""
    fits, active = list(drafts), list(range(len(drafts)))
    anchors = [draft.mode.centre for draft in drafts]
    for round_ in range(5):
        changed = []
        for index in active:
            old = fits[index]
            if round_ > 1 and not old.mode.found:
                continue
            start = old.space.at(old.mode.centre)
            columns = usable(old.request, drafts[index].hypothesis.columns, start.get("noise"))
            hypothesis, strays = weigh_strays(replace(old.hypothesis, columns=columns, start=start))
            if (
                round_
                and _same(hypothesis, old.hypothesis)
                and old.mode.sds_to(anchors[index]) < 1.5
            ):
                continue
            posterior = Posterior(old.space, _likelihood(hypothesis, old))
            fits[index] = replace(old, hypothesis=hypothesis, posterior=posterior, strays=strays)
            anchors[index] = old.mode.centre
            changed.append(index)
        if not (active := changed):
            break
        target = join([fits[index].posterior for index in changed])
        modes = polish(target, Mode.stack([fits[index].mode for index in changed]))
        for row, index in enumerate(changed):
            old, mode = fits[index], modes.pick(row)
            hypothesis = replace(old.hypothesis, start=old.space.at(mode.centre))
            fits[index] = replace(old, hypothesis=hypothesis, mode=mode)
    return fits


def _likelihood(hypothesis: Hypothesis, near: Settled) -> CellLikelihood:
    @functools.cache
    def probes() -> list[dict[str, float]]:
        mode, size = near.mode, near.mode.centre.size
        # A free edge drags the density's jumps across the lengths, so more places must match.
        between = (8 * even_levels(20 * bool(hypothesis.bounds), size) - 4) @ mode.scale.T
        return [
            near.space.at(u)
            for u in (*mode.around(3.0 / max(1, 3 * mode.sd.max())), *(mode.centre + between))
        ]

    observation, columns = hypothesis.observation, hypothesis.columns
    return CellLikelihood(
        observation,
        {
            kind: one.every_cell if one.is_short else one.condensed(observation, probes())
            for kind, one in columns.items()
        },
    )


def _same(one: Hypothesis, other: Hypothesis) -> bool:
    floors = [
        {kind: column.floor for kind, column in each.columns.items()} for each in (one, other)
    ]
    strays = zip(one.exact.strays, other.exact.strays, strict=True)
    return floors[0] == floors[1] and all(math.isclose(*pair, rel_tol=0.1) for pair in strays)


def weigh_strays(hypothesis: Hypothesis) -> tuple[Hypothesis, int]:
    """Estimate the outliers' share by EM, and count the lengths that are more likely outliers."""
    observation, parameters = hypothesis.exact, hypothesis.start
    if not observation.strays.share or not observation.model.edge:
        return hypothesis, 0
    busy = hypothesis.columns["busy"]
    top = parameters[observation.model.edge.name] if hypothesis.noisy else observation.strays.top
    # With none seen the share stays above 0, so that no length is ever impossible.
    share = least = min(STRAY_SHARE, 0.5 / busy.count)
    values, weights = busy.outline.where(busy.bounds(busy.outline.values)[0] < top * (1 - 1e-12))
    count = 0
    if values.size:
        low, high = busy.bounds(values)
        log_regular = replace(observation, strays=Strays()).log_cells("busy", parameters, low, high)
        regular = np.exp(log_regular) * top / np.where(high > low, high - low.clip(0), 1)
        share = STRAY_SHARE
        for _ in range(30):
            stray = share / (share + (1 - share) * regular)
            share, last = min(max(float(weights @ stray) / busy.count, least), 0.5), share
            if abs(share - last) < 1e-3 * share:
                break
        count = round(np.nan_to_num(weights @ (stray > 0.5)))
    strays = Strays(share if share >= least else least, float(top))
    return replace(hypothesis, observation=replace(observation, strays=strays)), count
