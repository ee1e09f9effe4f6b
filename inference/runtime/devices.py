"""Decide how much work goes into one compiled call, and on which device it runs."""

import functools
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
HOST_BUDGET = 2**27  # bytes of working arrays for one batch on a CPU
# A batch's share of an accelerator's memory. The rest is for a second batch and for XLA itself.
DEVICE_SHARE = 0.25
UNKNOWN_DEVICE = 2**32  # bytes assumed for a device that does not report its memory
MAX_PADDING = 0.2  # the largest share of a call on an accelerator that may be padding
WITHOUT_FLOAT64 = ("metal", "mps")  # Apple's GPUs
RATIO = 4  # between successive batch sizes, which are few since each is compiled anew


def chosen_device() -> Any:
    """Return the one device on which a fit must run, or None if it may use all of the backend's.

    That is the user's `jax.default_device`, or the CPU where the accelerator has no float64.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    platform = device.platform if device else jax.default_backend()
    return jax.local_devices(backend="cpu")[0] if platform.lower() in WITHOUT_FLOAT64 else device


def on_cpu() -> bool:
    return (device.platform if (device := chosen_device()) else jax.default_backend()) == "cpu"


@functools.cache
def _accelerator_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", UNKNOWN_DEVICE)


def most_lanes(bytes_each: float, limit: int, on_host: bool = False) -> int:
    """Return how many items one batch holds: a power of `RATIO` that fits the memory budget.

    An item takes `bytes_each`, and a batch is never larger than `limit`. A batch `on_host` has the
    same size on every machine.
    """
    budget = HOST_BUDGET if on_host or on_cpu() else DEVICE_SHARE * _accelerator_memory()
    lanes = 1
    while lanes * RATIO <= min(budget / bytes_each, limit):
        lanes *= RATIO
    return lanes


def call_sizes(count: int, lanes: int) -> list[int]:
    """Return the sizes of the compiled calls that serve `count` items, with at most `lanes` each.

    On a CPU, compiling costs more than padding, so all calls have one size. An accelerator gets
    smaller calls for the remainder, so that little of any call is padding.
    """
    if on_cpu():
        return [lanes] * -(-count // lanes)
    sizes: list[int] = []
    while count > 0:
        while count < (1 - MAX_PADDING) * lanes:
            lanes = max(lanes // RATIO, 1)
        sizes.append(lanes)
        count -= lanes
    return sizes


def on_device(turn: int, tree: Item) -> Item:
    """Put a pytree on local device number `turn` (cyclically), so that calls take turns."""
    devices = jax.local_devices()
    is_settled = len(devices) == 1 or chosen_device()
    return tree if is_settled else jax.device_put(tree, devices[turn % len(devices)])
