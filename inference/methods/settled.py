"""A posterior with its mode, from which every method starts."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..likelihood.hypotheses import Hypothesis, rough_parameters
from ..models.space import Space, allowed_range, make_space
from ..request import Request
from ..trees import stacked
from .identify import Doubts, find_doubts
from .mode import Mode, climb, polish
from .posterior import Posterior

HEAVY_LOAD = 3.0
CLIMBS = 3
# A second mode matters unless it is this much lower.
RIVAL_DEPTH = 4.0


@dataclass(frozen=True)
class Settled:
    """A hypothesis whose `start` is the posterior's mode."""

    request: Request
    hypothesis: Hypothesis
    posterior: Posterior
    mode: Mode
    strays: int = 0
    # The parameters at other modes that are nearly as high.
    rivals: list[dict[str, float]] = field(default_factory=list)
    # Reasons not to trust any result.
    failures: list[str] = field(default_factory=list)
    # The fit with all records pooled, if a parameter varies.
    pooled: "Settled | None" = None

    @property
    def space(self) -> Space:
        return self.posterior.space

    def moved(self, mode: Mode) -> "Settled":
        hypothesis = replace(self.hypothesis, start=self.space.at(mode.centre))
        return replace(self, hypothesis=hypothesis, mode=mode)

    @property
    def stray_share(self) -> float:
        return self.strays / max(self.request.periods.counts["busy"], 1)

    @property
    def noise_is_absurd(self) -> bool:
        """Whether the fitted noise is so large that it stands in for a varying duration."""
        edge, at = self.request.model.edge, self.hypothesis.start
        return bool(edge and "noise" in self.space.names and at["noise"] > at[edge.name] / 3)

    @cached_property
    def doubts(self) -> Doubts:
        if self.pooled:
            return Doubts(self.pooled.doubts.names, [])
        (doubts,) = find_doubts(self.posterior.heights, stacked([self.space]), self.mode.pick(None))
        # Against a bound the scores miss most of what the data says.
        return Doubts(doubts.names, []) if self.hypothesis.bounds else doubts


def space_of(request: Request, hypothesis: Hypothesis, rough: dict | None = None) -> Space:
    model, start, edge = request.model, hypothesis.start, request.model.edge
    rough = rough or rough_parameters(request, hypothesis.columns)
    rough = {name: rough.get(name, value) for name, value in start.items()}
    for name in hypothesis.pinned.keys() & request.priors.keys():
        allowed_range(model, name, request.priors[name], hypothesis.pinned[name])
    has_busy = bool(request.periods.counts["busy"])
    unseen = [] if has_busy or request.short_busy == "merge" else model.busy_only
    fixed = {name: start[name] for name in (*hypothesis.pinned, *unseen)} | request.fixed
    overhang = {}
    if edge and hypothesis.lone_edge is not None and "rate" in start:
        # A lone shortest period may be the atom, whose mass is the density beside it over the rate.
        overhang = {edge.name: 1 / start["rate"]}
    heavy = model.has_rigid_periods and start["rate"] * start["duration"] > HEAVY_LOAD
    odds = heavy and bool(model.busy_only) and not request.periods.counts["idle"]
    space = make_space(
        model,
        rough,
        fixed,
        request.priors,
        hypothesis.bounds,
        overhang,
        stable=not request.vary,
        odds=odds and not request.vary,
    )
    if not space.names:
        raise request.error("no parameter is left to fit: all are fixed, by you or by the data")
    cut_short = any(space.limits[name][1] < hypothesis.bounds[name][1] for name in overhang)
    return replace(space, overhang={}) if cut_short else space


def best_climbs(
    request: Request, posterior: Posterior, hypothesis: Hypothesis, probe: float | None = None
) -> list[Mode]:
    """Climb from the best few starts. The highest comes first."""
    starts = [hypothesis.start | one for one in (hypothesis.start, *hypothesis.other_starts)]
    points = np.array([posterior.space.coordinates(start) for start in starts])
    points = np.unique(points[np.isfinite(points).all(1)], axis=0)
    values = posterior.potentials(points) if points.size else np.zeros(0)
    order = [index for index in np.argsort(values, kind="stable") if values[index] < np.inf]
    if not order:
        raise request.error(
            f"{request.model.name} gives this data no chance at any start; check the fixed "
            "values and the priors, or choose another model"
        )
    # Batches have a mode for each way of cutting up their work.
    count = CLIMBS * (2 if request.model.simplex else 1)
    begun = climb(posterior.heights, points[order[:count]], probe, 2)
    modes: list[Mode] = []
    for index in np.argsort(begun.potential, kind="stable"):
        if _is_apart(posterior, begun.centre[index], begun.potential[index], modes):
            modes.append(climb(posterior.heights, begun.centre[index, None], probe).pick(0))
    for index in order[count : request.model.scouted_starts]:
        if len(modes) < 2 * count and _is_apart(posterior, points[index], values[index], modes):
            modes.append(climb(posterior.heights, points[index, None], probe).pick(0))
    return sorted(modes, key=lambda mode: float(mode.potential))


def _is_apart(posterior: Posterior, start: np.ndarray, potential: float, modes: list[Mode]) -> bool:
    """Whether the straight way to each of the modes crosses a ridge."""

    def is_blocked(mode: Mode) -> bool:
        way = start + np.array([[0.2], [0.45], [0.75]]) * (mode.centre - start)
        heights = np.array([potential, *posterior.potentials(way), mode.potential])
        return not (heights[1:] < heights[:-1] + 0.5).all()

    return all(map(is_blocked, modes))


def polished(posterior: Posterior, rough: Mode) -> Mode:
    return polish(posterior.heights, rough.pick(None)).pick(0)


def rivals_of(space: Space, climbs: list[Mode]) -> list[dict[str, float]]:
    distinct = climbs[:1]
    for mode in climbs[1:]:
        apart = all(min(mode.sds_to(one.centre), one.sds_to(mode.centre)) > 5 for one in distinct)
        if apart and mode.potential < climbs[0].potential + RIVAL_DEPTH:
            distinct.append(mode)
    return [space.at(mode.centre) for mode in distinct[1:]]
