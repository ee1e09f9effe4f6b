"""The worst relative error of the numerical laws over families, CVs, loads and orders.

Pointwise, against the same solver at a tolerance of 1e-8, from a cdf of 1e-12 to a survival of
1e-12. And the table's Laplace transform, against the formula evaluated with SciPy's quadrature.

python benchmarks/accuracy.py [--verbose] [--family Gamma] [LAW ...]
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro

import jaxq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from formulas import gi_d_transforms, mg_inf_transform
from input_laws import FAMILIES, with_cv

CVS = (0.1, 0.3, 0.7, 1.2, 2.0)
LOADS = (0.01, 0.3, 1.0, 3.0, 6.0)
TAIL = np.geomspace(1e-12, 0.5, 100)


def gi_d(period, order):
    def build(family, cv, load, tolerance):
        # As for Poisson arrivals, a gap is long with probability e^−load.
        gaps, plain = with_cv(family, cv)
        duration = plain.isf(np.exp(-load))
        law = getattr(jaxq.GIDInf(gaps, duration, order, tolerance=tolerance), period)()
        return law, lambda s: gi_d_transforms(plain, duration, order, s)[period]

    return build


def mg_inf(period):
    def build(family, cv, load, tolerance):
        service, plain = with_cv(family, cv)
        law = getattr(jaxq.MGInf(load, service, tolerance=tolerance), period)()
        return law, lambda s: mg_inf_transform(load, plain, s)[period]

    return build


LAWS = {
    "GIDInf-busy-1": gi_d("busy_period", 1),
    "MGInf-busy": mg_inf("busy_period"),
    "GIDInf-idle-10": gi_d("idle_period", 10),
    "GIDInf-busy-10": gi_d("busy_period", 10),
    "GIDInf-idle-1": gi_d("idle_period", 1),
    "GIDInf-cycle-2": gi_d("cycle", 2),
    "MGInf-cycle": mg_inf("cycle"),
}


def errors(build, *case):
    """Those of cdf and sf, density and transform; the shares warned of, and missed silently."""
    (law, formula), (close, _) = build(*case, 1e-6), build(*case, 1e-8)
    at = np.asarray(law.icdf(np.append(TAIL, 1 - TAIL)))
    at = np.where(law.mass(at) > 0, at, at * (1 + 1e-6))  # off any jump
    with np.errstate(all="ignore"):
        sizes = [np.minimum(one.cdf(at), one.sf(at)) for one in (law, close)]
        probability = np.where(sizes[1] > 5e-13, np.abs(sizes[0] / sizes[1] - 1), 0 * sizes[1])
        logs = [np.asarray(one.log_prob(at)) for one in (law, close)]
        density = np.where(logs[0] == logs[1], 0, np.abs(logs[0] - logs[1]))
    s = np.array([0.3, 2]) / at[-1]
    transform = np.abs(law.laplace(s) / np.array([formula(one) for one in s]) - 1)
    warned = np.asarray(law.error(at)) > 1e-6
    silent = (np.maximum(probability, density) > 1e-6) & ~warned
    return np.array(
        [probability.max(), density.max(), transform.max(), warned.mean(), silent.mean()]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--family", action="append")
    parser.add_argument("--verbose", action="store_true", help="list each case that misses 1e-6")
    options = parser.parse_args()
    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    print("| Law | Family | cdf, sf | Density | Transform | Warned | Missed |\n" + "|---" * 7 + "|")
    for name, family in itertools.product(options.laws, options.family or FAMILIES):
        cases = list(itertools.product([family], CVS, LOADS))
        table = np.array([errors(LAWS[name], *case) for case in cases])
        warned, missed = table[:, 3:].mean(0)
        worst = " | ".join(f"{value:.0e}" for value in table[:, :3].max(0))
        print(
            f"| {name} | {family} | {worst} | {warned:.1%} | {missed:.1%} |",
            flush=True,
        )
        for case, row in zip(cases, table, strict=True):
            if options.verbose and not row.max() < 1e-6:
                print("   ", case, *(f"{value:.0e}" for value in row), flush=True)
