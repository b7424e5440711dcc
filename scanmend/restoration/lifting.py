"""This module stores the chunks from which stains were lifted, so that the fill reads them as it reads any file."""

import functools
from pathlib import Path

import dask.array as da
import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster, lazy, raster_behind
from scanmend.engine.streaming import Stream, Transfer, run_transfers
from scanmend.graphs.declare.application import AppliedPipeline
from scanmend.graphs.plan.damage_map import CELL
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.location import Location
from scanmend.rect import Rect
from scanmend.restoration.memory import MemoryLimit


class Patched(Raster):
    """This raster is a scan in which some chunks are those of a store."""

    def __init__(self, scan: Raster, store: ChunkFiles, chunks: frozenset[Rect]) -> None:
        self.scan = scan
        self.store = store
        self.chunks = chunks
        self.shape = scan.shape
        self.dtype = scan.dtype
        self.chunk_shape = scan.chunk_shape
        self.paths = scan.paths
        self.token = store.token

    def read(self, rect: Rect) -> Pixels:
        patches = self._patches(rect)
        if not patches:
            return self.scan.read(rect)
        is_covered = sum(patch.area for patch in patches) == rect.area
        pixels = np.empty((*rect.shape, self.shape[2]), self.dtype) if is_covered else self.scan.read(rect).copy()
        for patch in patches:
            pixels[patch.within(rect)] = self.store.read(patch)
        return pixels

    def origin(self, rect: Rect) -> Raster:
        return self if self._patches(rect) else self.scan.origin(rect)

    def _patches(self, rect: Rect) -> list[Rect]:
        chunks = (chunk & Rect.of(self.shape) for _, chunk in rect.tiles(*self.store.block_shape))
        return [chunk & rect for chunk in chunks if chunk in self.chunks]


def stored(lifting: AppliedPipeline, folder: Path, name: str, limit: MemoryLimit) -> da.Array:
    """Lift the stains now, and return the lifted scan. Only the stained chunks are computed, into `folder`."""
    scan = raster_behind(lifting.given.scan)
    assert scan is not None, "whatever is opened from a file has a raster"
    stream = Stream.of(lifting.restored)
    store = ChunkFiles(*Location.of(folder).system(), stream.shape, stream.dtype, stream.chunk)
    store.key = f"lifted-{store.token}-{{}}-{{}}"

    def is_stained(chunk: Rect) -> bool:
        return bool(lifting.damage.counts_in(chunk.reduced(CELL)).any())

    with limit.using(limit.workers(name, lifting.totals.base_bytes, lifting.totals.worker_bytes)):
        (chunks,) = run_transfers([Transfer(stream, functools.partial(_store, store), is_stained)])
    return lazy(Patched(scan, store, frozenset(chunks)))


def _store(store: ChunkFiles, chunk: Rect, raster: Raster) -> Rect:
    store.store(chunk, store.encode(raster.read(chunk)))
    return chunk
