"""The files that scanners and their programs write open with their samples, and with what says how large they are."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from masters import put
from pictures import scene
from PIL import Image

from scanmend import InputError, ScanWarning, open_scan, open_stack, save_scan
from scanmend.io.metadata.picture import blob

pytestmark = pytest.mark.filterwarnings("error::scanmend.ScanWarning")
RGB = scene(48, 61)
DEEP = scene(300, 61, 3, np.uint16)


def opened(data):
    Path("a").write_bytes(data)
    return open_stack("a")


@pytest.mark.parametrize("pixels", [RGB, RGB[..., 0], RGB[..., 0] > 110, DEEP[..., 0]])
def test_pnm_as_pillow_writes_it(pixels):
    Image.fromarray(pixels).save("a.pnm")
    scan = open_scan("a.pnm")
    assert scan.dtype == pixels.dtype and np.array_equal(scan.squeeze(), pixels)


def test_sanes_deep_colour_keeps_its_depth_and_comment():
    scan = opened(b"P6\n# SANE data follows\n61 300\n4095\n" + (DEEP >> 4).astype(">u2").tobytes())
    assert np.array_equal(scan, DEEP >> 4)
    assert (scan.attrs["bits"], blob(scan.attrs, "comment")) == (12, b"SANE data follows")


@pytest.mark.parametrize(
    ("data", "samples"),
    [
        (b"P1 3 2\n011 # 1 is black\n1 0 0", [[True, False, False], [False, True, True]]),
        (b"P2 2 # 9 wide\n1\r\n65535\r\n7 65535\n", [7, 65535]),
        (b"P3\n1 1\n255\n1 2\t3", [1, 2, 3]),
        (b"P5 2 1 255\n\n ", [10, 32]),
        (b"P5 2 1 255 abP5 2 1 255 cd\n", [[97, 98], [99, 100]]),
    ],
)
def test_pnm_in_text_with_odd_spacing_and_with_several_pictures(data, samples):
    assert opened(data).values.squeeze().tolist() == samples


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"P5 60000 60000 255 ab", "cut short"),
        (b"P5 2 1 255 abP5 2 1 255 c", "cut short"),
        (b"P2 2 2 255 1 2 3", "3 samples, but its header claims 4"),
        (b"P5 2 1 63 ab", "above its largest value"),
        (b"P5 2 1 0 ab", "must be from 1"),
        (b"P6 2 1 x", "header is corrupt"),
    ],
)
def test_a_broken_pnm_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        opened(data)


@pytest.mark.parametrize(("data", "loss"), [(b"P5 2 1 100 ab", "white is 100"), (b"P5 2 1 255 abcd", "2 bytes after")])
def test_what_a_pnm_loses_is_named(data, loss):
    with pytest.warns(ScanWarning, match=loss):
        assert opened(data).values.ravel().tolist() == [97, 98]


def test_an_aperio_slide_is_one_page_with_its_pixel_size():
    tissue = scene(128, 192)
    head = "Aperio Image Library v11.2.1\r\n"
    with tifffile.TiffWriter("a.svs") as tiff:
        tiff.write(tissue, tile=(64, 64), description=f"{head}192x128|AppMag = 40|MPP = 0.2527", metadata=None)
        tiff.write(tissue[::4, ::4], description=f"{head}192x128 -> 48x32", metadata=None)
        tiff.write(tissue[::2, ::2], tile=(64, 64), description=f"{head}192x128 -> 96x64", metadata=None)
        tiff.write(RGB, description=f"{head}label 61x48", metadata=None)
    with pytest.warns(ScanWarning, match="its label are not kept"):
        scan = open_scan("a.svs")
    assert np.array_equal(scan, tissue)
    with pytest.warns(ScanWarning, match="thumbnail or reduced levels"):
        save_scan(scan, "b.zarr")
    (image,) = zarr.open_group("b.zarr", mode="r").attrs["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 0.2527, 0.2527]
    assert image["axes"][2]["unit"] == "micrometer"
    assert scan.attrs["resolution"] == [pytest.approx(39572.6, 1e-5)] * 2 + ["cm"]


def test_aperios_ycbcr_in_jpeg_2000_opens_as_rgb():
    tile = scene(64, 64)
    stream = imagecodecs.jpeg2k_encode(np.array(Image.fromarray(tile).convert("YCbCr")), codecformat="j2k", mct=False)
    options = {"tile": (64, 64), "compression": 33003, "description": "Aperio Image Library", "metadata": None}
    tifffile.imwrite("a.svs", iter([stream]), shape=tile.shape, dtype=np.uint8, photometric="rgb", **options)
    assert abs(open_scan("a.svs").values.astype(int) - tile).max() <= 3


@pytest.mark.parametrize("pixels", [DEEP, DEEP[..., 0]], ids=["colour", "grey"])
def test_a_film_scanners_nef_opens_with_the_tags_of_its_thumbnail(pixels):
    with tifffile.TiffWriter("a.nef", byteorder=">") as tiff:
        tiff.write(RGB[:30, :6], subfiletype=1, subifds=1, metadata=None, extratags=[(272, 2, 0, "LS-5000")])
        tiff.write(pixels, resolution=(4000, 4000), metadata=None)
    with pytest.warns(ScanWarning, match="thumbnail or reduced levels"):
        save_scan(open_scan("a.nef"), "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        assert np.array_equal(result.asarray(), pixels)
        assert (result.pages[0].tags[272].value, result.pages[0].resolution) == ("LS-5000", (4000, 4000))


def test_a_cameras_nef_is_still_refused():
    with tifffile.TiffWriter("a.nef") as tiff:
        tiff.write(RGB[:30, :6], subfiletype=1, subifds=2, metadata=None)
        tiff.write(RGB, metadata=None)
        tiff.write(DEEP[..., 0], photometric=32803, metadata=None)
    with pytest.raises(InputError, match="camera's raw image"):
        open_scan("a.nef")


@pytest.mark.parametrize("name", ["plate.fits", "plate.fit", "plate"])
def test_an_archive_fails_on_fits_by_name(archive, name):
    put(f"in/{name}", f"{'SIMPLE':8}= {'T':>20}".ljust(2880).encode(), age=3)
    status, _, err = archive("detect = true")
    assert status == 1 and f"{name}: it is in the FITS format" in err
