"""Do 95% intervals cover 95% of the time, and is fit_p_value uniform? On simulated data.

python benchmarks/calibration.py [--sets 1000] [STUDY ...]

A study is a family of models, a way of measuring, "ranks" or "estimators".
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import kstest

from jaxq.inference import Periods, fit, fit_many

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from families import FAMILIES
from plain import blobs_and_gaps, measure, without_short
from recordings import RECORDINGS

PERIODS, ARRIVALS = 1000, 3000
# Each study's family and method.
STUDIED = {
    name: (name, "map")
    for name in (
        "Ferreira", "Gamma/D/inf", "Gamma/D/inf, order 2", "M/LogNormal/inf", "M/D/1", "M/Gamma/1",
        "M/Gamma/1, batch 3", "M/M/1, warmup D", "M/Gamma/1, warmup M",
    )
} | {
    f"{name}, {method}": (name, method)
    for name, method in (
        ("Gamma/Gamma/1", "simulation"), ("M/D/inf", "moments"), ("M/Gamma/1", "moments"),
        ("M/Gamma/1", "svi"),
    )
}  # fmt: skip


class Measurement(NamedTuple):
    """Lengths are in units of the duration."""

    load: float
    blobs: int
    noise: float = 0.0
    step: float = 0.0
    gaps: bool = False
    strays: int = 0
    min_idle: float = 0.0


MEASUREMENTS = {
    "exact": Measurement(1, 1000, gaps=True),
    "exact, short": Measurement(2, 30),
    "exact, heavy load": Measurement(7, 300),
    "fine step": Measurement(1, 1000, step=0.004, gaps=True),
    "coarse step": Measurement(1.5, 1000, step=0.3, gaps=True),
    "noise": Measurement(1, 2000, noise=0.08),
    "noise, short": Measurement(1, 100, noise=0.1, gaps=True),
    "noise, light load": Measurement(0.1, 2000, noise=0.05),
    "noise, heavy load": Measurement(3.5, 2000, noise=0.1, gaps=True),
    "noise, step, strays": Measurement(1, 5000, noise=0.05, step=0.03, gaps=True, strays=5),
    "noise below the step": Measurement(1, 2000, noise=0.03, step=0.1),
    "noise, unseen gaps": Measurement(1, 2000, noise=0.05, gaps=True, min_idle=0.2),
}


def measured_set(how, seed):
    rng = np.random.default_rng(seed)
    # The duration varies against the step, as it does for an instrument.
    duration = rng.uniform(0.85, 1.15)
    truth = {"rate": how.load / duration, "duration": duration, "noise": how.noise}
    busy, idle = without_short(
        *blobs_and_gaps(rng, truth["rate"], duration, how.blobs), how.min_idle
    )
    busy[: how.strays] = rng.uniform(0.1, 0.7, how.strays)
    busy, idle = (measure(rng, column, how.noise, how.step) for column in (busy, idle))
    return truth, Periods(busy, idle if how.gaps else None)


def measured_fits(how, sets):
    truths, records = zip(*(measured_set(how, seed) for seed in range(sets)), strict=True)
    return list(zip(truths, fit_many(records, min_idle=how.min_idle), strict=True))


def family_fits(study, sets):
    family, method = FAMILIES[study[0]], study[1]
    if method == "map":
        records = [family.periods(PERIODS, seed) for seed in range(sets)]
        results = fit_many(records, family.model, **family.shape)
    else:
        results = [
            fit(family.periods(PERIODS, seed), family.model, method=method, seed=seed)
            for seed in range(sets)
        ]
    return [(family.truth, result) for result in results]


def recorded_fits(case, sets):
    truths, records = zip(*(case.simulate(ARRIVALS, seed) for seed in range(sets)), strict=True)
    return list(zip(truths, fit_many(records, case.model, **case.options), strict=True))


def varying_fits(method, sets):
    return [varying_fit(method, seed) for seed in range(sets)]


def varying_fit(method, seed):
    """Forty tracks of 50 blobs and gaps, whose rates are log-normal."""
    rng, truth = np.random.default_rng(seed), {"rate": 2.0, "rate_spread": 0.3}
    rates = rng.lognormal(np.log(truth["rate"]), truth["rate_spread"], 40)
    records = [Periods(*blobs_and_gaps(rng, rate, 0.5, 50)) for rate in rates]
    return truth, fit(records, method=method, vary="rate", seed=seed)


STUDIES = {
    **{name: partial(measured_fits, how) for name, how in MEASUREMENTS.items()},
    **{name: partial(recorded_fits, case) for name, case in RECORDINGS.items()},
    **{name: partial(family_fits, study) for name, study in STUDIED.items()},
    **{f"varying rate, {method}": partial(varying_fits, method) for method in ("map", "svi")},
}


def coverage(name, sets):
    fits, shares = STUDIES[name](sets), []
    for parameter in fits[0][0]:
        covered = [
            one.low <= truth[parameter] <= one.high
            for truth, result in fits
            if (one := result.parameters.get(parameter)) and one.sd
        ]
        shares += [f"{parameter} {100 * np.mean(covered):.1f}"] if len(covered) > sets / 2 else []
    p_values = np.array([one.fit_p_value for _, one in fits if one.fit_p_value is not None])
    converged = np.mean([one.converged for _, one in fits])
    tested = ["", ""]
    if p_values.size:
        tested = f"{np.mean(p_values < 0.05):.1%}", f"{kstest(p_values, 'uniform').pvalue:.2g}"
    return f"| {name} | {sets:,} | {', '.join(shares)} | {converged:.1%} | {' | '.join(tested)} |"


def ranks(sets):
    """Simulation-based calibration: a truth drawn from the prior has a uniform posterior rank."""
    laws = {"rate": (np.log(2), 0.3), "duration": (np.log(0.5), 0.2), "noise": (np.log(0.04), 0.3)}
    priors, found = {name: f"LogNormal({mu}, {sd})" for name, (mu, sd) in laws.items()}, []
    for seed in range(sets):
        rng = np.random.default_rng(seed)
        truth = {name: rng.lognormal(*law) for name, law in laws.items()}
        busy = blobs_and_gaps(rng, truth["rate"], truth["duration"], 200)[0]
        draws = fit(Periods(measure(rng, busy, truth["noise"])), priors=priors, seed=seed).draws
        found.append([np.mean(draws[name] < value) for name, value in truth.items()])
    rows = ["\n| Parameter | Coverage | Uniform ranks, p |", "|---" * 3 + "|"]
    for name, levels in zip(laws, np.transpose(found), strict=True):
        covered = np.mean(np.abs(levels - 0.5) < 0.475)
        rows.append(f"| {name} | {covered:.1%} | {kstest(levels, 'uniform').pvalue:.2g} |")
    return "\n".join(rows)


def information_bound(rate, reach):
    """The least relative sd of the rate, for gaps below `reach` − 1 unseen and a duration of 1."""
    import jax

    import jaxq

    with jax.enable_x64(True):
        blobs = blobs_and_gaps(np.random.default_rng(0), rate, reach, 400_000)[0]
        scores = jax.jacfwd(lambda one: jaxq.MDInf(one, reach).busy_period().log_prob(blobs))(rate)
        return float(PERIODS * (1 + rate**2 * scores.var())) ** -0.5


def estimators(sets):
    """The root mean square of the rate's relative error. The duration is 1, and known."""
    header = "| λp | Unseen gaps | 1 / mean gap | Mean blob | Both, corrected | jaxq | Bound |"
    rows = ["\n" + header, "|---" * 7 + "|"]
    for least in (0.0, 0.2):
        for rate in (0.5, 1.0, 2.0, 3.0):
            rng, made = np.random.default_rng(0), int(1.2 * PERIODS * np.exp(rate * least))
            runs = (
                without_short(*blobs_and_gaps(rng, rate, 1.0, made), least) for _ in range(sets)
            )
            records = [Periods(busy[:PERIODS], idle[:PERIODS]) for busy, idle in runs]
            results = fit_many(records, fixed={"duration": 1.0}, min_idle=least)
            gap, blob = (
                np.array([getattr(one, kind).mean() for one in records])
                for kind in ("idle", "busy")
            )
            estimates = [
                1 / gap,
                rate_from_blobs(blob, 1),
                1 / (gap - least),
                rate_from_blobs(blob + least, 1 + least),
                np.array([one.parameters["rate"].estimate for one in results]),
            ]
            errors = [f"{np.sqrt(np.mean((one / rate - 1) ** 2)):.2%}" for one in estimates]
            corrected = f"{errors[2]}, {errors[3]}" if least else ""
            bound = f"{information_bound(rate, 1 + least):.2%}"
            cells = [
                f"{rate:g}",
                f"below {least}p" if least else "none",
                *errors[:2],
                corrected,
                errors[4],
                bound,
            ]
            rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def rate_from_blobs(means, duration):
    return np.array(
        [brentq(lambda x, mean=mean: np.expm1(x * duration) / x - mean, 1e-6, 30) for mean in means]
    )


if __name__ == "__main__":
    others = {"ranks": ranks, "estimators": estimators}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, *others])
    parser.add_argument("--sets", type=int, default=1000)
    options = parser.parse_args()
    print("| Data | Sets | Coverage, % | Converged | p < 0.05 | Uniform p-values, p |")
    print("|---" * 6 + "|")
    for study in options.studies:
        print(
            others[study](options.sets) if study in others else coverage(study, options.sets),
            flush=True,
        )
