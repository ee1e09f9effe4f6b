"""The atoms, jumps and kinks that fixed lengths put into a law.

A fixed length d enters a transform as z = e^(−sd). If z is treated as an independent variable, the
coefficient of z^k is the transform of a function that starts at kd, and is smooth from there on.
Cauchy's formula gives these coefficients from the transform's values with z on a circle.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.atoms import Atoms
from ...numerics.precision import epsilon, is_double
from .arithmetic import reciprocal
from .cells import Cells
from .deposit import NODES, RATIO
from .grids import Grids, matmul
from .kernels import stored

# From the transforms of the smooth inputs, and one z for each fixed length, to the law's transform.
Transform = Callable[[Any, list[Array]], Array]

MAX_FIXED = 6
# By the number of fixed lengths: how many of them may add up to a kink that is kept sharp.
TERMS = {1: 4, 2: 3, 3: 2}
LEVELS = 8  # the most grids that resolve a kink
RADIUS = 0.4  # the radius of that circle in z
ATOM_NOISE_MARGIN = 30  # an atom is kept if its mass is so many times its rounding error


def circles(count: int, points: int, radius: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each variable's values on a product of circles, and the powers that an FFT gives."""
    powers = np.indices((points,) * count).reshape(count, -1)
    return list(radius * np.exp(2j * np.pi * powers / points)), powers.T


def listed_atoms(generating: Callable[[list[Any]], Array], places: Array, many: bool) -> Atoms:
    """Return the heaviest atoms, from the generating function of how often each place is added.

    `many` keeps more atoms, as a law with no density needs.
    """
    points = min(int((65536 if many else 4096) ** (1 / places.size) + 1e-9), 512)
    radius = epsilon() ** (0.3 / points / places.size)
    z, powers = circles(places.size, points, radius)
    values = jnp.broadcast_to(generating(z), z[0].shape).reshape((points,) * places.size)
    masses = values
    for axis in range(places.size):
        masses = jnp.fft.fft(masses, axis=axis) / points
    noise = radius ** -powers.sum(1)
    masses = masses.real.ravel() * noise
    masses = jnp.where(masses > ATOM_NOISE_MARGIN * epsilon() * noise, masses, 0)
    atoms = Atoms(matmul(places, 1.0 * powers.T), masses)
    # An atom of no mass is moved out of the way, so that it pulls no other along.
    return Atoms(jnp.where(masses > 0, atoms.place, 0), masses).merged(
        min(1024 if many else 128, len(powers))
    )


class Kinks(eqx.Module):
    """The inverted coefficients of z^k: smooth functions that start at each of the `places`.

    `cells` holds them on the grids from the index `first` on.
    """

    places: Array
    cells: Cells
    first: Array
    # For each function, the finest of these grids on which it exceeds the rounding errors.
    finest: Array
    mass: Array  # the total mass of the functions, which sets their ringing
    # How much the circle magnifies each function's rounding.
    magnified: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, grids: Grids, transform: Transform, parts: Any, lengths: Array) -> "Kinks":
        """Extract the coefficients of z^k from the transform by Cauchy's formula, and invert."""
        count = min(LEVELS, grids.periods.size - 2)
        terms = TERMS.get(lengths.size, 1) + 2 * (lengths.size == 1 and count >= LEVELS - 1)
        z, powers = circles(lengths.size, terms + 1, RADIUS)
        kept = powers[(powers.sum(1) > 0) & (powers.sum(1) <= terms)]
        places, magnified = matmul(lengths, 1.0 * kept.T), RADIUS ** -kept.sum(1)
        first = jnp.sum(1.2 * places.max() > grids.ends[:-1], dtype=jnp.int32) + 1 - count
        first = jnp.maximum(first, 0)
        periods, parts = jax.tree.map(
            lambda rows: lax.dynamic_slice_in_dim(rows, first, count), (grids.periods, parts)
        )
        # Only the high frequencies of each z go on the circle, and the low ones keep their true
        # value. Otherwise the functions would grow with x.
        near = Grids(periods, grids.size)
        delays = near.frequencies() * lengths[:, None, None]
        slow = reciprocal(1 + delays * (48 / grids.size.cells)) ** 6
        parts, held, fast = jax.tree.map(stored, (parts, slow * jnp.exp(-delays), 1 - slow))
        circle = np.stack(z)[..., None, None]
        values = transform(parts, list(held[:, None] + fast[:, None] * circle))
        weights = np.prod(np.stack(z) ** -kept[:, :, None], 1) / len(powers)
        spectra = matmul(weights, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        sizes = jnp.abs(lax.stop_gradient(spectra[:, :, 0].real))
        drowned = sizes[:, :-1] < epsilon() ** 0.72
        cells, finest = Cells.of(near, spectra), drowned.sum(1, jnp.int32)
        return cls(places, cells, first, finest, sizes[:, -1].sum(), tuple(map(float, magnified)))

    def noise(self, x: Array) -> Array:
        """Return the absolute error that rounding causes in x f(x)."""
        since = (x[..., None] - self.places) / self.places[0]
        rounding = epsilon() ** (0.68 if is_double() else 0.9) * np.array(self.magnified)
        return jnp.sum(jnp.where((since >= 0) & (since < 1), rounding, 0), -1)

    def sharpening(self, x: Array, level: Array, rough: bool) -> Array:
        """Return the correction for the blur of the kinks on the grid `level`.

        Each function is added as read from the finest grid that resolves it, and subtracted as read
        from the grid `level`.
        """
        cells, since = self.cells, x[..., None] - self.places
        function = jnp.arange(self.places.size, dtype=jnp.int32)
        level = (level - self.first)[..., None] + 0 * function
        known, nearest = jnp.clip(level, 0, cells.ends.size - 1), cells.ends[self.finest] / RATIO
        after, frozen_values = jnp.maximum(since, nearest), lax.stop_gradient(cells.values)
        sharp_level = jnp.maximum(cells.level(after), self.finest)
        sharp, blurred = cells.at(
            jnp.stack([after, since]), jnp.stack([sharp_level, known]), rough, function
        )
        # Too near its start for the finest grid, each function is extrapolated as a power of the
        # distance from that start.
        marks = cells.margin + (cells.margin - NODES) * np.array([1, 4 if rough else 2])
        low, high = frozen_values[:, :, marks][function, self.finest].T
        power = jnp.nan_to_num(jnp.log2(high / low) / (2 if rough else 1), nan=1)
        sharp *= jnp.exp(jnp.clip(power, -0.9, 6) * jnp.log(jnp.clip(since / nearest, 1e-9, 1)))
        near = (level == known) & (level >= self.finest)
        near &= jnp.abs(since) < cells.ends[known] / RATIO
        return jnp.sum(jnp.where(near, jnp.where(since >= 0, sharp, 0) - blurred, 0), -1)
