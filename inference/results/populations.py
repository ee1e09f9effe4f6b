"""Add the species among records to a result, and say whether the data needs them."""

from dataclasses import replace

import numpy as np

from ..common.wording import counted
from ..estimate.outputs import Estimate
from ..estimate.populations import Populations
from ..estimate.prepared import PreparedFit
from .result import FitResult


def with_populations(result: FitResult, fit: PreparedFit, found: Populations) -> FitResult:
    name, labels = str(fit.request.vary), fit.request.periods._group_runs()[0]
    asked, needed = len(found.estimates), int(np.argmin(found.criteria)) + 1
    lead = np.diff(np.sort(found.criteria))[0]
    said = f"The data needs {counted(needed, 'population')}"
    warnings, assumptions = list(result.warnings), list(result.assumptions)
    if needed == asked:
        assumptions.append(f"{said}: the next best number has a BIC that is {lead:.1f} higher.")
    elif needed < asked:
        warnings.append(
            f"{said}, not {asked}, so their shares and members are poorly known. "
            f"Give --populations {needed}, or measure more records."
        )
    else:
        warnings.append(f"{said} or more, not {asked}. Try --populations {needed}.")
    return replace(
        result,
        options=result.options | {"populations": asked},
        populations=found.estimates,
        membership=dict(zip(labels, found.membership.tolist(), strict=True)),
        groups={
            label: {name: Estimate(*row)}
            for label, row in zip(labels, found.own.tolist(), strict=True)
        },
        diagnostics=result.diagnostics
        | {
            "populations_needed": needed,
            "populations_bic": {
                str(k): one - min(found.criteria) for k, one in enumerate(found.criteria, 1)
            },
        },
        warnings=warnings,
        assumptions=assumptions,
        _curve_draws=result._curve_draws | {"free_logs": found.free},
    )
