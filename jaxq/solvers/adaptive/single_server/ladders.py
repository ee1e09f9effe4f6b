"""The GI/G/1 wait, from the ladder steps of the walk that adds work and takes away gaps.

An upward ladder step is the amount by which the walk's next record high exceeds the last, and a
downward step is the same for record lows. See docs/background/single-server.md.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....laws.formula import Curve
from ....laws.guides import Survival
from ....laws.input import Input
from ....laws.single_server.waits import GIG1Wait, Ladder
from ....laws.windows import far_moments, whole, window_moments
from ....numerics.measure import Measure
from ....numerics.precision import attainable, epsilon, is_double
from ....numerics.series import Moments, factorials
from ....numerics.special import log1mexp, log_add
from ..arithmetic import Measures
from ..curve import Tabulation, tabulated_curve
from ..knots import knot_sums
from .waits import Inputs, atom_slots, missing_above, work_knots

MOST_ROUNDS = 60
LOG_LIKELY = -0.7  # about log(1/2): above this log-probability, a new high counts as likely
MIN_HALF_ROUNDS = 4  # the iteration takes at least two whole rounds


class _Round(NamedTuple):
    """The state of the iteration that updates the two kinds of ladder step in turn."""

    up: Measure  # the law of a step to a new high, if there is one
    down: Measure  # the law of a step to a new low, which there always is
    log_stop: Array  # the log-probability of no new high
    change: Array  # the largest change in the last update of the upward step
    mismatch: Array  # the difference between two estimates of the probability of no new high
    halves: Array  # the number of updates done; a round updates `up` and then `down`


def solve(law: GIG1Wait) -> Curve:
    """Tabulate the GI/G/1 wait from its ladder steps."""
    return tabulated_curve(_measure, law)


def series(law: GIG1Wait, highest: int) -> tuple[Array, Array]:
    """Return E X^r / r! for r = 0 … highest from the ladder steps, and the relative error."""
    work, ladder = law.work, _ladder(law, _inputs(law))
    odds = ladder.log_stop - log1mexp(ladder.log_stop)
    height = odds + jnp.log(work.sizes.mean * work.rate / (1 - work.load))
    step = _series(ladder.step, highest, work.service, jnp.where(ladder.log_stop < 0, height, 0))
    start = Moments(highest).zero()
    if work.warmup is not None:
        start = _series(ladder.start, highest, work.warmup, jnp.log(ladder.start_share))
    error = jnp.maximum(ladder.step.error, ladder.start.error)
    return law.series_from(ladder._replace(start=start, step=step), highest), error


def _measure(law: GIG1Wait) -> Tabulation:
    inputs = _inputs(law)
    return inputs.wait(law, _ladder(law, inputs))


def _inputs(law: GIG1Wait) -> Inputs:
    work = law.work
    fixed_work = any(
        source.atoms().size for source in (work.service, work.warmup) if source is not None
    )
    tied = law.gaps.atoms().size and fixed_work
    return Inputs.of(law, _knots(law), 128 if tied else atom_slots(law))


def _knots(law: GIG1Wait) -> tuple[Array, Array]:
    knots, orders = work_knots(law.work)
    marks = [*law.gaps.breaks(), *law.gaps.atoms().place]
    if not marks:
        return knots, orders
    each = [1.0] * len(law.gaps.breaks()) + [0.0] * law.gaps.atoms().size
    sums, costs = knot_sums(marks, each, 8)
    rough = jnp.argsort(lax.stop_gradient(jnp.where(knots < jnp.inf, orders, jnp.inf)))[:64]
    apart = knots[rough, None] - sums
    apart = jnp.where(apart < 0, -apart, apart)
    return jnp.nan_to_num(apart, nan=jnp.inf, posinf=jnp.inf).ravel(), (
        orders[rough, None] + costs
    ).ravel()


def _ladder(law: GIG1Wait, inputs: Inputs) -> Ladder:
    """Return the laws of the wait's start and upward step, and the chance of no more steps."""
    arithmetic, warmup = inputs.arithmetic, inputs.warmup
    steps = _steps(law, arithmetic, inputs.batch)
    error = jnp.max(jnp.stack([steps.change, steps.mismatch, steps.up.error, steps.down.error]))
    up = Measure(steps.up.atoms, steps.up.table, error)
    if warmup is None or law.work.warmup is None:
        return Ladder(arithmetic.zero(), up, steps.log_stop, jnp.zeros(()))
    # After a warm-up, the wait's last low is the warm-up itself, or the warm-up less some downward
    # steps while that stays positive. The start is the mixture of these.
    missing = partial(missing_above, warmup, law.work.warmup, 1.0)
    log_lows, low = _overshoot(arithmetic, warmup, steps.down, steps.down, _never(), False, missing)
    fresh = jnp.exp(-log_add(0.0, log_lows))
    return Ladder(arithmetic.mix(warmup, low, fresh), up, steps.log_stop, fresh / steps.down.mean())


