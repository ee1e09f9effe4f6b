"""The true count of a paralysable counter, from the simulated time tags that it recorded."""

import sys

import numpy as np

from jaxq.inference import fit, read_periods

RATE, DEAD_TIME, EVENTS = 3e4, 2e-5, 40_000  # in 1/s and s

# Each event blinds the counter anew, so it registers only the first of each dead period.
gaps = np.random.default_rng(0).exponential(1 / RATE, EVENTS)
tags = np.cumsum(gaps)[gaps > DEAD_TIME]
periods = read_periods({"time": tags}, recorded=True, event_duration=DEAD_TIME, unit="s")
result = fit(periods, "M/D/inf", method="map")

events = result.derived["events"]
print(result)
print(f"\n{tags.size:,} events were registered, and {EVENTS:,} happened.")
print(f"The time tags give {events.estimate:,.0f} ± {events.sd:,.0f}.")
result.plot().savefig(sys.argv[1] if sys.argv[1:] else "paralysable_counter.png")
