"""Allow for measurements of one cycle that the likelihood takes as independent, but are not.

A period's length and its number of customers tell partly the same. The product of their laws
still peaks at the right place, but too narrowly. It is widened to the sandwich covariance.
"""

from dataclasses import replace

import numpy as np

from ..likelihood.simulated import Binned
from .mode import rise
from .posterior import Posterior
from .settled import Settled, polished

MOST_CYCLES = 4000
STEP = 0.05  # sd


def dependent_kinds(settled: Settled) -> list[str]:
    """A queue with a formula has idle periods that are independent of the busy ones."""
    request, columns = settled.request, settled.hypothesis.columns
    linked = not request.model.laws and request.model.name.partition("/")[0] != "M"
    kinds = [kind for kind in columns if kind != "idle" or linked]
    return kinds if len(kinds) > 1 else []


def allow_for_dependence(settled: Settled) -> Settled:
    periods, mode = settled.request.periods, settled.mode
    kinds = [
        kind
        for kind in dependent_kinds(settled)
        if getattr(periods, kind).size == periods.busy.size
    ]
    if len(kinds) < 2 or not periods.busy.size:
        return settled
    rows = np.linspace(0, periods.busy.size - 1, min(periods.busy.size, MOST_CYCLES)).astype(int)
    scores = [_scores(settled, kind, rows) for kind in kinds]
    total = np.sum(scores, 0)
    extra = (total @ total.T - sum(one @ one.T for one in scores)) * periods.busy.size / rows.size
    variances, axes = np.linalg.eigh(np.eye(len(extra)) + extra)
    narrowing = axes / np.sqrt(variances.clip(0.5, len(kinds))) @ axes.T
    matrix = mode.scale @ narrowing @ np.linalg.inv(mode.scale)
    posterior = Posterior(settled.space, settled.posterior.likelihood, (mode.centre, matrix))
    wider = mode._replace(scale=np.linalg.solve(matrix, mode.scale))
    return replace(settled, posterior=posterior, mode=polished(posterior, wider))


def _scores(settled: Settled, kind: str, rows: np.ndarray) -> np.ndarray:
    """Of each cycle along each of the mode's axes, less their mean."""
    periods, column = settled.request.periods, settled.hypothesis.columns[kind]
    values = getattr(periods, kind)[rows]
    cut = getattr(periods, f"{'idle' if kind == 'idle' else 'busy'}_censored")[rows]
    used = ~cut & (values > (-np.inf if column.floor is None else column.floor))
    values, index = np.unique(column.lengths.nearest(values[used]), return_inverse=True)
    low, high = column.bounds(values)
    observation = settled.hypothesis.observation
    if isinstance(observation, Binned):
        bins = observation.edges[kind].searchsorted(values)
        low, high = observation.edges[kind][bins - 1], observation.edges[kind][bins]
    terms = [
        observation.log_cells(kind, settled.space.at(u), low, high)
        for u in settled.mode.around(STEP)
    ]
    slopes = rise(np.array(terms))[:, index] / (2 * STEP)
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    scores = np.zeros((len(slopes), rows.size))
    scores[:, used] = slopes - slopes.mean(1, keepdims=True)
    return scores
