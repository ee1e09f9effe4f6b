"""Rank models by how well they predict the same cells of the same data."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from .assembly import finish
from .batching import gather, run
from .compiling import searching
from .data.applying import about
from .data.cells import Cells
from .data.columns import make_columns
from .data.measurement_models import MAX_STRAYS
from .data.request import Data, Family, FitOptions, Request, checked_seed, settings
from .errors import InputError
from .estimate.chains import Progress
from .estimate.evaluate import log_cells
from .estimate.goodness import PROBE
from .estimate.prepare import prepare
from .estimate.prepared import PreparedFit
from .estimate.search import slopes
from .findings import FORMAT
from .fitting import progress_bar
from .periods import LENGTHS
from .report.text import POOR_FIT, aligned, assumed, digits, model_name, wrapped
from .result import FitResult

MAX_BINS = 200


@dataclass(frozen=True)
class Rank:
    """A model's expected log-probability of new data like the measured; higher is better."""

    model: str
    score: float
    se: float
    difference: float  # from the best model's score
    difference_se: float
    fit_p_value: float | None
    converged: bool

    @property
    def is_worse(self) -> bool:
        """Whether the best model is ahead by more than chance."""
        return -self.difference > max(2 * self.difference_se, 2)


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. The best model comes first.

    Args:
        ranking: Each model's `score`, its `se`, and its `difference` from the best with a
            `difference_se`.
        results: Each model's fit.
    """

    ranking: list[Rank]
    results: list[FitResult] = field(repr=False)

    @property
    def best(self) -> str:
        """The name of the model with the highest score."""
        return self.ranking[0].model

    @property
    def warnings(self) -> list[str]:
        """Fits that failed, and parameters on which models that fit disagree."""
        failed = [rank.model for rank in self.ranking if not rank.converged]
        return [f"The fit of {name} did not converge." for name in failed] + self._disagreements()

    def _disagreements(self) -> list[str]:
        fitting = [
            result
            for rank, result in zip(self.ranking, self.results, strict=True)
            if rank.converged and (not rank.is_worse or (rank.fit_p_value or 0) >= POOR_FIT)
        ]
        for first, second in itertools.combinations(fitting, 2):
            arrivals, _, servers = ([*first.model.split("/", 2), "", ""])[:3]
            if first.model == second.model or not re.fullmatch(
                f"{arrivals}/\\w+/{servers}", second.model
            ):
                continue
            pairs = {
                name: (one, second.parameters.get(name)) for name, one in first.parameters.items()
            }
            apart = [
                f"{name} ({digits(one.estimate, one)} against {digits(other.estimate, other)})"
                for name, (one, other) in pairs.items()
                if other
                and abs(one.estimate - other.estimate) > 2 * math.hypot(one.sd, other.sd) > 0
            ]
            if apart:
                free = f"M/G/{servers}"
                remedy = f"Trust {free}" if free in (first.model, second.model) else f"Fit {free}"
                return [
                    f"{first.model} and {second.model} both fit, but disagree on "
                    f"{' and '.join(apart)}. Each one's interval takes its family for granted."
                    + f" {remedy}, whose service law G has a free form."
                    * (arrivals == "M")
                ]
        return []

    def _kind_of_counter(self) -> str:
        kinds = {"inf": "paralysable", "1/1": "non-paralysable"}
        found = [kinds.get(result.model.split("/", 2)[-1]) for result in self.results]
        others = [
            rank
            for rank, kind in zip(self.ranking, found, strict=True)
            if kind and kind != found[0]
        ]
        if "cycle" not in self.results[0].counts or not (found[0] and others):
            return ""
        if all(rank.is_worse for rank in others):
            return f" The counter is {found[0]}."
        return " It does not show which kind of counter this is."

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data.

        Returns:
            What `jaxq compare --json` prints.
        """
        pairs = zip(self.ranking, self.results, strict=True)
        models = [asdict(rank) | {"result": result.to_dict()} for rank, result in pairs]
        return {"format": FORMAT, "best": self.best, "models": models, "warnings": self.warnings}

    def __str__(self) -> str:
        best, second = self.ranking[:2]
        rows = [["model", "score", "se", "difference", "its se", "fit p"]]
        for rank in self.ranking:
            numbers = rank.score, rank.se, rank.difference, rank.difference_se
            p_value = "" if rank.fit_p_value is None else f"{rank.fit_p_value:.2g}"
            rows.append([rank.model, *(f"{number:.1f}" for number in numbers), p_value])
        if second.is_worse:
            outcome = f"{best.model} predicts the data best."
        else:
            outcome = f"The data cannot tell {best.model} from {second.model}."
        outcome += self._kind_of_counter()
        if best.fit_p_value is not None and best.fit_p_value < POOR_FIT:
            outcome += f" Even {best.model} does not fit (p = {best.fit_p_value:.2g})."
        remarks = [("Verdict", outcome), *(("Warning", one) for one in self.warnings)]
        return "\n".join([*aligned(rows), "", *wrapped(remarks + assumed(self.results[0]))])


