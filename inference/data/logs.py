"""Prepare a log of single customers for a fit, and test its waits against the model's servers."""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..models.kendall import Kendall
from ..models.logs import ByRows
from ..periods import Periods
from .request import Request
from .resolution import find_step, tally
from .timeline import record_numbers

MAX_REPLAYED = 100_000  # customers
# The number of batches of consecutive customers, whose mean waits are nearly independent.
BATCHES = 20
# Waits are replayed by running the log's own arrivals and services through the model's servers.
# Their mean may differ from the observed one by WAIT_SLACK of that, plus SERVICE_SLACK of the mean
# service. A real log has small delays and breaks that no model knows.
WAIT_SLACK, SERVICE_SLACK = 0.1, 0.01
MAX_IMPOSSIBLE = 0.02  # the share of the stays that may end before a server was free
SAME_SERVICE = 1e-4  # the share by which equal services may differ, on a clock too fine to be found


class Waits(NamedTuple):
    """The waits of a log, beside those that its own arrivals and services give under the model."""

    observed: float
    replayed: float
    p_value: float
    servers: float  # the number that matches best, which may be inf


def with_rows(request: Request, periods: Periods) -> tuple[Request, Periods]:
    """Return the request and data for fitting a log customer by customer, if that is due.

    It is due if the user asked for it, or if the services overlap too much for the model's servers.
    """
    model, unmerged = request.model, periods.recording.by_rows
    if unmerged and unmerged.recording.log.waits is None and model.line_servers:
        # Such rows were merged as if nobody waited.
        if not (isinstance(model, Kendall) and not model.options):
            return replace(request, cautions=(*request.cautions, _OVERLAP + _GIVE_ENDS)), periods
        if not unmerged.recording.log.has_stays and _replay(unmerged, model.line_servers).any():
            request = replace(request, cautions=(*request.cautions, _OVERLAP + _QUEUED))
            known = {name: getattr(periods, name) for name in ("source", "checksum")}
            periods = _changed(unmerged, **known)
    if not (log := periods.recording.log):
        return request, periods
    if request.thresholds or request.max_cycle or request.sampled or request.noisy:
        raise request.error("noise, samples and least lengths apply to periods, and not to --rows")
    request = replace(request, model=ByRows.of(model), seeks_resolution=False, noisy=False)
    if log.has_stays and model.line_servers:
        periods = _without_waits(request, periods)
    if isinstance(model, Kendall) and model.service == "D":
        periods = _with_one_service(request, periods)
    return request, periods


def _with_one_service(request: Request, periods: Periods) -> Periods:
    """Replace services that differ only by the clock's tick with their mean, which has no bias."""
    services = periods.busy
    usual = np.quantile(services, 0.5, method="lower")
    tick = find_step(tally(periods.idle[:MAX_REPLAYED]))
    is_usual = abs(services - usual) <= 1.01 * tick + SAME_SERVICE * usual
    if is_usual.mean() < 1 - MAX_IMPOSSIBLE:
        raise request.error(
            f"the services vary, with a CV of {services.std() / services.mean():.2g}, so they "
            "have no fixed duration; choose a service law such as Gamma or LogNormal"
        )
    if not np.ptp(services[is_usual]):
        return periods
    note = "The services differ only by the clock's tick, and their mean is taken as the duration."
    services = np.where(is_usual, services[is_usual].mean(), services)
    return _changed(periods, busy=services, notes=(*periods.notes, note))


_OVERLAP = "The services overlap, which they cannot at so few servers. "
_QUEUED = "They were taken to queue, and the rows were fitted one by one, as --rows does."
_GIVE_ENDS = "The fit is then wrong; name the departures with --end, or try --rows."


