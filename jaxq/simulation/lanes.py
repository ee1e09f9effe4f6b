"""Run many cycles side by side.

Each cycle has its own random numbers and runs to its end, so the result is the same however the
cycles are shared out among lanes, chunks and devices, and no choice can favour short ones.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..numerics.batching import batch_shape_of, flatten_batch
from ..numerics.precision import epsilon
from ..numerics.stream import Draws, Seed, branch, seed_from
from ..numerics.tracing import is_concrete
from .simulator import Cycle, Simulator
from .trace import Trace

# Cycles that are held unpacked at once.
CHUNK = 2**20


class Work(NamedTuple):
    """Parameter sets along a leading axis, or a single one."""

    simulator: Simulator
    valid: Array
    seed: Seed


class _Lane(NamedTuple):
    slot: Array  # the cycle in progress
    steps: Array
    # Drawn one step ahead: otherwise XLA would draw them again for each use.
    drawn: list[Array]
    cycle: Cycle


def simulate(simulator: Simulator, valid: Array, key: Array, periods: int, most: int) -> Trace:
    """Within a transformation, the caller decides on which devices the work runs."""
    given = lax.stop_gradient(simulator), valid, key
    if math.prod(batch_shape_of(given[:2])) * periods >= np.iinfo(jnp.result_type(int)).max // 2:
        raise ValueError("so many periods need 64-bit integers: call numpyro.enable_x64()")
    mesh = None
    if jax.local_device_count() > 1 and is_concrete((*given, jnp.zeros(()))):
        mesh = Mesh(np.array(jax.local_devices()), ("cycles",))
        given = jax.device_put(given, NamedSharding(mesh, PartitionSpec()))
    return _simulate(*given, periods, limit(most), mesh)


def limit(most: int) -> float:
    """Customers are counted in floats."""
    return float(min(most, 1 / epsilon()))


def seeds(key: Array, count: int) -> Seed:
    """One for each parameter set."""
    return branch(seed_from(key), jnp.arange(count))


@functools.partial(jax.jit, static_argnums=(3, 5))
def _simulate(
    simulator: Simulator, valid: Array, key: Array, periods: int, most: Array, mesh: Mesh | None
) -> Trace:
    shape = batch_shape_of((simulator, valid))
    work = Work(*flatten_batch((simulator, valid)), seeds(key, math.prod(shape)))
    total = math.prod(shape) * periods
    if mesh is None or not total:
        trace = _packed(work, jnp.zeros((), int), total, periods, most)
    else:
        share = math.ceil(total / mesh.size)
        trace = jax.shard_map(
            lambda work, most: _packed(
                work, lax.axis_index("cycles") * jnp.array(share), share, periods, most
            ),
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec("cycles"),
            check_vma=False,
        )(work, most)
    return jax.tree.map(lambda column: column[:total].reshape(*shape, periods), trace)


def _packed(work: Work, first: Array, count: int, periods: int, most: Array) -> Trace:
    chunks = math.ceil(count / CHUNK)
    size = math.ceil(count / max(chunks, 1))

    def fill(index: Array, trace: Trace) -> Trace:
        # The last chunk overlaps the one before it.
        start = jnp.minimum(index * size, count - size)
        part = unpack(run_cycles(work, first + start, size, periods, most, False))
        return jax.tree.map(
            lambda all_, new: lax.dynamic_update_slice(all_, new, [start]), trace, part
        )

    empty = Trace(*(jnp.zeros(count, kind) for kind in (float, float, int, bool)))
    if chunks == 1:
        return unpack(run_cycles(work, first, count, periods, most, False))
    return lax.fori_loop(0, chunks, fill, empty) if chunks else empty


def unpack(rows: Array) -> Trace:
    signed = rows[..., 2]
    return Trace(rows[..., 0], rows[..., 1], jnp.abs(signed).astype(int), signed > 0)


def run_cycles(
    work: Work, first: Array, count: int, periods: int, most: Array, scoring: bool
) -> Array:
    """Rows of busy time, idle time and customers, who are negative if the cycle was cut off.

    With `scoring`, the log-weight and the spread follow. Cycle k belongs to set k // periods.
    """
    lanes, sets = _lane_count(count), len(work.valid)
    lane, rounds = jnp.arange(lanes), math.ceil(count / lanes) | 1
    # A run of rows for each lane suits the cache; but each must have its share of a heavy set.
    stride, begin = (1, lane * rounds) if sets == 1 else (lanes, lane)
    end, rest = jnp.minimum(begin + stride * rounds, count), count + lane

    def own(slot: Array) -> tuple[Work, Array]:
        which, index = divmod(first + slot, periods) if sets > 1 else (0, first + slot)
        return jax.tree.map(lambda leaf: leaf[which], work), index

    def draw(slot: Array, steps: Array) -> list[Array]:
        (simulator, _, seed), index = own(slot)
        return lax.stop_gradient(simulator).draw(Draws(branch(seed, index), steps))

    def advance(state: _Lane, end: Array, rest: Array) -> tuple[_Lane, list[Array]]:
        simulator, valid, _ = own(state.slot)[0]
        after, idle, complete = simulator.step(state.cycle, state.drawn, scoring)
        accepted = functools.reduce(jnp.minimum, state.drawn) >= 0
        ends = (accepted & (complete | (after.work >= most))) | ~valid
        row = [jnp.where(valid, one, jnp.nan) for one in (after.departure, idle)]
        row += [valid * jnp.where(complete, after.customers, -after.customers)]
        cycle = jax.tree.map(
            lambda new, old: jnp.where(ends, 0, jnp.where(accepted, new, old)), after, state.cycle
        )
        following = jnp.where(state.slot + stride < end, state.slot + stride, rest)
        slot = jnp.where(ends, following, state.slot)
        steps = jnp.where(ends, 0, state.steps + 1)
        row += [after.log_weight, after.spread] if scoring else []
        return _Lane(slot, steps, draw(slot, steps), cycle), row

    def body(carry: tuple[_Lane, Array]) -> tuple[_Lane, Array]:
        state, row = jax.vmap(advance)(carry[0], end, rest)
        # Each step overwrites the cycle's row; a lane that is done writes beyond the last.
        place = carry[1].at[carry[0].slot]
        return state, place.set(jnp.stack(row, 1), mode="promise_in_bounds", unique_indices=True)

    slots = jnp.where(begin < end, begin, rest)
    start = _Lane(slots, 0 * lane, jax.vmap(draw)(slots, 0 * lane), Cycle.fresh((lanes,)))
    table = jnp.zeros((count + lanes, 3 + 2 * scoring))
    _, table = lax.while_loop(lambda carry: carry[0].slot.min() < count, body, (start, table))
    return table[:count]


def _lane_count(cycles: int) -> int:
    """Lanes that finish early stand idle. Many cycles for each evens that out."""
    # With more on a CPU, XLA shares one step among threads, which costs more than it saves.
    most, each = (256, 32) if jax.default_backend() == "cpu" else (2**16, 4)
    return min(most, max(cycles // each, min(cycles, 16)))
