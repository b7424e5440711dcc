"""These functions read a mask in which the damage is painted in one colour."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.errors import InputError, warn
from scanmend.io.marks.brightness import blocks_of
from scanmend.io.marks.placement import Grown
from scanmend.io.metadata.picture import COLOURS, Picture, model_of, white_of
from scanmend.io.storage.location import Location

Colour = tuple[int, int, int]
NEAR = 0.4  # of the range; an editor's stock colours lie within this of the pure ones
RINGS = 12  # how many pixels around the paint are examined for a soft edge
BLOCKS = 8  # how many blocks with paint are examined for a soft edge


def painted(path: Location, picture: Picture, colour: Colour, *, invert: bool, tolerance: float | None) -> Raster:
    """Return the mask of the pixels that have `colour`, within `tolerance` percent of the range in each channel."""
    model = model_of(picture.attrs, picture.raster.shape[2])
    if len(colour) != 3 or not all(0 <= value <= 255 for value in colour):
        raise InputError(f"a mask colour is three values from 0 to 255, not {colour!r}")
    if tolerance is not None and not 0 <= tolerance < 100:
        raise InputError(f"a mask colour's tolerance is a percentage from 0 to under 100, not {tolerance!r}")
    if not can_have(picture, colour):
        raise InputError(f"{path} is {model}, so it cannot have the colour {colour}")
    distance = _distances(picture, colour)

    def near(share: float) -> Raster:
        return Derived(distance, functools.partial(np.greater_equal, max(share, 0.99 / 255)))

    if tolerance is None and picture.lossy:
        # JPEG moves a stroke's border more than its middle, so a loose match counts only beside a close one.
        found: Raster = Derived(Grown(near(0.15), 2), np.logical_and, near(0.4))
    else:
        found = near((tolerance or 0) / 100)
    return Derived(found, np.logical_not) if invert else found


def can_have(picture: Picture, colour: Colour) -> bool:
    model = model_of(picture.attrs, picture.raster.shape[2])
    return model == "rgb" or (model == "grey" and len(set(colour)) == 1)


def check_paint(path: Location, pages: Sequence[tuple[Picture, Raster]], colour: Colour, grow: int) -> None:
    """Warn if no pixel has the colour, or if a soft brush has left a tinted rim. `pages` are (picture, mask) pairs."""
    hits = ((picture, rect, found) for picture, raster in pages for rect, found in blocks_of(raster) if found.any())
    if not (blocks := list(itertools.islice(hits, BLOCKS))):
        return warn(
            f"no pixel of {path} has the colour {_spelled(colour)}, so the mask is empty; {_suggestion(pages, colour)}"
        )
    sums = np.zeros(RINGS + 2)
    counts = np.zeros(RINGS + 2)
    for picture, rect, found in blocks:
        if not picture.lossy:
            distances = _distances(picture, colour).read(rect)
            seen = np.isfinite(distances)
            rings = np.ceil(ndimage.distance_transform_edt(~found)).clip(max=RINGS + 1).astype(int)[seen]
            sums += np.bincount(rings, distances[seen], RINGS + 2)
            counts += np.bincount(rings, minlength=RINGS + 2)
    if counts[1:-1].all():
        means = sums[1:-1] / counts[1:-1]
        width = int(np.argmax(means >= 0.97 * np.median(means[RINGS // 2 :]))) + 1
        if means[0] < 0.8 * np.median(means[RINGS // 2 :]) and grow < width - 1:
            warn(f"the paint in {path} has soft edges, which do not match its colour; cover them with --grow {width}")


def _suggestion(pages: Sequence[tuple[Picture, Raster]], colour: Colour) -> str:
    """Suggest the colour that the user meant. Paint is flat, so that is the commonest one near the given colour."""
    seen: Counter[tuple[int, ...]] = Counter()
    for picture, _ in pages:
        alpha = picture.attrs.get("alpha_channel")
        white = white_of(picture)
        wanted = np.array(colour[: COLOURS[model_of(picture.attrs, picture.raster.shape[2])]])
        for _, block in blocks_of(picture.raster):
            close = block[_distance(block, wanted, white, alpha) <= NEAR][:, : len(wanted)]
            close = np.rint(close[:: 1 + len(close) // 2**16] * (255 / white)).astype(int)
            found, counts = np.unique(np.broadcast_to(close, (len(close), 3)), axis=0, return_counts=True)
            seen.update({tuple(found[i].tolist()): int(counts[i]) for i in np.argsort(-counts, kind="stable")[:16]})
    if not seen:
        return "nor is any colour near it, so the paint may be in another file or layer"
    likely = seen.most_common(1)[0][0]
    percent = int(max(abs(a - b) for a, b in zip(likely, colour, strict=True)) / 2.55) + 2
    advice = f"--mask-color {_spelled(likely)} or --mask-tolerance {percent}"
    return f"the commonest near it is {_spelled(likely)}: try {advice}"


def _spelled(colour: Sequence[int]) -> str:
    return ",".join(map(str, colour))


def _distances(picture: Picture, colour: Colour) -> Raster:
    wanted = np.array(colour[: COLOURS[model_of(picture.attrs, picture.raster.shape[2])]])
    alpha = picture.attrs.get("alpha_channel")
    return Derived(picture.raster, functools.partial(_distance, wanted=wanted, white=white_of(picture), alpha=alpha))


def _distance(pixels: Pixels, wanted: Pixels, white: int, alpha: int | None) -> Any:
    """Return each pixel's largest difference from a colour, as a share of the range, or infinity if transparent."""
    most = functools.reduce(np.maximum, (abs(pixels[..., c] - value * white / 255) for c, value in enumerate(wanted)))
    return most / white if alpha is None else np.where(pixels[..., alpha] > 0, most / white, np.inf)
