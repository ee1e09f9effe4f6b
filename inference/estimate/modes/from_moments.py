"""Find the mode of the likelihood of sample moments."""

import math
from dataclasses import replace

from ...data.columns import Columns
from ...data.counters import guesses_from_cycles
from ...data.measurement_models import MeasurementModel
from ...data.request import Request, Setup
from ...instruments.noise import Noise
from ...instruments.row import make_instrument
from ...likelihood.moments import MomentProblem
from ...likelihood.posterior import Posterior
from ...periods import LENGTHS
from ..prepared import PreparedFit
from .search import newton_refine
from .starts import modes_of_posterior, secondary_modes_of, space_of


async def fit_moments(request: Request, columns: Columns) -> PreparedFit:
    """Fit the sample moments, and note a failure if coarse rounding biases them."""
    periods, model = request.periods, request.model
    means = {kind: columns[kind].mean for kind in LENGTHS if kind in columns}
    means |= {kind: summary.mean for kind, summary in periods.summaries.items()}
    length = means.get(request.main) or means["idle"]
    known = ({"noise": 0.05 * length} if request.noisy else {}) | request.fixed
    if request.is_recorded:
        cycles = periods.summaries.get("cycle")
        sd = math.sqrt(cycles.variance) if cycles else float(periods.cycle.std())
        starts = guesses_from_cycles(request, length, sd, known)
    else:
        starts = model.guesses(means, known)
    if model.has_fixed_duration and not request.is_recorded:
        for share in (0.9, 0.5, 0.1):
            starts += model.guesses(means, {"duration": share * length} | known)
    if model.edge and model.edge.kind == "lattice" and request.step is None and "busy" in columns:
        columns = columns | {"busy": replace(columns["busy"], step=0.0)}
    steps = dict.fromkeys(means, request.step or 0.0)
    steps |= {kind: column.step for kind, column in columns.items()}
    if constant := [kind for kind, column in columns.items() if column.lengths.values.size == 1]:
        raise request.error(f"the {constant[0]} periods have no variance; use another method")

    measurement = MeasurementModel(columns, starts[0], starts[1:])
    space = space_of(request, measurement, starts[0])
    posterior = Posterior(space, MomentProblem.of(periods, model, steps, len(space.names)))
    local_modes = await modes_of_posterior(request, posterior, measurement)
    mode = await newton_refine(posterior, local_modes[0])
    failures = []
    if model.edge and "busy" in columns and "noise" not in known:
        error = periods.busy.std() / math.sqrt(periods.busy.size)
        if steps["busy"] / 4 > error:
            failures.append(
                "The step is so coarse that rounding the shortest busy periods shifts their "
                "mean. Use the method nuts."
            )
    instrument = make_instrument(model, Setup(), Noise() if measurement.noisy else None)
    secondary_modes = secondary_modes_of(space, local_modes)
    return PreparedFit(
        request, measurement, instrument, posterior, mode, 0, secondary_modes, failures
    ).moved(mode)
