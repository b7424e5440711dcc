"""Reading a TIFF page with its metadata."""

import contextlib
import functools
import json
import logging
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from scanmend.errors import InputError, warn
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.pixels import is_raw, page_raster
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import COLOURS, Attrs, Picture, check_size, choose_page, texts
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import held
from scanmend.rasters import Derived

LINEAR_RAW = 34892
MODELS = {
    0: "grey",
    1: "grey",
    2: "rgb",
    3: "grey",
    4: "grey",
    5: "cmyk",
    6: "ycbcr",
    8: "lab",
    9: "lab",
    32803: "grey",
    LINEAR_RAW: "rgb",
}
JPEG = (6, 7, 33007, 34892)


def read_tiff(path: Location, number: int | None) -> Picture:
    with open_pages(path) as (pages, others):
        if any(page.is_mask for page in others):
            warn(f"{path} has a page of infrared or transparency, which is not kept")
        elif any(page.is_subifd and not page.is_reduced and page.shape[:2] == pages[0].shape[:2] for page in others):
            warn(f"{path} has another image in a SubIFD, which is not restored or kept")
        return read_page(path, pages[choose_page(path, len(pages), number)], alone=len(pages) == 1)


@contextlib.contextmanager
def open_pages(path: Location) -> Iterator[tuple[list[Any], list[Any]]]:
    """The true pages, and the other directories: thumbnails, transparency masks, pyramid levels and SubIFDs."""
    with _complaints() as complaints, tifffile.TiffFile(path) as tiff:
        every: list[Any] = [page.aspage() for page in tiff.pages]
        every += [inner.aspage() for page in every[:1] for inner in page.pages or ()]
        # A DNG may begin with a preview, and hold the scan in a SubIFD.
        raw = [page for page in every if page.photometric == LINEAR_RAW and not page.is_reduced]
        pages = raw[:1] or _true_pages(tiff, [page for page in every if not page.is_subifd])
        if not pages or any("page offset" in text or "corrupted tag list" in text for text in complaints):
            raise InputError(f"cannot read {path}: its directory of pages is corrupt or cut short")
        offsets = {page.offset for page in pages}
        yield pages, [page for page in every if page.offset not in offsets]


