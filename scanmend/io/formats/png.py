"""This module reads and writes PNG. libvips decodes the pixels, and the chunks are handled here to keep them all."""

import dataclasses
import functools
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.errors import warn
from scanmend.io.formats.apng import SIGNATURE, packed, shown_frames
from scanmend.io.formats.frames import chosen_frames
from scanmend.io.formats.libvips import from_stream
from scanmend.io.metadata.palette import as_indices
from scanmend.io.metadata.picture import (
    Attrs,
    Page,
    Pages,
    Picture,
    bits_of,
    blob,
    blob_attrs,
    blobs_in,
    check_size,
    check_whole,
    choose_pages,
    encoded,
    layout,
)
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import BAND
from scanmend.rect import Rect

XMP = b"XML:com.adobe.xmp\0"
RAW_EXIF = (b"raw profile type exif\0", b"raw profile type app1\0")  # as ImageMagick and GIMP have written it
DESCRIPTIVE = (
    b"tEXt",
    b"zTXt",
    b"iTXt",
    b"gAMA",
    b"cHRM",
    b"sRGB",
    b"cICP",
    b"mDCV",
    b"cLLI",
    b"tIME",
    b"oFFs",
    b"sCAL",
)
PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
HANDLED = (*PIXELS, *DESCRIPTIVE, b"iCCP", b"eXIf", b"pHYs", b"bKGD", b"acTL", b"fcTL", b"fdAT", b"iDOT")
STILL_VALID = (b"sBIT", b"sPLT", b"pCAL", b"sTER", b"orNT")  # though their names do not mark them as safe to copy
SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # of each colour type
LARGEST_TEXT = 2**26


