"""A sampler that needs only values, for a posterior too rough for an emulator or a gradient."""

import numpy as np

from .mode import Mode
from .nuts import CHAINS, Chains, Progress, diagnose
from .posterior import Posterior
from .reweight import FREEDOM, log_student, reweight

THINNING, WARMUP, BLOCK, MOST_DRAWS = 4, 50, 150, 1500


def sample(posterior: Posterior, mode: Mode, seed: int, progress: Progress) -> Chains:
    """It alternates between a step of a random walk and a fresh draw from a fitted law."""
    rng, size = np.random.default_rng(seed), mode.centre.size
    cloud = reweight(posterior.potentials, mode.centre, mode.scale, 512)
    centre, scale = cloud.frame(mode.scale) if cloud else (mode.centre, mode.scale)
    u = cloud.resampled(CHAINS, rng) if cloud else np.tile(mode.centre, (CHAINS, 1))
    z, height = np.linalg.solve(scale, (u - centre).T).T, posterior.potentials(u)
    draws: list[np.ndarray] = []
    while True:
        progress(0, CHAINS * BLOCK)
        for step in range(THINNING * BLOCK):
            if step % 2:
                new = z + rng.uniform(0.2, 2.5) / size**0.5 * rng.normal(size=z.shape)
                bias = np.zeros(CHAINS)
            else:
                new = rng.standard_t(FREEDOM, (CHAINS, size))
                bias = log_student(z) - log_student(new)
            new_height = posterior.potentials(centre + new @ scale.T)
            moves = height - new_height + bias > -rng.exponential(size=CHAINS)
            z, height = np.where(moves[:, None], new, z), np.where(moves, new_height, height)
            if step % THINNING == 0:
                draws.append(centre + z @ scale.T)
                progress(CHAINS, 0)
        chains = diagnose(np.stack(draws[WARMUP:], 1), 0)
        if chains.mixed or len(draws) >= MOST_DRAWS:
            return chains
