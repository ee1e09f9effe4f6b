"""Simulate a whole grid of M/Gamma/1 queues in one call, and set it beside the exact means.

python examples/batched_sweep.py [FIGURE.png]
"""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxq

numpyro.enable_x64()
path = sys.argv[1] if len(sys.argv) > 1 else f"{Path(__file__).stem}.png"

loads, cvs, periods = np.linspace(0.1, 0.9, 17), np.array([0.3, 1.0, 2.0]), 50_000
shape = cvs[:, None] ** -2
queue = jaxq.MG1(loads, dist.Gamma(shape, shape))  # 3 × 17 queues with a mean service of 1
trace = queue.simulate(jax.random.key(0), periods)
law = queue.busy_period()

figure = Figure(figsize=(10, 4), dpi=130, layout="constrained")
panels = {
    "mean busy period, the same for any CV": (law.mean, trace.busy.mean(-1)),
    "sd of the busy period": (np.sqrt(law.variance), trace.busy.std(-1)),
}
for axes, (label, (exact, simulated)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    for row, cv in enumerate(cvs):
        (line,) = axes.plot(loads, exact[row], linewidth=1, label=f"service CV {cv:g}")
        axes.plot(loads, simulated[row], "o", markersize=3, color=line.get_color())
    axes.set(xlabel="load", ylabel=label, yscale="log")
    axes.legend(frameon=False)
figure.suptitle(f"M/Gamma/1: exact (lines), and {periods:,} simulated periods (dots)", fontsize=10)
figure.savefig(path)

misses = (trace.busy.mean(-1) - law.mean) / np.sqrt(law.variance / periods)
print(f"{misses.size} queues, {trace.customers.sum():,} customers")
print(f"The worst mean is {np.abs(misses).max():.1f} standard errors from the exact one.")
print(f"Wrote {path}")
