"""Correct a near-normal posterior's intervals by its third derivatives.

The Newton search ends with the gradients on both sides of the mode (the probes). For a normal
posterior each pair would cancel, so its sum measures third derivatives of the potential, the
negative log-posterior. All arrays have a first axis of records.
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

        The probes cannot measure mixed derivatives along three different axes, so those are left
        out.
        """
        frame, even, eye = probes[:, 0], probes[:, 1], np.eye(scale.shape[-1])
        # Without probes the scale may be degenerate, which must not stop the other records.
        root = np.where(even.any((1, 2), keepdims=True), np.linalg.solve(scale, frame), eye)
        hessian = root.mT @ root
        # If the posterior is a bent ridge, a straight probe leaves the crest and overstates the
        # curvature along the ridge. Subtract that excess, `walls`, from the Hessian.
        walls = (even**2 * (1 - eye) / np.diagonal(hessian, 0, 1, 2)[:, None]).sum(-1)
        walls = np.minimum(2 * walls / REACH**2, np.linalg.eigvalsh(hessian)[:, :1] / 2)
        axes = np.linalg.cholesky(np.linalg.inv(hessian - walls[..., None] * eye))
        seen = 2 * even / REACH**2 * (1 - 2 / 3 * eye)
        third = np.einsum("ria,rib,ric->rabc", axes, axes, seen @ axes)
        return cls(frame @ axes, third + third.swapaxes(1, 3) + third.swapaxes(2, 3))

    def quantiles(self, lines: np.ndarray, bends: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the skew-corrected positions of quantiles, by the Cornish–Fisher expansion.

        `lines` (quantities, records, axes) holds the unit direction in which each quantity changes
        fastest. `bends` (quantities, records) is the sum of its second derivatives across that
        direction, divided by its slope. `scores` are standard normal quantiles. The result is in sd
        along each line, in the shape (scores, quantities, records).
        """
        mean = np.nan_to_num(bends - np.einsum("raab,nrb->nr", self.third, lines)) / 2
        skewness = -np.einsum("rabc,nra,nrb,nrc->nr", self.third, lines, lines, lines)
        scores = scores[:, None, None]
        return mean.clip(-1, 1) + scores + skewness * (scores**2 - 1) / 6
