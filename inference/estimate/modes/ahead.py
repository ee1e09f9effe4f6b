"""Compile a fit's programs in parallel, since each takes seconds and would else wait its turn."""

import importlib
import threading

import numpy as np

from ...data.request import Request
from ...likelihood.posterior import Posterior
from ...models.model import Values
from ...runtime.batching import gather
from ..intervals.chains import SAMPLERS, ChainState
from .evaluate import evaluations
from .search import Mode, Search, search


async def compile_ahead(request: Request, draft: Posterior, start: Values) -> None:
    """Compile the kernels for a `draft` posterior, whose shapes the final one nearly always has."""
    zeros = np.zeros(len(draft.space.names))
    mode = Mode(zeros, np.diag(zeros))
    calls = [search(draft, Search.at(mode, zeros), steps=0, newton=False)]
    if request.method == "nuts" and not (request.vary or request.uses_customers):
        threading.Thread(target=importlib.import_module, args=["arviz_stats.base"]).start()
        state, words = ChainState(zeros, 0.0, zeros), np.zeros(2, np.uint32)
        calls.append(SAMPLERS["nuts"](draft, mode[:2], state, words, acceptance=0.8, warm=False))
    calls += [evaluations(part, start)[0] for part in draft.problem.parts()]
    await gather(call.only_compile() for call in calls)
