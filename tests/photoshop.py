"""These helpers make Photoshop documents for the tests, after Adobe's file format specification."""

import struct
import zlib

import imagecodecs
import numpy as np

RAW = 0
RUN_LENGTHS = 1
PREDICTED = 3


def sized(data, form=">I"):
    return struct.pack(form, len(data)) + data


def resource(number, data):
    return b"8BIM" + struct.pack(">HH", number, 0) + sized(data) + b"\0" * (len(data) % 2)


def channel_names(*names):
    return resource(1006, b"".join(sized(name.encode(), "B") for name in names))


def planes(arrays, method, order=">", large=False):
    rows = [row.astype(row.dtype.newbyteorder(">")) for array in arrays for row in array]
    if method == PREDICTED:
        data = zlib.compress(b"".join(np.diff(row, prepend=row[:1] * 0).astype(row.dtype).tobytes() for row in rows))
    elif method == RUN_LENGTHS:
        packed = [bytes(imagecodecs.packbits_encode(row.tobytes())) for row in rows]
        data = struct.pack(f"{order}{len(rows)}{'I' if large else 'H'}", *map(len, packed)) + b"".join(packed)
    else:
        data = b"".join(row.tobytes() for row in rows)
    return struct.pack(order + "H", method) + data


def block(key, data, order=">", length="I"):
    step = -1 if order == "<" else 1
    return b"8BIM"[::step] + key[::step] + sized(data + b"\0" * (-len(data) % 4), order + length)


def layer_info(layers, method, order=">", large=False, transparent=False):
    """Encode layers given as (name, top, left, {channel: plane}). Channel -1 is transparency, and -2 the layer mask."""
    records = b""
    pixels = b""
    for name, top, left, channels in layers:
        height, width = next(iter(channels.values())).shape
        rect = struct.pack(order + "4i", top, left, top + height, left + width)
        stored = {channel: planes([plane], method, order, large) for channel, plane in channels.items()}
        mask = rect + (b"\0\x08\0\0" + rect if -3 in channels else bytes(4))  # the flag says "drawn from vectors"
        extra = sized(mask if -2 in channels else b"", order + "I") + bytes(4) + b"\3old"
        text = name.encode("utf-16-le" if order == "<" else "utf-16-be")
        extra += block(b"luni", struct.pack(order + "I", len(name)) + text, order)
        records += rect + struct.pack(order + "H", len(stored))
        records += b"".join(struct.pack(order + ("hQ" if large else "hI"), c, len(d)) for c, d in stored.items())
        records += b"8BIMnorm\xff\0\0\0" + sized(extra, order + "I")
        pixels += b"".join(stored.values())
    return struct.pack(order + "h", -len(layers) if transparent else len(layers)) + records + pixels


def psd(pixels, mode=3, layers=(), resources=b"", method=RUN_LENGTHS, large=False, transparent=False):
    pixels = np.atleast_3d(pixels)
    long = "Q" if large else "I"
    height, width, channels = pixels.shape
    header = struct.pack(">4sH6xHIIHH", b"8BPS", 1 + large, channels, height, width, 8 * pixels.itemsize, mode)
    if pixels.itemsize == 1:
        section = sized(layer_info(layers, method, ">", large, transparent) if layers else b"", ">" + long) + bytes(4)
    else:
        section = (
            sized(b"", ">" + long)
            + bytes(4)
            + block(b"Lr16", layer_info(layers, PREDICTED, ">", large, transparent), ">", long)
        )
    flattened = planes(np.moveaxis(pixels, 2, 0), method, large=large)
    return header + sized(b"") + sized(resources) + sized(section, ">" + long) + flattened


def tiff_tag(layers, order):
    data = b"Adobe Photoshop Document Data Block\0" + block(b"Layr", layer_info(layers, RUN_LENGTHS, order), order)
    return 37724, 7, len(data), data