def _steps(law: GIG1Wait, arithmetic: Measures, work: Measure) -> _Round:
    """Find the laws of the upward and downward ladder steps, by fixed-point iteration.

    An upward step is the excess of a batch's `work` over a gap plus some downward steps. A downward
    step is the excess of a gap over the work plus some upward steps.
    """
    gaps = arithmetic.fitted(whole(law.gaps, law.tolerance / 20))
    drift = (1 - law.work.load) / law.work.rate
    missing = partial(missing_above, work, law.work.service, law.work.sizes.mean)

    def log_mean(up: Measure) -> Array:
        """Return the log-mean within a fixed range, since a heavy tail's may be infinite."""
        return jnp.log(up.atoms.place @ up.atoms.mass + up.table.partial_mean()(work.end))

    def unfinished(state: _Round) -> Array:
        moving = (state.change > attainable(law.tolerance) / 20) | (state.halves < MIN_HALF_ROUNDS)
        return (moving & (state.halves < 2 * MOST_ROUNDS)) | (state.halves % 2 == 0)

    def half(state: _Round) -> _Round:
        rising = state.halves % 2 == 0

        def pick(first: Measure, second: Measure) -> Measure:
            return jax.tree.map(
                lambda if_rising, if_falling: jnp.where(rising, if_rising, if_falling),
                first,
                second,
            )

        log_mass, step = _overshoot(
            arithmetic,
            pick(work, gaps),
            pick(gaps, work),
            pick(state.down, state.up),
            jnp.where(rising, _never(), state.log_stop),
            ~rising,
            lambda x: jnp.where(rising, missing(x), 0),
        )
        # If no work outlasts a gap, no step up is ever taken, and any law may stand for it.
        step = jax.tree.map(partial(jnp.where, log_mass > -jnp.inf), step, work)
        # Where a new high is likely, the drift gives the chance of none more accurately.
        by_drift = jnp.log(drift / state.down.mean())
        log_stop = jnp.where(
            log_mass < LOG_LIKELY, log1mexp(jnp.minimum(log_mass, LOG_LIKELY)), by_drift
        )
        before, after = (
            jnp.stack([stop, log1mexp(stop), log_mean(up)])
            for stop, up in ((state.log_stop, state.up), (log_stop, step))
        )
        change = jnp.where(before == after, 0, jnp.abs(after - before)).max()
        mismatch = jnp.abs(jnp.exp(log_mass) + jnp.exp(by_drift) - 1)
        return _Round(
            pick(step, state.up),
            pick(state.down, step),
            jnp.where(rising, log_stop, state.log_stop),
            lax.stop_gradient(jnp.where(rising, change, state.change)),
            lax.stop_gradient(mismatch),
            state.halves + 1,
        )

    one = jnp.ones(())
    return lax.while_loop(unfinished, half, _Round(work, gaps, -one, one, one, jnp.zeros((), int)))


def _never() -> Array:
    """Return a log-probability of stopping so small that a geometric sum in effect never stops."""
    return jnp.full((), (2 if is_double() else 1.2) * jnp.log(epsilon()))


def _overshoot(
    arithmetic: Measures,
    move: Measure,
    first: Measure,
    step: Measure,
    log_stop: Array,
    ties: Array | bool,
    missing: Callable[[Array], Array],
) -> tuple[Array, Measure]:
    """Return the log of the mean number of sums that `move` exceeds, and the law of the excess.

    The sums are `first` plus 0, 1, 2, … copies of `step`, and stop before each copy with the
    probability e^log_stop. `ties` says whether an equal sum counts. `missing` is the part of the
    move's survival function that its table lacks.
    """
    # Each round starts from the inputs again, so errors do not pile up.
    step = Measure(step.atoms, step.table, jnp.zeros(()))
    sums = arithmetic.renew(first, step, log_stop, end=move.end)
    stop = jnp.exp(log_stop)
    height = stop / step.mean()  # that far out, the sums are evenly spread
    log_mass, excess = arithmetic.excess(move, sums, stop, ties, lambda x: height * missing(x))
    return log_mass - log_stop, excess


def _series(part: Measure, highest: int, law: Input, log_height: Array) -> Array:
    """Return E X^r / r! for a part whose far density is e^log_height times `law`'s survival."""
    if not law.may_be_heavy:
        return window_moments(part, highest) / factorials(highest + 1)
    top = part.table.trusted()[1]
    far = far_moments(Survival(law), top, highest, -log_height)
    near = window_moments(Measure(part.atoms, part.table.empty(), part.error), highest)
    moments = near + part.table.moments(highest, top) + jnp.where(top > 0, far, 0)
    return jnp.where(jnp.isinf(law.moments(highest + 1)[1:]), jnp.inf, moments) / factorials(
        highest + 1
    )