def read_page(path: Location, page: Any, *, alone: bool) -> Picture:
    model = _check(path, page)
    attrs = _metadata(path, page, alone=alone)
    if page.photometric == 6 and (page.compression == 6 or (page.compression not in JPEG and page.is_subsampled)):
        # Only libtiff reads old-style JPEG and subsampled YCbCr. It applies the orientation, so that is undone.
        pixels = imagecodecs.tiff_decode(Path(path).read_bytes(), index=page.index, asrgb=True)[..., :3]
        flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(page.tags.valueof(274, 1), ())
        return Picture(held(path, np.flip(pixels, flips).copy()), attrs | {"model": "rgb"}, lossy=True)
    raster = page_raster(path, page)
    if page.photometric == 3:
        table = page.colormap.T
        table = (table >> 8).astype(np.uint8) if not (table % 257).any() or not (table % 256).any() else table
        table = table.astype(np.uint8) if table.max() < 256 else table  # some writers leave 8-bit values unscaled
        attrs |= {"model": "rgb", "palette": table.tolist(), "colormap": page.colormap.tolist()}
        return Picture(Derived(raster, functools.partial(tags.look_up, table)), attrs)
    attrs |= _layout(page, model)
    return Picture(tags.recoded(raster, attrs), attrs, lossy=page.compression in JPEG)


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs what it had to skip."""
    found: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread:  # another file's, which that thread's own filter takes
            return True
        found.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        yield found
    finally:
        logging.getLogger("tifffile").removeFilter(note)


def _true_pages(tiff: tifffile.TiffFile, pages: list[Any]) -> list[Any]:
    full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages[:1]
    if len(full) > 1 and full[0].is_tiled:  # some pyramids do not flag their levels
        levels = {level.keyframe.offset for series in tiff.series for level in series.levels[1:]}
        full = [page for page in full if page.offset not in levels]
    return full


def _check(path: Location, page: Any) -> str:
    """The colour model of a page that can be read."""
    shape = page.imagelength, page.imagewidth, page.samplesperpixel
    if page.photometric not in MODELS or (page.photometric == 3 and shape[2] > 1):
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"cannot read {path}: its colour model {name} is not supported")
    if page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1 or not isinstance(page.bitspersample, int):
        raise InputError(f"cannot read {path}: its samples are complex, of mixed depth, or a volume")
    if (
        page.is_imagej
        and page.is_contiguous
        and (page.parent.imagej_metadata or {}).get("images", 1) > len(page.parent.pages)
    ):
        raise InputError(f"cannot read {path}: it is an ImageJ stack with several pages in one")
    for inner in page.pages or ():
        if inner.imagewidth > page.imagewidth:
            raise InputError(f"cannot read {path}: its page is only the preview of a raw image; convert it first")
    block = 0 if is_raw(page) else int(np.prod(page.chunks, dtype=float)) * page.dtype.itemsize
    ratio = 1_000_000 if page.bitspersample == 1 else 8 if is_raw(page) else 40_000
    check_size(path, shape, block_bytes=block, plausible_pixels=ratio * Path(path).stat().st_size)
    if len(page.dataoffsets) < np.prod(page.chunked) or len(page.databytecounts) < len(page.dataoffsets):
        raise InputError(f"cannot read {path}: it has fewer strips or tiles than {shape[1]}x{shape[0]} pixels need")
    model = (
        "rgb"
        if page.photometric == 6 and page.compression in JPEG and page.planarconfig == 1
        else MODELS[page.photometric]
    )
    return model if COLOURS[model] <= shape[2] else "grey"


def _layout(page: Any, model: str) -> Attrs:
    attrs: Attrs = {"model": model}
    extras = [int(kind) for kind in page.extrasamples][: page.samplesperpixel - COLOURS[model]]
    alphas = [c for c, kind in enumerate(extras, start=page.samplesperpixel - len(extras)) if kind]
    if extras:
        attrs["extra_samples"] = extras
    if alphas:
        attrs |= {"alpha_channel": alphas[0], "kept_channels": alphas}
    if page.dtype.kind == "u" and page.bitspersample < 8 * page.dtype.itemsize:
        attrs["bits"] = page.bitspersample
    return attrs | {
        name: True for name, value in (("white_is_zero", 0), ("signed_lab", 8)) if page.photometric == value
    }


def _metadata(path: Location, page: Any, *, alone: bool) -> Attrs:
    with Path(path).open("rb") as file:
        read = functools.partial(exif.read_directory, file, order=page.parent.byteorder, big=page.parent.is_bigtiff)
        directory = read(offset=page.offset, skip=tags.STORAGE)
        if page.is_subifd and page.photometric == LINEAR_RAW:  # the first directory describes the whole file
            page = page.parent.pages.first
            directory = read(offset=page.offset, skip=tags.STORAGE) | directory
    if tags.DNG[0] in directory and page.photometric != 32803:
        warn(f"{path} is a DNG; its samples are kept as they are stored, but not the tags for developing them")
        directory = {code: entry for code, entry in directory.items() if code not in tags.DNG}
    entries = {name: directory.pop(code, None) for name, code in tags.BLOBS.items()}
    blobs = {name: entry.data for name, entry in entries.items() if isinstance(entry, exif.Entry)}
    if "iptc" in blobs:  # often typed as long words, which byte order must not touch
        page.parent.filehandle.seek(page.tags[tags.BLOBS["iptc"]].valueoffset)
        blobs["iptc"] = page.parent.filehandle.read(len(blobs["iptc"]))
    if page.description1 or page.is_shaped or not alone:
        text = _description(path, page, alone=alone)
        directory = {code: entry for code, entry in directory.items() if code != 270}
        directory |= {270: exif.Entry(2, text.encode() + b"\0")} if text else {}
    resolution = exif.resolution(directory)
    if resolution == [1, 1, "none"]:  # says nothing
        directory, resolution = {code: entry for code, entry in directory.items() if code not in tags.RESOLUTION}, None
    return texts(exif=exif.build(directory), **blobs) | ({"resolution": resolution} if resolution else {})


def _description(path: Location, page: Any, *, alone: bool) -> str:
    """The page's description, less what only says how the old file was laid out."""
    if not alone and (page.is_ome or page.is_imagej):
        warn(f"{path}: the OME or ImageJ description is of all pages, and is not kept")
        return ""
    if page.description != page.shaped_description:
        return str(page.description)
    facts = json.loads(page.description) if page.description.startswith("{") else {}
    facts = {key: value for key, value in facts.items() if key not in ("shape", "axes")}
    return json.dumps(facts) if facts else ""
