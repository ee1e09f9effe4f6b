"""CPU time of a gradient of the likelihood of 10,000 noisy busy periods, in a user's own model.

`Measured` is timed with the lengths as an argument and as a constant, beside the `log_likelihood`
of `numpyro_model`. The gradient is by the rate, the mean service time and the noise. Only public
names are used, so the script also runs with an older release first on `PYTHONPATH`.

python benchmarks/measured.py [--step 0.02] [--noise 0.04] [LAW ...]
"""

import argparse
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxq import MG1, MDInf, MGInf
from jaxq.inference import Measured, Periods, numpyro_model

PERIODS = 10_000
REPEATS = 9


def log_normal(rate, duration):
    return MGInf(rate, dist.LogNormal(jnp.log(duration) - 0.125, 0.5), solver="grid")


def gamma(rate, duration):
    return MG1(rate, dist.Gamma(2.5, 2.5 / duration), solver="grid")


def fixed(rate, duration):
    return MG1(rate, dist.Delta(duration), solver="grid")


# Each law's queue, its rate, and the model that `numpyro_model` is given.
LAWS = {
    "M/D/inf": (MDInf, 1.0, "M/D/inf"),
    "M/LogNormal/inf": (log_normal, 1.0, log_normal),
    "M/Gamma/1": (gamma, 0.7, gamma),
    "M/D/1": (fixed, 0.7, "M/D/1"),
}


def timed(function, *arguments):
    """Return the median milliseconds of a gradient, with its seconds of compilation in brackets."""
    start = time.process_time()
    score = jax.jit(jax.value_and_grad(function)).lower(*arguments).compile()
    compiling = time.process_time() - start
    assert all(np.isfinite(leaf) for leaf in jax.tree.leaves(score(*arguments)))
    timer = timeit.Timer(lambda: jax.block_until_ready(score(*arguments)), timer=time.process_time)
    return f"{1e3 * np.median(timer.repeat(REPEATS, 1)):.1f} ({compiling:.0f})"


def row(name, noise, step):
    build, rate, family = LAWS[name]
    truth = {"rate": rate, "duration": 1.0, "noise": noise}
    busy = build(rate, 1.0).simulate(jax.random.key(0), PERIODS).busy
    lengths = np.random.default_rng(0).normal(busy, noise)
    lengths = step * np.round(lengths / step) if step else lengths
    lengths = lengths[lengths > 0]  # `Periods` takes no others

    def log_likelihood(values, lengths):
        law = build(values["rate"], values["duration"]).busy_period()
        return Measured(law, values["noise"], step).log_prob(lengths).sum()

    model = numpyro_model(Periods(lengths), family, noise="fit", step=step)
    cells = (
        timed(log_likelihood, truth, lengths),
        timed(lambda values: log_likelihood(values, lengths), truth),
        timed(lambda values: model.log_likelihood(**values), truth),
    )
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    numpyro.enable_x64()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--noise", type=float, default=0.04)
    parser.add_argument("--step", type=float)
    options = parser.parse_args()
    print("Milliseconds for a gradient (and CPU seconds to compile it)\n")
    print("| Law | Measured, argument | Measured, constant | numpyro_model |\n" + "|---" * 4 + "|")
    for law in options.laws:
        print(row(law, options.noise, options.step), flush=True)