def read_png(path: Location, page: Page) -> Pages:
    with Path(path).open("rb") as file:
        chunks = list(_chunks(file))
    found = dict(chunks)
    width, height, bits, kind, _, _, interlaced = struct.unpack(">IIBBBBB", found[b"IHDR"])
    whole_bytes = height * width * SAMPLES[kind] * max(bits // 8, 1)
    plausible = 1100 * 8 * Path(path).stat().st_size / (bits * SAMPLES[kind])  # Deflate shrinks at most 1032 times
    check_size(
        path,
        (height, width, SAMPLES[kind]),
        block_bytes=whole_bytes if interlaced else whole_bytes // max(height, 1) * BAND,
        plausible_pixels=plausible,
    )
    chosen = choose_pages(path, _count_pictures(chunks), page)
    attrs = _metadata(path, chunks)
    if chosen.stop == 1:
        rasters = [from_stream(path, _pixel_parts(path), "png")]
    else:
        check_whole(path, (height, width, 4), max(bits // 8, 1), chosen.stop)
        with Path(path).open("rb") as file:
            rasters = chosen_frames(path, shown_frames(_chunks(file, with_pixels=True)), chosen)
    channels = rasters[0].shape[2]
    if kind == 3:
        colours = np.frombuffer(found[b"PLTE"], np.uint8).reshape(-1, 3)
        alphas = np.frombuffer(found.get(b"tRNS", b"").ljust(256, b"\xff"), np.uint8)[: len(colours), None]
        attrs["palette"] = np.hstack([colours, alphas])[:, :channels].tolist()
    elif b"tRNS" in found and kind in (0, 2):
        attrs["transparent_colour"] = np.frombuffer(found[b"tRNS"], ">u2").tolist()
    if bits < 8 and kind == 0:  # libvips stretched these to 0…255
        rasters = [Derived(raster, functools.partial(_unstretched, bits=bits)) for raster in rasters]
        attrs |= {"bits": bits} if bits > 1 else {}
    picture = Picture(rasters[0], attrs | layout("rgb" if channels > 2 else "grey", channels))
    others = [(name, data) for name, data in chunks if name not in HANDLED]
    kept = [name + data for name, data in others if name[:1].islower() and (name[3:].islower() or name in STILL_VALID)]
    if lost := sorted({name.decode("latin-1") for name, data in others if name + data not in kept}):
        warn(f"{path}: its {', '.join(lost)} chunk depends on the old pixels, and is not kept")
    background = _background(found.get(b"bKGD", b""), attrs)
    picture = picture.revised(png_other_chunks=encoded(kept), png_background=background)
    return Pages.of([dataclasses.replace(picture, raster=raster) for raster in rasters])


def _count_pictures(chunks: list[tuple[bytes, bytes]]) -> int:
    """Count the frames of any animation, and the default image if it is not the first of them."""
    kinds = [kind for kind, _ in chunks if kind in (b"fcTL", b"IDAT")]
    frames = kinds.count(b"fcTL")
    claimed = int.from_bytes(dict(chunks).get(b"acTL", b"")[:4])
    if frames != claimed:
        raise ValueError(f"its animation claims {claimed:,} frames, but has {frames:,}")
    return frames + (kinds[:1] != [b"fcTL"])


def _background(data: bytes, attrs: Attrs) -> list[int] | None:
    if len(data) == 1 and data[0] < len(attrs.get("palette", ())):
        return list(attrs["palette"][data[0]][:3])
    return np.frombuffer(data, ">u2").tolist() if len(data) in (2, 6) else None


def _pixel_parts(path: Location) -> Iterator[bytes]:
    """Yield the file's bytes without the metadata chunks, so that a flaw in those cannot stop the decoder."""
    with Path(path).open("rb") as file:
        yield file.read(len(SIGNATURE))
        while len(head := file.read(8)) == 8:
            size = int.from_bytes(head[:4]) + 4
            if head[4:] in PIXELS:
                yield head
                yield from (file.read(min(2**20, size - done)) for done in range(0, size, 2**20))
            else:
                file.seek(size, 1)


def _unstretched(pixels: Pixels, bits: int) -> Pixels:
    return pixels > 0 if bits == 1 else pixels >> (8 - bits)


def _chunks(file: BinaryIO, *, with_pixels: bool = False) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and data of every chunk, and check its CRC. The pixel data is empty unless it is asked for."""
    file.seek(len(SIGNATURE))
    while len(head := file.read(8)) == 8:
        left, kind = struct.unpack(">I4s", head)
        crc = zlib.crc32(kind)
        data = b""
        while left and (part := file.read(min(left, 2**22))):
            left = left - len(part)
            crc = zlib.crc32(part, crc)
            data = b"" if kind in (b"IDAT", b"fdAT") and not with_pixels else data + part
        if left:
            break
        if file.read(4) != struct.pack(">I", crc):
            raise ValueError(f"its {kind.decode('latin-1')} chunk is corrupt")
        if kind == b"IEND":
            return
        if data or kind == b"IDAT":
            yield kind, data
    raise ValueError("the file is cut short")


def _metadata(path: Location, chunks: list[tuple[bytes, bytes]]) -> Attrs:
    attrs: Attrs = {}
    for kind, data in chunks:
        try:
            attrs = _with_chunk(attrs, kind, data)
        except (zlib.error, struct.error, ValueError, IndexError):
            what = "ICC profile" if kind == b"iCCP" else f"{kind.decode()} chunk"
            warn(f"{path}: its {what} is broken, and is not kept")
    return attrs


def _with_chunk(attrs: Attrs, kind: bytes, data: bytes) -> Attrs:
    if kind == b"iCCP":
        return attrs | blob_attrs(icc=zlib.decompressobj().decompress(data.partition(b"\0")[2][1:], LARGEST_TEXT))
    if kind == b"eXIf":
        return attrs | blob_attrs(exif=data.removeprefix(b"Exif\0\0"))
    if kind == b"iTXt" and data.startswith(XMP):
        text = data[len(XMP) + 2 :].split(b"\0", 2)[2]
        return attrs | blob_attrs(xmp=zlib.decompressobj().decompress(text, LARGEST_TEXT) if data[len(XMP)] else text)
    if kind in (b"tEXt", b"zTXt") and data.lower().startswith(RAW_EXIF):
        text = data.partition(b"\0")[2]
        text = zlib.decompressobj().decompress(text[1:], LARGEST_TEXT) if kind == b"zTXt" else text
        raw = bytes.fromhex(b"".join(text.split(maxsplit=2)[2:]).translate(None, b" \t\r\n").decode())
        return (
            blob_attrs(exif=raw.removeprefix(b"Exif\0\0")) if raw.startswith((b"Exif", b"II", b"MM")) else {}
        ) | attrs
    if kind == b"pHYs":
        x, y, metric = struct.unpack(">IIB", data)
        return attrs | ({"resolution": [x / 100, y / 100, "cm"] if metric else [x, y, "none"]} if x and y else {})
    if kind in DESCRIPTIVE:
        attrs.setdefault("png_chunks", []).extend(encoded([kind + data]))
    return attrs


def write_png(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    raster = levels[0]
    bits = bits_of(attrs, levels[0].dtype)
    chunks = _descriptions(attrs)
    channels = raster.shape[2]
    if raster.dtype == np.uint8 and len(attrs.get("palette", ())) <= 256 and (indices := as_indices(raster, attrs)):
        table = np.array(attrs["palette"], np.uint8)
        raster = indices
        kind = 3
        channels = 1
        bits = next(bits for bits in (1, 2, 4, 8) if len(table) <= 2**bits)
        chunks += [
            b"PLTE" + table[:, :3].tobytes(),
            *([b"tRNS" + table[:, 3].tobytes()] if table.shape[1] == 4 else []),
        ]
    else:
        if len(key := attrs.get("transparent_colour", ())) == channels - 1 > 0 and _is_keyed(raster, key):
            channels = len(key)
            chunks = [*chunks, b"tRNS" + np.array(key, ">u2").tobytes()]
        kind = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    stored = bits if channels == 1 and bits in (1, 2, 4) else 8 * raster.dtype.itemsize
    chunks = _other_chunks(attrs, kind, stored) + chunks + _background_chunks(attrs, kind, bits, stored)
    with path.open("wb") as file:
        file.write(SIGNATURE)
        header = b"IHDR" + struct.pack(">IIBBBBB", raster.shape[1], raster.shape[0], stored, kind, 0, 0, 0)
        for group in ([header], chunks, _pixel_chunks(raster, channels, bits, stored), [b"IEND"]):
            file.writelines(map(packed, group))


def _other_chunks(attrs: Attrs, kind: int, stored: int) -> list[bytes]:
    """Return the unrecognised chunks to carry over. sBIT is dropped if it no longer fits the samples."""
    count, most = (3, 8) if kind == 3 else (SAMPLES[kind], stored)
    chunks = blobs_in(attrs, "png_other_chunks")
    return [each for each in chunks if each[:4] != b"sBIT" or (len(each) == 4 + count and max(each[4:]) <= most)]


def _background_chunks(attrs: Attrs, kind: int, bits: int, stored: int) -> list[bytes]:
    colour = list(attrs.get("png_background", ()))
    if kind == 3:
        return [b"bKGD" + bytes([i]) for i, entry in enumerate(attrs["palette"]) if list(entry[:3]) == colour][:1]
    values = np.rint(np.array(colour) * ((2**stored - 1) / (2**bits - 1))).clip(0, 2**stored - 1)
    return [b"bKGD" + values.astype(">u2").tobytes()] if len(colour) == (3 if kind & 2 else 1) else []


def _bands(raster: Raster) -> Iterator[Pixels]:
    whole = Rect.of(raster.shape)
    return (raster.read(band & whole) for _, band in whole.tiles(BAND, whole.right))


def _is_keyed(raster: Raster, key: list[int]) -> bool:
    """Return whether exactly the pixels of the key colour are transparent. A fill may have produced that colour."""
    return all(np.array_equal((band[..., :-1] == key).all(axis=2), band[..., -1] == 0) for band in _bands(raster))


def _descriptions(attrs: Attrs) -> list[bytes]:
    chunks = blobs_in(attrs, "png_chunks")
    chunks += [b"iCCP" + b"ICC profile\0\0" + zlib.compress(blob(attrs, "icc"))] if "icc" in attrs else []
    chunks += [b"eXIf" + blob(attrs, "exif")] if "exif" in attrs else []
    chunks += [b"iTXt" + XMP + b"\0" * 4 + blob(attrs, "xmp")] if "xmp" in attrs else []
    if "resolution" in attrs:
        *sizes, unit = attrs["resolution"]
        per_metre = {"none": 1, "cm": 100, "inch": 100 / 2.54}[unit]
        chunks.append(
            b"pHYs" + struct.pack(">IIB", *(min(round(size * per_metre), 2**31 - 1) for size in sizes), unit != "none")
        )
    return chunks


def _pixel_chunks(raster: Raster, channels: int, bits: int, stored: int) -> Iterator[bytes]:
    compressor = zlib.compressobj(4)
    step = max(1, channels * stored // 8)
    for band in _bands(raster):
        samples = band[..., :channels].reshape(len(band), -1)
        if stored < 8:
            planes = [(samples.astype(np.uint8) >> bit) & 1 for bit in reversed(range(stored))]
            rows = np.packbits(np.stack(planes, axis=2).reshape(len(band), -1), axis=1)
        else:  # PNG has no 12 bits: it asks for such samples to be stretched
            samples = np.rint(samples * ((2**stored - 1) / (2**bits - 1))) if bits < stored else samples
            rows = np.ascontiguousarray(samples, f">u{stored // 8}").view(np.uint8)
        # This is PNG's filter 1, "Sub", which stores each byte's difference from the pixel to its left.
        filtered = np.hstack([np.ones((len(rows), 1), np.uint8), rows[:, :step], rows[:, step:] - rows[:, :-step]])
        if data := compressor.compress(filtered.tobytes()):
            yield b"IDAT" + data
    yield b"IDAT" + compressor.flush()
