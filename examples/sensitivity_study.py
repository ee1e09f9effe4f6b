"""Which parameter makes long blobs common, and how many blobs does it take to learn the rate?

python examples/sensitivity_study.py [FIGURE.png]
"""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
from matplotlib.figure import Figure

import jaxq

numpyro.enable_x64()
path = sys.argv[1] if len(sys.argv) > 1 else f"{Path(__file__).stem}.png"

rates = np.linspace(0.4, 3.0, 27)
queue = jaxq.MDInf(rates, duration=1.0)
exact = jaxq.sensitivity(lambda queue: queue.busy_period().sf(2.5), queue)

# The same by simulation, which also works for a queue that has no formula.
few = jaxq.MDInf(rates[::5], duration=1.0)
simulated = jaxq.simulated_sensitivity(
    lambda trace: trace.busy > 2.5, few, jax.random.key(0), 50_000
)

figure = Figure(figsize=(10, 4), dpi=130, layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
for name, slope in exact.derivatives.items():
    (line,) = left.plot(rates, slope, label=f"by {name}")
    found, error = simulated.derivatives[name], simulated.errors[name]
    left.errorbar(few.rate, found, 2 * error, fmt="o", markersize=4, color=line.get_color())
left.set(xlabel="rate × duration", ylabel="derivative of P(blob > 2.5)")
left.set_title("Exact (lines) and simulated (± 2 standard errors)", fontsize=10)
left.legend(frameon=False)

for label, observed in (("gaps alone", ["idle"]), ("gaps and blobs", ["busy", "idle"])):
    periods = jaxq.fisher_information(queue, observed).periods_for("rate", precision=0.01)
    right.plot(rates, periods, label=label)
    print(f"{label}: {periods[-1]:,.0f} periods fix a rate of {rates[-1]:g} to 1%")
right.set(xlabel="rate × duration", ylabel="periods", ylim=(0, 11_000))
right.set_title("Periods needed for 1% on the rate", fontsize=10)
right.legend(frameon=False)
figure.savefig(path)
print(f"Wrote {path}")
