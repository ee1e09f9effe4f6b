"""Keep the command's compiled code between runs, in the user's cache folder."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

DAMAGED = r"Error reading persistent compilation cache entry for '([\w<>-]+)'"
MIN_COMPILE_SECONDS = 0.1  # programs that compile faster are not cached


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or it is not safe."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    try:
        folder = platformdirs.user_cache_path("jaxq", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        usable = _is_private(folder) and os.access(folder, os.W_OK)
    except (OSError, RuntimeError):
        return
    if usable:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", MIN_COMPILE_SECONDS)
        _mend_entries(folder)


def _is_private(folder: Path) -> bool:
    """Tell whether only this user can write to the folder, since JAX runs what it finds there."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _mend_entries(folder: Path) -> None:
    """Delete each cache entry that JAX reports as damaged, since JAX never overwrites one."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (match := re.match(DAMAGED, str(message))):
            return show(message, *details, **more)
        for path in folder.glob(f"{match[1]}-*"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", DAMAGED)
    warnings.showwarning = remove_or_show
