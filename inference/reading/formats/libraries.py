"""Helpers for binary formats: importing libraries, reporting their failures, choosing a table."""

import contextlib
import importlib
import pickle
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from ...common.errors import InputError
from ..names import parse_heading, plain
from ..options import Options, find, numbered

CHILD = """
import pickle, sys
sys.path[:] = sys.argv[1:]
try:
    outcome = pickle.load(sys.stdin.buffer)()
except Exception as error:
    outcome = error
pickle.dump(outcome, sys.stdout.buffer, 5)
"""


def require(module: str, what: str) -> Any:
    """Import an optional library, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        python = sys.executable or "python"
        python = python if sys.platform == "win32" else shlex.quote(python)
        raise InputError(
            f"{what} files need {package}; install it with: {python} -m pip install {package}"
        ) from None


@contextlib.contextmanager
def damage(what: str, state: str = "damaged or cut short") -> Iterator[None]:
    """Turn any failure of a library into an `InputError`, as damaged files fail in many ways."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except MemoryError:
        raise InputError(f"the {what} is {state}, or too large for the memory") from None
    except BaseException as error:  # a panic in Rust is no `Exception`
        cause = "".join(filter(str.isprintable, " ".join(str(error).split())))[:80]
        raise InputError(f"the {what} is {state} ({cause or type(error).__name__})") from None


def in_own_process(work: Callable[[], Any], seconds: float | None = None) -> Any:
    """Return `work()` from a child process, so that a crash or a hang becomes an error.

    `multiprocessing` is not used because it would run the user's script again.
    """
    command = [sys.executable, "-P", "-c", CHILD, *map(str, sys.path)]
    try:
        child = subprocess.run(
            command, input=pickle.dumps(work, 5), capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError("its library hangs") from None
    if child.returncode:
        raise RuntimeError(f"its library crashed with status {child.returncode}")
    if isinstance(outcome := pickle.loads(child.stdout), Exception):
        raise outcome
    return outcome


def choose_table(
    tables: Mapping[str, Sequence[str]], options: Options, notes: list[str], noun: str = "table"
) -> str:
    """Return the title that --sheet names, or else that of the only table with known columns."""
    titles = list(tables)
    if not titles:
        raise InputError("holds no table or list of numbers")
    if options.sheet is not None:
        wanted = str(options.sheet).strip("/") or "/"
        return titles[find(titles, wanted if wanted in titles else options.sheet, "sheet")]
    wanted_by_name = [title for title in titles if options.names & set(map(plain, tables[title]))]
    known = [title for title in titles if any(parse_heading(name).role for name in tables[title])]
    likely = wanted_by_name or known or [title for title in titles if tables[title]]
    if len(likely) > 1:
        raise InputError(f"choose a {noun} with --sheet: {numbered(titles)}")
    if others := [title for title in titles if title != likely[0]]:
        notes.append(f"Read the {noun} {likely[0]!r}, and not {', '.join(map(repr, others[:12]))}.")
    return likely[0]
