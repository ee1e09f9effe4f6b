"""Open a picture with Pillow as an array of grey levels, or say why that cannot be done."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ..common.errors import InputError

FORMATS = ("PNG", "TIFF", "JPEG")
MAX_PIXELS = 150_000_000


def open_picture(path: Path) -> tuple[np.ndarray, list[str]]:
    """Return the grey levels (height, width), oriented as a viewer shows them, and any notes."""
    too_large = f"{path}: the picture has over {MAX_PIXELS:,} pixels; crop it to the tracks"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the size is checked here, and odd tags are harmless
            with Image.open(path, formats=FORMATS) as picture:
                if picture.width * picture.height > MAX_PIXELS:
                    raise InputError(too_large)
                picture.verify()  # only this call reads a PNG's checksums
            with Image.open(path, formats=FORMATS) as picture:
                pages = getattr(picture, "n_frames", 1)
                levels = _grey_levels(ImageOps.exif_transpose(picture))
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except UnidentifiedImageError:
        raise InputError(f"{path}: not a PNG, TIFF or JPEG picture, or a damaged one") from None
    except (OSError, SyntaxError, ValueError, EOFError, TypeError, IndexError) as error:
        cause = getattr(error, "strerror", None) or f"the picture is damaged ({error})"
        raise InputError(f"{path}: {cause}") from None
    if levels.dtype.kind == "f" and not np.isfinite(levels).all():
        raise InputError(f"{path}: some pixels have no finite value")
    return levels, [f"Read the first of {pages} pages."] if pages > 1 else []


def _grey_levels(picture: Image.Image) -> np.ndarray:
    """Convert a picture to grey levels, with transparent parts shown against white."""
    if picture.mode.startswith(("I", "F")):  # converting would cut these to 8 bits
        return np.asarray(picture)
    if picture.has_transparency_data:
        paper = Image.new("RGBA", picture.size, "white")
        picture = Image.alpha_composite(paper, picture.convert("RGBA"))
    return np.asarray(picture.convert("L"))
