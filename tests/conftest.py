import gc
import os
import time
from pathlib import Path

import jax
import pytest
from places import ROOT

from jaxq.inference import keep_compilations

# The tests spend their time compiling, not running. An unknown flag would end the process.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
jax.config.update("jax_enable_x64", True)
keep_compilations(ROOT / ".jax_cache")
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
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real measurements are not part of the project")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the guards, by a test's name with or without its parameters."""
    listed, file = set(), ""
    for line in (ROOT / "tests" / "guards.txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            file = line.strip("[]")
        elif line.startswith("test_"):
            listed.add((file, line))
    missing = {pair for pair in listed if pair[0] in {item.path.name for item in items}}
    for item in items:
        names = {(item.path.name, name) for name in (item.name, item.originalname)}
        if names & listed:
            item.add_marker(pytest.mark.guard)
        missing -= names
    if missing and config.option.markexpr == "guard":
        raise pytest.UsageError(f"guards.txt lists tests that do not exist: {sorted(missing)}")
