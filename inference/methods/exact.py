"""Find the mode of the exact likelihood under one account of the measurement."""

import math
from dataclasses import replace

from ..compiling import on_all_cores
from ..likelihood.columns import usable
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.model import CellLikelihood
from ..request import Request
from .mode import Join, Mode, polish
from .posterior import Posterior
from .reweight import even_levels
from .settled import Settled, best_climbs, rivals_of, space_of
from .strays import weigh_strays


def settle_exactly(request: Request, hypothesis: Hypothesis) -> Settled:
    draft = drafted(request, hypothesis)
    assert isinstance(draft.likelihood, CellLikelihood)
    # The first value of each kind compiles its law.
    on_all_cores(
        lambda item: item[1].log_terms(hypothesis.observation, item[0], hypothesis.start),
        draft.likelihood.cells.items(),
    )
    climbs = best_climbs(request, draft, hypothesis)
    start = Settled(request, hypothesis, draft, climbs[0], 0, rivals_of(draft.space, climbs))
    return refine([start.moved(climbs[0])], lambda posteriors: posteriors[0].heights)[0]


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
        active = [index for index in active if round_ < 2 or fits[index].mode.found]
        suited = [_with_usable(fits[index], drafts[index].hypothesis) for index in active]
        changed = {
            index: new
            for index, new in zip(active, weigh_strays(suited, join), strict=True)
            if not round_
            or not _same(new.hypothesis, fits[index].hypothesis)
            or not new.mode.sds_to(anchors[index]) < 1.5
        }
        if not (active := list(changed)):
            break
        posteriors = [Posterior(one.space, _likelihood(one)) for one in changed.values()]
        modes = polish(join(posteriors), Mode.stack([one.mode for one in changed.values()]))
        for row, (index, one) in enumerate(changed.items()):
            anchors[index] = one.mode.centre
            fits[index] = replace(one, posterior=posteriors[row]).moved(modes.pick(row))
    return fits


def _with_usable(fit: Settled, whole: Hypothesis) -> Settled:
    columns = usable(fit.request, whole.columns, fit.hypothesis.start.get("noise"))
    return replace(fit, hypothesis=replace(fit.hypothesis, columns=columns))


def _likelihood(fit: Settled) -> CellLikelihood:
    def probes() -> list[dict[str, float]]:
        mode, size = fit.mode, fit.mode.centre.size
        # A free edge drags the density's jumps across the lengths, so more places must match.
        between = (8 * even_levels(20 * bool(fit.hypothesis.bounds), size) - 4) @ mode.scale.T
        around = mode.around(3.0 / max(1, 3 * mode.sd.max()))
        return [fit.space.at(u) for u in (*around, *(mode.centre + between))]

    observation, columns = fit.hypothesis.observation, fit.hypothesis.columns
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
