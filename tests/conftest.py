import gc
import os
import time
from pathlib import Path

import jax
import pytest

# The tests spend their time compiling, not running. An unknown flag would end the process.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects, and the collector would take a third of its time.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def room_for_compilations():
    """Each compiled kernel takes memory maps, and Linux allows a process 65,530."""
    start = time.monotonic()
    yield
    # Counting them takes longer than most tests that compile nothing.
    maps = Path("/proc/self/maps")
    if time.monotonic() - start > 0.1 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real measurements are not part of the project")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compilations stay on one worker."""
    for item in items:
        case = item.callspec.id if item.path.name == "test_contract.py" else ""
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem} {case}".replace(" ", "_")))
