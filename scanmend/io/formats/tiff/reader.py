"""This module finds the pages of a TIFF, and reads each with its metadata."""

import contextlib
import functools
import json
import logging
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from scanmend.errors import InputError, warn
from scanmend.io.formats.tiff import aperio, channels, tags, ycbcr
from scanmend.io.formats.tiff.axes import with_axes
from scanmend.io.formats.tiff.pixels import is_raw, open_tiff, page_raster
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import (
    COLOURS,
    EVERY,
    Attrs,
    Page,
    Pages,
    Picture,
    blob_attrs,
    check_frames,
    check_size,
    choose_pages,
)
from scanmend.io.storage.location import Location
from scanmend.io.storage.open_files import shared
from scanmend.io.storage.spool import from_array

LINEAR_RAW = 34892
CFA_PATTERN = 33422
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
    channels.MOSAIC: "grey",
    LINEAR_RAW: "rgb",
}


def read_tiff(path: Location, page: Page) -> Pages:
    with open_pages(path) as (pages, others):
        chosen = choose_pages(path, len(pages), page)
        pictures = [read_page(path, pages[index], alone=len(pages) == 1, of_stack=page == EVERY) for index in chosen]
        _warn_of_others(path, pages, others)
        if any(each.is_reduced or each.imagewidth < pages[0].imagewidth for each in others):
            pictures = [picture.revised(has_reduced_copies=True) for picture in pictures]
        return with_axes(path, pages, pictures) if page == EVERY else Pages.of(pictures)


def _warn_of_others(path: Location, pages: list[Any], others: list[Any]) -> None:
    if any(page.is_mask for page in others):
        warn(f"{path} has a page of infrared or transparency, which is not kept")
    elif any(page.is_subifd and not page.is_reduced and page.imagewidth >= pages[0].imagewidth for page in others):
        warn(f"{path} has another image in a SubIFD, which is not restored or kept")
    if aperio.has_photographs(others):
        warn(f"{path}: its photographs of the slide and of its label are not kept")


@contextlib.contextmanager
def open_pages(path: Location) -> Iterator[tuple[list[Any], list[Any]]]:
    """Yield the file's pages, and its other directories: thumbnails, transparency masks, pyramid levels, SubIFDs."""
    with (
        _logged_messages() as messages,
        shared((path, "directories"), lambda: _directories(path, messages)) as directories,
    ):
        yield directories


@contextlib.contextmanager
def _directories(path: Location, messages: list[str]) -> Iterator[tuple[list[Any], list[Any]]]:
    with open_tiff(Path(path)) as tiff:
        check_frames(path, len(tiff.pages))
        every: list[Any] = [page.aspage() for page in tiff.pages]
        every += [inner.aspage() for page in every[:1] for inner in page.pages or ()]
        pages = _behind_preview(every) or _true_pages(tiff, [page for page in every if not page.is_subifd])
        if not pages or any("page offset" in text or "corrupted tag list" in text for text in messages):
            raise InputError(f"cannot read {path}: its directory of pages is corrupt or cut short")
        offsets = {page.offset for page in pages}
        yield pages, [page for page in every if page.offset not in offsets]


def read_page(path: Location, page: Any, *, alone: bool, of_stack: bool = False) -> Picture:
    model = _check(path, page)
    if not (alone or of_stack) and (page.parent.is_ome or page.parent.is_imagej):
        warn(f"{path}: the OME or ImageJ description is of all pages, and is not kept")
    if alone and tags.IMAGEJ in page.tags:
        warn(f"{path}: ImageJ's labels, colour tables and overlays are not kept")
    if tags.LAYERS in page.tags:
        warn(f"{path}: its flattened picture is read, and its Photoshop layers are not kept")
    attrs = _metadata(path, page, alone=alone)
    if ycbcr.needs_conversion(page):
        return Picture(from_array(path, ycbcr.as_rgb(path, page)), attrs | {"model": "rgb"}, lossy=True)
    picture = channels.as_picture(page_raster(path, page, of_stack=of_stack), page, model, attrs)
    return aperio.as_slide(picture, page)


@contextlib.contextmanager
def _logged_messages() -> Iterator[list[str]]:
    """Collect this thread's log messages from tifffile, which reports what it skips in no other way."""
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


def _behind_preview(every: list[Any]) -> list[Any]:
    """Return the scan of a linear DNG or a film scanner's NEF, which may begin with a preview, or else nothing."""
    full = [page for page in every if not page.is_reduced and not page.is_mask]
    plain = (
        page.is_subifd
        and page.photometric in (1, 2)
        and page.compression in tifffile.TIFF.DECOMPRESSORS
        and CFA_PATTERN not in page.tags
        for page in full
    )
    return (full if all(plain) else [page for page in full if page.photometric == LINEAR_RAW])[:1]


