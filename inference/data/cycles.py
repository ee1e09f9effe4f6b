"""Prepare a counter's cycles for a fit: censor blind spells, and guess the counter's faults."""

from dataclasses import replace

import numpy as np

from ..common.wording import counted
from ..models.counters import FAULTS, SLOW, RealCounter
from .column import Column
from .hazard import Hazard
from .request import Request
from .resolution import find_step, tally
from .timeline import timeline_of

SECOND_SCALE = 4.0  # what a second time scale of afterpulses must add to the log-likelihood
MAX_BLIND_SHARE = 0.2  # if more cycles than this exceed `max_cycle`, it is refused as too low


def without_blind_spells(request: Request) -> Request:
    """Censor the cycles beyond `max_cycle`, which hold a spell in which the counter was blind.

    In such a cycle the counter was live for about two mean waits, one on each side of the spell,
    and saw one event. It is replaced by a censored cycle of the mean length. That has one wait and
    no event, which leaves the estimated rate the same.
    """
    periods, limit = request.periods, request.max_cycle
    if not limit or not (periods.cycle > limit).any() or (line := timeline_of(periods)) is None:
        return request
    if (blind := line.length > limit).mean() > MAX_BLIND_SHARE:
        raise request.error(
            f"{blind.mean():.0%} of the cycles are longer than --max-cycle {limit:g}; raise it"
        )
    line = line._replace(
        length=np.where(blind, line.length[~blind].mean(), line.length),
        censored=line.censored | blind,
    )
    note = f"Took {counted(blind.sum(), 'cycle')} longer than {limit:g} to hold blind spells."
    return replace(request, periods=line.as_periods(periods, note))


def with_enough_traps(request: Request) -> Request:
    """Give afterpulses a second time scale if the hazard shows one."""
    model, periods = request.model, request.periods
    if not (isinstance(model, RealCounter) and model.traps == 1 and request.may_add_trap):
        return request
    cycles = tally(periods.cycle[~periods.cycle_censored])
    if not (hazard := Hazard.of(Column("cycle", cycles, find_step(cycles)))):
        return request
    # A single time scale may lie between two points of the grid, so it is fitted as a pair of
    # neighbouring ones.
    one_scale, two_scales = (
        hazard.with_faults(2, model.recovers, 1),
        hazard.with_faults(2, model.recovers),
    )
    return (
        replace(request, model=model.with_slow_trap())
        if two_scales.height > one_scale.height + SECOND_SCALE
        else request
    )


def faults_in_hazard(request: Request, cycles: Column) -> dict[str, float]:
    """Return rough values of the rate, and of any afterpulses and recovery."""
    model = request.model
    if not isinstance(model, RealCounter) or model.extends or not (hazard := Hazard.of(cycles)):
        return {}
    _, (rate, *means), scales = hazard.with_faults(model.traps, model.recovers)
    guess = {"rate": max(float(rate), 0.3 / hazard.mean_wait)}
    for (chance, time), mean, scale in zip(
        (FAULTS["afterpulses"], SLOW), means, scales, strict=False
    ):
        guess |= {chance: float(np.clip(-np.expm1(-mean), 1e-3, 0.6)), time: float(scale)}
    return guess | ({"recovery_time": float(scales[-1])} if model.recovers else {})
