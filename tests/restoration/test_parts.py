"""A huge scan is planned and saved in parts. Here the parts are made small instead."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from pictures import damage, disc, scene, small_tiles

from scanmend import open_mask, open_scan, parts, restore, save_scan
from scanmend.graphs.plan.damage_map import LazyDamageMap
from scanmend.io.formats.zarr.writer import count_tasks
from scanmend.io.storage.chunks import ChunkFiles


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def stored(scan, mask, chunk):
    save_scan(da.from_array(scan, (chunk, chunk, -1)), "scan.zarr")
    save_scan(da.from_array(mask, chunk), "mask.zarr")
    return open_scan("scan.zarr"), open_mask("mask.zarr")


@pytest.mark.parametrize(("name", "remote"), [("default", False), ("fast", False), ("fast", True)])
def test_parts_and_blocks_do_not_change_the_bytes(monkeypatch, request, name, remote):
    mask = damage(384, 448) | disc(384, 448, 85, (0.6, 0.6))  # a scratch and a thick hole, both in several parts
    arrays, pipeline = stored(scene(384, 448), mask, 64), small_tiles(name)
    save_scan(restore(*arrays, pipeline), "whole.zarr", pyramid=True)
    assert np.array_equal(open_scan("whole.zarr"), restore(*arrays, pipeline).compute())
    monkeypatch.setattr(parts, "PART", 256)
    monkeypatch.setattr(parts, "BLOCKS_ACROSS", 2)
    if remote:
        request.addfinalizer(request.getfixturevalue("cluster").get_client().close)
    save_scan(restore(*arrays, pipeline), "parts.zarr", pyramid=True)
    assert len(parts.parts_of(mask.shape, (64, 64))) == 4 and contents("parts.zarr") == contents("whole.zarr")


def test_the_first_chunk_is_written_before_the_mask_is_read_to_its_end(command, monkeypatch):
    mask = np.zeros((256, 16384), bool)
    mask[100, 100::1000] = True
    stored(np.full((*mask.shape, 1), 128, np.uint8), mask, 256)
    monkeypatch.setattr(parts, "PART", 1024)
    monkeypatch.setattr("scanmend.graphs.plan.damage_map.MOST_AHEAD", 1)
    count, store, counted, when_written = LazyDamageMap._count, ChunkFiles.store, [0], []

    def counting(self, missing):
        count(self, missing)
        counted.append(len(self.counted))

    monkeypatch.setattr(LazyDamageMap, "_count", counting)
    monkeypatch.setattr(ChunkFiles, "store", lambda *each: (when_written.append(counted[-1]), store(*each)))
    assert command("restore", "scan.zarr", "--mask", "mask.zarr", "--pipeline", "fast", "-o", "out.zarr")[0] == 0
    assert 0 < when_written[0] < 0.7 * counted[-1]


def test_tasks_grow_with_the_scan_so_that_their_number_does_not():
    counts = []
    for side in (1024, 2048):
        Path(str(side)).mkdir()
        mask = np.zeros((side, side), bool)
        mask[30::64, 30::64] = True
        for name, array in (("scan", np.zeros((side, side, 3), np.uint8)), ("mask", mask)):
            save_scan(da.from_array(array, (64, 64, -1)[: array.ndim]), f"{side}/{name}.zarr")
        restored = restore(open_scan(f"{side}/scan.zarr"), open_mask(f"{side}/mask.zarr"), small_tiles("fast"))
        counts.append(count_tasks(restored.data))
    assert counts[1] < 1.1 * counts[0]  # for four times the chunks and windows
