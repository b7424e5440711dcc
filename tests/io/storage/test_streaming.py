import gc
import tempfile
import threading
import time
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from ome_zarr_models.v05.image import Image as OmeImage
from pictures import damage, scene
from PIL import Image

import scanmend
from scanmend import InputError, open_mask, open_scan, save_scan
from scanmend.io.storage import blocks, spool


@pytest.fixture
def all_is_large(monkeypatch, tmp_path):
    """Make every picture take the streaming paths, and return the folder that it is spooled into."""
    monkeypatch.setattr(spool, "SMALL", 0)
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    return tmp_path / "temp"


@pytest.mark.parametrize(
    "layout",
    [
        {"tile": (64, 96), "compression": "zstd", "bigtiff": True},
        {"tile": (64, 64), "planarconfig": "separate"},
        {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
        {"rowsperstrip": 1000, "byteorder": ">"},
        {"rowsperstrip": 290, "planarconfig": "separate"},
    ],
)
def test_large_tiffs_stream_and_leave_no_spool(all_is_large, tmp_path, layout):
    pixels = scene(300, 1100, dtype=np.uint16)
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.moveaxis(pixels, 2, 0) if "planarconfig" in layout else pixels,
        photometric="rgb",
        **layout,
    )
    scan = open_scan(tmp_path / "a.tif")
    assert len(list(all_is_large.iterdir())) == ("tile" not in layout)
    save_scan(scan, tmp_path / "b.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), pixels)
    del scan
    gc.collect()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.tif", "b.tif", "temp"]


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_large_masks_stream(all_is_large, tmp_path, suffix):
    Image.fromarray(damage(300, 1101)).save(tmp_path / f"m.{suffix}")
    mask = open_mask(tmp_path / f"m.{suffix}")
    assert any(all_is_large.iterdir()) and np.array_equal(mask, damage(300, 1101))


def test_a_pyramid_in_zarr_and_tiff(tmp_path):
    pixels = scene(1100, 1301)
    for suffix in ("zarr", "tif"):
        save_scan(pixels, tmp_path / f"a.{suffix}", pyramid=True)
        assert np.array_equal(open_scan(tmp_path / f"a.{suffix}"), pixels)
    assert len(OmeImage.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r")).datasets[0]) == 3
    half = xr.open_datatree(tmp_path / "a.zarr", engine="zarr", consolidated=False)
    half = half["level1/image"].transpose("y", "x", "channel").values
    assert np.array_equal(half[:, :650], np.rint(pixels[:, :1300].reshape(550, 2, 650, 2, 3).mean(axis=(1, 3))))
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif", level=1), half)


def test_a_slow_chunk_leaves_nothing_behind_after_another_has_failed(tmp_path):
    began = threading.Event()

    def make(block, block_id=None):
        if block_id[0]:
            began.wait(10)
            raise InputError("corrupt")
        began.set()
        time.sleep(0.3)
        return block

    scan = da.zeros((64, 32, 1), dtype=np.uint8, chunks=32).map_blocks(make, meta=np.empty((0, 0, 0), np.uint8))
    with dask.config.set(num_workers=2), pytest.raises(InputError):
        save_scan(scan, tmp_path / "a.zarr")
    time.sleep(0.6)
    assert not list(tmp_path.iterdir())


def test_clean_chunks_keep_their_bytes_and_corrupt_ones_are_caught(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=scene(600, 600), chunks=(300, 300, 3))
    mask = np.pad(np.ones((3, 3)), (0, 597))
    clean = tmp_path / "a.zarr/c/1/1/0"
    save_scan(scanmend.restore(open_scan(tmp_path / "a.zarr"), mask, "fast"), tmp_path / "b.zarr")
    assert (tmp_path / "b.zarr/image/c/0/1/1").read_bytes() == clean.read_bytes()
    clean.write_bytes(clean.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"a\.zarr near y=300, x=300"):
        save_scan(scanmend.restore(open_scan(tmp_path / "a.zarr"), mask, "fast"), tmp_path / "c.zarr", resume="key")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]


def test_memory_does_not_grow_with_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "CACHE", blocks.block_cache(4))
    peaks = []
    for side in (1024, 1024, 4096):  # the first compiles
        save_scan(da.zeros((side, side, 3), np.uint8, chunks=512), tmp_path / "a.zarr", overwrite=True)
        mask = da.tile(da.from_array(np.eye(512, dtype=bool)), (side // 512, side // 512))
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            save_scan(
                scanmend.restore(open_scan(tmp_path / "a.zarr"), mask, "fast"), tmp_path / "b.zarr", overwrite=True
            )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.7 * peaks[1]


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "u4", "i8", "f2", "f8"])
@pytest.mark.parametrize("channels", [1, 4])
def test_compressed_tiles_of_any_depth_read_back_unchanged(tmp_path, dtype, channels):
    pixels = np.random.default_rng(0).uniform(0, 30000, (530, 600, channels)).astype(np.int32).astype(dtype)
    save_scan(pixels, tmp_path / "a.tif", pyramid=True)
    assert np.array_equal(np.atleast_3d(tifffile.imread(tmp_path / "a.tif")), pixels)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_empty_chunks_and_masked_samples_are_saved(tmp_path, name):
    pixels = np.arange(2000, dtype=np.float32).reshape(40, 50)
    save_scan(da.ma.masked_less(da.from_array(pixels, ((20, 0, 20), (50,))), 2), tmp_path / name)
    assert np.array_equal(open_scan(tmp_path / name)[..., 0], np.where(pixels < 2, np.nan, pixels), equal_nan=True)
