"""Test a settled fit against its data."""

import numpy as np

from ..likelihood.moments import MomentLikelihood
from ..likelihood.simulated import Binned
from .dependence import dependent_kinds
from .goodness import PROBE, LifeTable, fit_p_value, projected_p_value, reported
from .settled import Settled


def check_fit(settled: Settled) -> float | None:
    mode, observation = settled.mode, settled.hypothesis.observation
    points = np.vstack([mode.centre, mode.around(PROBE)])
    if isinstance(settled.posterior.likelihood, MomentLikelihood):
        return reported(projected_p_value(settled.posterior.heights(points[None]).terms[0]))
    binned = observation.edges if isinstance(observation, Binned) else {}
    parameters, tables = [settled.space.at(u) for u in points], {}
    for kind, column in settled.hypothesis.columns.items():
        table = LifeTable.of(column, binned.get(kind))
        terms = [table.cells.log_terms(observation, kind, one) for one in parameters]
        tables[kind] = table, np.array(terms)
    apart = dependent_kinds(settled)[1:]
    blocks = [[pair for kind, pair in tables.items() if kind not in apart]]
    return reported(fit_p_value(blocks + [[tables[kind]] for kind in apart], not binned))
