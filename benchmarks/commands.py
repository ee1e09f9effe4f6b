"""Run the `jaxq` command in a new process, and measure what it takes."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

MAIN = "import sys; from jaxq.inference.cli import main; sys.exit(main())"


class Usage(NamedTuple):
    output: bytes
    cpu: float
    seconds: float
    gigabytes: float


def run_jaxq(arguments, folder, source=None):
    """Run with the cache in `folder`, and with the packages in `source` if it is given."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if source:
        environment["PYTHONPATH"] = str(source)
    command, start = [sys.executable, "-P", "-c", MAIN, *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, stdout=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        assert process.returncode == 0, command
        output.seek(0)
        cpu = usage.ru_utime + usage.ru_stime
        return Usage(output.read(), cpu, time.perf_counter() - start, usage.ru_maxrss / 2**20)
