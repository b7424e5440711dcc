"""A TIFF's compression is the user's choice. libtiff reads the results."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from editing import editing
from masters import MASK, put, put_pair, record
from pictures import scene
from PIL import Image

from scanmend import InputError, ScanWarning, open_scan, open_stack, save_scan, save_scans

CODES = {"none": 1, "group4": 4, "lzw": 5, "deflate": 8}
PAGE = scene(48, 64, 1)[..., 0] > 100
RESTORE = "restore", "in/a.tif", "--mask", "in/a.mask.png", "--pipeline", "fast"


def directories(path):
    with tifffile.TiffFile(path) as tiff:
        return [level for page in tiff.pages for level in (page, *(page.pages or ()))]


def compressions(path):
    return [int(page.compression) for page in directories(path)]


def put_fax():
    put("in/a.mask.png", MASK)
    Image.fromarray(PAGE).save("in/a.tif", compression="group4", dpi=(300, 300))
    put("in/a.tif", Path("in/a.tif").read_bytes())


@pytest.mark.parametrize("pyramid", [False, True])
@pytest.mark.parametrize(
    ("compression", "pixels"),
    [
        *((name, scene(300, 601, 1)[..., 0] > 100) for name in CODES),
        *((name, scene(300, 601, 3, dtype)) for name in ("none", "lzw") for dtype in (np.uint16, np.float32)),
    ],
)
def test_every_level_has_the_chosen_compression_and_libtiff_reads_it(compression, pixels, pyramid):
    save_scan(pixels, "a.tif", compression=compression, pyramid=pyramid)
    assert compressions("a.tif") == [CODES[compression]] * (1 + pyramid)
    assert np.array_equal(Image.open("a.tif") if pixels.dtype == bool else imagecodecs.imread("a.tif", "tiff"), pixels)


@pytest.mark.parametrize("compression", ["deflate", "lzw", "none"])
@pytest.mark.parametrize("bits", [4, 12])
def test_odd_depths_take_any_compression(compression, bits):
    pixels = scene(300, 61, 1, np.uint8 if bits == 4 else np.uint16) >> 4
    save_scan(xr.DataArray(pixels, attrs={"bits": bits}), "a.tif", compression=compression)
    assert compressions("a.tif") == [CODES[compression]] and np.array_equal(open_scan("a.tif"), pixels)
    assert np.array_equal(Image.open("a.tif"), pixels[..., 0] * (17 if bits == 4 else 1))


@pytest.mark.parametrize("compression", ["none", "lzw", "group4"])
def test_a_large_page_is_in_strips_as_baseline_tiff_asks(compression):
    pixels = np.resize(PAGE, (4100, 4101))
    save_scan(pixels, "a.tif", compression=compression)
    (page,) = directories("a.tif")
    assert not page.is_tiled and (len(page.dataoffsets) == 1) == (compression == "group4")
    assert np.array_equal(Image.open("a.tif"), pixels)


def test_group_4_stays_so_page_by_page_unless_it_cannot_or_another_is_chosen():
    put_fax()
    scan = open_scan("in/a.tif")
    save_scans({"b.tif": scan, "c.tif": scan.astype(np.uint8), "d.zarr": scan})
    save_scans({"e.tif": scan, "f.png": scan}, compression="none")
    save_scan(open_scan("d.zarr"), "g.tif")
    assert [compressions(f"{name}.tif") for name in "bceg"] == [[4], [8], [1], [4]]
    assert np.array_equal(Image.open("b.tif"), PAGE)
    Image.fromarray(PAGE).save("two.tif", compression="group4", save_all=True, append_images=[Image.fromarray(~PAGE)])
    save_scan(open_stack("two.tif"), "h.tif")
    assert compressions("h.tif") == [4, 4] and np.array_equal(open_scan("h.tif", page=2)[..., 0], ~PAGE)


@pytest.mark.parametrize(
    ("name", "compression", "cause"),
    [
        ("b.tif", "group4", "only black and white"),
        ("b.png", "lzw", "only a TIFF's"),
        ("b.zarr", "none", "only a TIFF's"),
        ("b.tif", "zip", "unknown compression"),
        ("b.tif", [], "unknown compression"),
    ],
)
def test_a_compression_that_does_not_fit_is_refused(name, compression, cause):
    with pytest.raises(InputError, match=cause):
        save_scan(scene(), name, compression=compression)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("flags", [[], ["--compression", "lzw"]])
def test_it_is_recorded_and_replayed(command, flags):
    put_fax()
    assert command(*RESTORE, "-o", "b.tif", "--record", *flags)[0] == 0
    written = "lzw" if flags else "group4"
    assert record("b.tif")["compression"] == written and compressions("b.tif") == [CODES[written]]
    assert "has the recorded SHA-256" in command("replay", "b.tif.record.json", "-o", "c.tif")[1]
    assert command("replay", "b.tif.record.json", "-o", "c.png")[0] == 0


def test_a_job_chooses_it_for_tiffs_and_redoes_only_those_that_change(archive):
    put_fax()
    put_pair("b.tif")
    put_pair("c.png")
    assert "3 restored" in archive('pipeline = "fast"')[1]
    assert "1 restored, 2 unchanged" in archive('pipeline = "fast"\ncompression = "deflate"')[1]
    assert "2 restored, 1 unchanged" in archive('pipeline = "fast"\ncompression = "none"')[1]
    assert compressions("out/a.tif") == compressions("out/b.tif") == [1]
    assert "did you mean 'lzw'" in archive('compression = "lwz"')[2]


def test_an_older_record_of_a_fax_is_not_redone_and_replays_with_deflate(archive, command):
    put_fax()
    archive('pipeline = "fast"')
    older = {name: value for name, value in record("out/a.tif").items() if name != "compression"}
    Path("out/a.tif.record.json").write_text(json.dumps(older))
    assert "1 unchanged" in archive('pipeline = "fast"')[1]
    command("replay", "out/a.tif.record.json", "-o", "again.tif")
    assert compressions("again.tif") == [8]


def test_a_large_imagej_file_is_in_strips_unless_it_is_a_pyramid():
    tifffile.imwrite("a.tif", np.zeros((4100, 4100), np.uint8), imagej=True)
    save_scan(open_scan("a.tif"), "b.tif")
    (page,) = directories("b.tif")
    assert page.is_imagej and not page.is_tiled and page.predictor == 1
    with pytest.warns(ScanWarning, match="ImageJ cannot open"):
        save_scan(open_scan("a.tif")[:600, :600], "c.tif", pyramid=True)


def test_the_pages_of_an_uncompressed_imagej_stack_follow_each_other_at_once(command):
    pages = np.moveaxis(scene(48, 64, 5, np.uint16), 2, 0)
    tifffile.imwrite("a.tif", pages, imagej=True, metadata={"axes": "ZYX"})
    put("m.png", MASK)
    command("restore", "a.tif", "--mask", "m.png", "-o", "b.tif", "--pipeline", "fast", "--compression", "none")
    first, *others = directories("b.tif")
    as_imagej_reads = np.fromfile("b.tif", "<u2", pages.size, offset=first.dataoffsets[0]).reshape(pages.shape)
    assert len(others) == 4 and np.array_equal(as_imagej_reads[:, ~MASK], pages[:, ~MASK])


def test_the_editor_saves_with_it():
    put_pair("a.tif")
    with editing("in/a.tif", "b.tif", mask="in/a.mask.png", references={"compression": "lzw"}) as editor:
        editor.run("save")
    assert compressions("b.tif") == [5] and record("b.tif")["settings"]["compression"] == "lzw"
