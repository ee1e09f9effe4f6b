"""Describe a run's settings and data, so that only the same run can resume its checkpoints."""

import re
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ..data.request import Request
from ..models.model import Values
from ..periods import Periods


def run_settings(common: Request, share: Sequence[str], seed: int) -> str:
    """Describe all that shapes the results of a run, but for its data."""
    options = vars(common) | {"periods": None, "model": common.model.name, "priors": None}
    options["trends"] = list(map(str, common.trends))
    return f"{options}{share}{seed}{version('jaxq')}{_computation(common)}"


def record_inputs(common: Request, tracks: list[Periods]) -> Iterator[Any]:
    """Yield all that some records hold, and the values that other records gave them."""
    yield common.fixed, common.noisy, common.resolution
    for track in tracks:
        yield from vars(track).values()
        yield from (part for bins in track.histograms.values() for part in vars(bins).values())
        yield from (*track.recording.records.values(), *track.recording.rows.values())
        yield from (track.recording.events, track.recording.live)
        yield from (part for by_kind in track.covariates.values() for part in by_kind.values())


def _computation(common: Request) -> str:
    """Describe the queue, the priors and any trend functions by the programs that JAX traces.

    The text is the same in every process. A function's name, or its value at one point, would not
    be enough to tell it from another function.
    """
    kinds: list[Any] = []

    def numbers(part: Any) -> list[Any]:
        """List the leaves in a fixed order, since NumPyro's own differs between processes."""
        if isinstance(part, Distribution):
            kinds.append(type(part).__qualname__)
            names = sorted(part.gather_pytree_data_fields())
            probe = (
                []
                if type(part).__module__.startswith(("numpyro", "jaxq"))
                else [part.log_prob(1.0)]
            )
            return probe + numbers([vars(part).get(name) for name in names])
        leaves, structure = jax.tree.flatten(part, lambda leaf: isinstance(leaf, Distribution))
        kinds.append(re.sub(r" at 0x\w+", "", str(structure)))
        return [
            each
            for leaf in leaves
            for each in (numbers(leaf) if isinstance(leaf, Distribution) else [leaf])
        ]

    def made(values: Values) -> list[Any]:
        return numbers(
            [None if common.model.has_free_service else common.model.build(values), common.priors]
        )

    program = jax.jit(made).lower(dict.fromkeys(common.model.parameters, 1.0)).as_text()
    for trend in common.trends:
        if trend.function:
            ones = dict.fromkeys(trend.parameters([*common.fixed, *common.priors]), 1.0)
            program += jax.jit(trend.function).lower(np.ones(2), **ones).as_text()
    return f"{common.model.options}{kinds}{program}"
