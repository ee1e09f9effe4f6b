"""Ferreira's β from simulated periods. Busy periods alone cannot fix it; with idle ones they do."""

import sys

import jax

import jaxq
from jaxq.inference import Periods, fit

trace = jaxq.Ferreira(rate=1.3, load=1.1, beta=0.2).simulate(jax.random.key(0), 5000)

print(fit(Periods(trace.busy), "M/Ferreira/inf"), end="\n\n")
print(result := fit(Periods(trace.busy, trace.idle), "M/Ferreira/inf"))
result.plot().savefig(sys.argv[1] if sys.argv[1:] else "ferreira_beta.png")
