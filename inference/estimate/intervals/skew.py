"""Correct a near-normal posterior's intervals by its third derivatives.

The last gradients of the Newton search hold those derivatives: under a normal law, the gradients on
the two sides of the mode would cancel. All arrays have a first axis of records.
"""

from typing import NamedTuple

import numpy as np

from ..modes.search import REACH


class Skew(NamedTuple):
    scale: np.ndarray  # the axes of the normal approximation
    third: np.ndarray  # the potential's third derivatives along those axes

    @classmethod
    def of(cls, scale: np.ndarray, probes: np.ndarray) -> "Skew":
        """Estimate the third derivatives from `Mode.probes`.

        The probes do not show a derivative along three different axes.
        """
        frame, even, eye = probes[:, 0], probes[:, 1], np.eye(scale.shape[-1])
        # Without probes the scale may be degenerate, which must not stop the other records.
        root = np.where(even.any((1, 2), keepdims=True), np.linalg.solve(scale, frame), eye)
        hessian = root.mT @ root
        # A straight probe climbs the wall of a bent ridge, which makes the ridge seem too short.
        walls = (even**2 * (1 - eye) / np.diagonal(hessian, 0, 1, 2)[:, None]).sum(-1)
        walls = np.minimum(2 * walls / REACH**2, np.linalg.eigvalsh(hessian)[:, :1] / 2)
        axes = np.linalg.cholesky(np.linalg.inv(hessian - walls[..., None] * eye))
        seen = 2 * even / REACH**2 * (1 - 2 / 3 * eye)
        third = np.einsum("ria,rib,ric->rabc", axes, axes, seen @ axes)
        return cls(frame @ axes, third + third.swapaxes(1, 3) + third.swapaxes(2, 3))

    def quantiles(self, lines: np.ndarray, bends: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return where on their lines quantities have these normal `scores` (Cornish–Fisher).

        Each quantity has a unit line of steepest change. Its entry in `bends` is the sum of its
        second derivatives across that line, divided by its slope. The result is (scores,
        quantities, records).
        """
        mean = np.nan_to_num(bends - np.einsum("raab,nrb->nr", self.third, lines)) / 2
        skewness = -np.einsum("rabc,nra,nrb,nrc->nr", self.third, lines, lines, lines)
        scores = scores[:, None, None]
        return mean.clip(-1, 1) + scores + skewness * (scores**2 - 1) / 6
