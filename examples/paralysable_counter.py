"""The true count of a paralysable counter, from its simulated dead and live periods."""

import sys

import numpy as np

from jaxq.inference import fit, read_periods

RATE, DEAD_TIME, EVENTS = 8e4, 2e-5, 40_000  # in 1/s and s

# Each event blinds the counter anew, so it registers only the first of each dead period.
times = np.cumsum(np.random.default_rng(0).exponential(1 / RATE, EVENTS))
result = fit(read_periods({"time": times}, event_duration=DEAD_TIME, unit="s"))

events = result.derived["events"]
print(result)
print(f"\n{result.counts['busy']:,} events were registered, and {EVENTS:,} happened.")
print(f"The dead and live periods give {events.estimate:,.0f} ± {events.sd:,.0f}.")
result.plot().savefig(sys.argv[1] if sys.argv[1:] else "paralysable_counter.png")
