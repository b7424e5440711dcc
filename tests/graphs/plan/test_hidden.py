"""Samples that are not plain colour."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from pictures import disc, scene
from PIL import Image

import scanmend
from scanmend import InputError, ScanWarning, open_scan, save_scan

MASK, VOID = disc(48, 64, 8), np.tile(np.arange(64) < 26, (48, 1))
HEIGHTS = np.where(VOID, -9999, 1000 + scene(48, 64, 1)[..., 0].astype(np.float32))
WANTED = lambda: scanmend.restore(HEIGHTS, MASK, "fast", exclude=VOID)  # noqa: E731


@pytest.mark.parametrize("lazy", [False, True])
def test_a_masked_arrays_hidden_values_feed_no_fill_and_stay_hidden(lazy):
    image = np.ma.masked_equal(HEIGHTS, -9999)
    result = scanmend.restore(da.from_array(image, 32, asarray=False) if lazy else image, MASK, "fast")
    result = result.compute() if lazy else result
    assert np.array_equal(result.data, WANTED()) and np.array_equal(result.mask, VOID & ~MASK) and result.min() > 1000


@pytest.mark.parametrize("name", ["a.tif", "2.zarr", "3.zarr", "array"])
def test_a_declared_no_data_value_feeds_no_fill(name):
    scan = xr.DataArray(HEIGHTS, dims=("y", "x"), name="height", attrs={"_FillValue": -9999.0})
    if name == "a.tif":
        tifffile.imwrite(name, HEIGHTS, extratags=[(42113, 2, 0, "-9999")])
    elif name != "array":
        scan.to_zarr(name, zarr_format=int(name[0]), consolidated=False)
    result = scanmend.restore(scan if name == "array" else open_scan(name), MASK, "fast")
    assert np.array_equal(result.squeeze(), WANTED())
    if name != "array":
        save_scan(result, "b.zarr")
        assert np.array_equal(xr.open_zarr("b.zarr", consolidated=False).image.isnull()[0], VOID & ~MASK)


def test_a_pillow_palette_image_is_filled_as_colours():
    image = Image.fromarray(scene(48, 64)).quantize(32)
    image.save("a.png")
    mask = Image.fromarray(~MASK * np.uint8(1))
    mask.putpalette([255, 255, 255, 0, 0, 0])
    assert np.array_equal(scanmend.restore(image, mask, "fast"), scanmend.restore(open_scan("a.png"), MASK, "fast"))


def test_a_bayer_mosaic_is_refused_by_name():
    tifffile.imwrite("a.tif", scene(48, 64, 1, np.uint16)[..., 0], photometric=32803)
    with pytest.raises(InputError, match=r"a\.tif is a Bayer mosaic.*demosaic"):
        scanmend.restore(open_scan("a.tif"), MASK)


def test_an_empty_mask_gets_a_warning():
    with pytest.warns(ScanWarning, match="zero everywhere"):
        assert np.array_equal(scanmend.restore(scene(), np.zeros((96, 112)), "fast"), scene())
