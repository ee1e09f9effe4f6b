"""Run many cycles side by side, in lanes: the entries of one vectorised loop.

Each cycle has its own random numbers and runs to its end, so the result is the same however the
cycles are shared out among lanes, pieces and devices, and no choice can favour short ones.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.batching import batch_shape_of, flatten_batch
from ..numerics.precision import epsilon
from ..numerics.stream import Draws, Place, Seed, branch, first_step, next_step, seed_from, unfused
from .simulator import Cycle, Drawn, Rejectable, Simulator
from .trace import Trace

# Whether XLA compiles the whole loop into one CPU kernel. Older versions launch each operation.
ONE_KERNEL = jax.__version_info__ >= (0, 12, 1)
# The most lanes on a CPU. Few lanes stay in the cache, and waste less while they wait for the last
# long cycle, but it takes many to pay for a launch. With over 256, XLA shares a step among threads,
# which costs more than it saves.
LANES_ON_CPU = 64 if ONE_KERNEL else 256
# The most steps in a round. Rounds are longer if a lane stays in one set for `LONG_STAY` cycles.
STEPS, LONG_STEPS, LONG_STAY = 16, 32, 256


class Work(NamedTuple):
    """The parameter sets to simulate and their seeds: along a leading axis, or a single set."""

    simulator: Simulator
    valid: Array
    seed: Seed


class Scored(NamedTuple):
    """Simulated cycles with what the score-function estimator needs, each (sets, periods).

    The times in `trace` are differentiable by the parameters. The derivative of `log_weight` is the
    cycle's score. `spread` is true where the busy time came from a density, and not from an atom.
    """

    trace: Trace
    log_weight: Array
    spread: Array


class _Lanes(NamedTuple):
    slot: Array  # the index of the cycle in progress: set × periods + period
    place: Place  # the position in that cycle's stream of random numbers
    # The `Cycle` fields in use; XLA would not drop unused ones from the loop.
    cycle: dict[str, Array]
    tables: list[Array]  # the results, with a row for each cycle


@jax.jit
def work_of(simulator: Simulator, valid: Array, key: Array) -> Work:
    """Flatten the batch of parameter sets, and give each set its own seed."""
    count = math.prod(batch_shape_of((simulator, valid)))
    return Work(*flatten_batch((simulator, valid)), branch(seed_from(key), jnp.arange(count)))


def limit(most: int) -> float:
    """Cap `most`, the limit on a cycle's customers, at what a float can count exactly."""
    return float(min(most, 1 / epsilon()))


def check_countable(periods: int) -> None:
    """Raise ValueError if so many periods would overflow the default integer type."""
    if periods >= jnp.iinfo(jnp.result_type(int)).max // 2:
        raise ValueError("so many periods need 64-bit integers: call numpyro.enable_x64()")


def plain_cycles(work: Work, first: Array, periods: int, most: Array) -> Trace:
    """Simulate `periods` cycles of each set, from index `first` on, as (sets, periods) fields."""
    (rows,) = _tables(work, first, periods, most, False)
    return _trace(rows, work.valid)


def scored_cycles(work: Work, first: Array, periods: int, most: Array) -> Scored:
    """Simulate the cycles of `plain_cycles`, with scores for derivatives in forward mode."""
    rows, weights = _tables(work, first, periods, most, True)
    return Scored(_trace(rows, work.valid), weights[..., 0], rows[..., 3] > 0)


def _trace(rows: Array, valid: Array) -> Trace:
    busy, idle = (jnp.where(valid[:, None], rows[..., column], jnp.nan) for column in (0, 1))
    return Trace(busy, idle, jnp.abs(rows[..., 2]).astype(int), rows[..., 2] > 0)


