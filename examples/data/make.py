"""Write the walk-throughs' simulated files, with NumPy alone: python make.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np

NOTE = "# Simulated by make.py; not a measurement"
HOUR, DAY = 3600, 86_400


def track(rng: np.random.RandomState) -> list[str]:
    """Grey levels along 150 mm. The density of bubbles grows from 0.015 to 0.06 per µm."""
    length, pixel, diameter, first, last = 150_000, 5, 28, 0.015, 0.06
    places = np.cumsum(rng.exponential(1 / last, 12_000)) - diameter
    bubbles = places[rng.uniform(size=places.size) < (first / last) ** (1 - places / length)]
    centres = np.arange(0, length, pixel)
    dark = np.searchsorted(bubbles, centres) > np.searchsorted(bubbles, centres - diameter)
    grey = np.where(dark, 60, 180) + rng.normal(0, 8, centres.size)
    return ["grey", *(f"{one:.0f}" for one in grey)]


def tags(rng: np.random.RandomState) -> list[str]:
    """50 ms of 0.25 events per µs, behind a non-paralysable dead time of 2 µs."""
    span, rate, dead_time = 50_000, 0.25, 2.0
    events = np.cumsum(rng.exponential(1 / rate, 15_000))
    recorded = [events[0]]
    for time in events[events < span]:
        if time >= recorded[-1] + dead_time:
            recorded.append(time)
    return ["time (µs)", *(f"{one:.3f}" for one in recorded)]


def calls_an_hour(hour: np.ndarray) -> np.ndarray:
    return (
        1.5
        + 11 * np.exp(4 * (np.cos((hour - 10.5) * np.pi / 12) - 1))
        + 6 * np.exp(4 * (np.cos((hour - 17) * np.pi / 12) - 1))
    )


def calls(rng: np.random.RandomState) -> list[str]:
    """Three weeks of a help line. 70% of the calls take about 2 minutes, and the rest about 8."""
    most = 15
    times = np.cumsum(rng.exponential(HOUR / most, 9000))
    kept = rng.uniform(size=times.size) < calls_an_hour(times / HOUR) / most
    starts = times[kept & (times < 21 * DAY)]
    typical = np.where(rng.uniform(size=starts.size) < 0.7, 120, 480)
    ends = starts + typical * rng.lognormal(0, 0.3, starts.size)
    stamps = np.datetime64("2025-02-03") + np.column_stack([starts, ends]).astype("timedelta64[s]")
    return ["start,end", *(f"{start},{end}".replace("T", " ") for start, end in stamps)]


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for make in (track, tags, calls):
        # NumPy promises that this generator's stream never changes.
        lines = [NOTE, *make(np.random.RandomState(0))]
        path = folder / f"{make.__name__}.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
