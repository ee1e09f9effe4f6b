"""Run the tests, each file in a process of its own, so that compiled programs do not pile up.

    python tests/run.py quick | guards | all [PYTEST ARGUMENTS]

`guards` are the slow tests that `guards.txt` lists. They run with the compiler settings of users.
"""

import os
import re
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TESTS = Path(__file__).parent
SELECTIONS = {"quick": ["-m", "not slow"], "guards": ["-m", "guard"], "all": []}
NO_TESTS = 5  # pytest's exit status
SLOWEST = ("test_contract.py", "test_models.py", "test_commands.py", "test_walk_throughs.py")
MAX_WORKERS = 4  # each may take several GB


def main(selection, *arguments):
    # The slowest and then the largest files go first, so that none runs alone at the end.
    files = sorted(
        TESTS.rglob("test_*.py"), key=lambda path: (path.name not in SLOWEST, -path.stat().st_size)
    )
    environment, outcomes, start = dict(os.environ), Counter(), time.monotonic()
    if selection == "guards":
        listed = (TESTS / "guards.txt").read_text(encoding="utf-8")
        files = [path for path in files if f"[{path.name}]" in listed]
        environment.setdefault("XLA_FLAGS", "")

    def passes(path):
        command = [sys.executable, "-m", "pytest", "-q", path, *SELECTIONS[selection], *arguments]
        done = subprocess.run(
            command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        if done.returncode == NO_TESTS:
            return True
        last = done.stdout.strip().rpartition("\n")[2]
        for count, outcome in re.findall(r"(\d+) (passed|failed|skipped|error)", last):
            outcomes[outcome] += int(count)
        print(f"{path.relative_to(TESTS)}: {done.stdout if done.returncode else last}", flush=True)
        return not done.returncode

    with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_WORKERS)) as pool:
        failed = [
            path.name for path, ok in zip(files, pool.map(passes, files), strict=True) if not ok
        ]
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    print(f"{counts} in {time.monotonic() - start:.0f}s")
    return f"Failed: {', '.join(failed)}" if failed else not outcomes["passed"]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
