"""The folder of traced and compiled programs. Each run is a process, as a user's would be."""

import json
import os
import subprocess
import sys

import pytest

from jaxq.inference.runtime import describing

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the folder is placed by XDG")
SCRIPT = """
import jax
from jaxq.inference import keep_compilations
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


FITS = """
import json, sys
import jax, numpy as np, jaxq
from jaxq.inference import Periods, fit, fit_many, keep_compilations
from jaxq.inference.runtime import describing, exports, programs

keep_compilations(sys.argv[1])
if "stale" in sys.argv:
    exports.environment = lambda: describing.environment() + "changed"
traced, compiled, from_store = [], [], programs.from_store

def noting(folder, function, *rest):
    def noted(leaves):
        traced.append(function.__name__)
        return function(leaves)
    noted.__name__ = function.__name__
    return from_store(folder, noted, *rest)

def note_miss(event, **_):
    compiled.extend([event] * event.endswith("cache_misses"))

programs.from_store = noting
jax.monitoring.register_event_listener(note_miss)
idle = np.random.default_rng(0).exponential(0.5, (300, 50))
options = {"fixed": {"duration": 1.0}, "priors": {"rate": "Gamma(40, 3)"}}
if "many" in sys.argv:
    result = fit_many(Periods(idle=idle), fixed=options["fixed"])[7]
elif "own" in sys.argv:
    factor = float(sys.argv[-1])
    model = lambda rate, duration: jaxq.MDInf(factor * rate, duration)
    result = fit(Periods(idle=idle.ravel()), model, method="map", fixed=options["fixed"])
else:
    result = fit(Periods(idle=idle[0]), **options)
heavy = sorted({"arviz", "matplotlib", "scipy.stats", "xarray"} & set(sys.modules))
print(json.dumps([result.parameters["rate"].estimate, traced, len(compiled), heavy]))
"""


def fit_in(folder, *words, seed=0):
    """Return a new process's estimate, what it traced, its compilations and its heavy imports."""
    command = [sys.executable, "-c", FITS, folder, *words]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONHASHSEED": str(seed)}, capture_output=True
    )
    assert run.stderr == b""
    return json.loads(run.stdout)


def test_a_repeated_fit_traces_and_compiles_nothing(tmp_path):
    estimate, traced, _, heavy = fit_in(tmp_path)
    assert sorted(traced) == ["_draws", "_evaluate", "_log_priors", "nuts"]
    assert heavy == []
    # The hash seed changes the order in which NumPyro lists the prior's two parameters.
    for seed in 1, 2, 3:
        assert fit_in(tmp_path, seed=seed)[:3] == [estimate, [], 0]


def test_damaged_and_stale_programs_are_replaced(tmp_path):
    estimate, traced, *_ = fit_in(tmp_path)
    entries = sorted((tmp_path / "exported").iterdir())
    contents = [entry.read_bytes() for entry in entries]
    damaged = b"", contents[1][:-9], contents[2][:-40] + bytes(40), contents[0]
    for entry, content in zip(entries, damaged, strict=True):
        entry.write_bytes(content)
    for words, expected in ((), traced), ((), []), (["stale"], traced):
        again, traced_again, *_ = fit_in(tmp_path, *words)
        assert (again, sorted(traced_again)) == (estimate, sorted(expected))
    assert sorted((tmp_path / "exported").iterdir()) == entries


def test_a_stored_program_may_call_lapack(tmp_path):
    estimate, traced, *_ = fit_in(tmp_path, "many")
    assert "find_peak" in traced
    assert fit_in(tmp_path, "many")[:2] == [estimate, []]


def test_a_users_function_is_never_taken_for_another(tmp_path):
    first, second = (fit_in(tmp_path, "own", factor)[0] for factor in "12")
    assert first == pytest.approx(2 * second, rel=1e-3)


def test_a_process_that_is_older_than_the_source_shares_no_programs(monkeypatch):
    digest = describing.environment.__wrapped__
    assert digest() == digest()
    monkeypatch.setattr("jaxq._IMPORTED_AT", 0)
    assert digest() != digest()
