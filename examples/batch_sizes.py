"""The batch sizes φ of a server's arrivals, from its simulated busy and idle periods."""

import sys

import jax
import numpyro.distributions as dist

import jaxq
from jaxq.inference import Periods, fit

server = jaxq.MG1(rate=0.3, service=dist.Gamma(25.0, 25.0), batch=[0.5, 0.3, 0.2])
trace = server.simulate(jax.random.key(0), 5000)

print(result := fit(Periods(trace.busy, trace.idle), "M/Gamma/1", batch=3, method="map"))
result.plot().savefig(sys.argv[1] if sys.argv[1:] else "batch_sizes.png")
