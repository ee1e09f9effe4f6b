"""Kinds of measurement, each with its truth, for the tests and for the calibration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import physical as plain

from jaxq.inference import read_periods


class Recording(NamedTuple):
    model: str
    truth: dict
    # From a generator, the jobs' starts and ends and the end of the clock, to a file's columns.
    measure: Callable
    reading: dict = {}  # noqa: RUF012
    options: dict = {}  # noqa: RUF012
    drawn: bool = True  # whether a fixed duration differs between data sets, as against real ticks

    def simulate(self, arrivals, seed):
        rng, truth = np.random.default_rng(seed), dict(self.truth)
        if "duration" in truth and self.drawn and "event_duration" not in self.reading:
            truth["duration"] *= rng.uniform(0.85, 1.15)
        high = arrivals / truth["rate"]
        starts, ends = plain.jobs(rng, self.model, truth, -50 / truth["rate"], high)
        return truth, read_periods(self.measure(rng, starts, ends, high), **self.reading)


def sampled(model, truth, step):
    def measure(rng, starts, ends, high):
        return plain.trace(starts, ends, step, high)

    return Recording(model, truth, measure, {"sample_interval": step})


def on_clock(model, truth, step):
    return Recording(model, truth, lambda rng, *jobs: plain.on_clock(*jobs[:2], step))


def events_on_clock(rate, duration, step):
    def measure(rng, starts, ends, high):
        return {"time": plain.on_clock(starts, ends, step)["start"]}

    truth = {"rate": rate, "duration": duration}
    return Recording("M/D/inf", truth, measure, {"event_duration": duration})


def rounded_log(model, truth, step):
    def measure(rng, starts, ends, high):
        return {
            "start": step * np.round(starts / step),
            "duration": step * np.round((ends - starts) / step),
        }

    return Recording(model, truth, measure)


def noisy_edges(model, truth, step=0.0, **options):
    def measure(rng, starts, ends, high):
        columns = plain.noisy_edges(rng, starts, ends, truth["noise"])
        return plain.on_clock(*columns.values(), step) if step else columns

    return Recording(model, truth, measure, options=options)


def frames(model, truth, width, keep_cut=False):
    def measure(rng, starts, ends, high):
        if "noise" in truth:
            starts, ends = plain.noisy_edges(rng, starts, ends, truth["noise"]).values()
        return plain.frames(starts, ends, width, int(high / width) - 1, keep_cut)

    return Recording(model, truth, measure, {"group": "frame"}, {"window": (0, width)})


def short_runs(model, truth, width, **reading):
    def measure(rng, starts, ends, high):
        run, time = np.divmod(starts[(starts > 0) & (starts < high // width * width)], width)
        return {"run": run, "time": time}

    return Recording(model, truth, measure, {"group": "run"} | reading, {"window": (0, width)})


def counter(model, truth, step=0.0, **reading):
    def measure(rng, starts, ends, high):
        tags = plain.blobs(starts, ends)[0]
        return {"time": step * np.floor(tags / step) if step else tags}

    return Recording(model, truth, measure, {"recorded": True} | reading)


def fixed(rate, duration=1.0, **others):
    return {"rate": rate, "duration": duration} | others


def gamma(rate, mean, cv, **others):
    return {"rate": rate, "service_mean": mean, "service_cv": cv} | others


RECORDINGS = {
    "trace": sampled("M/D/inf", fixed(1.2), 0.3),
    "trace, fine": sampled("M/D/inf", fixed(2.0), 0.01),
    "trace, heavy load": sampled("M/D/inf", fixed(3.5), 0.15),
    "trace, M/M/inf": sampled("M/M/inf", {"rate": 0.5, "service_mean": 1.0}, 0.25),
    "trace, M/Gamma/inf": sampled("M/Gamma/inf", gamma(1.5, 1.0, 1.4), 0.2),
    "trace, M/Gamma/1": sampled("M/Gamma/1", gamma(0.7, 1.0, 0.6), 0.3),
    "clock, M/Gamma/inf": on_clock("M/Gamma/inf", gamma(0.3, 3.0, 0.5), 1.0),
    "clock, fine, M/Gamma/1": on_clock("M/Gamma/1", gamma(0.8, 1.0, 1.3), 0.02),
    "events on a clock": events_on_clock(0.4, 2.5, 1.0),
    "events within a tick": events_on_clock(0.5, 0.3, 1.0),
    "false gaps": rounded_log("M/Gamma/1", gamma(0.7, 1.0, 0.7), 0.001),
    "false gaps, coarse": rounded_log("M/Gamma/1", gamma(0.6, 1.0, 0.7), 0.1),
    "edges": noisy_edges("M/D/inf", fixed(1.2, noise=0.12)),
    "edges, heavy load": noisy_edges("M/D/inf", fixed(2.5, noise=0.08)),
    "edges, loud": noisy_edges("M/D/inf", fixed(0.7, noise=0.25)),
    "edges on a clock": noisy_edges("M/D/inf", fixed(1.0, noise=0.1), 0.1),
    "edges, M/Gamma/inf": noisy_edges("M/Gamma/inf", gamma(1.0, 1.0, 0.6, noise=0.1), noise=0.1),
    "edges, M/Gamma/1": noisy_edges("M/Gamma/1", gamma(0.6, 1.0, 0.8, noise=0.1), noise=0.1),
    "whole blobs in frames": frames("M/D/inf", fixed(1.5), 12),
    "whole blobs in tiny frames": frames("M/D/inf", fixed(0.8), 4),
    "noisy blobs in frames": frames("M/D/inf", fixed(1.2, noise=0.1), 10),
    "cut blobs in frames": frames("M/D/inf", fixed(1.5), 8, keep_cut=True),
    "frames, M/Gamma/inf": frames("M/Gamma/inf", gamma(1.0, 1.0, 0.6), 12),
    "frames, M/Gamma/1": frames("M/Gamma/1", gamma(0.7, 1.0, 0.7), 20),
    "short runs": short_runs("M/D/inf", fixed(0.5, 0.5), 20, event_duration=0.5),
    "counter": counter("M/D/1/1", fixed(1.5)),
    "counter, known dead time": counter("M/D/1/1", fixed(3.0), event_duration=1.0),
    "counter on a clock": counter("M/D/1/1", fixed(0.8), 0.25),
    "counter, short runs": short_runs("M/D/1/1", fixed(1.0), 12, recorded=True, event_duration=1.0),
    "counter, Gamma": counter("M/Gamma/1/1", gamma(0.6, 1.0, 0.15)),
    "paralysable": counter("M/D/inf", fixed(0.4)),
    "paralysable, known dead time": counter("M/D/inf", fixed(0.5), event_duration=1.0),
}


class Varying(NamedTuple):
    """A rate along the clock, for M/D/inf with a duration of 1 unless it says otherwise."""

    rate: Callable  # of the share of the record that has passed
    trend: object
    model: str = "M/D/inf"
    service: dict = {"duration": 1.0}  # noqa: RUF012

    def simulate(self, high, seed):
        truth = {"rate": lambda t: self.rate(t / high), **self.service}
        jobs = plain.jobs(np.random.default_rng(seed), self.model, truth, 0, high)
        return read_periods(plain.as_columns(*jobs))

    def covered(self, result, high):
        """The share of the true curve that lies in the band."""
        curve = {name: np.array(values) for name, values in result.rate_curve.items()}
        truth = self.rate(curve["time"] / high)
        return np.mean((curve["low"] <= truth) & (truth <= curve["high"]))


def bragg(x):
    """Fivefold towards the end, as a slowing particle ionises."""
    return 0.4 * (1 - 0.972 * x) ** -0.45


VARYING = {
    "rise": Varying(bragg, "smooth"),
    "decay": Varying(lambda x: 2 * np.exp(-2 * x), "linear"),
    "decay, smooth": Varying(lambda x: 2 * np.exp(-3 * x) + 0.2, "smooth"),
    "constant": Varying(lambda x: 1 + 0 * x, "smooth"),
    "constant, linear": Varying(lambda x: 1 + 0 * x, "linear"),
}


def daily(period, days, **others):
    def rate(x):
        turn = 2 * np.pi * days * x
        return 0.7 * np.exp(0.8 * np.sin(turn) + 0.4 * np.cos(2 * turn))

    return Varying(rate, f"periodic:{period}", **others)


def with_covariate(rng, effect, records, high):
    """Records whose rate is 1 at a depth of 0."""
    parts = []
    for record, depth in enumerate(rng.normal(size=records)):
        jobs = plain.jobs(rng, "M/D/inf", fixed(np.exp(effect * depth)), 0, high)
        columns = plain.as_columns(*jobs)
        size = columns["start"].size
        parts.append(columns | {"track": np.full(size, record), "depth": np.full(size, depth)})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def two_humps(rng, size, cv=0.15):
    """Of mean 1.6."""
    return np.where(rng.uniform(size=size) < 0.7, 1.0, 3.0) * rng.gamma(cv**-2, cv**2, size)


# Each with its mean and CV.
SERVICES = {
    "Gamma": (lambda rng, size: rng.gamma(0.6**-2, 0.36, size), 1.0, 0.6),
    "LogNormal": (
        lambda rng, size: rng.lognormal(-np.log(2) / 2, np.log(2) ** 0.5, size),
        1.0,
        1.0,
    ),
    "two humps": (two_humps, 1.6, (3.4 * (1 + 0.15**2) / 1.6**2 - 1) ** 0.5),
}


def with_service(draw, model, rate, arrivals, seed):
    rng = np.random.default_rng(seed)
    jobs = plain.jobs(rng, model, {"rate": rate}, 0, arrivals / rate, lambda size: draw(rng, size))
    return read_periods(plain.as_columns(*jobs))
