"""The folder of compiled code. JAX sets its cache up once, so each run is a process."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the folder is placed by XDG")
SCRIPT = """
import jax
from jaxq.inference.cli.cache import keep_compilations
keep_compilations()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert jax.jit(lambda x: x + 1)(1.0) == 2
"""


def compile_in(home):
    environment = os.environ | {"XDG_CACHE_HOME": str(home)}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True
    )
    assert run.stderr == b""
    return sorted((home / "jaxq").glob("*-cache"))


def test_a_truncated_entry_is_repaired(tmp_path):
    entries = compile_in(tmp_path)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert compile_in(tmp_path) == entries
    assert min(entry.stat().st_size for entry in entries) > 100


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    (tmp_path / "jaxq").mkdir()
    (tmp_path / "jaxq").chmod(0o777)
    assert compile_in(tmp_path) == []
