"""Follow a track from rough points: settle on its middle, and remove uneven lighting.

The picture is resampled as a strip along the rough line or arc. The track's offset within that
strip is a polynomial, found first by a search over the offsets of three points.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage
from scipy.optimize import minimize

from ..common.errors import InputError

MIN_LENGTH = 20  # pixels
REACH, STRIP = 10, 60  # the half-widths of the search and of the strip, in pixels
PIECES = 24  # the search averages the strip over at least this many pieces, if it is long enough
# The polynomial that follows a track gets one degree for each LENGTH_PER_DEGREE pixels of its
# length, from 2 up to MAX_DEGREE.
LENGTH_PER_DEGREE, MAX_DEGREE = 300, 6
FLANKS = (1.5, 4.0)  # the background is measured between these offsets, in track widths
GROUND_WINDOW = 12  # the window of the background's running median, in track widths
# A mark crosses the track where the pixels on both sides exceed this share of the track's contrast.
MARKED = 0.6
PLAIN = 5.0  # a track or a mark must exceed the background's noise by this factor
MIN_LIGHTING = 0.1  # the background is divided out only if it stays above this share of its median
MAX_TURN = 1.95 * math.pi  # an arc this close to a full circle has its points out of order
MIN_TURN = 1e-9  # an arc that turns by fewer radians is drawn as a line


class Track(NamedTuple):
    """One track that was followed through a picture."""

    given: np.ndarray  # the rough points, as rows of x and y
    path: np.ndarray  # the centre line, shape (n, 2), at steps of one pixel
    grey: np.ndarray  # the level at each point of the path, corrected for uneven lighting
    width: float  # the full width at half maximum of the mean contrast
    is_dark: bool
    is_marked: np.ndarray  # where a mark or another track crosses it


def parse_points(text: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the two or three points of a --track, checked against a picture's shape."""
    try:
        points = np.array(text.split(","), float).reshape(-1, 2)
    except ValueError:
        points = np.zeros((0, 2))
    if len(points) not in (2, 3):
        raise InputError(
            f"--track takes X,Y,X,Y for a line, or X,Y,X,Y,X,Y for an arc; got {text!r}"
        )
    if not _are_inside(points, shape).all():
        raise InputError(
            f"--track {text} leaves the picture, which is {shape[1]} wide and {shape[0]} high"
        )
    if np.hypot(*(points - np.roll(points, 1, 0)).T).min() < MIN_LENGTH / (len(points) - 1):
        raise InputError(f"--track {text} has points that are too close; give the track's two ends")
    return points


def follow(levels: np.ndarray, points: np.ndarray) -> Track:
    """Return the track that lies nearest to the line or arc through the points."""
    rough = _line_or_arc(points, levels.shape)
    strip = _strip(levels, rough)
    offsets, sign = _offsets(strip - np.median(_flat(strip), 1, keepdims=True))
    path = _even_steps(rough + offsets[:, None] * _normals(rough))
    strip = _strip(levels, path := path[_are_inside(path, levels.shape)])
    width = _width(sign * strip, points)
    ground = _ground(strip, width)
    grey, usual = _sampled(levels, path, order=3), np.median(ground)
    # Dark bubbles block a share of the light, so the background is divided out. Bright ones add
    # their own light, so it is subtracted.
    is_shadow = sign < 0 and ground.min() > MIN_LIGHTING * usual > 0
    grey = grey * usual / ground if is_shadow else grey - ground + usual
    return Track(
        points, path, grey, width, sign < 0, _marks(sign * (strip - ground[:, None]), width)
    )


def _are_inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(((points >= -0.5) & (points <= np.array(shape[::-1]))).all(-1))


