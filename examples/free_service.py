"""Simulated calls that are either short or long, found from the busy and idle periods alone."""

import sys

import numpy as np

from jaxq.inference import fit, read_periods

RATE, CALLS = 0.005, 8000  # in 1/s

rng = np.random.default_rng(0)
starts = np.cumsum(rng.exponential(1 / RATE, CALLS))
lengths = rng.choice([90.0, 300.0], CALLS, p=[0.7, 0.3]) * rng.lognormal(0, 0.2, CALLS)
# Calls that overlap merge, so the fit never sees one call's own length.
periods = read_periods({"start": starts, "end": starts + lengths}, unit="s")

result = fit(periods, "M/G/inf", method="map")
print(result)
print(f"\nAll calls: mean {lengths.mean():.1f}, CV {lengths.std() / lengths.mean():.3f}.")
figure = result.plot()
figure.axes[0].plot(np.sort(lengths), np.linspace(1, 0, CALLS), "k--", lw=1, label="all calls")
figure.axes[0].legend(frameon=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "free_service.png")
