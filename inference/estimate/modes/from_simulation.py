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
from ...runtime.threads import on_all_cores
from ..intervals.importance import even_levels
from ..prepared import PreparedFit
from .evaluate import potentials
from .search import Mode, fisher_scoring, newton_refine
from .starts import best_local_modes, space_of

# Simulated periods for each measured one, at each point of the design.
OVERSAMPLING, MAX_CHUNKS = 25, 32
ROUNDS = 16  # the most designs (sets of points to simulate at) that are tried
RADIUS = 3.5  # the radius of a design around the mode, in sd
WIDEST = 1.5  # the longest axis of the design, in coordinates
PROBE = 0.04  # the step of a difference, in coordinates
# The search has settled if a round moves the mode by fewer sd than this, and scales its axes by
# factors within this range.
SETTLED_SDS, MIN_GROWTH, MAX_GROWTH = 1.2, 0.6, 1.6
MAX_MISFIT = 1  # a larger chi-square of the polynomial's misfit fails the fit
LEAST_GAIN = 0.5  # a local search stops when a step gains less log-posterior
MAX_STARTS = 24  # further starts that are scored, each by a simulation


async def fit_simulated(request: Request, measurement: MeasurementModel, seed: int) -> PreparedFit:
    """Find the mode by simulation, smoothing the likelihood around each new guess."""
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
    cells = {kind: binned_cells(column, edges[kind], weight) for kind, column in columns.items()}
    odds = columns["busy"].mean / columns["idle"].mean if {"busy", "idle"} <= columns.keys() else 3
    max_customers = 2 ** math.ceil(math.log2(np.clip(300 * (1 + odds) ** 2, 8000, 1e6)))
    noise = Noise() if measurement.noisy else None
    instrument = make_instrument(request.model, request.setup, noise)
    surface = _Surface(Simulation(instrument, edges, seed, max_customers), space, cells)

    few_starts = replace(measurement, other_starts=measurement.other_starts[:MAX_STARTS])
    mode = (
        await best_local_modes(request, space, few_starts, surface.potentials, surface.local_search)
    )[0]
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
        if (
            is_near
            and previous.sds_to(mode.centre) < SETTLED_SDS
            and MIN_GROWTH < growth[-1] < growth[0] < MAX_GROWTH
        ):
            failures = [_TOO_WIDE] if misfit > MAX_MISFIT else []
            break
        if not (is_near := previous.sds_to(mode.centre) < 3 * RADIUS):
            # The polynomial overshoots far outside the simulated points, so move only halfway.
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
    """A simulated posterior. It has no gradient, so searches use polynomials fitted to runs."""

    simulation: Simulation
    space: Space
    cells: dict[str, Cells]

    def posterior(self, smoothed: Smoothed) -> Posterior:
        return Posterior(self.space, CellProblem.of(smoothed, self.cells))

    async def potentials(self, points: np.ndarray) -> np.ndarray:
        """Return the potential at each point, from simulations with common random numbers."""
        constants = map(self._plane, points[:, None], self._runs(points)[:, None])
        values = await gather(
            potentials(*pair) for pair in zip(constants, points[:, None], strict=True)
        )
        return np.concatenate(values)

    async def local_search(self, u: np.ndarray, steps: int) -> Mode:
        """Step towards the mode of a linear fit to nearby runs, as long as that gains enough."""
        (potential,) = await self.potentials(u[None])
        for _ in range(steps):
            points = u + PROBE * np.eye(u.size + 1, u.size, -1)
            mode = await fisher_scoring(self._plane(points, self._runs(points)), u, 6)
            direction = (mode.centre - u) / max(1, np.abs(mode.centre - u).max())
            trials = u + np.array([[1.0], [0.3]]) * direction
            trial_potentials = await self.potentials(trials)
            if (gain := potential - trial_potentials.min()) > 0:
                u, potential = trials[trial_potentials.argmin()], trial_potentials.min()
            if not gain > LEAST_GAIN:
                break
        return Mode(u, mode.scale, potential)

    def smoothed(self, mode: Mode, chunks: int) -> tuple[Smoothed | None, float]:
        """Fit quadratics to simulations around a mode; None if a simulation fails.

        Also return the quadratics' misfit: the chi-square that their error would add to data of the
        measured size, less the part expected from the simulation's noise.
        """
        size = mode.centre.size
        z = ndtri(even_levels(int(1.25 * (size + 1) * (size + 2)) + 4, size + 2))
        z = (z / np.linalg.norm(z, axis=1, keepdims=True))[:, :size]  # even within a ball
        axes, lengths, _ = np.linalg.svd(RADIUS * mode.scale)
        frame = axes * np.minimum(lengths, WIDEST)
        # With common random numbers, the simulation's noise would enter the fitted slopes and look
        # like information. Independent random numbers let it average out.
        runs, coefficients, misfit = self._runs(mode.centre + z @ frame.T, chunks), {}, 0.0
        for kind, cells in self.cells.items():
            log_hazards = np.array([run[kind] for run in runs])
            if not np.isfinite(log_hazards).all():
                return None, math.inf
            coefficients[kind], variances = _regress(features(z), log_hazards, size + 1)
            counts = cells.weight[: variances.size]
            misfit += counts @ variances - counts.sum() * variances.size / (chunks * CHUNK)
        edges, whitening = self.simulation.edges, np.linalg.inv(frame)
        return Smoothed(edges, self.space, mode.centre, whitening, coefficients), misfit

    def _runs(self, points: np.ndarray, independent_chunks: int = 0) -> np.ndarray:
        """Simulate the log-hazards at each point.

        With `independent_chunks`, each point gets that many chunks of random numbers to itself.
        Otherwise all points share one chunk.
        """

        def run(index: int) -> dict[str, np.ndarray]:
            first = (index + 1) * MAX_CHUNKS if independent_chunks else 0
            chunks = range(first, first + max(independent_chunks, 1))
            return self.simulation.log_hazards(self.space.at(points[index]), chunks)

        return np.array(on_all_cores(run, range(len(points))))

    def _plane(self, points: np.ndarray, runs: np.ndarray) -> Posterior:
        """Return the posterior whose log-hazards are linear through the runs.

        The first run is at the first point. Any others lie one `PROBE` from it along each axis.
        """
        size, coefficients = points.shape[1], {}
        for kind, first in runs[0].items():
            coefficients[kind] = np.zeros((features(points[0]).size, first.size))
            coefficients[kind][: len(runs)] = [first] + [
                np.nan_to_num(run[kind] - first) / PROBE for run in runs[1:]
            ]
        edges = self.simulation.edges
        return self.posterior(Smoothed(edges, self.space, points[0], np.eye(size), coefficients))


