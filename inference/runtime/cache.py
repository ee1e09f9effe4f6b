"""Keep traced and compiled programs between runs, in a cache folder."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

DAMAGED = r"Error reading persistent compilation cache entry for '([\w<>-]+)'"
MIN_COMPILE_SECONDS = 0.02  # programs that compile faster are not cached
_keeps_exports = False


def keep_compilations(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep traced and compiled programs on disk, so that later processes start their fits sooner.

    Call this before the first fit; the `jaxq` command always does. Entries that are stale or
    damaged are replaced, and the folder may be deleted at any time. A program that runs a function
    of your own, as a model or a trend, is traced anew in each process, and only its compiled code
    is kept.

    Args:
        folder: Where to keep them. By default this is JAX's `jax_compilation_cache_dir` if you have
            set that, and otherwise the folder `jaxq` in your user's cache.

    Returns:
        The folder, or None if it cannot be used: because it cannot be written to, because others
        can write to it, or because JAX's compilation cache is turned off.
    """
    global _keeps_exports
    config: Any = jax.config
    chosen = config.jax_compilation_cache_dir
    if not config.jax_enable_compilation_cache or (folder is None and "://" in (chosen or "")):
        return None
    try:
        path = Path(folder or chosen or platformdirs.user_cache_path("jaxq", appauthor=False))
        path = path.expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (_is_private(path) and os.access(path, os.W_OK)):
            return None
    except (OSError, RuntimeError):
        return None
    if str(path) != chosen:
        config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX looks at that setting only once.
    if not _keeps_exports:
        config.update("jax_persistent_cache_min_compile_time_secs", MIN_COMPILE_SECONDS)
        _mend_entries()
    _keeps_exports = True
    return path


def folder_of_exports() -> Path | None:
    """Return where traced programs are kept, or None if they are not."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    is_on = _keeps_exports and config.jax_enable_compilation_cache and folder
    return Path(folder) / "exported" if is_on else None


def _is_private(folder: Path) -> bool:
    """Tell whether only this user can write to the folder, since JAX runs what it finds there."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _mend_entries() -> None:
    """Delete each cache entry that JAX reports as damaged, since JAX never overwrites one."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (match := re.match(DAMAGED, str(message))):
            return show(message, *details, **more)
        folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
        for path in folder.glob(f"{match[1]}-*"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", DAMAGED)
    warnings.showwarning = remove_or_show
