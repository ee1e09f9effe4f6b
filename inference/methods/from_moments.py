"""Find the mode of the likelihood of sample moments."""

import math
from dataclasses import replace

from ..likelihood.columns import Columns
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.moments import MomentLikelihood
from ..likelihood.observation import Exact
from ..periods import KINDS
from ..request import Request
from .posterior import Posterior
from .settled import Settled, best_climbs, polished, rivals_of, space_of


def settle_moments(request: Request, columns: Columns) -> Settled:
    periods, model = request.periods, request.model
    means = {kind: columns[kind].mean for kind in KINDS if kind in columns}
    means |= {kind: summary.mean for kind, summary in periods.summaries.items()}
    length = means.get("busy") or means["idle"]
    known = ({"noise": 0.05 * length} if request.noisy else {}) | request.fixed
    starts = model.guesses(means, known)
    if model.has_rigid_periods:
        for share in (0.9, 0.5, 0.1):
            starts += model.guesses(means, {"duration": share * length} | known)
    if model.edge and model.edge.kind == "lattice" and request.step is None and "busy" in columns:
        columns = columns | {"busy": replace(columns["busy"], step=0.0)}
    steps = dict.fromkeys(means, request.step or 0.0)
    steps |= {kind: column.step for kind, column in columns.items()}
    if constant := [kind for kind, one in columns.items() if one.lengths.values.size == 1]:
        raise request.error(f"the {constant[0]} periods have no variance; use another method")

    hypothesis = Hypothesis(columns, Exact(model), starts[0], starts[1:])
    space = space_of(request, hypothesis, starts[0])
    posterior = Posterior(space, MomentLikelihood.of(periods, model, steps, len(space.names)))
    climbs = best_climbs(request, posterior, hypothesis)
    mode = polished(posterior, climbs[0])
    hypothesis = replace(hypothesis, start=space.at(mode.centre))
    failures = []
    if model.edge and "busy" in columns and "noise" not in known:
        error = periods.busy.std() / math.sqrt(periods.busy.size)
        if steps["busy"] / 4 > error:
            failures.append(
                "The step is so coarse that rounding the shortest busy periods shifts their "
                "mean. Use the method nuts."
            )
    return Settled(request, hypothesis, posterior, mode, 0, rivals_of(space, climbs), failures)
