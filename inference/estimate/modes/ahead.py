"""Compile a fit's programs in parallel, since each takes seconds and would else wait its turn."""

import numpy as np

from ...data.request import Request
from ...likelihood.posterior import Posterior
from ...models.model import Values
from ...runtime.batching import gather
from ..intervals.guide import Guide
from .evaluate import evaluations


async def compile_ahead(request: Request, draft: Posterior, start: Values) -> None:
    """Compile the kernels for a `draft` posterior, whose shapes the final one nearly always has."""
    calls = [evaluations(part, start)[0] for part in draft.problem.parts()]
    if request.method == "nuts" and not (request.vary or request.uses_customers):
        size = len(draft.space.names)
        guide = Guide(np.zeros((size + 1,) * 3))
        calls.append(guide.draws_from(guide.state_at(np.zeros(size), 1.0), np.zeros(2, np.uint32)))
    await gather(call.only_compile() for call in calls)
