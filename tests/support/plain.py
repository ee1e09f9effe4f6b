"""Plain NumPy simulations that share no code with the package."""

import numpy as np
from scipy.special import gamma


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


def lengths(rng, family, mean, cv, size):
    if family == "D":
        return np.full(size, mean)
    if family == "LogNormal":
        variance = np.log1p(cv**2)
        return rng.lognormal(np.log(mean) - variance / 2, np.sqrt(variance), size)
    if family == "Weibull":
        shapes = np.geomspace(20, 0.3, 20001)
        shape = np.interp(cv**2, gamma(1 + 2 / shapes) / gamma(1 + 1 / shapes) ** 2 - 1, shapes)
        return mean / gamma(1 + 1 / shape) * rng.weibull(shape, size)
    cv = cv if family == "Gamma" else 1.0
    return rng.gamma(cv**-2, mean * cv**2, size)


def ferreira_services(rng, rate, load, beta, size):
    kappa = rate + beta
    rest = kappa / rate * -np.expm1(-load)
    return np.log1p(np.exp(load) * np.maximum(rest / rng.uniform(size=size) - 1, 0)) / kappa


def kendall_periods(rng, model, truth, count, order=1, batch=None, warmup=None):
    """Busy periods, the idle periods after them and their customers, from one long run."""
    arrivals, service, servers = model.split("/")
    size = 8 * count
    while True:
        gaps = lengths(rng, arrivals, 1 / truth["rate"], truth.get("gap_cv"), size)
        sizes = np.ones(size, int)
        if batch == "geometric":
            sizes = rng.geometric(1 / truth["batch_mean"], size)
        elif batch:
            sizes += rng.choice(batch, size, p=[truth[f"phi_{k + 1}"] for k in range(batch)])
        if service == "Ferreira":
            work = ferreira_services(rng, truth["rate"], truth["load"], truth["beta"], size)
        else:
            mean = truth["duration" if service == "D" else "service_mean"]
            work = lengths(rng, service, mean, truth.get("service_cv"), sizes.sum())
        if servers == "inf":
            run = infinite_server_periods(gaps, work, order)
        else:
            mean, cv = truth.get("warmup_mean", 0.0), truth.get("warmup_cv")
            run = single_server_run(gaps, sizes, work, lengths(rng, warmup or "D", mean, cv, size))
            run["idle"] = run["cycle"] - run["busy"]
        if run["idle"].size >= count:
            return tuple(run[name][:count] for name in ("busy", "idle", "customers"))
        size *= 3


def without_short(first, second, least):
    """Periods of the first kind, joined across each of the second that is below `least`."""
    joined, kept, running = [], [], 0.0
    for one, other in zip(first.tolist(), second.tolist(), strict=True):
        running += one
        if other < least:
            running += other
        else:
            joined.append(running)
            kept.append(other)
            running = 0.0
    return np.array(joined), np.array(kept)