def _regress(
    terms: np.ndarray, log_hazards: np.ndarray, linear_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each bin's log-hazard on the `terms`. Return coefficients and residual variances.

    The first `linear_count` terms are not shrunk. The others are quadratic. Simulation noise in
    them, multiplied by the data's residuals, would change the posterior's width by a quarter. So
    their matrix of coefficients is denoised by Gavish and Donoho's shrinkage of singular values.
    """
    basis, triangle = np.linalg.qr(terms)
    parts = basis.T @ log_hazards
    variances = np.sum((log_hazards - basis @ parts) ** 2, 0) / np.subtract(*terms.shape)
    hazards = np.exp(log_hazards.mean(0))
    binomial = np.expm1(hazards) * np.exp(np.cumsum(hazards) - hazards) / hazards**2
    noise = np.sqrt(binomial * np.median(variances / binomial)) + 1e-12
    left, singular_values, right = np.linalg.svd(parts[linear_count:] / noise, full_matrices=False)
    rows, bins = parts[linear_count:].shape
    excess = np.maximum(singular_values**2 - rows - bins, 0) ** 2 - 4 * rows * bins
    parts[linear_count:] = (
        left * np.sqrt(excess.clip(0) / singular_values.clip(1) ** 2) @ right * noise
    )
    return np.linalg.solve(triangle, parts), variances
