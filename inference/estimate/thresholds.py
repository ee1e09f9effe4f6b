"""Refit a trace at other thresholds between busy and idle, to see how much the rate changes."""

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

STEP = 0.1  # of a finite difference, in sd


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
    constant = Request(
        Periods(),
        model,
        "map",
        {
            name: value
            for name, value in request.fixed.items()
            if name in (*model.parameters, "noise")
        },
        {name: prior for name, prior in request.priors.items() if name in model.parameters},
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
    constant = with_resolution(constant, request.resolution) if request.resolution else constant
    rows = []
    for other_cut in cut.others:
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            refit = await prepare(
                about(constant, _as_periods(other_cut, request.periods.recording)), seed
            )
            logs = np.log(refit.space.parameters(refit.mode.around(STEP))["rate"])
            if refit.mode.found:
                rows.append(
                    (other_cut.threshold, math.exp(logs[0]), math.hypot(*slopes(logs, STEP)))
                )
    return Scan(cut, *np.reshape(rows, (-1, 3)).T)


def _as_periods(cut: OtherCut, recording: Recording) -> Periods:
    """Return the busy and idle periods that another threshold cuts from the trace."""
    fields = {
        f"{kind}{mark}": values[is_kind]
        for kind, is_kind in (("busy", cut.busy), ("idle", ~cut.busy))
        for mark, values in (
            ("", cut.lengths),
            ("_start", cut.starts),
            ("_censored", cut.censored),
            ("_group", cut.records),
        )
    }
    return Periods(**fields, recording=replace(recording, records={}, rows={}))  # type: ignore[arg-type]