def _tables(work: Work, first: Array, periods: int, most: Array, scoring: bool) -> list[Array]:
    """Return each cycle's busy time, idle time and customers (negative if it was cut off).

    Those are the columns of the first table, of shape (sets, periods, 3). With `scoring`,
    `Cycle.spread` is a fourth column, and the log-weight has a second table, because it may be all
    that has derivatives. The rows of an invalid parameter set are 0.

    Each lane owns a range of cycle indices, or slots. For a round of steps it keeps to one set, so
    a step looks up no parameters. Between rounds, lanes go on to their next set or take work from
    each other.
    """
    sets = len(work.valid)
    count, axis = sets * periods, 0 if sets > 1 else None
    columns = (4, 1) if scoring else (3,)
    if not count:
        return [jnp.zeros((sets, periods, size)) for size in columns]
    width, steps = _layout(count, periods)
    draw = jax.vmap(_draw, (axis, 0))
    advance = jax.vmap(functools.partial(_advance, most=most, scoring=scoring), (axis, 0, 0, 0))

    def one_round(carry: tuple[_Lanes, Array, Array, Array]) -> tuple:
        lanes, end, stopped, turn = carry
        slot, end = _shared_out(lanes.slot, end, turn)
        which = jnp.minimum(lax.div(slot, periods), sets - 1) if sets > 1 else 0
        simulator, valid, seed = jax.tree.map(lambda leaf: leaf[which], work)
        stop, offset = jnp.minimum(end, (which + 1) * periods), first - which * periods

        def place_for(slot: Array, fresh: Array, otherwise: Place) -> Place:
            start = first_step(seed, slot + offset)
            return jax.tree.map(functools.partial(jnp.where, fresh), start, otherwise)

        def step(_: int, carry: tuple[_Lanes, list[Drawn]]) -> tuple[_Lanes, list[Drawn]]:
            (slot, place, cycle, tables), drawn = carry
            cycle, ends, rows = advance(simulator, cycle, drawn, slot >= stop)
            # Each step overwrites the cycle's row; a lane that waits writes beyond the last.
            index = jnp.where(slot < stop, slot, count)
            tables = [
                _written(table, index, jnp.stack(row, 1))
                for table, row in zip(tables, rows, strict=True)
            ]
            slot = jnp.minimum(slot + ends, stop)
            place = place_for(slot, ends, next_step(place))
            # Drawn one step ahead: otherwise XLA would draw them again for each use.
            return _Lanes(slot, place, cycle, tables), draw(simulator, place)

        slot = jnp.where(valid, slot, stop)
        lanes = lanes._replace(slot=slot, place=place_for(slot, stopped, lanes.place))
        lanes, _ = lax.fori_loop(0, steps, step, (lanes, draw(simulator, lanes.place)))
        return lanes, end, lanes.slot >= stop, turn + 1

    # Each lane gets an odd number of slots, so that lanes write to different sets of the CPU's
    # cache.
    edges = jnp.minimum(jnp.arange(width + 1) * (math.ceil(count / width) | 1), count)
    names = work.simulator.remembers + (["log_weight", "spread"] if scoring else [])
    shapes = {"backlogs": work.simulator.backlog_shape}
    lanes = _Lanes(
        edges[:-1],
        first_step(tuple(word[0] for word in work.seed), edges[:-1]),
        {name: jnp.zeros((width, *shapes.get(name, ()))) for name in names},
        [jnp.zeros((count, size)) for size in columns],
    )
    start = lanes, edges[1:], jnp.ones(width, bool), jnp.zeros((), int)
    lanes, *_ = lax.while_loop(lambda carry: jnp.any(carry[0].slot < carry[1]), one_round, start)
    return [table.reshape(sets, periods, -1) for table in lanes.tables]


def _draw(simulator: Simulator, place: Place) -> list[Drawn]:
    """Draw one step's lengths, with no gradient."""
    return lax.stop_gradient(simulator).draw(Draws.at(place))


def _advance(
    simulator: Simulator,
    fields: dict[str, Array],
    drawn: list[Drawn],
    waits: Array,
    most: Array,
    scoring: bool,
) -> tuple[dict[str, Array], Array, list[list[Array]]]:
    """Step one lane. Return its next cycle state, whether that starts afresh, and the table rows.

    A lane that `waits` stays at the start of a cycle.
    """
    cycle = Cycle._make(fields.get(name, jnp.zeros(())) for name in Cycle._fields)
    after, idle, complete = simulator.step(cycle, drawn, scoring)
    checks = (length.value >= 0 for length in drawn if isinstance(length, Rejectable))
    accepted = functools.reduce(jnp.logical_and, checks, jnp.ones((), bool))
    over = complete | (after.customers + after.passed >= most)
    ends = (accepted & over) | waits
    if ONE_KERNEL:
        # The mask is stored as wide as the floats, since each use would have to widen booleans.
        ends = unfused(ends.astype(int)) > 0
    row = [after.departure, idle, jnp.where(complete, after.customers, -after.customers)]
    rows = [[*row, after.spread], [after.log_weight]] if scoring else [row]
    kept = {
        name: jnp.where(ends, 0, jnp.where(accepted, getattr(after, name), old))
        for name, old in fields.items()
    }
    return kept, ends, rows


@jax.custom_jvp
def _written(table: Array, index: Array, rows: Array) -> Array:
    """Write rows into the table, dropping any whose index lies beyond it.

    The derivative is custom: with `unique_indices` XLA wakes threads for each step, and without it
    JAX's own rule is slow.
    """
    return table.at[index].set(rows, mode="drop", wrap_negative_indices=False)


@_written.defjvp
def _written_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _written(*primals), _written(tangents[0], primals[1], tangents[2])


def _shared_out(slot: Array, end: Array, turn: Array) -> tuple[Array, Array]:
    """Let each finished lane steal the later half of a partner's slots. Return (slot, end)."""
    lanes, done = slot.size, slot >= end
    # The number of lanes is a power of 2, so XOR with a changing mask tries every pair in turn.
    partner = jnp.arange(lanes) ^ (turn * 40503 & lanes - 1)
    middle = end - (end - slot >> 1)
    kept = jnp.where(done[partner], middle, end)
    return jnp.where(done, middle[partner], slot), jnp.where(done, end[partner], kept)


def _layout(cycles: int, periods: int) -> tuple[int, int]:
    """Return the number of lanes and the steps in a round. With few cycles, both are smaller."""
    most, each = (LANES_ON_CPU, 32) if jax.default_backend() == "cpu" else (2**16, 4)
    lanes = 1 << min(most, max(cycles // each, min(cycles, 16))).bit_length() - 1
    stay = min(periods, cycles // lanes)
    return lanes, LONG_STEPS if stay >= LONG_STAY else min(STEPS, 2 * stay)
