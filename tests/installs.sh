#!/usr/bin/env bash
# Install the last commit as a wheel, as an sdist and from a git URL, each in a fresh environment,
# and run a fit with it outside the checkout.
#
# tests/installs.sh [PYTHON]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("${1:-python3}" -c "import sys; print(sys.executable)")
commit=$(git -C "$root" rev-parse HEAD)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

# From a clone, since what an earlier build left in the checkout could hide a missing file.
git clone --quiet --no-checkout "$root" source
git -C source checkout --quiet "$commit"
"$python" -m venv builder
builder/bin/python -m pip install --quiet build
builder/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

cat >check.py <<'END'
import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jaxq
import jaxq.inference

installed = Path(jaxq.__file__).parent
assert installed.is_relative_to(sys.prefix), installed
listed = subprocess.check_output(["git", "-C", "source", "ls-files", "jaxq", "inference"], text=True)
missing = [name for name in listed.split() if not (installed / name.removeprefix("jaxq/")).exists()]
assert not missing, f"not installed, see `packages` in pyproject.toml: {missing}"
for package in (jaxq, jaxq.inference):
    assert all(callable(getattr(package, name)) for name in package.__all__)

found = json.loads(Path("out/result.json").read_text(encoding="utf-8"))["parameters"]
for name, truth in {"rate": 0.04, "duration": 30, "noise": 2}.items():
    assert abs(found[name]["estimate"] - truth) < 4 * found[name]["sd"] < truth / 2, found
assert "<img" in Path("out/report.html").read_text(encoding="utf-8")
assert "rate" in jaxq.inference.load_result("out").to_arviz().posterior
print(f"fits on Python {sys.version.split()[0]}, JAX {version('jax')}, ArviZ {version('arviz')}")
END

cp source/examples/track_chamber.csv .
for origin in dist/*.whl dist/*.tar.gz "git+file://$root@$commit"; do
    echo "$origin"
    rm -rf env out
    "$python" -m venv env
    env/bin/python -m pip install --quiet --no-compile "$origin"
    env/bin/python -m pip check
    XDG_CACHE_HOME="$work/env/cache" env/bin/jaxq fit track_chamber.csv --method map --out out \
        >fit.log || { cat fit.log; exit 1; }
    env/bin/python check.py
done
