"""A huge scan is planned and saved in parts. Here the parts are made small instead."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from pictures import damage, disc, scene, small_tiles

from scanmend import detect, open_mask, open_scan, restore, save_scan, stages
from scanmend.engine import parts
from scanmend.engine.deferred import DeferredLayer
from scanmend.engine.streaming import count_tasks
from scanmend.graphs.detection import searches
from scanmend.graphs.plan.damage_map import LazyDamageMap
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


def dusty_sky(side):
    sky = np.random.default_rng(0).normal(170, 3, (side, side, 1)).astype(np.uint8)
    dust = np.logical_and.outer(*[(np.arange(side) + 2) % 128 < 5] * 2)  # on the corners of the tiles
    return np.where(dust[..., None], np.uint8(20), sky), dust


@pytest.mark.parametrize("remote", [False, True])
def test_a_mask_that_is_detected_in_parts_is_the_same(monkeypatch, request, remote):
    monkeypatch.setattr(searches, "TILE", 128)
    (sky, dust), barred = dusty_sky(600), disc(600, 600, 90, (0.5, 0.5))
    scan, protect = stored(sky, barred, 96)
    mask = detect(scan, stages.VisibleDust(size=100), grow=3, protect=protect)
    whole = mask.values
    assert whole[dust & ~barred].mean() > 0.8 and not whole[barred].any()
    monkeypatch.setattr(parts, "PART", 256)
    monkeypatch.setattr(parts, "BLOCKS_ACROSS", 2)
    if remote:
        request.addfinalizer(request.getfixturevalue("cluster").get_client().close)
    save_scan(mask, "found.zarr")
    assert np.array_equal(open_mask("found.zarr"), whole)


@pytest.mark.parametrize("words", [["detect"], ["restore", "--detect", "--record", "--pipeline", "fast"]])
def test_detection_makes_no_graph_of_the_whole_scan(command, monkeypatch, words):
    sky, _ = dusty_sky(512)
    stored(sky / np.float32(255), sky[..., 0] < 0, 64)
    for module, name, value in ((searches, "TILE", 64), (parts, "PART", 256), (parts, "BLOCKS_ACROSS", 4)):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr("scanmend.io.save.is_small", lambda *_: False)
    monkeypatch.setattr(DeferredLayer, "mapping", property(lambda _: pytest.fail("all of a layer's tasks were made")))
    blocks, counts = searches.Searches.blocks, []
    monkeypatch.setattr(searches.Searches, "blocks", lambda *each: (counts.append(len((r := blocks(*each))[0])), r)[1])
    assert command(*words, "scan.zarr", "-o", "out.zarr")[0] == 0
    assert counts == [5] * 4  # in each part the detector, and four tasks of four tiles
