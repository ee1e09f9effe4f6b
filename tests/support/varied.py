"""Simulated records of many kinds, whose fits by release 24f6499 are stored in `stored_fits.json`.

Each kind makes a record from a seed, with parameters of its own. The first three seeds are stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import physical
from plain import blobs_and_gaps, kendall_periods, measure, without_short

from jaxq.inference import Histogram, Periods, read_periods

STORED_SEEDS = range(3)


class Kind(NamedTuple):
    model: str
    simulate: Callable  # from a generator to the truth and a record
    options: dict = {}  # noqa: RUF012

    def records(self, seeds):
        """The truths, and the records."""
        return tuple(
            zip(*(self.simulate(np.random.default_rng([7, seed])) for seed in seeds), strict=True)
        )


def _track(rng, count, duration=None):
    duration = duration or 10 ** rng.uniform(-1, 2)
    truth = {"rate": rng.uniform(0.6, 1.5) / duration, "duration": duration}
    return truth, *blobs_and_gaps(rng, *truth.values(), count)


def tracks(gaps=True, noise=0.0, step=0.0, duration=None, count=200):
    """The noise is a share of the duration."""

    def simulate(rng):
        truth, *lengths = _track(rng, count, duration)
        sd = noise * truth["duration"]
        measured = [measure(rng, own, sd, step) for own in lengths[: 1 + gaps]]
        return truth | ({"noise": sd} if noise else {}), Periods(*measured)

    return simulate


def with_a_stray(rng):
    truth, record = tracks(gaps=False, noise=0.05)(rng)
    return truth, Periods(np.insert(record.busy, 70, 0.3 * truth["duration"]))


def censored(rng):
    truth, busy, idle = _track(rng, 200)
    limits = truth["duration"] * rng.uniform(2, 9, (2, 200))
    cut = {"busy_censored": busy > limits[0], "idle_censored": idle > limits[1]}
    return truth, Periods(*np.minimum([busy, idle], limits), **cut)


def unseen_gaps(rng):
    truth, busy, idle = _track(rng, 240, 1.0)
    return truth, Periods(*without_short(busy, idle, 0.15))


def binned_gaps(rng):
    truth, busy, idle = _track(rng, 200, 1.0)
    edges = np.append(np.arange(0, 4, 0.4), np.inf)
    return truth, Periods(busy, Histogram(edges, np.histogram(idle, edges)[0]))


def queues(model, loads, cvs=None, mean=None, **shape):
    def simulate(rng):
        length = mean or 10 ** rng.uniform(-1, 2)
        truth = {"rate": rng.uniform(*loads) / length}
        truth["duration" if "/D/" in model else "service_mean"] = length
        if cvs:
            truth["gap_cv" if "/D/" in model else "service_cv"] = rng.uniform(*cvs)
        return truth, Periods(*kendall_periods(rng, model, truth, 200, **shape)[:2])

    return simulate


def ferreira(rng):
    truth = {"rate": rng.uniform(1, 2), "load": rng.uniform(0.9, 1.3), "beta": rng.uniform(-0.4, 0)}
    return truth, Periods(*kendall_periods(rng, "M/Ferreira/inf", truth, 200)[:2])


def on_a_clock(model, loads, columns, **reading):
    def simulate(rng):
        truth = {"rate": rng.uniform(*loads), "duration": 1.0}
        jobs = physical.jobs(rng, model, truth, -20, 560)
        return truth, read_periods(columns(rng, *jobs), **reading)

    return simulate


def _tags(rng, starts, ends):
    return {"time": physical.blobs(starts, ends)[0]}


KINDS = {
    "exact": Kind("M/D/inf", tracks()),
    "exact blobs": Kind("M/D/inf", tracks(gaps=False)),
    "printed digits": Kind("M/D/inf", tracks(step=1e-4)),
    "coarse step": Kind("M/D/inf", tracks(step=0.06, duration=1.0)),
    "noisy": Kind("M/D/inf", tracks(noise=0.06)),
    "noisy blobs": Kind("M/D/inf", tracks(gaps=False, noise=0.08)),
    "noisy and rounded": Kind("M/D/inf", tracks(noise=0.07, step=0.5, duration=30.0)),
    "given noise": Kind(
        "M/D/inf",
        tracks(noise=0.05, duration=2.0),
        {"noise": 0.1, "priors": {"rate": "Gamma(4, 8)"}},
    ),
    "stray": Kind("M/D/inf", with_a_stray),
    "censored": Kind("M/D/inf", censored),
    "unseen gaps": Kind("M/D/inf", unseen_gaps, {"min_idle": 0.15}),
    "binned gaps": Kind("M/D/inf", binned_gaps),
    "starts and ends": Kind(
        "M/D/inf", on_a_clock("M/D/inf", (0.6, 1.5), lambda _, *jobs: physical.as_columns(*jobs))
    ),
    "noisy edges": Kind(
        "M/D/inf",
        on_a_clock("M/D/inf", (0.6, 1.5), lambda *given: physical.noisy_edges(*given, 0.07)),
    ),
    "trace": Kind(
        "M/D/inf",
        on_a_clock(
            "M/D/inf",
            (0.6, 1.5),
            lambda _, *jobs: physical.trace(*jobs, 0.23, 550),
            sample_interval=0.23,
        ),
    ),
    "counter": Kind("M/D/1/1", on_a_clock("M/D/1/1", (0.5, 1.2), _tags, recorded=True)),
    "paralysable": Kind(
        "M/D/inf", on_a_clock("M/D/inf", (0.3, 0.5), _tags, recorded=True, event_duration=1.0)
    ),
    "Ferreira": Kind("M/Ferreira/inf", ferreira),
    "M/LogNormal/inf": Kind("M/LogNormal/inf", queues("M/LogNormal/inf", (0.7, 1.5), (0.5, 1.1))),
    "M/Gamma/1": Kind("M/Gamma/1", queues("M/Gamma/1", (0.4, 0.67), (0.45, 0.75))),
    "M/D/1": Kind("M/D/1", queues("M/D/1", (0.4, 0.7), mean=0.7)),
    "Gamma/D/inf": Kind("Gamma/D/inf", queues("Gamma/D/inf", (0.8, 1.2), (0.5, 0.8))),
}
