"""Helpers that serialise results and figures, and write their files safely."""

import contextlib
import io
import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from .errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Storable(Protocol):
    """A result that can be saved as JSON."""

    def to_dict(self) -> dict[str, Any]: ...


def to_json(result: Storable) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def check_writable(folder: Path) -> None:
    """Create the folder and check that it is writable, so that no fit is run for nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise unwritable(folder, error) from None


def png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    with any_script():
        figure.savefig(picture, format="png")
    return picture.getvalue()


@contextlib.contextmanager
def any_script() -> Iterator[None]:
    """Draw users' labels without a warning for each letter that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


def write_files(folder: Path, named: dict[str, bytes]) -> list[Path]:
    """Write the files under temporary names, then rename them all and return their paths.

    A failed write therefore leaves any earlier files intact.
    """
    contents = {folder / name: content for name, content in named.items()}
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.part") for path in contents}
    try:
        for path, draft in drafts.items():
            with draft.open("wb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise unwritable(folder, error) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return list(contents)


def unwritable(folder: Path, error: OSError) -> InputError:
    """Return the error for a folder that cannot be written to."""
    return InputError(f"{folder}: cannot write there: {error.strerror or error}")