def _line_or_arc(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return points one pixel apart, from the first point through any second to the last."""
    first, middle, last = (points[[0, len(points) // 2, -1]] @ [1, 1j]).tolist()
    # The arc turns by twice the angle between its two chords (the inscribed angle theorem).
    turn = 2 * np.angle((last - middle) / (middle - first)) if len(points) == 3 else 0.0
    if abs(turn) > MAX_TURN:
        raise InputError("give a track's three points in their order along it")
    shares = np.linspace(0, 1, 2 * sum(shape))
    along = np.expm1(1j * turn * shares) / np.expm1(1j * turn) if abs(turn) > MIN_TURN else shares
    path = first + (last - first) * along
    return _even_steps(np.column_stack([path.real, path.imag]))


def _even_steps(path: np.ndarray) -> np.ndarray:
    """Resample a path of shape (n, 2) at steps of one pixel along its length."""
    arc = np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())
    return np.column_stack(
        [np.interp(np.arange(arc[-1] + 1e-6), arc, coordinate) for coordinate in path.T]
    )


def _normals(path: np.ndarray) -> np.ndarray:
    return np.gradient(path, axis=0) @ [[0, 1], [-1, 0]]


def _sampled(levels: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """Interpolate the picture at points (..., 2), converting only nearby pixels to floats."""
    flat = points.reshape(-1, 2)[:, ::-1].clip(0, np.array(levels.shape) - 1)
    low, high = np.maximum(flat.min(0).astype(int) - 8, 0), flat.max(0).astype(int) + 9
    part = levels[low[0] : high[0], low[1] : high[1]].astype(np.float32)
    samples = ndimage.map_coordinates(part, (flat - low).T, float, order, "nearest")
    return samples.reshape(points.shape[:-1])


def _strip(levels: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Resample the picture across a path. The result has shape (len(path), 2 * STRIP + 1)."""
    across = np.arange(-STRIP, STRIP + 1)[:, None]
    return _sampled(levels, path[:, None] + across * _normals(path)[:, None], order=1)


def _flat(strip: np.ndarray) -> np.ndarray:
    """Return the middle of a strip, three times as wide as the range that is searched."""
    return strip[:, STRIP - 3 * REACH : STRIP + 3 * REACH + 1]


def _offsets(contrast: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the track's offset at each step, and 1 if it is bright or -1 if it is dark."""
    size = len(contrast)
    pieces = np.array_split(np.arange(size), min(max(PIECES, size // 100), size // 5))
    places = np.array([piece.mean() for piece in pieces]) / (size - 1) * 2 - 1
    means = ndimage.gaussian_filter1d([contrast[piece].mean(0) for piece in pieces], 1.0)
    # A mark or a crossing track is strong in a few pieces, and must not outweigh all the others.
    strengths = np.abs(means[:, STRIP - REACH : STRIP + REACH + 1]).max(1, keepdims=True)
    means *= np.minimum(np.median(strengths) / (strengths + 1e-300), 1)

    def mean_along(offsets: np.ndarray, order: int) -> np.ndarray:
        rows = np.broadcast_to(np.arange(places.size), offsets.shape)
        return ndimage.map_coordinates(means, [rows, STRIP + offsets], order=order).mean(-1)

    steps = np.arange(-REACH, REACH + 1.0)
    moves = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    terms = chebyshev.chebfit([-1, 0, 1], moves.T, 2).T
    # Of two tracks that are about as strong, the nearer one is meant.
    scores = mean_along(chebyshev.chebval(places, terms.T), 1) / (
        1 + np.mean(moves**2, 1) / REACH**2
    )
    sign = 1 if scores[best := np.abs(scores).argmax()] > 0 else -1
    degree = int(np.clip(size // LENGTH_PER_DEGREE, 2, MAX_DEGREE))
    optimum = minimize(
        lambda series: -mean_along(chebyshev.chebval(places, series), 3) / (scores[best] or 1),
        np.pad(terms[best], (0, degree - 2)),
    )
    return chebyshev.chebval(np.linspace(-1, 1, size), optimum.x), sign


def _width(strip: np.ndarray, points: np.ndarray) -> float:
    """Return the full width at half height of a bright track in the middle of a strip."""
    strip = strip - np.median(_flat(strip), 1, keepdims=True)
    profile = strip.mean(0)
    errors = np.std([piece.mean(0) for piece in np.array_split(strip, 8)], 0) / math.sqrt(8)
    if not profile[STRIP] > PLAIN * np.median(errors):
        place = ",".join(f"{coordinate:g}" for coordinate in points.ravel())
        raise InputError(
            f"no track stands out within {REACH} pixels of --track {place}; check the points"
        )
    halves = []
    for side in (profile[STRIP:], profile[STRIP::-1]):
        end = int(np.argmax(np.append(side[:-1] < side[0] / 2, True)))
        halves.append(np.interp(side[0] / 2, side[[end, end - 1]], [end, end - 1]))
    return float(sum(halves))


def _ground(strip: np.ndarray, width: float) -> np.ndarray:
    """Return the background level along the track, estimated from both of its flanks."""
    inner = min(math.ceil(FLANKS[0] * width), STRIP - 5)
    across = np.arange(inner, min(math.ceil(FLANKS[1] * width), STRIP) + 1)
    window = round(GROUND_WINDOW * width)
    sides = [
        ndimage.median_filter(np.median(strip[:, STRIP + sign * across], 1), window, mode="mirror")
        for sign in (-1, 1)
    ]
    return ndimage.uniform_filter1d(np.mean(sides, 0), window // 2 + 1, mode="nearest")


def _marks(contrast: np.ndarray, width: float) -> np.ndarray:
    """Tell where something that is far wider than the track lies across it."""
    near = min(math.ceil(FLANKS[0] * width), STRIP - 5) + np.arange(3)
    beside = np.min([contrast[:, STRIP + sign * near].mean(1) for sign in (-1, 1)], 0)
    is_marked = beside > max(
        MARKED * np.quantile(contrast[:, STRIP], 0.9), PLAIN * np.median(np.abs(beside))
    )
    return ndimage.binary_dilation(is_marked, iterations=math.ceil(width))
