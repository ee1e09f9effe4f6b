"""The share of busy periods that are outliers, estimated by EM."""

from dataclasses import replace

import numpy as np

from ..likelihood.column import Cells
from ..likelihood.hypotheses import STRAY_SHARE, Hypothesis
from ..likelihood.model import CellLikelihood
from ..likelihood.observation import Strays
from .mode import Join
from .posterior import Posterior
from .settled import Settled


def weigh_strays(fits: list[Settled], join: Join) -> list[Settled]:
    """Each fit with that share at its mode, and with a count of the likely outliers."""
    tops = {index: top for index, one in enumerate(fits) if (top := _top(one.hypothesis))}
    suspects = {index: _suspects(fits[index].hypothesis, top) for index, top in tops.items()}
    suspects = {index: cells for index, cells in suspects.items() if cells.weight.size}
    found = {}
    if suspects:
        chosen = [fits[index] for index in suspects]
        regular, weights = _regular_densities(chosen, list(suspects.values()), join)
        regular = regular * np.array([[tops[index]] for index in suspects])
        periods = np.array([one.hypothesis.columns["busy"].count for one in chosen])
        found = dict(zip(suspects, _expect(regular, weights, periods), strict=True))
    weighed = list(fits)
    for index, top in tops.items():
        hypothesis = fits[index].hypothesis
        least = float(_least_share(hypothesis.columns["busy"].count))
        share, count = found.get(index, (least, 0))
        hypothesis = replace(
            hypothesis, observation=replace(hypothesis.exact, strays=Strays(share, top))
        )
        weighed[index] = replace(fits[index], hypothesis=hypothesis, strays=count)
    return weighed


def _top(hypothesis: Hypothesis) -> float | None:
    """Where the outliers end, if this account of the data has any."""
    strays, edge = hypothesis.exact.strays, hypothesis.exact.model.edge
    if not (strays.share and edge):
        return None
    return float(hypothesis.start[edge.name] if hypothesis.noisy else strays.top)


def _suspects(hypothesis: Hypothesis, top: float) -> Cells:
    busy = hypothesis.columns["busy"]
    low, high = busy.bounds(busy.outline.values)
    below = low < top * (1 - 1e-12)
    return Cells(low[below], high[below], busy.outline.weights[below])


def _regular_densities(
    fits: list[Settled], suspects: list[Cells], join: Join
) -> tuple[np.ndarray, np.ndarray]:
    """In each cell if there were no outliers, and the cells' weights; by record."""
    posteriors = [
        Posterior(
            one.space,
            CellLikelihood(replace(one.hypothesis.exact, strays=Strays()), {"busy": cells}),
        )
        for one, cells in zip(fits, suspects, strict=True)
    ]
    centres = np.array([one.mode.centre for one in fits])
    found = join(posteriors)(centres[:, None], np.arange(len(fits)))
    widths = np.ones(found.weights.shape)
    for row, (low, high, _) in zip(widths, suspects, strict=True):
        row[: low.size] = np.where(high > low, high - np.maximum(low, 0), 1)
    return np.exp(found.terms[:, 0]) / widths, found.weights


def _expect(regular: np.ndarray, weights: np.ndarray, periods: np.ndarray) -> list[tuple]:
    """Shares and counts, from densities as multiples of the outliers' own."""
    shares, moving = np.full(len(periods), STRAY_SHARE), np.ones(len(periods), bool)
    for _ in range(30):
        stray = shares[:, None] / (shares[:, None] + (1 - shares[:, None]) * regular)
        better = np.fmax(np.sum(weights * stray, 1) / periods, _least_share(periods)).clip(max=0.5)
        moving &= np.abs(better - shares) >= 1e-3 * better
        shares = np.where(moving, better, shares)
        if not moving.any():
            break
    counts = np.rint(np.sum(weights * (stray > 0.5), 1)).astype(int)
    return list(zip(shares.tolist(), counts.tolist(), strict=True))


def _least_share(periods: np.ndarray | int) -> np.ndarray:
    """With none seen the share stays above 0, so that no length is ever impossible."""
    return np.minimum(STRAY_SHARE, 0.5 / periods)