def compare(
    periods: Data,
    models: Sequence[Family],
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit each model, by default with "map", and score it on the measured lengths.

    Args:
        periods: The data, as for `fit`.
        models: Two or more. Each may carry options of its own, as in "M/Gamma/1, batch 3".
        method: As for `fit`.
        seed: For all random numbers.
        progress: Whether to show a progress bar on standard error.
        **options: The keywords of `fit`, from `fixed` on. A fixed value or a prior applies to the
            models that have its parameter.

    Returns:
        The ranking and the fits, with the best model first.

    Raises:
        InputError: For bad data or options, with the model that they do not suit.
    """
    if isinstance(models, str) or len(models) < 2:
        raise InputError("a comparison needs at least two models")
    seed = checked_seed(seed)
    with searching(), progress_bar(progress) as advance:
        requests = [_request(periods, model, method, options) for model in models]
        known = {name for request in requests for name in (*request.fixed, *request.priors)}
        for name in (*(options.get("fixed") or {}), *(options.get("priors") or {})):
            if name not in known and name != "noise":
                raise InputError(f"none of the models has a parameter {name!r}")
        if requests[0].periods.summaries:
            raise InputError("a comparison needs lengths or a histogram, not a mean and variance")
        return run(_compare(requests, seed, advance))


async def _compare(requests: list[Request], seed: int, progress: Progress) -> Comparison:
    fits = await gather(_prepare_plainly(request, seed) for request in requests)
    results = await gather(finish(fit, seed, progress) for fit in fits)
    cells = _common_cells(fits)
    scores = np.array(await gather(_scores(fit, cells) for fit in fits))
    weights = np.concatenate([one.weight for one in cells.values()])
    order = np.argsort(-scores @ weights, kind="stable")
    ranking = [
        Rank(
            model_name(results[index]),
            *_total(scores[index], weights),
            *_total(scores[index] - scores[order[0]], weights),
            results[index].fit_p_value,
            results[index].converged,
        )
        for index in order
    ]
    return Comparison(ranking, [results[index] for index in order])


def _request(periods: Data, model: Family, method: str | None, options: FitOptions) -> Request:
    request = about(settings(model, method, options, only_own=True), periods)
    return replace(request, method="map") if not method and request.method == "nuts" else request


async def _prepare_plainly(request: Request, seed: int) -> PreparedFit:
    """A model may not pass for another by blaming its misfit on the instrument."""
    try:
        fit = await prepare(request, seed)
        edge, found = request.edge, request.noisy is None and fit.measurement.noisy
        absurd = fit.noise_is_absurd or fit.stray_share > MAX_STRAYS
        if found and absurd and edge and edge.kind == "atom":
            return await prepare(replace(request, noisy=False), seed)
    except InputError as error:
        raise InputError(f"with {request.model.name}: {error}") from None
    return fit


def _common_cells(fits: Sequence[PreparedFit]) -> dict[str, Cells]:
    """Probabilities of bins can be compared where an atom's mass and a density cannot."""
    cells = {}
    for kind, column in make_columns(fits[0].request).items():
        if kind not in LENGTHS or not all(kind in one.measurement.columns for one in fits):
            continue
        if highest := max(one.measurement.columns[kind].least for one in fits):
            column = column.above(highest)
        edges = column.bins(column.lengths.weights.sum() / MAX_BINS, 5)
        if edges.size > 2 and column.edges is None and not column.step:
            # Else an atom would share its bin with all the empty lengths below it.
            edges[0] = max(edges[0], 2 * column.lengths.values[0] - edges[1])
        cut, counts = column.thinned_censored
        cells[kind] = column.within(
            np.append(edges[:-1], cut),
            np.append(edges[1:], np.full(cut.size, np.inf)),
            np.append(column.counts(edges), counts),
        )
    return cells


async def _scores(fit: PreparedFit, cells: Mapping[str, Cells]) -> np.ndarray:
    """Each cell's log-probability, less its posterior variance, which is the fit's optimism."""
    near = fit.space.parameters(fit.mode.around(PROBE))
    terms = await gather(log_cells(fit.observation, near, *pair) for pair in cells.items())
    terms = np.nan_to_num(np.hstack(terms), nan=-700).clip(-700)
    return terms[0] - np.sum(slopes(terms, PROBE) ** 2, 0)


def _total(scores: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    total = float(weights @ scores)
    return total, math.sqrt(weights @ (scores - total / weights.sum()) ** 2)
