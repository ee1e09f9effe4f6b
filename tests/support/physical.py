"""Plain NumPy simulations of instruments and of varying rates. They share no code with the package.

Each starts from arrivals on a clock, and gives the columns of a file.
"""

import heapq
import math

import numpy as np
from plain import lengths


def arrivals(rng, rate, low, high):
    """Poisson times. A `rate` that is a function is thinned from its largest value."""
    top = rate(np.linspace(low, high, 20_001)).max() * 1.01 if callable(rate) else rate
    times = np.sort(rng.uniform(low, high, rng.poisson(top * (high - low))))
    return times[rng.uniform(0, top, times.size) < rate(times)] if callable(rate) else times


def jobs(rng, model, truth, low, high, service=None):
    """The starts and ends of all services. `service` draws so many, in place of the model's law."""
    _, family, servers = model.split("/", 2)
    times = arrivals(rng, truth["rate"], low, high)
    if service:
        work = service(times.size)
    else:
        mean = truth["duration" if family == "D" else "service_mean"]
        work = lengths(rng, family, mean, truth.get("service_cv"), times.size)
    if servers == "inf":
        return times, times + work
    if servers not in ("1", "1/1"):
        starts = served_in_turn(times, work, int(servers))
        return starts, starts + work
    if servers == "1":
        done = np.cumsum(work)
        ends = done + np.maximum.accumulate(times - (done - work))
        return np.maximum(times, np.append(-np.inf, ends[:-1])), ends
    kept, free = [], -np.inf
    for index, (time, dead) in enumerate(zip(times.tolist(), work.tolist(), strict=True)):
        if time >= free:
            kept.append(index)
            free = time + dead
    return times[kept], (times + work)[kept]


def served_in_turn(times, work, servers):
    """The start of each service, where all wait in one line for the first free server."""
    free, starts = [-np.inf] * servers, []
    for time, length in zip(times.tolist(), work.tolist(), strict=True):
        starts.append(max(time, heapq.heappop(free)))
        heapq.heappush(free, starts[-1] + length)
    return np.array(starts)


def log(rng, rate, high, mean, cv, servers, family="Gamma"):
    """A row for each customer who comes between 0 and `high`."""
    times = arrivals(rng, rate, 0, high)
    work = lengths(rng, family, mean, cv, times.size)
    starts = served_in_turn(times, work, servers)
    return {"arrival": times, "start": starts, "end": starts + work}


def blobs(starts, ends):
    """The union of intervals."""
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    opens = np.append(starts.size > 0, starts[1:] > reach[:-1])[: starts.size]
    return starts[opens], reach[np.roll(opens, -1)]


def trace(starts, ends, step, high):
    times = np.arange(0, high, step)
    present = np.sort(starts).searchsorted(times, "right") - np.sort(ends).searchsorted(
        times, "right"
    )
    return {"state": (present > 0).astype(int)}


def on_clock(starts, ends, step):
    return {"start": step * np.floor(starts / step), "end": step * np.floor(ends / step)}


def noisy_edges(rng, starts, ends, noise):
    """`noise` is the sd of a length. A blob that it turns inside out is lost."""
    starts, ends = (rng.normal(edges, noise / np.sqrt(2)) for edges in blobs(starts, ends))
    starts, ends = blobs(starts[ends > starts], ends[ends > starts])
    return {"start": starts, "end": ends}


def frames(starts, ends, width, count, keep_cut):
    """Frames side by side from 0, each on a clock of its own."""
    starts, ends = blobs(starts, ends)
    first, last = (np.floor(edges / width).astype(int) for edges in (starts, ends))
    pieces = (last - first + 1) if keep_cut else (first == last).astype(int)
    blob = np.repeat(np.arange(starts.size), pieces)
    frame = first[blob] + np.arange(blob.size) - (pieces.cumsum() - pieces)[blob]
    seen = (frame >= 0) & (frame < count)
    edges = {"start": starts[blob], "end": ends[blob]}
    columns = {
        name: (own - frame * width).clip(0, width)[seen].round(9) for name, own in edges.items()
    }
    return {"frame": frame[seen], **columns}


def as_columns(starts, ends):
    starts, ends = blobs(starts, ends)
    return {"start": starts.round(9), "end": (starts.round(9) + (ends - starts).round(9))}


def pulses(rng, times, dead_time, traps=(), recovery=0.0, extending=0.0, remembers=False):
    """The pulses that a counter records of events at these times, followed one by one.

    A trap is a chance and a time scale. Each pulse fills it with a Poisson number of carriers,
    which are released after the dead time. Unless it `remembers`, the next pulse empties it.
    """
    recorded, waiting, ready = [], [], -np.inf
    levels, index = rng.uniform(size=len(times)).tolist(), 0
    times = [*times.tolist(), np.inf]
    while index < len(levels):
        if waiting and waiting[0] < times[index]:
            time = heapq.heappop(waiting)
            is_seen = time >= ready
        else:
            time, level, index = times[index], levels[index], index + 1
            is_seen = time >= ready and (
                not recovery or level > math.exp((ready - time) / recovery)
            )
            if time < ready and level < extending:
                ready = time + dead_time
        if is_seen:
            recorded.append(time)
            ready, waiting = time + dead_time, waiting if remembers else []
            for chance, scale in traps:
                for _ in range(rng.poisson(-math.log1p(-chance))):
                    heapq.heappush(waiting, ready + rng.exponential(scale))
    return np.array(recorded)


def counts_per_bin(tags, width, count, dead=None):
    """Bins from 0. With the starts and ends of the `dead` periods, also each bin's live time."""
    edges = width * np.arange(count + 1)
    columns = {"time": edges[:-1], "counts": np.histogram(tags, edges)[0]}
    if dead is None:
        return columns
    corners = np.column_stack(dead).ravel()
    total = np.append(0, np.repeat(np.cumsum(dead[1] - dead[0]), 2)[:-1])
    return columns | {"live_time": (width - np.diff(np.interp(edges, corners, total))).clip(0)}
