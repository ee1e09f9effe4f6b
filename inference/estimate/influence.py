"""Find out whether a few suspect periods decide a fit, by fitting with and without them."""

import math
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from ..data.applying import without_suspects
from ..data.request import Request
from ..models.kinds import is_roughness
from .modes.search import slopes
from .prepare import prepare
from .prepared import Influence, PreparedFit

# Suspected outliers are left out if they move an estimate by more sd than this, or divide its sd by
# more than this.
DECISIVE = 2.5
FAILURES = (InputError, np.linalg.LinAlgError)


async def prepare_robustly(request: Request, seed: int) -> PreparedFit:
    """Prepare a fit of all periods, or of all but the suspects if those would decide it."""
    if not request.suspects:
        return await prepare(request, seed)
    try:
        rest = await prepare(without_suspects(request), seed)
    except FAILURES:
        return await prepare(request, seed)
    try:
        whole = await prepare(request, seed)
    except FAILURES:
        return rest
    with_them, without, sds = whole.measurement.start, rest.measurement.start, _sds(rest)
    shifts = {
        name: abs(with_them[name] - without[name]) / (sd + 1e-6 * abs(without[name]) + 1e-300)
        for name, sd in sds.items()
        if name in with_them
    }
    # A period with an extreme covariate may leave the estimate in place, yet supply nearly all its
    # precision. So the narrowing of each sd counts too.
    narrowings = {name: sds[name] / sd for name, sd in _sds(whole).items() if sd and name in sds}
    pulls = {name: max(shift, narrowings.get(name, 0)) for name, shift in shifts.items()}
    if max(pulls.values()) > DECISIVE or whole.measurement.noisy > rest.measurement.noisy:
        name = max(pulls, key=pulls.__getitem__)
        return replace(rest, influence=Influence(name, with_them[name]))
    name = max(shifts, key=shifts.__getitem__)
    return replace(whole, influence=Influence(name, without[name]))


def _sds(fit: PreparedFit) -> dict[str, float]:
    """Return each scalar parameter's sd from the curvature, or 0 if the data pins it."""
    around, at = fit.space.parameters(fit.mode.around(1.0)), fit.measurement.start
    return {
        name: math.hypot(*slopes(values, 1.0)) if name in fit.space.names else 0.0
        for name, values in around.items()
        if name in at
        and np.ndim(at[name]) == 0
        and (name in fit.space.names or name in fit.measurement.pinned)
        and not is_roughness(name)
    }
