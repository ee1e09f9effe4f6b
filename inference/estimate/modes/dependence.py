"""Allow for measurements of one cycle that the likelihood takes as independent, but are not.

For example, a busy period's length and its number of customers are correlated. The product of their
likelihoods still peaks at the right place, but too narrowly, so the posterior is widened to the
sandwich covariance.
"""

from dataclasses import replace

import numpy as np

from ...data.cells import Cells
from ...likelihood.simulated import Smoothed
from ...runtime.batching import gather
from ..prepared import PreparedFit
from .evaluate import log_cells
from .search import newton_refine, slopes

MAX_CYCLES = 4000  # evenly spread cycles whose scores are computed
STEP = 0.05  # of a finite difference, in sd
LEAST_VARIANCE_RATIO = 0.5  # the sandwich may shrink a variance to this share at most


def dependent_kinds(fit: PreparedFit) -> list[str]:
    """Return the kinds of measurement that may depend on each other within a cycle.

    Idle periods are independent of the rest if the queue has a formula or Poisson arrivals.
    """
    request, columns = fit.request, fit.measurement.columns
    linked = not request.model.laws and not request.model.has_poisson_arrivals
    kinds = [kind for kind in columns if kind != "idle" or linked]
    return kinds if len(kinds) > 1 else []


async def allow_for_dependence(fit: PreparedFit) -> PreparedFit:
    """Widen the posterior to the sandwich covariance, if a cycle has dependent measurements."""
    periods, mode = fit.request.periods, fit.mode
    kinds = [
        kind for kind in dependent_kinds(fit) if getattr(periods, kind).size == periods.busy.size
    ]
    if len(kinds) < 2 or not periods.busy.size:
        return fit
    rows = np.linspace(0, periods.busy.size - 1, min(periods.busy.size, MAX_CYCLES)).astype(int)
    scores = await gather(_scores(fit, kind, rows) for kind in kinds)
    total = np.sum(scores, 0)
    extra = (
        (total @ total.T - sum(kind_scores @ kind_scores.T for kind_scores in scores))
        * periods.busy.size
        / rows.size
    )
    variances, axes = np.linalg.eigh(np.eye(len(extra)) + extra)
    narrowing = axes / np.sqrt(variances.clip(LEAST_VARIANCE_RATIO, len(kinds))) @ axes.T
    matrix = mode.scale @ narrowing @ np.linalg.inv(mode.scale)
    posterior = replace(fit.posterior, sandwich_transform=(mode.centre, matrix))
    wider = mode._replace(scale=np.linalg.solve(matrix, mode.scale))
    return replace(fit, posterior=posterior, mode=await newton_refine(posterior, wider))


async def _scores(fit: PreparedFit, kind: str, rows: np.ndarray) -> np.ndarray:
    """Return the centred log-likelihood gradients of the cycles `rows`, as (axes, cycles)."""
    periods, column = fit.request.periods, fit.measurement.columns[kind]
    values = getattr(periods, kind)[rows]
    cut = getattr(periods, f"{'idle' if kind == 'idle' else 'busy'}_censored")[rows]
    used = ~cut & (values > (-np.inf if column.floor is None else column.floor))
    values, index = np.unique(column.lengths.nearest(values[used]), return_inverse=True)
    low, high = column.bounds(values)
    if isinstance(fit.observation, Smoothed):
        edges = fit.observation.edges[kind]
        low, high = edges[edges.searchsorted(values) - 1], edges[edges.searchsorted(values)]
    near = fit.space.parameters(fit.mode.around(STEP))
    gradients = slopes(await log_cells(fit.observation, near, kind, Cells(low, high, low)), STEP)
    gradients = np.where(np.isfinite(gradients), gradients, 0)[:, index]
    scores = np.zeros((len(gradients), rows.size))
    scores[:, used] = gradients - gradients.mean(1, keepdims=True)
    return scores