def _without_waits(request: Request, periods: Periods) -> Periods:
    """Split each stay into its wait and its service, as first come, first served implies."""
    order, arrivals = _in_turn(periods)
    stays, servers, log = periods.busy[order], request.model.line_servers, periods.recording.log
    assert log
    free, waits = [-math.inf] * servers, np.zeros(order.size)
    for place, (arrival, stay) in enumerate(zip(arrivals.tolist(), stays.tolist(), strict=True)):
        waits[place] = max(free[0] - arrival, 0)
        heapq.heappushpop(free, arrival + stay)
    is_impossible = waits > stays + find_step(tally(stays[:MAX_REPLAYED])) + 1e-9 * stays.mean()
    if is_impossible.mean() <= MAX_IMPOSSIBLE:
        services = np.empty(order.size)
        services[order] = (stays - waits).round(9).clip(0)
        note = "Each stay was split into a wait and a service, as first come, first served implies."
    elif log.has_ends:
        raise request.error(
            f"{is_impossible.mean():.0%} of the customers leave before one of {servers} servers "
            "could have been free for them; give more servers, or name the services' --start"
        )
    else:
        services, note = (
            periods.busy,
            "The lengths were taken as services, since they are too short to hold the waits.",
        )
    recording = replace(periods.recording, log=replace(log, has_stays=False))
    return _changed(periods, busy=services, notes=(*periods.notes, note), recording=recording)


def _changed(periods: Periods, **fields: object) -> Periods:
    """Return a copy of the periods with some fields replaced, without checking them again."""
    changed = object.__new__(Periods)
    vars(changed).update(vars(periods), **fields)
    return changed


def _in_turn(periods: Periods) -> tuple[np.ndarray, np.ndarray]:
    """Return the customers' order, and their arrivals on one clock with the records far apart."""
    assert periods.busy_start is not None
    records, starts = record_numbers(periods)[: periods.busy.size], periods.busy_start
    order, starts = np.lexsort((starts, records)), starts - starts.min()
    firsts = np.flatnonzero(np.diff(records[order], prepend=-1))
    spans = np.maximum.reduceat(starts[order], firsts) + np.add.reduceat(
        periods.busy[order], firsts
    )
    shifts = np.repeat(spans.cumsum() - spans, np.diff(firsts, append=order.size))
    return order, starts[order] + shifts


def _replay(periods: Periods, servers: float) -> np.ndarray:
    """Return the waits, in order of arrival, that `servers` first-come-first-served servers give.

    The log's own arrivals and services are used, for its first `MAX_REPLAYED` customers.
    """
    order, arrivals = (column[:MAX_REPLAYED] for column in _in_turn(periods))
    waits = np.zeros(order.size)
    if servers < order.size:
        free = [-math.inf] * int(servers)
        for place, (arrival, work) in enumerate(
            zip(arrivals.tolist(), periods.busy[order].tolist(), strict=True)
        ):
            start = max(free[0], arrival)
            waits[place] = start - arrival
            heapq.heapreplace(free, start + work)
    return waits


def waits_of(request: Request) -> Waits | None:
    """Test the model's number of servers against a log's waits, if it has any."""
    given, model = request.given or request.periods, request.model
    periods = given.recording.by_rows or given
    log = periods.recording.log
    if not log or log.waits is None or not isinstance(model, Kendall) or model.options:
        return None
    if periods.busy.size < 2 * BATCHES:
        return None
    observed = log.waits[_in_turn(periods)[0][:MAX_REPLAYED]]
    replayed = _replay(periods, model.line_servers or math.inf)
    misses = np.array([batch.mean() for batch in np.array_split(replayed - observed, BATCHES)])
    slack = WAIT_SLACK * observed.mean() + SERVICE_SLACK * periods.busy.mean()
    slack += find_step(tally(periods.busy[:MAX_REPLAYED])) / 2
    excess = max(abs(misses.mean()) - slack, 0) / (misses.std(ddof=1) / BATCHES**0.5 + 1e-300)
    # In an unstable queue the batch means vary so much that the t-test has no power, so a gross
    # difference is rejected outright.
    is_far = abs(misses.mean()) > 5 * slack + observed.mean()
    p_value = 0.0 if is_far else float(2 * stdtr(BATCHES - 1, -excess))
    servers = _matching_servers(periods, observed.mean()) if p_value < 1 else model.line_servers
    return Waits(float(observed.mean()), float(replayed.mean()), p_value, servers or math.inf)


def _matching_servers(periods: Periods, mean_wait: float) -> float:
    """Bisect for the number of servers whose replayed mean wait is nearest `mean_wait` in ratio."""
    if not mean_wait:
        return math.inf
    low, high = 0, 1
    while _replay(periods, high).mean() > mean_wait:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _replay(periods, middle).mean() > mean_wait else (low, middle)
    if low and _replay(periods, low).mean() * _replay(periods, high).mean() < mean_wait**2:
        return low
    return high
