"""Find the mode of a simulated likelihood, and smooth the likelihood around it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...data.cells import Cells
from ...data.columns import usable
from ...data.measurement_models import MeasurementModel
from ...data.request import Request
from ...instruments.cycles import CHUNK
from ...instruments.noise import Noise
from ...instruments.row import make_instrument
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem
from ...likelihood.simulated import Simulation, Smoothed, bin_edges, binned_cells, features
from ...models.space import Space
from ...runtime.batching import gather
from ...runtime.compiling import on_all_cores
from ..intervals.importance import even_levels
from ..prepared import PreparedFit
from .evaluate import potentials
from .search import Mode, fisher_scoring, newton_refine
from .starts import best_local_modes, space_of

# Simulated periods for each measured one, at each point of the design.
OVERSAMPLING, MAX_CHUNKS = 25, 32
ROUNDS = 16
RADIUS = 3.5  # of the design, in sd
WIDEST = 1.5  # of its axes, in coordinates
PROBE = 0.04  # the step of a difference, in coordinates


async def fit_simulated(request: Request, measurement: MeasurementModel, seed: int) -> PreparedFit:
    space = space_of(request, measurement)
    columns = usable(request, measurement.columns, measurement.start.get("noise"))
    edges = {kind: bin_edges(column) for kind, column in columns.items()}
    columns = {kind: column for kind, column in columns.items() if edges[kind].size > 2}
    if not columns:
        raise request.error("there are too few distinct lengths for the method simulation")
    edges = {kind: edges[kind] for kind in columns}
    count = max(column.count for column in columns.values())
    chunks = min(math.ceil(OVERSAMPLING * count / CHUNK), MAX_CHUNKS)
    # The simulation's own noise adds to that of the data.
    weight = 1 / (1 + count / (chunks * CHUNK))
    cells = {kind: binned_cells(one, edges[kind], weight) for kind, one in columns.items()}
    odds = columns["busy"].mean / columns["idle"].mean if {"busy", "idle"} <= columns.keys() else 3
    most = 2 ** math.ceil(math.log2(np.clip(300 * (1 + odds) ** 2, 8000, 1e6)))
    noise = Noise() if measurement.noisy else None
    instrument = make_instrument(request.model, request.setup, noise)
    surface = _Surface(Simulation(instrument, edges, seed, most), space, cells)

    few_starts = replace(measurement, other_starts=measurement.other_starts[:24])
    mode = (await best_local_modes(request, space, few_starts, surface.potentials, surface.climb))[
        0
    ]
    failures, smoothed = ["The simulated likelihood did not settle on one peak."], None
    is_near = False
    for _ in range(ROUNDS):
        # The first designs are cheap ones: they need only find the peak's place and shape.
        new, misfit = surface.smoothed(mode, chunks if is_near else max(chunks // 4, 1))
        if new is None:
            mode = mode._replace(scale=mode.scale / 2)
            continue
        previous, smoothed, posterior = mode, new, surface.posterior(new)
        mode = await newton_refine(posterior, await fisher_scoring(posterior, mode.centre))
        growth = np.linalg.svd(np.linalg.solve(previous.scale, mode.scale), compute_uv=False)
        if is_near and previous.sds_to(mode.centre) < 1.2 and 0.6 < growth[-1] < growth[0] < 1.6:
            failures = [_TOO_WIDE] if misfit > 1 else []
            break
        if not (is_near := previous.sds_to(mode.centre) < 3 * RADIUS):
            # So far beyond its design a polynomial overshoots, along a ridge most of all.
            mode = previous._replace(centre=(previous.centre + mode.centre) / 2)
    if smoothed is None:
        raise request.error(
            f"{request.model.name} cannot be simulated near this data: its periods do not end"
        )
    measurement = replace(measurement, columns=columns)
    return PreparedFit(request, measurement, smoothed, posterior, mode, failures=failures).moved(
        mode
    )


_TOO_WIDE = (
    "The posterior is too wide for the simulated likelihood to be smoothed well. "
    "Fix a parameter, or measure more periods."
)


@dataclass(frozen=True)
class _Surface:
    """A simulation has no gradient, so each search runs on a polynomial through a few of them."""

    simulation: Simulation
    space: Space
    cells: dict[str, Cells]

    def posterior(self, smoothed: Smoothed) -> Posterior:
        return Posterior(self.space, CellProblem.of(smoothed, self.cells))

    async def potentials(self, points: np.ndarray) -> np.ndarray:
        """With the same random numbers at every point."""
        flat = map(self._plane, points[:, None], self._runs(points)[:, None])
        found = await gather(potentials(*pair) for pair in zip(flat, points[:, None], strict=True))
        return np.concatenate(found)

    async def climb(self, u: np.ndarray, steps: int) -> Mode:
        """Towards the mode of a plane through nearby runs, as long as that gains anything."""
        (height,) = await self.potentials(u[None])
        for _ in range(steps):
            points = u + PROBE * np.eye(u.size + 1, u.size, -1)
            mode = await fisher_scoring(self._plane(points, self._runs(points)), u, 6)
            way = (mode.centre - u) / max(1, np.abs(mode.centre - u).max())
            trials = u + np.array([[1.0], [0.3]]) * way
            heights = await self.potentials(trials)
            if (gain := height - heights.min()) > 0:
                u, height = trials[heights.argmin()], heights.min()
            if not gain > 0.5:
                break
        return Mode(u, mode.scale, height)

    def smoothed(self, mode: Mode, chunks: int) -> tuple[Smoothed | None, float]:
        """And the polynomial's misfit beyond chance, as a chi-square at the size of the data."""
        size = mode.centre.size
        z = ndtri(even_levels(int(1.25 * (size + 1) * (size + 2)) + 4, size + 2))
        z = (z / np.linalg.norm(z, axis=1, keepdims=True))[:, :size]  # even within a ball
        axes, lengths, _ = np.linalg.svd(RADIUS * mode.scale)
        frame = axes * np.minimum(lengths, WIDEST)
        # Shared random numbers would leave their noise in the slopes, where it passes for
        # information. Independent ones average out.
        runs, coefficients, misfit = self._runs(mode.centre + z @ frame.T, chunks), {}, 0.0
        for kind, cells in self.cells.items():
            found = np.array([run[kind] for run in runs])
            if not np.isfinite(found).all():
                return None, math.inf
            coefficients[kind], variances = _regress(features(z), found, size + 1)
            counts = cells.weight[: variances.size]
            misfit += counts @ variances - counts.sum() * variances.size / (chunks * CHUNK)
        edges, whitening = self.simulation.edges, np.linalg.inv(frame)
        return Smoothed(edges, self.space, mode.centre, whitening, coefficients), misfit

    def _runs(self, points: np.ndarray, own_chunks: int = 0) -> np.ndarray:
        def run(index: int) -> dict[str, np.ndarray]:
            first = (index + 1) * MAX_CHUNKS if own_chunks else 0
            chunks = range(first, first + max(own_chunks, 1))
            return self.simulation.log_hazards(self.space.at(points[index]), chunks)

        return np.array(on_all_cores(run, range(len(points))))

    def _plane(self, points: np.ndarray, runs: np.ndarray) -> Posterior:
        """Through a run at the first point and, if there are more, one `PROBE` along each axis."""
        size, coefficients = points.shape[1], {}
        for kind, first in runs[0].items():
            coefficients[kind] = np.zeros((features(points[0]).size, first.size))
            coefficients[kind][: len(runs)] = [first] + [
                np.nan_to_num(run[kind] - first) / PROBE for run in runs[1:]
            ]
        edges = self.simulation.edges
        return self.posterior(Smoothed(edges, self.space, points[0], np.eye(size), coefficients))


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
