"""The worst relative error of the numerical laws over families, CVs, loads and orders.

Pointwise, against the same solver at a tolerance of 1e-8, from a cdf of 1e-12 to a survival of
1e-12. And the table's Laplace transform, against the formula evaluated with SciPy's quadrature.

"Warned" and "Missed" are the shares of the points at which the law warns, or is off by more than
1e-6 and does not. "NaN" counts the cases with no result, and those with no tighter one to compare.

python benchmarks/accuracy.py [--verbose] [--family Gamma] [LAW ...]
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import formulas
from input_laws import FAMILIES, with_cv

INFINITE_SERVERS = (0.1, 0.3, 0.7, 1.2, 2.0), (0.01, 0.3, 1.0, 3.0, 6.0)
ONE_SERVER = (0.1, 0.7, 2.0), (0.01, 0.7, 0.99)
TAIL = np.geomspace(1e-12, 0.5, 100)


def gi_d(period, order):
    def build(family, cv, load, tolerance):
        # As for Poisson arrivals, a gap is long with probability e^−load.
        gaps, plain = with_cv(family, cv)
        duration = plain.isf(np.exp(-load))
        law = getattr(jaxq.GIDInf(gaps, duration, order, tolerance=tolerance), period)()
        return law, lambda s: formulas.gi_d_transforms(plain, duration, order, s)[period]

    return build, INFINITE_SERVERS


def mg_inf(period):
    def build(family, cv, load, tolerance):
        service, plain = with_cv(family, cv)
        law = getattr(jaxq.MGInf(load, service, tolerance=tolerance), period)()
        return law, lambda s: formulas.mg_inf_transform(load, plain, s)[period]

    return build, INFINITE_SERVERS


def mg1(method):
    def build(family, cv, load, tolerance):
        service, plain = with_cv(family, cv)
        law = getattr(jaxq.MG1(load, service, tolerance=tolerance), method)()
        name = "batch" if method == "waiting_time" else method
        return law, lambda s: formulas.single_server_transforms(load, plain, s)[name]

    return build, ONE_SERVER


def erlang_gaps(family, cv, load, tolerance):
    service, plain = with_cv(family, cv)
    law = jaxq.GIG1(dist.Gamma(2.0, 2 * load), service, tolerance=tolerance).waiting_time()
    return law, lambda s: formulas.erlang_gaps_wait_transform(load, plain, s)


LAWS = {
    "GIDInf-busy-1": gi_d("busy_period", 1),
    "GIDInf-busy-10": gi_d("busy_period", 10),
    "GIDInf-idle-1": gi_d("idle_period", 1),
    "GIDInf-idle-10": gi_d("idle_period", 10),
    "GIDInf-cycle-2": gi_d("cycle", 2),
    "MGInf-busy": mg_inf("busy_period"),
    "MGInf-cycle": mg_inf("cycle"),
    "MG1-busy": mg1("busy_period"),
    "MG1-served": mg1("customers_served"),
    "MG1-wait": mg1("waiting_time"),
    "MG1-queue": mg1("queue_length"),
    "GIG1-wait": (erlang_gaps, ONE_SERVER),
}


def errors(name, *case):
    """Those of cdf and sf, density and transform; the shares warned of, and missed silently."""
    build, grid = LAWS[name]
    (law, formula), (close, _) = build(*case, 1e-6), build(*case, 1e-8)
    at = np.asarray(law.icdf(np.append(TAIL, 1 - TAIL)))
    if np.isnan(at).any():
        return np.full(5, np.nan)
    at = np.where(law.mass(at) > 0, at, at * (1 + 1e-6))  # off any jump
    with np.errstate(all="ignore"):
        sizes = [np.minimum(one.cdf(at), one.sf(at)) for one in (law, close)]
        probability = np.where(sizes[1] > 5e-13, np.abs(sizes[0] / sizes[1] - 1), 0 * sizes[1])
        logs = [np.asarray(one.log_prob(at)) for one in (law, close)]
        density = np.where(logs[0] == logs[1], 0, np.abs(logs[0] - logs[1]))
    median = at[-1] or 1.0  # a wait's may be 0
    s = np.array([2 / median, 0.5 if grid is ONE_SERVER else 0.3 / median])
    transform = np.abs(law.laplace(s) / np.array([formula(one) for one in s]) - 1)
    warned = np.asarray(law.error(at)) > 1e-6
    silent = (np.maximum(probability, density) > 1e-6) & ~warned
    return np.array(
        [probability.max(), density.max(), transform.max(), warned.mean(), silent.mean()]
    )


def report(name, family, verbose):
    cases = list(itertools.product([family], *LAWS[name][1]))
    table = np.array([errors(name, *case) for case in cases])
    worst = " | ".join(f"{value:.0e}" for value in np.nanmax(table[:, :3], 0))
    shares = " | ".join(f"{value:.1%}" for value in np.nanmean(table[:, 3:], 0))
    uncompared, failed = np.isnan(table[:, [0, 3]]).sum(0)
    print(f"| {name} | {family} | {worst} | {shares} | {failed}, {uncompared - failed} |")
    for case, row in zip(cases, table, strict=True):
        if verbose and not row.max() < 1e-6:
            print("   ", case, *(f"{value:.0e}" for value in row))
    sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--family", action="append")
    parser.add_argument("--verbose", action="store_true", help="list each case that misses 1e-6")
    options = parser.parse_args()
    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    print("| Law | Family | cdf, sf | Density | Transform | Warned | Missed | NaN |")
    print("|---" * 8 + "|")
    for one, family in itertools.product(options.laws, options.family or FAMILIES):
        report(one, family, options.verbose)
