"""libvips decodes PNG, JPEG, animated GIF and fax. Unlike Pillow and imagecodecs, it reports what its decoders skip."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_bands

JPEG_DAMAGE = re.compile("premature end|bad (Huffman|arithmetic) code|instead of RST", re.IGNORECASE)


@contextlib.contextmanager
def libvips() -> Iterator[Any]:
    """Yield the module `pyvips`, which is slow to import, and turn its errors into ones that fit on a line."""
    import pyvips

    pyvips.cache_set_max(0)
    try:
        yield pyvips
    except pyvips.Error as error:
        raise ValueError(f"it is corrupt or cut short ({' '.join(error.detail.split())})") from error


def bands_of(image: Any, rows: int = 16) -> Iterator[Pixels]:
    """Decode a libvips image from top to bottom, and yield it in (y, x, channel) bands of `rows` rows."""
    with libvips() as pyvips:
        region = pyvips.Region.new(image)
        for top in range(0, image.height, rows):
            data = region.fetch(0, top, image.width, min(rows, image.height - top))
            yield np.frombuffer(data, _dtype(image)).reshape(-1, image.width, image.bands)


def from_stream(path: Location, parts: Iterator[bytes], loader: str, *, strict: bool = True) -> Raster:
    """Decode a PNG or JPEG row by row, from pieces of its bytes. With `strict`, a warning is an error."""
    pending = memoryview(b"")
    failures = list[BaseException]()

    def read(size: int) -> bytes:
        nonlocal pending
        try:
            pending = pending or memoryview(next(filter(None, parts), b""))
        except BaseException as error:  # it cannot pass through libvips
            failures.append(error)
        data = pending[:size]
        pending = pending[size:]
        return bytes(data)

    try:
        with libvips() as pyvips:
            source = pyvips.SourceCustom()
            source.on_read(read)
            load = getattr(pyvips.Image, f"{loader}load_source")
            image = load(source, access="sequential", fail_on="warning" if strict else "truncated", unlimited=True)
            raster = from_bands(path, bands_of(image), (image.height, image.width, image.bands), _dtype(image))
            _check_messages(pyvips)
            return raster
    except ValueError:
        if failures:
            raise failures[0] from None
        raise


def check_jpeg_tile(data: bytes, tables: bytes | None, area: int) -> None:
    """Refuse a TIFF's JPEG strip or tile of so many pixels if it is damaged. imagecodecs would make the rest grey."""
    stream = tables[:-2] + data[2:] if tables else data
    is_too_large = False
    try:
        with libvips() as pyvips:
            image = pyvips.Image.jpegload_buffer(stream, shrink=8, access="sequential")
            is_too_large = 64 * image.width * image.height > max(area, 2**22)
            if not is_too_large:
                pyvips.Region.new(image).fetch(0, image.height - 1, 1, 1)
                _check_messages(pyvips)
    except ValueError as error:
        if JPEG_DAMAGE.search(str(error)):  # and not merely of a kind that libvips does not read
            raise
    if is_too_large:
        raise ValueError("a strip or tile claims more pixels than it may have")


def _check_messages(pyvips: Any) -> None:
    """Take libjpeg's messages, and fail on any of damage. libvips itself looks at them only before further rows."""
    if JPEG_DAMAGE.search((error := pyvips.Error("")).detail):
        raise error


def _dtype(image: Any) -> np.dtype[Any]:
    return np.dtype(np.uint16 if image.format == "ushort" else np.uint8)
