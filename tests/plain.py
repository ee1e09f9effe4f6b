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
