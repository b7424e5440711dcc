"""This module reads and writes the chunks of a Zarr array as plain Zstandard files, with interleaved channels.

Bypassing the Zarr library's event loop keeps the threads busy. It also gives the stored bytes, for checksums and for
copying as they are, and lets chunks be written before any metadata says that there is an array.
"""

import itertools
import sys
from typing import Any

import imagecodecs
import numpy as np

from scanmend.arrays import Pixels
from scanmend.errors import ReadError, WorkError, first_line
from scanmend.io.storage.blocks import BlockRaster
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.snapshot import Snapshot
from scanmend.rect import Rect

LEVEL = 1  # of compression; photographs gain next to nothing from more


class ChunkFiles(BlockRaster):
    """This raster is a folder of chunk files.

    With a `snapshot` it is an input, which may omit chunks. Without one scanmend wrote it, and no chunk may be missing.
    """

    def __init__(
        self,
        system: Any,
        folder: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        chunk: tuple[int, int],
        key: str = "c/0/{}/{}",
        fill: Any = 0,
        snapshot: Snapshot | None = None,
    ) -> None:
        super().__init__(snapshot.location if snapshot else None)
        self.system = system
        self.folder = folder
        self.key = key
        self.fill = fill
        self.snapshot = snapshot
        self.shape = shape
        self.dtype = dtype.newbyteorder("=")
        self.token = self.opening
        self.block_shape = self.chunk_shape = chunk

    def file(self, rect: Rect) -> str:
        return f"{self.folder}/{self.key.format(rect.top // self.block_shape[0], rect.left // self.block_shape[1])}"

    def stored(self, rect: Rect) -> bytes | None:
        """Return a chunk's bytes, or None if the store omits it because it holds only the fill value."""
        try:
            data = bytes(self.system.cat_file(self.file(rect)))
        except FileNotFoundError:
            data = None
        except Exception as error:  # the errors of object stores have no common base
            raise ReadError(f"cannot read {self.file(rect)}: {first_line(error)}") from error
        if self.snapshot:
            self.snapshot.verify([self.file(rect).removeprefix(self.folder + "/")])
        elif data is None:
            raise WorkError(f"the temporary store {self.folder} is gone, or a worker does not see it")
        return data

    def decode(self, rect: Rect) -> Pixels:
        data = self.stored(rect)
        shape = (*self.block_shape, self.shape[2])
        if data is None:
            return np.full((*rect.shape, self.shape[2]), self.fill, self.dtype)
        flat = np.frombuffer(imagecodecs.zstd_decode(data, out=int(np.prod(shape)) * self.dtype.itemsize), self.dtype)
        return flat.reshape(shape)[: rect.shape[0], : rect.shape[1]]

    def encode(self, pixels: Pixels) -> bytes:
        short = [(0, full - size) for full, size in zip(self.block_shape, pixels.shape, strict=False)]
        whole = np.pad(pixels, [*short, (0, 0)]) if np.any(short) else pixels
        return bytes(imagecodecs.zstd_encode(np.ascontiguousarray(whole, self.dtype).tobytes(), level=LEVEL))

    def store(self, rect: Rect, data: bytes) -> None:
        self.system.pipe_file(self.file(rect), data)

    def metadata(self, attributes: dict[str, Any] | None) -> dict[str, Any]:
        """Return the array's zarr.json. It is spelled out, so that no setting or version of Zarr changes a byte.

        OME-Zarr wants channels first; the transpose codec keeps them interleaved on disk, as they are in memory.
        """
        return {
            "shape": [int(size) for size in (self.shape[2], *self.shape[:2])],
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [self.shape[2], *self.block_shape]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": self.dtype.type(0).item(),
            "codecs": [
                {"name": "transpose", "configuration": {"order": [1, 2, 0]}},
                {"name": "bytes"} | ({"configuration": {"endian": sys.byteorder}} if self.dtype.itemsize > 1 else {}),
                {"name": "zstd", "configuration": {"level": LEVEL, "checksum": False}},
            ],
            "attributes": attributes or {},
            "dimension_names": ["channel", "y", "x"],
            "zarr_format": 3,
            "node_type": "array",
            "storage_transformers": [],
        }


def as_chunk_files(snapshot: Snapshot, array: "zarr.Array[Any]", axes: tuple[int, ...]) -> ChunkFiles | None:
    """Return the array as ChunkFiles if it is encoded in that way. `axes` are its y, x and any channel axis."""
    meta: Any = array.metadata.to_dict()
    if meta["zarr_format"] != 3 or len(axes) != array.ndim or meta.get("storage_transformers"):
        return None
    codecs = list(meta["codecs"])
    order = tuple(range(array.ndim))
    if codecs[0]["name"] == "transpose":
        order = tuple(codecs.pop(0)["configuration"]["order"])
    plain = [codec["name"] for codec in codecs] == ["bytes", "zstd"] and order == axes
    plain = plain and codecs[0].get("configuration", {}).get("endian", "little") == "little"
    naming = meta["chunk_key_encoding"]
    if not plain or naming["name"] != "default" or any(array.chunks[axis] != array.shape[axis] for axis in axes[2:]):
        return None
    parts = ({axes[0]: "{0}", axes[1]: "{1}"}.get(axis, "0") for axis in range(array.ndim))
    key = naming["configuration"]["separator"].join(itertools.chain("c", parts))
    shape = (*(array.shape[axis] for axis in axes), 1)[:3]
    chunk = (array.chunks[axes[0]], array.chunks[axes[1]])
    return ChunkFiles(snapshot.system, snapshot.root, shape, array.dtype, chunk, key, array.fill_value, snapshot)
