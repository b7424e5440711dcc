"""Data that is gone, or has changed, never reads as blank."""

import errno
import gc
import pickle
import shutil
import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from masters import MASK, damaged, put

import scanmend
from scanmend import InputError, open_scan, save_scan
from scanmend.engine.rasters import raster_behind
from scanmend.io.storage import blocks, spool, temporary
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.rect import Rect

LAYOUTS = [{}, {"zarr_format": 2}, {"shards": (48, 64, 3)}]


def store(name, pixels, **layout):
    zarr.create_array(name, data=pixels, chunks=(24, 32, 3), overwrite=True, **layout)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["a.zarr", "memory://absent/a.zarr"])
def test_a_chunk_that_was_left_out_is_blank_but_one_that_vanished_is_an_error(name, layout):
    pixels = damaged() * (np.arange(64) < 32)[:, None].astype(np.uint8)
    store(name, pixels, **layout)
    assert np.array_equal(open_scan(name), pixels)
    scan = open_scan(name)
    zarr.open_array(name)[:] = 0  # which removes its chunks
    with pytest.raises(InputError, match="changed or gone"):
        scan.compute()


@pytest.mark.parametrize("chunk", [24, 300])
def test_a_store_that_is_gone_or_replaced_is_an_error(chunk):
    for replacement in (None, damaged(1)):
        zarr.create_array("a.zarr", data=damaged(), chunks=(chunk, chunk, 3), overwrite=True)
        scan = open_scan("a.zarr")
        shutil.rmtree("a.zarr")
        if replacement is not None:
            zarr.create_array("a.zarr", data=replacement, chunks=(chunk, chunk, 3))
        with pytest.raises(OSError, match="changed or gone"):
            save_scan(scan, "out.zarr")
        assert not Path("out.zarr").exists()


def test_a_tiff_that_is_replaced_is_an_error():
    tifffile.imwrite("a.tif", damaged(), tile=(16, 16))
    scan = open_scan("a.tif")
    put("a.tif", damaged(1))
    with pytest.raises(InputError, match="changed or gone"):
        scan.compute()


def test_a_rewritten_store_gets_another_token():
    store("a.zarr", damaged())
    first = open_scan("a.zarr").data.name
    assert open_scan("a.zarr").data.name == first
    zarr.open_array("a.zarr")[:5] = 7
    assert open_scan("a.zarr").data.name != first


@pytest.fixture
def spooled(monkeypatch, tmp_path):
    monkeypatch.setattr(spool, "SMALL", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    tifffile.imwrite("a.tif", damaged())


def test_a_spool_that_was_sent_away_stays_until_its_scope_ends(spooled):
    with spool.spools_removed():
        sent = pickle.dumps(raster_behind(open_scan("a.tif").data))
        gc.collect()
        assert np.array_equal(pickle.loads(sent).read(Rect(0, 0, 48, 64)), damaged())
    with pytest.raises(OSError, match="is gone"):
        pickle.loads(sent).decode(Rect(0, 0, 48, 64))


def test_a_killed_process_leaves_no_spool_for_long(spooled):
    own = temporary.temporary_folder()
    (dead := own.with_name("-".join([*own.name.split("-")[:2], "99999999", "x"]))).mkdir()
    open_scan("a.tif")
    assert own.exists() and not dead.exists()


def test_a_full_temporary_folder_is_not_blamed_on_the_input(command, spooled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ChunkFiles, "store", full)
    status, _, err = command("restore", "a.tif", "--mask-color", "red", "-o", "out.zarr")
    assert status == 1 and "temporary files" in err and "No space left" in err and "cannot read" not in err


@pytest.mark.parametrize("lost", [".out.zarr.partial", ".out.zarr.partial/store"])
@pytest.mark.parametrize("when", [1, 3])
def test_nothing_is_published_from_a_work_folder_that_lost_files(lost, when):
    seen = []

    def vanish(block):
        seen.append(1)
        if len(seen) == when + 1:
            shutil.rmtree(lost, ignore_errors=True)
        return block

    scan = da.from_array(damaged(), (12, 64, 3)).map_blocks(vanish, meta=damaged()[:0])
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match=r"gone|missing"):
        save_scan(scan, "out.zarr")
    assert not Path("out.zarr").exists()


def test_big_chunks_are_decoded_once(monkeypatch):
    monkeypatch.setattr(blocks, "CACHE", blocks.block_cache(0))
    mask = np.tile(np.pad(MASK, ((0, 208), (0, 192))), (3, 3))
    decodes = []
    decode = ChunkFiles.decode
    for name, pixels in (("a", np.ones((768, 768, 3), np.uint8)), ("mask", mask), ("bar", np.roll(mask, 60, 0))):
        save_scan(pixels, f"{name}.zarr")
    monkeypatch.setattr(ChunkFiles, "decode", lambda self, rect: decodes.append(1) or decode(self, rect))
    pipeline = scanmend.Pipeline(*scanmend.get_pipeline("fast").stages, tile=256)
    layers = pipeline.apply(
        open_scan("a.zarr"), scanmend.open_mask("mask.zarr"), exclude=scanmend.open_mask("bar.zarr")
    )
    assert layers.restored.values.all() and layers.windows == 9 and len(decodes) == 3


def test_a_zarr_array_of_the_users_own_is_neither_stale_nor_blank():
    store("a.zarr", damaged())
    first, second = (scanmend.restore(zarr.open_array("a.zarr"), MASK, "fast") for _ in range(2))
    assert first.name != second.name and first.compute().all()
    shutil.rmtree("a.zarr")
    with pytest.raises(OSError, match="is gone"):
        save_scan(second, "out.tif")


def test_gaps_in_a_sparse_tiff_are_blank_with_a_warning(spooled):
    tifffile.imwrite("a.tif", damaged(), rowsperstrip=24)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags[273].overwrite((tiff.pages[0].dataoffsets[0], 0))
    with pytest.warns(scanmend.ScanWarning, match="no data for 1 of its 2"):
        scan = open_scan("a.tif").values
    assert np.array_equal(scan[:24], damaged()[:24]) and not scan[24:].any()
