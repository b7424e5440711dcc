"""This module reads and writes TIFF directories. EXIF is one such directory, with others nested in it.

The values stay bytes, because libraries that decode them cannot write all of them back as they were.
"""

import io
import struct
from typing import BinaryIO, Literal, NamedTuple

import numpy as np

NESTING = (34665, 34853, 40965)  # Exif, GPS and Interoperability
ORIENTATION = 274
LARGEST = 2**28  # bytes of tags
# This gives, for each TIFF type, the size of one value and of the words that byte order applies to.
SIZES = {1: (1, 1), 2: (1, 1), 3: (2, 2), 4: (4, 4), 5: (8, 4), 6: (1, 1), 7: (1, 1), 8: (2, 2), 9: (4, 4), 10: (8, 4)}
SIZES |= {11: (4, 4), 12: (8, 8), 13: (4, 4), 16: (8, 8), 17: (8, 8), 18: (8, 8)}
NUMBERS = {
    1: "u1",
    3: "<u2",
    4: "<u4",
    5: "<u4",
    6: "i1",
    8: "<i2",
    9: "<i4",
    10: "<i4",
    11: "<f4",
    12: "<f8",
    16: "<u8",
}
# This gives our unit for each ResolutionUnit, and the factor to it. Millimetres and micrometres are not TIFF 6.0's.
UNITS: dict[float | None, tuple[str, int]] = {
    1: ("none", 1),
    2: ("inch", 1),
    3: ("cm", 1),
    4: ("cm", 10),
    5: ("cm", 10_000),
}


class Entry(NamedTuple):
    type: int
    data: bytes  # little-endian

    @property
    def length(self) -> int:
        return len(self.data) // SIZES[self.type][0]


Directory = dict[int, "Entry | Directory"]


def read_directory(
    file: BinaryIO,
    offset: int,
    order: str,
    *,
    big: bool,
    skip: frozenset[int] = frozenset(),
    pointers: bool = False,
    unreadable: list[int] | None = None,
) -> Directory:
    """Read the directory at `offset`, and add to `unreadable` the codes of the entries that cannot be taken along.

    Entries may share their bytes, and a directory may contain itself, so at most twice the file's size is read in all.
    """
    count, entry, word = (struct.Struct(order + form) for form in (("Q", "HHQ8s", "Q") if big else ("H", "HHI4s", "I")))
    end = file.seek(0, io.SEEK_END)
    budget = min(2 * end, LARGEST)
    lost = [] if unreadable is None else unreadable

    def take(at: int, size: int) -> bytes:
        nonlocal budget
        if not 0 < at <= end - size or size > budget:
            return b""
        budget -= size
        file.seek(at)
        return file.read(size)

    def read(at: int, skip: frozenset[int]) -> Directory:
        directory = Directory()
        head = take(at, count.size)
        entries = min(count.unpack(head)[0], 4096, (end - at - count.size) // entry.size) if head else 0
        for code, kind, length, data in entry.iter_unpack(take(at + count.size, entries * entry.size)):
            if code in skip or not (code or length):  # the latter is padding
                continue
            size = length * SIZES[kind][0] if kind in SIZES else None
            if size is None or (size > word.size and not (data := take(word.unpack(data)[0], size))):
                lost.append(code)
                continue
            data = np.frombuffer(data[:size], f"{order}u{SIZES[kind][1]}").astype(f"<u{SIZES[kind][1]}").tobytes()
            if code in NESTING:
                directory[code] = read(int.from_bytes(data, "little"), frozenset([code, *skip & {*NESTING}]))
            elif pointers or kind not in (13, 18):  # in another file they would dangle
                directory[code] = Entry(kind, data)
            else:
                lost.append(code)
        return directory

    return read(offset, skip)


def write_directory(directory: Directory, offset: int, *, big: bool = False, following: int = 0) -> bytes:
    """Encode a directory in little-endian order for an even `offset`. `following` is the next page's offset."""
    count, entry, word = (struct.Struct("<" + form) for form in (("Q", "HHQ8s", "Q") if big else ("H", "HHI4s", "I")))
    table = count.pack(len(directory))
    values = b""
    start = offset + count.size + len(directory) * entry.size + word.size
    for code, value in sorted(directory.items()):
        here = start + len(values)
        if isinstance(value, dict):
            table += entry.pack(code, 18 if big else 4, 1, word.pack(here))
            values += write_directory(value, here, big=big)
        elif len(value.data) <= word.size:
            table += entry.pack(code, value.type, value.length, value.data)
        else:
            table += entry.pack(code, value.type, value.length, word.pack(here))
            values += value.data + b"\0" * (len(value.data) % 2)
    return table + word.pack(following) + values


def parse(exif: bytes, unreadable: list[int] | None = None) -> Directory:
    if len(exif) < 8 or exif[:2] not in (b"II", b"MM"):
        return {}
    order = "<" if exif[:2] == b"II" else ">"
    (offset,) = struct.unpack_from(order + "I", exif, 4)
    return read_directory(io.BytesIO(exif), offset, order, big=False, unreadable=unreadable)


def next_pointer(exif: bytes) -> int | None:
    """Return where the offset of the second directory is stored, or None if the data ends before that."""
    order: Literal["little", "big"] = "little" if exif[:2] == b"II" else "big"
    first = int.from_bytes(exif[4:8], order)
    at = first + 2 + 12 * int.from_bytes(exif[first : first + 2], order)
    return at if exif[:2] in (b"II", b"MM") and at + 4 <= len(exif) else None


def build(directory: Directory) -> bytes:
    return b"II*\0\x08\0\0\0" + write_directory(directory, 8) if directory else b""


def numbers(directory: Directory, code: int) -> list[float]:
    """Return a tag's values, or none unless all are finite numbers."""
    entry = directory.get(code)
    if not isinstance(entry, Entry) or entry.type not in NUMBERS:
        return []
    with np.errstate(all="ignore"):
        values = np.frombuffer(entry.data, NUMBERS[entry.type]).astype(float)
        values = values[::2] / values[1::2] if entry.type in (5, 10) else values
    return values.tolist() if np.isfinite(values).all() else []


def number(directory: Directory, code: int) -> float | None:
    """Return a tag's first value if it is an unsigned integer or fraction, and otherwise None."""
    entry = directory.get(code)
    is_unsigned = isinstance(entry, Entry) and entry.type in (1, 3, 4, 5)
    return next(iter(numbers(directory, code)), None) if is_unsigned else None


def resolution(directory: Directory) -> list[float | str] | None:
    x, y = (next(iter(numbers(directory, code)), 0) for code in (282, 283))
    unit, factor = UNITS.get(number(directory, 296), UNITS[2])
    return [x * factor, y * factor, unit] if x > 0 and y > 0 else None
