"""Places from which to start a fit of a model in Kendall's notation."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

Numbers = Mapping[str, Any]
Notation = Any  # a `Kendall`


def guesses(model: Notation, means: Numbers, known: Numbers) -> list[dict]:
    """Return starting points that match the mean periods, for several CVs and batch sizes."""
    found = (
        {name: float(value) for name, value in guess.items()}
        for guess in each_guess(model, means, known)
    )
    return list({tuple(guess.values()): guess for guess in found}.values())


def each_guess(model: Notation, means: Numbers, known: Numbers) -> Iterator[dict]:
    """Yield starting points, the typical one first.

    `means` holds the mean "busy" and "idle" periods, and `known` the parameters whose values are
    given. Their values may be arrays with one entry per record.
    """
    busy = means["busy"] if "busy" in means else means["idle"]
    shapes = {
        "gap_cv": (1.0, 0.5, 1.6),
        "service_cv": (0.7, 0.15, 0.35, 1.5),
        "warmup_cv": (0.6,),
    }
    shapes = {name: values for name, values in shapes.items() if name in model.parameters}
    if model.servers == "1/1" and "service_cv" in shapes:
        shapes["service_cv"] += (0.05,)  # real dead times have so small a CV
    for rate in _rates(model, busy, means.get("idle"), known):
        kinds = {"1": _one_server, "1/1": _counter, "inf": _infinite_servers}
        scales = kinds.get(model.servers, _several_servers)
        for scale in scales(model, busy, rate, known):
            for shape in itertools.product(*shapes.values()):
                guess = {"rate": rate, **scale, **dict(zip(shapes, shape, strict=True)), **known}
                yield from _with_beta(guess) if model.service == "Ferreira" else [guess]


def _rates(model: Notation, busy: float, idle: float | None, known: Numbers) -> list[float]:
    if "rate" in known:
        return [known["rate"]]
    plain = model.arrivals == "M" and model.order == 1
    if idle is not None and plain:
        return [1 / idle]
    if model.servers == "inf" and "duration" in known:
        ratio = np.clip(busy / known["duration"] - (model.order - 1) / 3, 1.002, 1e12)
        load = 2 * np.log(ratio)
        for _ in range(6):  # Newton's method for (e^load − 1) / load = ratio
            load = load - np.log(np.expm1(load) / load / ratio) / (-1 / np.expm1(-load) - 1 / load)
        return [load / known["duration"] * factor for factor in (1, 1.6, 0.6)[: 1 if plain else 3]]
    if idle is not None:
        return [model.order / idle * factor for factor in (1, 0.6)]
    return [odds / busy for odds in (1.5, 0.4, 6.0)]


def _infinite_servers(model: Notation, busy: float, rate: float, _: Numbers) -> Iterator[dict]:
    yield _service(model, np.log1p(rate * busy / model.order) / rate, rate)


def _counter(model: Notation, busy: float, rate: float, _: Numbers) -> Iterator[dict]:
    yield _service(model, busy, rate)


def _several_servers(model: Notation, busy: float, rate: float, _: Numbers) -> Iterator[dict]:
    """Yield the mean service for which M/M/c is idle for the same share of time as the data."""
    servers, wanted = int(model.servers), np.log1p(rate * busy)
    counts, load = np.arange(servers + 1), 0.5 + 0 * wanted
    for step in 0.25 * 0.5 ** np.arange(30):
        logs = counts * np.log(servers * load)[..., None] - gammaln(counts + 1)
        logs[..., -1] -= np.log1p(-load)
        load = load + np.where(logsumexp(logs, -1) < wanted, step, -step)
    yield _service(model, servers * load / rate, rate)


def _one_server(model: Notation, busy: float, rate: float, known: Numbers) -> Iterator[dict]:
    warmups = [share * busy / (1 + rate * busy) for share in (0.5, 0.15, 0.85)]
    if "warmup_mean" in known:
        warmups = [np.minimum(known["warmup_mean"], 0.95 * busy)]
    for warmup in warmups if model.warmup else [0.0]:
        work = (busy - warmup) / (1 + rate * busy)
        for size, batch in _batches(model):
            extra = {"warmup_mean": warmup} if model.warmup else {}
            yield _service(model, work / size, rate) | batch | extra


def _batches(model: Notation) -> Iterator[tuple[float, dict]]:
    """Yield several pairs of a mean batch size and the batch parameters that give it.

    Mean periods fix only the work per batch, so they cannot choose among these.
    """
    if model.batch == "geometric":
        yield from ((size, {"batch_mean": size}) for size in (2.0, 1.3, 4.0))
    elif len(model.simplex) > 1:
        sizes = np.arange(1, len(model.simplex) + 1)
        for tilt in (0, -1, 1, -2, 2, -3.5, 3.5):
            chances = np.exp(tilt * 2 * sizes / sizes.size)
            chances /= chances.sum()
            yield float(sizes @ chances), dict(zip(model.simplex, chances.tolist(), strict=True))
    else:
        yield 1.0, dict.fromkeys(model.simplex, 1.0)


def _service(model: Notation, mean: float, rate: float) -> dict:
    return {model.service_scale: mean * rate if model.service == "Ferreira" else mean}


def _with_beta(guess: dict) -> list[dict]:
    if "beta" in guess:
        return [guess | {"load": guess["load"] * factor} for factor in (1, 0.3, 0.03)]
    width = guess["rate"] / -np.expm1(-guess["load"])
    return [guess | {"beta": share * width - guess["rate"]} for share in (0.7, 0.3, 0.97)]
