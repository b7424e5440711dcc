import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from ome_zarr_models.v05.image import Image as OmeImage
from pictures import scene
from PIL import Image

from scanmend import InputError, open_scan, save_scan

KINDS = [(suffix, dtype) for suffix in ("zarr", "tif", "png") for dtype in (np.uint8, np.uint16)]


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("suffix", "dtype"), [*KINDS, ("zarr", np.float32), ("tif", np.float32)])
def test_a_saved_scan_opens_the_same(tmp_path, suffix, dtype, channels):
    pixels = scene(33, 47, channels, dtype)
    save_scan(da.from_array(pixels, ((5, 20, 8), 30, 2)), tmp_path / f"a.{suffix}")
    scan = open_scan(tmp_path / f"a.{suffix}")
    assert scan.dims == ("y", "x", "channel") and scan.chunks and scan.dtype == dtype
    assert np.array_equal(scan, pixels)


def test_jpeg_opens(tmp_path):
    Image.fromarray(scene()).save(tmp_path / "a.jpg")
    assert np.array_equal(open_scan(tmp_path / "a.jpg"), Image.open(tmp_path / "a.jpg"))


def test_zarr_output_is_ome_zarr_that_xarray_opens(tmp_path):
    save_scan(scene(), tmp_path / "a.zarr")
    assert OmeImage.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r")).datasets[0][0].path == "image"
    dataset = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert np.array_equal(dataset.image.transpose("y", "x", "channel"), scene())


@pytest.mark.parametrize("suffix", ["zarr", "tif", "png"])
def test_a_failed_save_keeps_the_old_output_and_leaves_nothing_else(tmp_path, suffix):
    def fail(block):
        raise RuntimeError("broken")

    path = tmp_path / f"a.{suffix}"
    broken = da.from_array(scene()).map_blocks(fail, meta=scene()[:0])
    save_scan(scene(), path)
    for target in (path, tmp_path / "new" / path.name):
        with pytest.raises(RuntimeError):
            save_scan(broken, target, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and np.array_equal(open_scan(path), scene())


def test_the_master_is_never_written_to(tmp_path):
    master = tmp_path / "a.zarr"
    save_scan(scene(), master)
    (tmp_path / "link.zarr").symlink_to(master)
    for target in (master, tmp_path / "link.zarr", master / "inner.png"):
        with pytest.raises(InputError, match="inputs are never written to"):
            save_scan(open_scan(master) // 2, target, overwrite=True)


def test_a_folder_that_is_no_store_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    with pytest.raises(InputError, match="not a Zarr store"):
        save_scan(scene(), tmp_path / "a.zarr", overwrite=True)
