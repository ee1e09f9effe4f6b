"""Fit a trace again at other thresholds, to see how much the rate depends on the cut."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..data.applying import about
from ..data.request import Request
from ..data.resolving import with_resolution
from ..periods import Periods
from ..periods.cut import Cut, OtherCut
from ..periods.recording import Recording
from .modes.search import slopes
from .prepare import prepare
from .prepared import PreparedFit


class Scan(NamedTuple):
    """The rate at each threshold that could be fitted, with the sd of its logarithm."""

    cut: Cut
    thresholds: np.ndarray
    rates: np.ndarray
    log_sds: np.ndarray


async def scan_thresholds(fit: PreparedFit, seed: int) -> Scan | None:
    """Fit one constant rate at each threshold, with the measurement that the fit has found."""
    request, model = fit.request, fit.request.model
    cut = request.given and request.given.cut
    if not (cut and cut.others and "rate" in fit.space.names and model.laws):
        return None
    if model.has_free_service or request.method in ("moments", "simulation"):
        return None
    plain = Request(
        Periods(),
        model,
        "map",
        {name: one for name, one in request.fixed.items() if name in (*model.parameters, "noise")},
        {name: one for name, one in request.priors.items() if name in model.parameters},
        fit.measurement.noisy,
        request.step,
        request.thresholds,
        request.short_busy,
        None,
        request.noise_on,
        request.sampled,
        method_is_given=True,
        keep_outliers=True,
    )
    plain = with_resolution(plain, request.resolution) if request.resolution else plain
    rows = []
    for other in cut.others:
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            own = await prepare(about(plain, _as_periods(other, request.periods.recording)), seed)
            logs = np.log(own.space.parameters(own.mode.around(0.1))["rate"])
            if own.mode.found:
                rows.append((other.threshold, math.exp(logs[0]), math.hypot(*slopes(logs, 0.1))))
    return Scan(cut, *np.reshape(rows, (-1, 3)).T)


def _as_periods(other: OtherCut, recording: Recording) -> Periods:
    fields = {
        f"{kind}{mark}": values[own]
        for kind, own in (("busy", other.busy), ("idle", ~other.busy))
        for mark, values in (
            ("", other.lengths),
            ("_start", other.starts),
            ("_censored", other.censored),
            ("_group", other.records),
        )
    }
    return Periods(**fields, recording=replace(recording, records={}, rows={}))  # type: ignore[arg-type]
