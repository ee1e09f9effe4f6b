"""The rate along a simulated track, which rises fivefold as the particle slows."""

import sys

import jax
import numpy as np

import jaxq
from jaxq.inference import fit, read_periods

jax.config.update("jax_enable_x64", True)
LENGTH, DIAMETER, FIRST_RATE = 200_000.0, 30.0, 0.013  # in µm and 1/µm

places = np.linspace(0, LENGTH, 400)
factors = (1 - 0.972 * places / LENGTH) ** -0.45
queue = jaxq.MDInf(FIRST_RATE, DIAMETER)
bubbles = queue.simulate_customers(jax.random.key(0), 6000, trend=(places, factors)).arrival
periods = read_periods({"time": bubbles[bubbles < LENGTH]}, event_duration=DIAMETER, unit="µm")

result = fit(periods, method="map", trend="smooth")
print(result)
figure = result.plot()
figure.axes[0].plot(places, FIRST_RATE * factors, "k--", lw=1, label="truth")
figure.axes[0].legend(frameon=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "varying_rate.png")
