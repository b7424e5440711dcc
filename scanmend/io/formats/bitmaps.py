"""This module decodes BMP and GIF whole. Pillow's plugins are called directly, as Image.open refuses big pictures."""

import functools
import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image

from scanmend.arrays import Pixels
from scanmend.errors import warn
from scanmend.io.formats.frames import chosen_frames
from scanmend.io.formats.libvips import bands_of, libvips
from scanmend.io.metadata.picture import Attrs, Page, Pages, Picture, blob_attrs, check_whole, choose_pages, layout
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array

GIF_BLOCK = re.compile(rb"[,!;]")  # a frame, an extension, or the end
GIF_EXTENSIONS = {
    b"XMP DataXMP": "XMP",
    b"ICCRGBG1012": "ICC profile",
    b"MGK8BIM0000": "Photoshop resources",
    b"MGKIPTC0000": "IPTC",
}


def read_bmp(path: Location, page: Page) -> Pages:
    choose_pages(path, 1, page)
    with Path(path).open("rb") as file:
        header = file.read(138)
        attrs: Attrs = {}
        if int.from_bytes(header[14:18], "little") == 124 and header[70:74] == b"DEBM":  # an embedded profile
            start, size = (int.from_bytes(header[at : at + 4], "little") for at in (126, 130))
            file.seek(14 + start)
            attrs = blob_attrs(icc=file.read(min(size, 2**26)))
        file.seek(0)
        image = BmpImagePlugin.BmpImageFile(file)
        if all(sizes := image.info.get("dpi", (0, 0))):
            attrs["resolution"] = [*(round(size * 39.3701) / 100 for size in sizes), "cm"]
        return Pages.of([_picture(path, image, attrs)])


def read_gif(path: Location, page: Page) -> Pages:
    data = Path(path).read_bytes()
    count = _count_gif_frames(path, data)
    chosen = choose_pages(path, count, page)
    first = GifImagePlugin.GifImageFile(io.BytesIO(data))
    attrs = blob_attrs(comment=first.info.get("comment"))
    if lost := [words for name, words in GIF_EXTENSIONS.items() if b"!\xff\x0b" + name in data]:
        warn(f"{path}: not kept: its {' and '.join(lost)}")
    if count == 1:
        return Pages.of([_picture(path, first, attrs)])
    with libvips() as pyvips:  # it composes the frames as browsers do, while Pillow mixes up their palettes
        load = functools.partial(pyvips.Image.gifload_buffer, data, n=count, fail_on="truncated")
        height = load().height // count
        check_whole(path, (height, load().width, 4), frames=count)
        # Every frame has a say in the channels, so that a page is the same alone as in the stack.
        channels = _gif_channels(bands_of(load(), height), first)
        rasters = chosen_frames(path, (frame[..., channels] for frame in bands_of(load(), height)), chosen)
    attrs |= layout("rgb" if len(channels) > 2 else "grey", len(channels))
    return Pages.of([Picture(raster, attrs) for raster in rasters])


def _count_gif_frames(path: Location, data: bytes) -> int:
    """Count the frames by walking the blocks, since every decoder stops at a broken one in silence."""

    def past_palette(flags_at: int) -> int:
        flags = int.from_bytes(data[flags_at : flags_at + 1])
        return flags_at + 1 + (6 << (flags & 7) if flags & 0x80 else 0)

    at = past_palette(10) + 2
    count = 0
    while (found := GIF_BLOCK.search(data, at)) and found[0] != b";":
        count += found[0] == b","
        at = past_palette(found.start() + 9) + 1 if found[0] == b"," else found.start() + 2
        while at < len(data) and data[at]:
            at += 1 + data[at]
        at += 1
    if not count or (count > 1 and at > len(data)):
        raise ValueError("the file is cut short")
    if not found:
        warn(f"{path} lacks its end marker, so it may have had more frames")
    return count


def _gif_channels(frames: Iterable[Pixels], first: Image.Image) -> list[int]:
    """Choose the channels of RGBA that an animation needs. It can be grey only if its first palette is 0…255."""
    grey = first.mode == "L"
    transparent = first.has_transparency_data
    for frame in frames:
        grey = grey and bool((frame[..., 1:3] == frame[..., :1]).all())
        transparent = transparent or not frame[..., 3:].all()
    return ([0] if grey else [0, 1, 2]) + [3] * transparent


def _picture(path: Location, image: Image.Image, attrs: Attrs) -> Picture:
    check_whole(path, (image.height, image.width, 4))
    if image.mode == "P":
        table = np.reshape(image.getpalette() or [], (-1, 3)).tolist()
        if (clear := image.info.get("transparency")) is not None:
            table = [[*colour, 255 * (index != clear)] for index, colour in enumerate(table)]
        attrs = attrs | {"palette": table}
        image = image.convert("RGB" if clear is None else "RGBA")
    elif image.mode == "L" and image.has_transparency_data:
        image = image.convert("LA")
    raster = from_array(path, np.array(image.convert("L")) > 0 if image.mode == "1" else np.array(image))
    return Picture(raster, attrs | layout("rgb" if raster.shape[2] > 2 else "grey", raster.shape[2]))