def _true_pages(tiff: tifffile.TiffFile, pages: list[Any]) -> list[Any]:
    if pages and pages[0].is_svs and pages[0].is_tiled:
        return aperio.focal_planes(pages)
    full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages[:1]
    if len(full) > 1 and full[0].is_tiled and not full[0].is_multipage:  # some pyramids do not flag their levels
        levels = {level.keyframe.offset for series in tiff.series for level in series.levels[1:]}
        full = [page for page in full if page.offset not in levels]
    return full


def _check(path: Location, page: Any) -> str:
    """Refuse a page that cannot be read, and return the colour model of one that can."""
    shape = page.imagelength, page.imagewidth, page.samplesperpixel
    if page.photometric not in MODELS:
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"cannot read {path}: its colour model {name} is not supported")
    if page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1 or not isinstance(page.bitspersample, int):
        raise InputError(f"cannot read {path}: its samples are complex, of mixed depth, or a volume")
    if page.tags.valueof(tags.PREDICTOR, 1) != 1 and page.compression in (1, tags.PACKBITS):
        taken = "ignored, as libtiff does" if page.compression == 1 else "applied, though libtiff ignores it"
        warn(f"{path} has a predictor that does not go with its compression; it is {taken}, so look at the result")
    if (
        page.is_imagej
        and page.is_contiguous
        and (page.parent.imagej_metadata or {}).get("images", 1) > len(page.parent.pages)
    ):
        raise InputError(f"cannot read {path}: it is an ImageJ stack with several pages in one")
    for inner in page.pages or ():
        if inner.imagewidth > page.imagewidth and (page.is_reduced or inner.keyframe.photometric == channels.MOSAIC):
            raise InputError(
                f"cannot read {path}: its page is only the preview of a camera's raw image, in a SubIFD; "
                "develop that to a TIFF first"
            )
    block = 0 if is_raw(page) else int(np.prod(page.chunks, dtype=float)) * page.dtype.itemsize
    ratio = 1_000_000 if page.bitspersample == 1 else 8 if is_raw(page) else 40_000
    check_size(path, shape, block_bytes=block, plausible_pixels=ratio * Path(path).stat().st_size)
    if len(page.dataoffsets) < np.prod(page.chunked) or len(page.databytecounts) < len(page.dataoffsets):
        raise InputError(f"cannot read {path}: it has fewer strips or tiles than {shape[1]}x{shape[0]} pixels need")
    model = (
        "rgb"
        if page.photometric == 6 and page.compression in tags.JPEG and page.planarconfig == 1
        else MODELS[page.photometric]
    )
    return model if COLOURS[model] <= shape[2] else "grey"


def _metadata(path: Location, page: Any, *, alone: bool) -> Attrs:
    with Path(path).open("rb") as file:
        unreadable: list[int] = []
        read = functools.partial(
            exif.read_directory, file, order=page.parent.byteorder, big=page.parent.is_bigtiff, unreadable=unreadable
        )
        directory = read(offset=page.offset, skip=tags.STORAGE)
        iptc = page.tags.get(tags.BLOBS["iptc"])
        if page.is_subifd and not page.is_reduced:  # the first directory describes the whole file
            page = page.parent.pages.first
            directory = read(offset=page.offset, skip=tags.STORAGE) | directory
            iptc = iptc or page.tags.get(tags.BLOBS["iptc"])
    if unreadable:
        warn(f"{path}: its tags {', '.join(map(str, unreadable))} are broken or hold offsets, and are not kept")
    if tags.DNG[0] in directory and page.photometric != channels.MOSAIC:
        warn(f"{path} is a DNG; its samples are kept as they are stored, but not the tags for developing them")
        directory = {code: entry for code, entry in directory.items() if code not in tags.DNG}
    entries = {name: directory.pop(code, None) for name, code in tags.BLOBS.items()}
    blobs = {name: entry.data for name, entry in entries.items() if isinstance(entry, exif.Entry)}
    if "iptc" in blobs:  # often typed as long words, which byte order must not touch
        page.parent.filehandle.seek(iptc.valueoffset)
        blobs["iptc"] = page.parent.filehandle.read(len(blobs["iptc"]))
    if page.description1 or page.is_shaped or not alone:
        text = _description(page, alone=alone)
        directory = {code: entry for code, entry in directory.items() if code != 270}
        directory |= {270: exif.Entry(2, text.encode() + b"\0")} if text else {}
    resolution = exif.resolution(directory)
    if resolution == [1, 1, "none"]:  # the default of many writers, which means "unknown"
        directory = {code: entry for code, entry in directory.items() if code not in tags.RESOLUTION}
        resolution = None
    return blob_attrs(exif=exif.build(directory), **blobs) | ({"resolution": resolution} if resolution else {})


def _description(page: Any, *, alone: bool) -> str:
    """Return the page's description, without the parts that only say how the old file was laid out."""
    if not alone and (page.is_ome or page.is_imagej):
        return ""
    if page.description != page.shaped_description:
        return str(page.description)
    facts = json.loads(page.description) if page.description.startswith("{") else {}
    facts = {key: value for key, value in facts.items() if key not in ("shape", "axes")}
    return json.dumps(facts) if facts else ""
