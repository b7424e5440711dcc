"""This module lays the frames of an animated PNG over each other. Pillow and imagecodecs blend transparency wrongly."""

import struct
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from scanmend.arrays import Pixels
from scanmend.io.formats.libvips import bands_of, libvips
from scanmend.rect import Rect

SIGNATURE = b"\x89PNG\r\n\x1a\n"
# A frame's area is left as it is, cleared, or put back as it was, before the next frame is drawn.
LEFT, CLEARED, PUT_BACK = range(3)


def shown_frames(chunks: Iterable[tuple[bytes, bytes]]) -> Iterator[Pixels]:
    """Yield each picture of a PNG as it is shown. A default image that is no part of the animation comes first."""
    canvas = None
    for control, frame in _stored_frames(chunks):
        if canvas is None:
            canvas = np.zeros_like(frame)
        if not control:
            yield frame
            continue
        _, width, height, left, top, _, _, disposal, blends = struct.unpack(">5I2H2B", control)
        area = canvas[Rect(top, left, top + height, left + width).slices]
        if area.shape != frame.shape or disposal > PUT_BACK:
            raise ValueError("its fcTL chunk is corrupt")
        before = area.copy()
        area[:] = _over(frame, area) if blends and frame.shape[2] in (2, 4) else frame
        yield canvas.copy()
        if disposal != LEFT:
            area[:] = before if disposal == PUT_BACK else 0


def _stored_frames(chunks: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, Pixels]]:
    """Yield the fcTL chunk and the pixels of each frame."""
    common: dict[bytes, bytes] = {}
    control = b""
    parts: list[bytes] = []
    for kind, data in chunks:
        if kind == b"fcTL":
            if parts or control:
                yield control, _decoded(common, control, parts)
            control = data
            parts = []
        elif kind in (b"IDAT", b"fdAT"):
            parts.append(data if kind == b"IDAT" else data[4:])
        elif kind in (b"IHDR", b"PLTE", b"tRNS"):
            common.setdefault(kind, data)
    yield control, _decoded(common, control, parts)


def _decoded(common: dict[bytes, bytes], control: bytes, parts: list[bytes]) -> Pixels:
    """Decode one frame as a PNG of its own."""
    header = common[b"IHDR"]
    if control[4:8] > header[:4] or control[8:12] > header[4:8]:
        raise ValueError("one of its frames is larger than the picture")
    own = common | {b"IHDR": (control[4:12] or header[:8]) + header[8:], b"IDAT": b"".join(parts), b"IEND": b""}
    data = SIGNATURE + b"".join(packed(kind + body) for kind, body in own.items())
    with libvips() as pyvips:
        image = pyvips.Image.pngload_buffer(data, access="sequential", fail_on="warning", unlimited=True)
        return np.concatenate(list(bands_of(image)))


def packed(chunk: bytes) -> bytes:
    """Put the length before a chunk's type and data, and the CRC after them."""
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _over(front: Pixels, back: Pixels) -> Pixels:
    """Lay one picture over another. The last channel of each is its alpha."""
    white = np.iinfo(front.dtype).max
    covering = front[..., -1:] / white
    showing = back[..., -1:] / white * (1 - covering)
    alpha = covering + showing
    colours = np.divide(front * covering + back * showing, alpha, out=back.astype(float), where=alpha > 0)
    return np.rint(np.dstack([colours[..., :-1], alpha * white])).astype(front.dtype)
