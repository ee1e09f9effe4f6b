"""Whole situations drawn at random, as a file and the flags that its owner would give.

The data comes from the plain NumPy simulations in `tests/support/physical.py`. A situation passes
through stages: arrivals in one or more records, the edges of their blobs, and the lengths between
those. To add an instrument, write a function for its stage and give it a line in `INSTRUMENTS`.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import photographs
import physical

# Each with its weight and its range of loads. A counter records only when its blobs start.
MODELS = {
    "M/D/inf": (10, 0.2, 2.5),
    "M/M/inf": (1, 0.3, 2.0),
    "M/Gamma/inf": (1, 0.3, 2.0),
    "M/LogNormal/inf": (1, 0.3, 2.0),
    "M/M/1": (1, 0.3, 0.8),
    "M/D/1": (1, 0.3, 0.8),
    "M/Gamma/1": (1, 0.3, 0.8),
    "M/M/3": (0.7, 0.8, 2.2),
    "M/M/1/1": (0.5, 0.2, 3.0),
    "counter M/D/1/1": (6, 0.05, 4.0),
    "counter M/D/inf": (1.5, 0.05, 0.6),
}
UNITS = {"um": 30.0, "s": 1.0, "ms": 250.0, "ns": 45.0, "h": 0.02}
LISTED, PLACED = {"lengths", "states"}, {"intervals", "tags"}
ANY = LISTED | PLACED
COUNTED = {"tags", "cycles", "bins", "bins with live times"}  # what a counter may write
COUNTER = "M/D/1/1"


@dataclass
class Situation:
    rng: np.random.Generator
    model: str
    truth: dict
    scale: float  # the mean service time
    span: float  # of all records together
    shape: str
    unit: str
    flags: list = field(default_factory=list)
    traits: list = field(default_factory=list)
    is_blemished: bool = False
    # For each record: its rate, which may be a function of the time, and any further columns.
    records: list = field(default_factory=list)
    window: str = ""  # in which each record was observed
    tick: float = 0.0  # of the clock
    # From a record's rate and span to the edges of its blobs, if those are not the model's own.
    source: Callable | None = None
    bin_width: float = 0.0

    @property
    def can_overload(self):
        return self.model.split("/", 2)[2] in ("1", "3")

    def tell(self, *flags, may_forget=False):
        """Give these flags, unless they are of a kind that a user may not think of."""
        if may_forget and self.rng.uniform() < 0.2:
            self.traits.append(f"without {flags[0]}")
            self.is_blemished = True
        else:
            self.flags += map(str, flags)

    def length(self, low, high):
        """Draw a round length, between these shares of the shorter of a service and a gap."""
        shorter = min(self.scale, 1 / self.truth["rate"])
        return float(f"{self.rng.uniform(low, high) * shorter:.2g}")


def varied_runs(case):
    spread, rate = (
        case.rng.uniform(0.05, 0.1 if case.can_overload else 0.4),
        case.truth["rate"],
    )
    rates = rate * np.exp(spread * case.rng.standard_normal(case.rng.integers(5, 15)).clip(-2, 2))
    case.records = [(own, {"run": f"run {k}"}) for k, own in enumerate(rates)]
    case.tell("--group", "run", "--vary", "rate")


def covariate(case):
    effect = case.truth["rate_effect_depth"] = case.rng.uniform(-0.15, 0.15)
    depths, rate = case.rng.uniform(-1, 1, 8).round(3), case.truth["rate"]
    case.records = [
        (rate * np.exp(effect * own), {"run": f"run {k}", "depth": own})
        for k, own in enumerate(depths)
    ]
    case.tell("--group", "run", "--covariate", "depth")


def trend(case):
    swing, rate = (
        case.rng.uniform(0.1, 0.2 if case.can_overload else 0.5),
        case.truth["rate"],
    )
    turns = int(case.rng.choice([1, 1, 4]))
    case.records = [(lambda t: rate * (1 + swing * np.sin(2 * np.pi * turns * t / case.span)), {})]
    shape = "smooth" if turns == 1 else f"periodic:{case.span / turns:.9g}"
    case.tell("--trend", shape, may_forget=True)


def frames(case):
    load = case.truth["rate"] * case.scale
    blob = case.scale * (
        1 / (1 - load) if case.model.endswith("/1") and case.can_overload else np.expm1(load) / load
    )
    width = float(f"{case.rng.uniform(3, 8) * (blob + 1 / case.truth['rate']):.2g}")
    width = case.tick * round(width / case.tick) if case.tick else width
    keeps, case.window = case.rng.uniform() < 0.5, f"0:{width:.12g}"
    case.traits.append("cut blobs kept" if keeps else "cut blobs dropped")
    case.tell("--group", "frame")
    case.tell("--window", case.window, may_forget=True)
    return lambda own: physical.frames(
        own["start"], own["end"], width, int(case.span / width), keeps
    )


def noisy_edges(case):
    noise = _noise(case)
    return lambda own: physical.noisy_edges(case.rng, own["start"], own["end"], noise)


def unseen_gaps(case):
    least = case.length(0.05, 0.3)
    case.tell("--min-idle", least)

    def closed(own):
        opens = np.append(True, own["start"][1:] - own["end"][:-1] >= least)
        return {"start": own["start"][opens], "end": own["end"][np.roll(opens, -1)]}

    return closed


def coarse_clock(case):
    step = case.tick = case.length(0.01, 0.3)
    return lambda own: own | physical.on_clock(own["start"], own["end"], step)


def pixels(case):
    step = case.length(0.05, 0.35)
    if case.shape == "trace":
        case.tell("--sample-interval", step)
    else:
        case.tell("--sampled", step, may_forget=True)

    def sampled(own):
        firsts, stops = (np.ceil(own[edge] / step) for edge in ("start", "end"))
        starts, ends = physical.blobs(firsts[stops > firsts], stops[stops > firsts])
        return {"start": step * starts, "end": step * ends, "step": step}

    return sampled


def noisy_lengths(case):
    noise = _noise(case)
    # A gap that the noise closes is written as 0.
    return lambda own: (
        own | {kind: np.maximum(case.rng.normal(own[kind], noise), 0) for kind in ("busy", "idle")}
    )


def rounding(case):
    step = case.length(0.005, 0.15)
    return lambda own: own | {kind: step * np.round(own[kind] / step) for kind in ("busy", "idle")}


def time_limit(case):
    def capped(own):
        limit = float(f"{max(np.quantile(own['busy'], 0.9), 2.5 * case.scale):.2g}")
        return own | {"busy": np.minimum(own["busy"], limit), "censored": own["busy"] > limit}

    return capped


def blobs_alone(case):
    return lambda own: {"busy": own["busy"]}


def photograph(case):
    load, blur, cv = case.truth["rate"] * case.scale, *case.rng.uniform((0.05, 0.04), 0.15)
    del case.truth["duration"]  # a threshold does not show the true diameter
    case.source = lambda rate, span: (
        case.scale * photographs.measured(case.rng, load, span * rate * np.exp(-load), blur, cv)
    )


def afterpulses(case):
    trap = case.rng.uniform(0.03, 0.15), case.rng.uniform(0.03, 0.3) / case.truth["rate"]
    case.tell("--afterpulses")
    _with_fault(case, traps=[trap])


def recovery(case):
    time = case.truth["recovery_time"] = case.length(0.3, 1)
    case.tell("--recovery")
    _with_fault(case, recovery=time)


def extending(case):
    case.tell("--extending")
    _with_fault(case, extending=case.rng.uniform(0.1, 0.9))


def _with_fault(case, **fault):
    def source(rate, span):
        times = physical.arrivals(case.rng, rate, -30 * case.scale, span)
        tags = physical.pulses(case.rng, times, case.scale, **fault)
        return tags, tags + case.scale

    case.source = source


def blind_spells(case):
    cycle = case.scale + 1 / case.truth["rate"]
    every, length = case.span / case.rng.integers(8, 20), case.rng.uniform(25, 60) * cycle
    case.span *= 1 + length / every
    case.tell("--max-cycle", f"{20 * cycle:.3g}", may_forget=True)
    return lambda own: {
        key: one[own["start"] % (every + length) < every] for key, one in own.items()
    }


def jitter(case):
    sd = case.truth["noise"] = case.length(0.02, 0.1)
    case.tell("--noise", "fit", may_forget=True)
    return lambda own: own | {"start": case.rng.normal(own["start"], sd / np.sqrt(2))}


def _noise(case):
    noise = case.length(0.03, 0.12)
    if case.model == "M/D/inf":
        case.truth["noise"] = noise
    else:
        case.tell("--noise", noise)
    return noise


class Instrument(NamedTuple):
    stage: str  # "records", "edges" or "lengths"
    slots: str  # two instruments cannot share one of these words
    shapes: set  # of the files that it can give
    # It changes the situation, and returns a function of a record's columns, if it has one.
    apply: Callable
    model: str = ""  # the only one that it suits, if it does not suit all


INSTRUMENTS = {
    "varied runs": Instrument("records", "records", ANY | COUNTED | {"log"}, varied_runs),
    "covariate": Instrument("records", "records", ANY | COUNTED | {"log"}, covariate),
    "trend": Instrument("records", "records", ANY | COUNTED | {"trace", "log"}, trend),
    "noisy edges": Instrument("edges", "noise", {"intervals"}, noisy_edges),
    "unseen gaps": Instrument("edges", "gaps", LISTED | {"intervals", "histogram"}, unseen_gaps),
    "coarse clock": Instrument("edges", "step", PLACED, coarse_clock),
    "pixels": Instrument("edges", "step", LISTED | {"trace"}, pixels),
    "frames": Instrument("edges", "records", {"intervals"}, frames),
    "noisy lengths": Instrument("lengths", "noise", {"lengths", "histogram"}, noisy_lengths),
    "rounding": Instrument("lengths", "step", LISTED, rounding),
    "time limit": Instrument("lengths", "records", {"states"}, time_limit),
    "blobs alone": Instrument("lengths", "records", {"lengths", "histogram"}, blobs_alone),
    "photograph": Instrument(
        "records", "records noise gaps step", LISTED | {"intervals"}, photograph, "M/D/inf"
    ),
    "afterpulses": Instrument("records", "fault noise", {"tags", "cycles"}, afterpulses, COUNTER),
    "recovery": Instrument("records", "fault noise", {"tags", "cycles"}, recovery, COUNTER),
    "extending": Instrument("records", "fault noise", {"tags", "cycles"}, extending, COUNTER),
    "blind spells": Instrument("edges", "records fault", {"tags"}, blind_spells, COUNTER),
    "jitter": Instrument("edges", "noise step", {"tags"}, jitter, COUNTER),
}
FLAGS = {
    "tags": ["--recorded"],
    "cycles": ["--cycle", "delta"],
    "bins": ["--binned"],
    "bins with live times": ["--binned"],
    "log": ["--rows"],
}
CLASHES = [{"pixels", "noisy lengths"}]  # runs of pixels are whole numbers


def draw(seed, folder):
    """Write a situation's file into the folder. Return the situation and the file's path."""
    rng = np.random.default_rng(seed)
    case, names = _situation(rng)
    changes = {"records": [], "edges": [], "lengths": []}
    for name in names:
        changes[INSTRUMENTS[name].stage].append(INSTRUMENTS[name].apply(case))
    table = pd.concat([_record(case, *own, changes) for own in case.records], ignore_index=True)
    if "rate_effect_depth" in case.truth:  # the rate is reported at the covariate's mean
        case.truth["rate"] *= np.exp(case.truth["rate_effect_depth"] * table.depth.mean())
    if case.shape == "histogram":
        table = _binned(rng, table)
    elif case.shape != "trace" and rng.uniform() < 0.35:
        table = _blemished(case, table)
    return case, _written(case, table, Path(folder))


def _situation(rng):
    weights = np.array([own[0] for own in MODELS.values()])
    name = str(rng.choice(list(MODELS), p=weights / weights.sum()))
    model, load = name.split()[-1], np.exp(rng.uniform(*np.log(MODELS[name][1:])))
    unit = str(rng.choice(list(UNITS)))
    scale = UNITS[unit] * rng.uniform(0.5, 2)
    truth = {"rate": load / scale, "duration" if "/D/" in model else "service_mean": scale}
    if "Gamma" in model or "LogNormal" in model:
        truth["service_cv"] = rng.uniform(0.4, 1.2)
    # The arrivals in a busy period and the gap after it.
    by_servers = {"1": 1 / (1 - load), "1/1": 1 + load}
    arrivals = by_servers.get(model.split("/", 2)[2], np.exp(load))
    span = 10 ** rng.uniform(2.2, 3.7) * arrivals / truth["rate"]
    shapes = COUNTED if "counter" in name else (ANY | {"trace", "histogram"}) - {"tags"}
    shapes = {"log"} if model.split("/", 2)[2] in ("1", "3") and rng.uniform() < 0.3 else shapes
    names = []
    for other in rng.permutation(list(INSTRUMENTS)).tolist():
        own, taken = (
            INSTRUMENTS[other],
            {word for one in names for word in INSTRUMENTS[one].slots.split()},
        )
        is_free = taken.isdisjoint(own.slots.split()) and {other, *names} not in CLASHES
        if is_free and own.shapes & shapes and own.model in ("", model):
            names, shapes = [*names, other], shapes & own.shapes
            if len(names) == 2 or rng.uniform() < 0.5:
                break
    shape = str(rng.choice(sorted(shapes if "pixels" in names else shapes - {"trace"})))
    case = Situation(rng, model, truth, scale, span, shape, unit, records=[(truth["rate"], {})])
    case.tell("--model", model, *FLAGS.get(shape, ()))
    if shape.startswith("bins"):
        case.bin_width = float(f"{10 ** rng.uniform(0.3, 2) * arrivals / truth['rate']:.2g}")
        case.span = case.bin_width * rng.integers(200, 1500)
        if shape == "bins" and rng.uniform() < 0.5:
            case.tell("--fix", f"duration={scale!r}")
    names.sort(key=list(INSTRUMENTS).index)
    case.traits += [name, f"load {load:.2g}", *names, shape]
    return case, names


def _record(case, rate, labels, changes):
    span = case.span / len(case.records)
    if case.shape == "log":
        _, family, servers = case.model.split("/")
        service = case.scale, case.truth.get("service_cv"), int(servers), family
        own = physical.log(case.rng, rate, span, *service)
        return pd.DataFrame({key: one.round(6) for key, one in own.items()} | labels)
    if case.source:
        starts, ends = case.source(rate, span)
    else:
        truth = case.truth | {"rate": rate}
        starts, ends = physical.blobs(
            *physical.jobs(case.rng, case.model, truth, -30 * case.scale, span)
        )
    if case.bin_width:
        dead = (starts, ends) if "live" in case.shape else None
        count = max(int(span / case.bin_width), 1)
        return pd.DataFrame(physical.counts_per_bin(starts, case.bin_width, count, dead) | labels)
    seen = (starts > 0) & (ends < span)
    own = {"start": starts[seen], "end": ends[seen]}
    for change in changes["edges"]:
        own = change(own)
    if case.shape == "tags":
        return pd.DataFrame({"time": own["start"]} | labels)
    if case.shape == "cycles":  # of which cuts have left some
        table = pd.DataFrame({"time": own["start"][1:], "delta": np.diff(own["start"])} | labels)
        return table[case.rng.uniform(size=len(table)) < case.rng.choice([0.5, 1])]
    if case.shape == "intervals":
        return pd.DataFrame(own | labels)
    if case.shape == "trace":
        half = own["step"] / 2
        return pd.DataFrame(physical.trace(own["start"] - half, own["end"] - half, 2 * half, span))
    own = {"busy": (own["end"] - own["start"])[:-1], "idle": own["start"][1:] - own["end"][:-1]}
    for change in changes["lengths"]:
        own = change(own)
    if case.shape != "states":
        return pd.DataFrame(own | labels)
    columns = {"state": np.tile(["busy", "idle"], own["busy"].size)}
    columns["length"] = np.column_stack([own["busy"], own["idle"]]).ravel()
    if "censored" in own:
        columns["censored"] = np.column_stack([own["censored"], 0 * own["censored"]]).ravel()
    return pd.DataFrame(columns | labels)


def _binned(rng, table):
    width = float(f"{np.quantile(table.busy, 0.99) / rng.uniform(10, 40):.2g}")
    edges = width * np.arange(table.to_numpy().max() // width + 2)
    counts = {f"{kind}_count": np.histogram(table[kind], edges)[0] for kind in table}
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:]} | counts)


def _blemished(case, table):
    rng, row = case.rng, int(case.rng.integers(2, len(table) - 2))
    lengths = [name for name in ("busy", "idle", "length", "delta", "counts") if name in table]
    kinds = ["doubled row", "missing row", *["wild length", "length of 0"] * bool(lengths)]
    kinds += ["placeholder"] * 2 * ("depth" in table)
    kinds += ["wild time"] * (case.shape in PLACED and "frame" not in table)
    kind, case.is_blemished = str(rng.choice(kinds)), True
    case.traits.append(kind)
    if kind in ("doubled row", "missing row"):
        return pd.concat(
            [table[: row + (kind == "doubled row")], table[row + (kind == "missing row") :]]
        )
    if kind == "placeholder":
        table.loc[row, "depth"] = rng.choice([-9999, 999, -99])
    elif kind == "wild time":  # a digit too many
        table.loc[row, ["time"] if "time" in table else ["start", "end"]] *= 10
    else:
        column = str(rng.choice(lengths))
        table.loc[row, column] *= 0 if kind == "length of 0" else 10 ** int(rng.integers(1, 5))
    return table


def _written(case, table, folder):
    measured = (
        "busy",
        "idle",
        "length",
        "start",
        "end",
        "time",
        "low",
        "high",
        "delta",
        "live_time",
        "arrival",
    )
    table = table.rename(columns={name: f"{name} [{case.unit}]" for name in measured})
    form = str(case.rng.choice(["csv", "csv", "tsv", "semicolons", "xlsx", "parquet"]))
    form = "csv" if form == "xlsx" and len(table) > 3000 else form
    case.traits += [form, f"{len(table):,} rows"]
    path = folder / f"data.{'csv' if form == 'semicolons' else form}"
    if form in ("xlsx", "parquet"):
        getattr(table, "to_excel" if form == "xlsx" else "to_parquet")(path, index=False)
    else:
        separator, decimal = {"csv": ",.", "tsv": "\t.", "semicolons": ";,"}[form]
        table.to_csv(path, sep=separator, decimal=decimal, index=False, float_format="%.14g")
    return path
