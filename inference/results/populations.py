"""Add a mixture of populations among records to a result, and say whether the data needs it."""

from dataclasses import replace

import numpy as np

from ..common.wording import counted
from ..estimate.outputs import Estimate
from ..estimate.populations import Populations
from ..estimate.prepared import PreparedFit
from .result import FitResult


def with_populations(result: FitResult, fit: PreparedFit, mixture: Populations) -> FitResult:
    """Return the result with the mixture, and a remark on how many populations the BIC prefers."""
    name, labels = str(fit.request.vary), fit.request.periods._group_runs()[0]
    asked, needed = len(mixture.estimates), int(np.argmin(mixture.criteria)) + 1
    lead = np.diff(np.sort(mixture.criteria))[0]
    finding = f"The data needs {counted(needed, 'population')}"
    warnings, assumptions = list(result.warnings), list(result.assumptions)
    if needed == asked:
        assumptions.append(f"{finding}: the next best number has a BIC that is {lead:.1f} higher.")
    elif needed < asked:
        warnings.append(
            f"{finding}, not {asked}, so their shares and members are poorly known. "
            f"Give --populations {needed}, or measure more records."
        )
    else:
        warnings.append(f"{finding} or more, not {asked}. Try --populations {needed}.")
    return replace(
        result,
        options=result.options | {"populations": asked},
        populations=mixture.estimates,
        membership=dict(zip(labels, mixture.membership.tolist(), strict=True)),
        groups={
            label: {name: Estimate(*row)}
            for label, row in zip(labels, mixture.own.tolist(), strict=True)
        },
        diagnostics=result.diagnostics
        | {
            "populations_needed": needed,
            "populations_bic": {
                str(k): bic - min(mixture.criteria) for k, bic in enumerate(mixture.criteria, 1)
            },
        },
        warnings=warnings,
        assumptions=assumptions,
        _curve_draws=result._curve_draws | {"free_logs": mixture.free},
    )
