"""Replace many lengths by a few weighted ones that give the same log-likelihood.

The sorted lengths are cut into runs of neighbours. Each run is replaced by the nodes and weights of
Gaussian quadrature for its own empirical law, which sum every polynomial up to degree 2 · NODES − 1
exactly. Runs are split where the log-density is not smooth enough for that.
"""

from collections.abc import Awaitable, Callable

import numpy as np

from .resolution import Tally

NODES = 4
# The error allowed in differences of the log-likelihood. It moves estimates by about 0.01 sd.
TOLERANCE = 0.03
# The error may grow by this for each unit of log-likelihood that a parameter set is below the best.
SLACK = 1e-4


def thin(lengths: Tally, size: int) -> Tally:
    """Condense to at most `size` lengths, without looking at a likelihood."""
    if lengths.values.size <= size:
        return lengths
    return _gauss_rules(lengths, _even_starts(lengths, size // NODES))[0]


async def condense(
    lengths: Tally, log_likelihood: Callable[[np.ndarray], Awaitable[np.ndarray]], size: int
) -> Tally:
    """Condense to at most `size` lengths, which is doubled until the sum is accurate.

    `log_likelihood` maps lengths to one row of values for each parameter set to be matched.
    """
    if lengths.values.size <= size:
        return lengths
    weighted = await log_likelihood(lengths.values) * lengths.weights
    # Parameters that the data rules out need no match.
    possible = np.isfinite(weighted).all(1)
    if not possible.any():
        return lengths
    weighted, starts = weighted[possible], _even_starts(lengths, size // NODES // 3)
    totals = weighted.sum(1, keepdims=True)
    leeway = 1 + (totals.max() - totals) * SLACK / TOLERANCE
    while lengths.values.size > size:
        nodes, run_of_node = _gauss_rules(lengths, starts)
        approximate = (await log_likelihood(nodes.values))[possible] * nodes.weights
        first_nodes = np.searchsorted(run_of_node, np.arange(starts.size))
        misses = np.add.reduceat(approximate, first_nodes, 1) - np.add.reduceat(weighted, starts, 1)
        sizes = np.diff(starts, append=lengths.values.size)
        # An error that all parameter sets share moves no estimate, and counts for less.
        shared = misses[leeway[:, 0] < 2].mean(0)
        harm = np.maximum((np.abs(misses - shared) / leeway).max(0), np.abs(shared) / 10)
        errors = np.where(sizes > NODES, np.nan_to_num(harm, nan=np.inf), -1)
        room = (size - nodes.values.size) // NODES
        if errors.clip(0).sum() < TOLERANCE / (1 if room < 1 else 10):
            return nodes
        if room < 1:
            size *= 2
            continue
        worst = np.argsort(-errors)[: max(1, room // 4)]
        worst = worst[errors[worst] >= errors.max() / 16]
        lowest, highest = lengths.values[starts[worst]], lengths.values[(starts + sizes - 1)[worst]]
        # Just off the middle, so that rounding error never decides a lattice point's side.
        middles = lowest + (highest - lowest) * (0.5 + 1e-5)
        starts = np.union1d(starts, np.searchsorted(lengths.values, middles, "right"))
    return lengths


def _even_starts(lengths: Tally, runs: int) -> np.ndarray:
    """Return the first indices of at most `runs` runs. A possible atom gets a run to itself."""
    size, commonest = lengths.values.size, int(lengths.weights.argmax())
    at_an_end = min(runs // 4, 64)
    even = np.linspace(0, size, max(runs - 2 * at_an_end - 2, 1), endpoint=False).astype(int)
    ends = np.geomspace(1, size, at_an_end + 1, endpoint=False).astype(int)[1:]
    alone = [commonest, commonest + 1] if lengths.weights[commonest] > 1 else []
    starts = np.unique(np.concatenate([even, ends, size - ends, alone])).astype(int)
    return starts[starts < size]


def _gauss_rules(lengths: Tally, starts: np.ndarray) -> tuple[Tally, np.ndarray]:
    """Return the runs' Gauss nodes and weights (Stieltjes, Golub–Welsch), and each node's run."""
    values, weights = lengths
    sizes = np.diff(starts, append=values.size)
    run = np.repeat(np.arange(starts.size), sizes)
    lowest, highest = values[starts], values[starts + sizes - 1]
    width = np.where(sizes > 1, highest - lowest, 1)
    x = (values - lowest[run]) / width[run]
    totals = np.add.reduceat(weights, starts)

    jacobi = np.zeros((starts.size, NODES + 1, NODES + 1))
    previous, current, link = (
        np.zeros_like(x),
        np.sqrt(weights / totals[run]),
        np.zeros(starts.size),
    )
    for degree in range(NODES):
        centre = np.add.reduceat(x * current**2, starts)
        following = (x - centre[run]) * current - link[run] * previous
        link = np.sqrt(np.add.reduceat(following**2, starts))
        jacobi[:, degree, degree], jacobi[:, degree + 1, degree] = centre, link
        previous, current = current, following / np.maximum(link, 1e-12)[run]
    points, vectors = np.linalg.eigh(jacobi[:, :NODES, :NODES])

    long = sizes > NODES
    kept = ~long[run]
    nodes = (lowest[:, None] + width[:, None] * points.clip(0, 1))[long]
    node_weights = (totals[:, None] * vectors[:, 0] ** 2)[long]
    all_values = np.append(values[kept], nodes)
    all_runs = np.append(run[kept], np.repeat(np.flatnonzero(long), NODES))
    order = np.lexsort((all_values, all_runs))
    return Tally(all_values[order], np.append(weights[kept], node_weights)[order]), all_runs[order]
