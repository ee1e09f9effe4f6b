"""Where a fit runs, and where a cluster's coordinator listens."""

import socket

import jax
import pytest

from jaxq.inference.cli.commands import _bind_address
from jaxq.inference.runtime import devices, threads


def test_a_gpu_without_float64_leaves_fits_to_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    with threads.searching():
        assert jax.config.jax_default_device.platform == "cpu"
        assert devices.on_cpu()


def test_worker_threads_keep_the_users_device():
    with jax.default_device(device := jax.devices()[-1]):
        found = threads.on_all_cores(lambda _: jax.config.jax_default_device, range(4))
    assert found == [device] * 4


@pytest.mark.parametrize(
    ("host", "resolved", "bound"),
    [
        ("node0", "127.0.1.1", "[::]"),
        ("node0", "192.0.2.7", "node0"),
        ("localhost", "127.0.0.1", "localhost"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_a_name_that_maps_to_the_loopback_is_not_bound(host, resolved, bound, monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda _: resolved)
    assert _bind_address(f"{host}:7311") == f"{bound}:7311"
