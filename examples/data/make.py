"""Write the walk-throughs' simulated files, without jaxq: python make.py [FOLDER]."""

import heapq
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

NOTE = "# Simulated by make.py; not a measurement"
HOUR, DAY = 3600, 86_400


def chamber(rng: np.random.RandomState) -> np.ndarray:
    """Twelve tracks of bubbles 6 pixels wide. Every third has 0.16 a pixel, and the others 0.08."""
    height, width, fine = 520, 1800, 4
    rows, columns = (np.arange(size * fine) / fine for size in (height, width))
    covered = np.zeros((rows.size, columns.size), bool)
    for number in range(1, 13):
        count = rng.poisson((0.08 if number % 3 else 0.16) * width)
        first, last = 40 * number + rng.uniform(-4, 4, 2)
        radii = 3 * rng.lognormal(0, 0.08, count)
        for x, radius in zip(rng.uniform(0, width, count), radii, strict=True):
            y = first + (last - first) * x / width + rng.normal(0, 0.3)
            near_y, near_x = (np.flatnonzero(abs(a) < radius) for a in (rows - y, columns - x))
            disc = np.hypot(rows[near_y, None] - y, columns[near_x] - x) < radius
            covered[np.ix_(near_y, near_x)] |= disc
    darkness = gaussian_filter(covered.astype(float), 0.5 * fine)[::fine, ::fine]
    light = 230 - 70 * np.linspace(-0.4, 1, width) ** 2
    return rng.normal(light * (1 - 0.75 * darkness), 1.5).round().astype(np.uint8)


def tags(rng: np.random.RandomState) -> list[str]:
    """50 ms of 0.25 events per µs, behind a dead time of 2 µs, with 10% of afterpulses."""
    span, rate, dead_time, chance, delay = 50_000, 0.25, 2.0, 0.1, 0.4
    pending = np.cumsum(rng.exponential(1 / rate, 15_000)).tolist()
    recorded = [-dead_time]
    while (time := heapq.heappop(pending)) < span:
        if time >= recorded[-1] + dead_time:
            recorded.append(time)
            if rng.uniform() < chance:
                heapq.heappush(pending, time + dead_time + rng.exponential(delay))
    return ["time (µs)", *(f"{one:.3f}" for one in recorded[1:])]


def calls_an_hour(hour: np.ndarray) -> np.ndarray:
    return (
        4
        + 26 * np.exp(4 * (np.cos((hour - 10.5) * np.pi / 12) - 1))
        + 14 * np.exp(4 * (np.cos((hour - 17) * np.pi / 12) - 1))
    )


def calls(rng: np.random.RandomState) -> list[str]:
    """Two weeks of a help line with three agents. Calls take 240 s, with a CV of 0.8."""
    most, spread = 32, np.sqrt(np.log(1 + 0.8**2))
    times = np.cumsum(rng.exponential(HOUR / most, 12_000))
    kept = rng.uniform(size=times.size) < calls_an_hour(times / HOUR) / most
    free, lines = [0.0] * 3, ["arrival,start,end"]
    for arrival in times[kept & (times < 14 * DAY)]:
        start = max(arrival, free[0])
        end = start + 240 * rng.lognormal(-(spread**2) / 2, spread)
        heapq.heapreplace(free, end)
        stamps = np.datetime64("2025-02-03") + np.array([arrival, start, end]).astype("m8[s]")
        lines.append(",".join(map(str, stamps)).replace("T", " "))
    return lines


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    # NumPy promises that this generator's stream never changes.
    Image.fromarray(chamber(np.random.RandomState(0))).save(folder / "chamber.png", optimize=True)
    for make in (tags, calls):
        lines = [NOTE, *make(np.random.RandomState(0))]
        path = folder / f"{make.__name__}.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
