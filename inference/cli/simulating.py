"""A file of simulated periods, as an instrument would record them."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..errors import InputError, as_input_error
from ..models.kendall import Kendall

MOST_PERIODS = 20_000_000


class Simulated(NamedTuple):
    text: str
    warnings: list[str]


def simulate_file(
    model: Kendall, values: dict[str, float], periods: int, seed: int, noise: float, step: float
) -> Simulated:
    if not 1 <= periods <= MOST_PERIODS:
        raise InputError(f"--periods must be from 1 to {MOST_PERIODS:,}, got {periods}")
    for flag, value in (("--noise", noise), ("--step", step)):
        if not 0 <= value < math.inf:
            raise InputError(f"{flag} must be a finite number ≥ 0, got {value}")
    with jax.enable_x64(True), as_input_error():
        period_key, noise_key = jax.random.split(jax.random.key(seed))
        trace = jax.tree.map(np.asarray, model.build(values).simulate(period_key, periods))
        lengths = np.stack([trace.busy, np.where(trace.complete, trace.idle, np.nan)])
        if noise:
            lengths += noise * np.asarray(jax.random.normal(noise_key, lengths.shape))

    warnings = []
    if lost := np.sum(lengths < 0):
        warnings.append(f"the noise made {lost:,} length(s) negative; their cells are empty")
    columns = {
        name: _cells(column, step) for name, column in zip(("busy", "idle"), lengths, strict=True)
    }
    columns["customers"] = list(map(str, trace.customers.tolist()))
    if cut := np.sum(~trace.complete):
        warnings.append(f"{cut:,} period(s) did not end; the column 'censored' marks them")
        columns["censored"] = ["0" if whole else "1" for whole in trace.complete]
    settings = {**values, **{"noise": noise, "step": step, "seed": seed}}
    origin = " ".join(f"{name}={value:.12g}" for name, value in settings.items())
    lines = [f"# simulated: {model} {origin}".replace(",", ""), ",".join(columns)]
    lines += map(",".join, zip(*columns.values(), strict=True))
    return Simulated("\n".join(lines) + "\n", warnings)


def _cells(lengths: np.ndarray, step: float) -> list[str]:
    """Unrounded lengths keep every digit, so that those on an atom stay on it."""
    write = (lambda length: f"{step * round(length / step):.15g}") if step else repr
    return [write(length) if length >= 0 else "" for length in lengths.tolist()]
