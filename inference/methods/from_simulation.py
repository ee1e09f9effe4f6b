"""Find the mode of a simulated likelihood, and smooth the likelihood around it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..compiling import on_all_cores
from ..likelihood.columns import usable
from ..likelihood.hypotheses import Hypothesis
from ..likelihood.model import CellLikelihood
from ..likelihood.simulated import CHUNK, Simulated, Smoothed, bin_edges, binned_cells, features
from ..models.space import Space
from ..request import Request
from .mode import Mode, climb
from .posterior import Posterior
from .reweight import even_levels
from .settled import Settled, best_climbs, polished, space_of

# Simulated periods for each measured one, at each point of the design.
OVERSAMPLING, MOST_CHUNKS = 25, 32
RADIUS = 3.5  # of the design, in sd
WIDEST = 1.5  # of its axes, in coordinates


def settle_simulation(request: Request, hypothesis: Hypothesis, seed: int) -> Settled:
    space = space_of(request, hypothesis)
    columns = usable(request, hypothesis.columns, hypothesis.start.get("noise"))
    edges = {kind: bin_edges(column) for kind, column in columns.items()}
    columns = {kind: column for kind, column in columns.items() if edges[kind].size > 2}
    if not columns:
        raise request.error("there are too few distinct lengths for the method simulation")
    edges = {kind: edges[kind] for kind in columns}
    count = max(column.count for column in columns.values())
    chunks = min(math.ceil(OVERSAMPLING * count / CHUNK), MOST_CHUNKS)
    # The simulation's own noise adds to that of the data.
    weight = 1 / (1 + count / (chunks * CHUNK))
    cells = {kind: binned_cells(one, edges[kind], weight) for kind, one in columns.items()}
    odds = columns["busy"].mean / columns["idle"].mean if {"busy", "idle"} <= columns.keys() else 3
    most = 2 ** math.ceil(math.log2(np.clip(300 * (1 + odds) ** 2, 8000, 1e6)))
    unseen, min_busy = hypothesis.exact.unseen, request.thresholds.get("busy")
    simulated = Simulated(edges, unseen, min_busy, request.model, seed, 1, most)

    rough = Posterior(space, CellLikelihood(simulated, cells))
    few_starts = replace(hypothesis, other_starts=hypothesis.other_starts[:24])
    mode = best_climbs(request, rough, few_starts, probe=0.04)[0]
    failures = ["The simulated likelihood did not settle on one peak."]
    for round_ in range(6):
        # The first design is a cheap one: it need only find the peak's place and shape.
        runs = replace(simulated, chunks=chunks if round_ else max(chunks // 4, 1))
        smoothed, misfit = _smooth(runs, space, mode, cells)
        if smoothed is None:
            mode = mode._replace(scale=mode.scale / 2)
            posterior = rough
            continue
        posterior = Posterior(space, CellLikelihood(smoothed, cells))
        previous, mode = (
            mode,
            polished(posterior, climb(posterior.heights, mode.centre[None]).pick(0)),
        )
        growth = np.linalg.svd(np.linalg.solve(previous.scale, mode.scale), compute_uv=False)
        if round_ and previous.sds_to(mode.centre) < 1.2 and 0.6 < growth[-1] < growth[0] < 1.6:
            failures = [
                "The posterior is too wide for the simulated likelihood to be smoothed well. "
                "Fix a parameter, or measure more periods."
            ] * bool(misfit > 1)
            break
    if posterior is rough:
        raise request.error(
            f"{request.model.name} cannot be simulated near this data: its periods do not end"
        )
    assert isinstance(posterior.likelihood, CellLikelihood)
    observation, start = posterior.likelihood.observation, space.at(mode.centre)
    hypothesis = replace(hypothesis, columns=columns, observation=observation, start=start)
    return Settled(request, hypothesis, posterior, mode, failures=failures)


def _smooth(
    simulated: Simulated, space: Space, mode: Mode, cells: dict
) -> tuple[Smoothed | None, float]:
    """And the polynomial's misfit beyond chance, as a chi-square at the size of the data."""
    size = mode.centre.size
    z = ndtri(even_levels(int(1.25 * (size + 1) * (size + 2)) + 4, size + 2))
    z = (z / np.linalg.norm(z, axis=1, keepdims=True))[:, :size]  # even within a ball
    axes, lengths, _ = np.linalg.svd(RADIUS * mode.scale)
    frame = axes * np.minimum(lengths, WIDEST)
    design = [space.at(mode.centre + frame @ one) for one in z]

    def run_at(index: int) -> dict[str, np.ndarray]:
        # Shared random numbers would leave their noise in the slopes, where it passes for
        # information. Independent ones average out.
        own = replace(simulated, first_chunk=(index + 1) * MOST_CHUNKS)
        return {kind: own.log_hazards(kind, design[index]) for kind in cells}

    runs = on_all_cores(run_at, range(len(design)))
    terms, coefficients, misfit = features(z), {}, 0.0
    for kind in cells:
        found = np.array([run[kind] for run in runs])
        if not np.isfinite(found).all():
            return None, math.inf
        coefficients[kind], variances = _regress(terms, found, size + 1)
        counts = cells[kind].weight[: variances.size]
        misfit += counts @ variances - counts.sum() * variances.size / (simulated.chunks * CHUNK)
    smoothed = Smoothed(simulated.edges, space, mode.centre, np.linalg.inv(frame), coefficients)
    return smoothed, misfit


def _regress(terms: np.ndarray, found: np.ndarray, straight: int) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's coefficients and residual variance. Only the first terms are taken as they come.

    Noise in the others would meet the data's residuals, and change the posterior's width by a
    quarter. So only those patterns of bending are kept that stand out of the noise, shrunk as
    Gavish and Donoho's rule for singular values says.
    """
    basis, triangle = np.linalg.qr(terms)
    parts = basis.T @ found
    variances = np.sum((found - basis @ parts) ** 2, 0) / np.subtract(*terms.shape)
    hazards = np.exp(found.mean(0))
    binomial = np.expm1(hazards) * np.exp(np.cumsum(hazards) - hazards) / hazards**2
    noise = np.sqrt(binomial * np.median(variances / binomial)) + 1e-12
    left, sizes, right = np.linalg.svd(parts[straight:] / noise, full_matrices=False)
    rows, bins = parts[straight:].shape
    excess = np.maximum(sizes**2 - rows - bins, 0) ** 2 - 4 * rows * bins
    parts[straight:] = left * np.sqrt(excess.clip(0) / sizes.clip(1) ** 2) @ right * noise
    return np.linalg.solve(triangle, parts), variances
