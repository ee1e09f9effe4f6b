"""Plain NumPy simulations that share no code with the package."""

import numpy as np


def blobs_and_gaps(rng, rate, duration, periods):
    """M/D/inf, from one long run of Poisson arrivals."""
    per_period = np.exp(rate * duration)
    gaps = rng.exponential(1 / rate, int(per_period * (periods + 8 * np.sqrt(periods) + 30)))
    last = np.flatnonzero(gaps > duration)[:periods]
    short = np.where(gaps > duration, 0, gaps)[: last[-1] + 1]
    return duration + np.add.reduceat(short, np.append(0, last[:-1] + 1)), gaps[last] - duration


def measure(rng, lengths, noise=0.0, step=0.0):
    """Add noise, lose what it makes negative, and round."""
    lengths = lengths + noise * rng.standard_normal(lengths.size)
    lengths = lengths[lengths > 0]
    return step * np.round(lengths / step) if step else lengths


def infinite_server_periods(gaps, service, order=1):
    """The periods of one long run, in which gaps[k] follows customer k."""
    arrivals = np.append(0, np.cumsum(gaps[:-1]))
    last_departures = np.maximum.accumulate(arrivals + service)
    firsts = np.flatnonzero(np.append(True, arrivals[1:] > last_departures[:-1] + 1e-9))
    firsts, following = firsts[:-1], firsts[1:]
    kept = following - firsts >= order
    firsts, following = firsts[kept], following[kept]
    starts, ends = arrivals[firsts], last_departures[following - 1]
    return {
        "busy": np.round(ends - starts, 8),
        "idle": np.round(starts[1:] - ends[:-1], 8),
        "customers": following - firsts,
        # Counted afresh from the first arrival after each period.
        "index": firsts[1:] - following[:-1] + 1,
        "wait": np.round(starts[1:] - arrivals[following[:-1]], 8),
    }


def single_server_run(gaps, sizes, services, warmups):
    """One long run, batch by batch; gaps[k] follows batch k. Waits are those of batches."""
    work = np.add.reduceat(services[: sizes.sum()], np.cumsum(sizes) - sizes)
    waits, fresh, left = [], [], 0.0
    for gap, total, warmup in zip(gaps.tolist(), work.tolist(), warmups.tolist(), strict=True):
        fresh.append(left <= 1e-9)
        waits.append(warmup if fresh[-1] else left)
        left = waits[-1] + total - gap
    firsts = np.flatnonzero(fresh)
    busy, cycle, customers = (
        np.add.reduceat(one, firsts)[:-1] for one in (work + warmups * fresh, gaps, sizes)
    )
    return {"busy": busy, "cycle": cycle, "customers": customers, "wait": np.array(waits)}
