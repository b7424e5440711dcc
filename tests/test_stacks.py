"""Every frame of a stack comes out as it would alone, in a stack with the same axes and labels."""

import pickle
import tracemalloc
from pathlib import Path

import dask
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from masters import put, record
from ome_zarr_models.v05.image import Image as OmeImage
from pictures import damage, disc, scene
from PIL import Image

import scanmend
from scanmend import InputError, open_mask, open_scan, open_stack, save_scan
from scanmend.graphs.plan.frames import on_each_frame
from scanmend.io.storage import blocks
from scanmend.restoration.fixity import sha256

FRAMES = np.stack([scene(48, 64, seed=seed) for seed in range(3)])
MASKS = np.stack([disc(48, 64, 4 + n, (0.3 + 0.2 * n, 0.5)) for n in range(3)])
TIMES = np.array(["1931-05-01", "1931-05-02", "1931-06-07"], "datetime64[ns]")
COORDS = {"time": TIMES, "band": ["DAPI", "GFP", "RFP"], "y": np.arange(48) / 2, "reel": ("time", [7, 7, 8])}
STACK = xr.DataArray(FRAMES, COORDS, ("time", "y", "x", "band"), "film")
FAST = ["--pipeline", "fast"]


def alone(frames, masks):
    return np.stack([scanmend.restore(frame, mask, "fast") for frame, mask in zip(frames, masks, strict=True)])


def ome_tiff(name, pixels, **options):
    facts = {"axes": "TCYX", "Channel": {"Name": COORDS["band"]}, "TimeIncrement": 2.5, "Name": "slide 7"}
    facts |= {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(name, np.moveaxis(pixels, 3, 1), photometric="minisblack", ome=True, metadata=facts, **options)


@pytest.mark.parametrize("order", [("time", "y", "x", "band"), ("x", "band", "time", "y")])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_data_array_goes_by_its_names(order, lazy):
    stack = (STACK.chunk(time=2, x=40) if lazy else STACK).transpose(*order)
    each = xr.DataArray(MASKS, {"time": TIMES}, ("time", "y", "x"))
    for mask, masks in (
        (MASKS[0], [MASKS[0]] * 3),
        (each[::-1].T, MASKS),
        (each.transpose(*order, missing_dims="ignore").values, MASKS),
    ):
        result = scanmend.restore(stack, mask, "fast")
        assert bool(result.chunks) == lazy and result.dims == order and result.coords.identical(stack.coords)
        assert np.array_equal(result.transpose(*STACK.dims), alone(FRAMES, masks))


def test_grey_frames_are_not_channels_and_a_mask_may_lack_an_axis():
    stack = xr.DataArray(FRAMES[..., :2], dims=("t", "row", "column", "z"))
    result = scanmend.restore(stack, xr.DataArray(MASKS, dims=("t", "row", "column")), "fast")
    assert np.array_equal(result[..., 1], alone(FRAMES[..., 1], MASKS))
    picture = xr.DataArray(np.moveaxis(FRAMES[0], 2, 0), dims=("band", "lat", "lon"))
    assert np.array_equal(scanmend.restore(picture, MASKS[0], "fast").transpose(..., "band"), alone(FRAMES, MASKS)[0])


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (xr.DataArray(MASKS[:2], dims=("time", "y", "x")), "2 frames along 'time', but the image has 3"),
        (xr.DataArray(MASKS, dims=("z", "y", "x")), "has the dimension 'z'"),
        (MASKS[:2], "DataArray with named dimensions"),
    ],
)
def test_masks_that_do_not_go_with_the_frames_are_refused(mask, words):
    with pytest.raises(InputError, match=words):
        scanmend.restore(STACK, mask, "fast")


def test_a_stack_is_one_lazy_graph_that_reads_only_the_frames_asked_for(monkeypatch):
    tifffile.imwrite("a.tif", FRAMES, photometric="rgb")
    monkeypatch.setattr(blocks, "CACHE", cache := blocks.block_cache(1))
    layers = scanmend.get_pipeline("fast").apply(open_stack("a.tif"), MASKS[0])
    assert not cache.values and layers.restored.dims == ("page", "y", "x", "channel")
    assert layers.damaged_pixels == 3 * MASKS[0].sum()
    assert np.array_equal(layers.restored[1], alone(FRAMES[1:2], MASKS[:1])[0]) and len(cache.values) == 1


def test_a_stacks_graph_can_be_sent_to_workers():
    save_scan(STACK, "a.zarr")
    restored = scanmend.restore(open_stack("a.zarr"), MASKS[0], "fast")
    assert np.array_equal(pickle.loads(pickle.dumps(restored)), alone(FRAMES, [MASKS[0]] * 3))


def test_memory_does_not_grow_with_the_number_of_pages(monkeypatch):
    tifffile.imwrite("a.tif", np.zeros((30, 900, 1000), np.uint8), compression="zlib")
    monkeypatch.setattr(blocks, "CACHE", blocks.block_cache(1))
    tracemalloc.start()
    with dask.config.set(num_workers=1):
        save_scan(open_stack("a.tif"), "b.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 900_000 / 2 and len(tifffile.TiffFile("b.tif").pages) == 30


def test_a_book_keeps_each_pages_size_kind_and_tags(command):
    pages = [FRAMES[0], scene(60, 40, 1, np.uint16)[..., 0], FRAMES[2, ..., 0] > 90]
    masks = [MASKS[0], damage(60, 40), MASKS[2] & False]
    with tifffile.TiffWriter("a.tif") as book, tifffile.TiffWriter("m.tif") as marks:
        for number, (page, mask) in enumerate(zip(pages, masks, strict=True), 1):
            kind = "rgb" if page.ndim == 3 else "minisblack"
            book.write(
                page, photometric=kind, description=f"leaf {number}", resolution=(100 * number,) * 2, metadata=None
            )
            marks.write(mask * np.uint8(255), metadata=None)
    status, out, err = command(
        "restore", "a.tif", "--mask", "m.tif", "-o", "b.tif", "--record", "--preview", "p.png", *FAST
    )
    assert (status, err) == (0, "") and f"{sum(mask.sum() for mask in masks):,} pixels" in out and "of 3 frames" in out
    with Image.open("b.tif") as result:
        for number in range(3):
            result.seek(number)
            wanted = scanmend.restore(pages[number], masks[number], "fast") if number < 2 else pages[2]
            assert np.array_equal(result, wanted) and result.tag_v2[270] == f"leaf {number + 1}"
            assert result.info["dpi"] == (100 * (number + 1),) * 2
    assert command("replay", "b.tif.record.json", "-o", "c.tif")[0] == 0
    for name, words in (("b.png", "only .tif and .zarr can hold 3 pages"), ("b.zarr", "page 2 is 40x60 grey")):
        status, _, err = command("restore", "a.tif", "--mask", "m.tif", "-o", name)
        assert status == 2 and words in err
    assert "has 3 pages, but the scan has 2" in command("restore", two_pages(), "--mask", "m.tif", "-o", "d.tif")[2]


def two_pages():
    tifffile.imwrite("two.tif", FRAMES[:2], photometric="rgb")
    return "two.tif"


@pytest.mark.parametrize("version", [2, 3])
def test_an_xarray_store_keeps_its_coordinates(command, version):
    STACK.assign_coords(band=STACK.band.astype(object)).to_dataset().assign_attrs(title="reel").to_zarr(
        "a.zarr", zarr_format=version, consolidated=False
    )
    save_scan(xr.DataArray(MASKS, dims=("time", "y", "x")), "m.zarr")
    assert command("restore", "a.zarr", "--mask", "m.zarr", "-o", "b.zarr", "--record", *FAST)[::2] == (0, "")
    result = xr.open_zarr("b.zarr", consolidated=False)
    assert np.array_equal(result.image.transpose("time", "y", "x", "channel"), alone(FRAMES, MASKS))
    assert all(np.array_equal(result.coords[name], STACK[name]) for name in COORDS) and result.title == "reel"
    assert command("replay", "b.zarr.record.json", "-o", "c.zarr")[0] == 0
    assert open_scan("b.zarr", page=3).time == TIMES[2]
    assert np.array_equal(open_mask("m.zarr", like=STACK), MASKS)


@pytest.mark.parametrize("pyramid", [[], ["--pyramid"]])
def test_ome_zarr_keeps_its_axes_and_channels(command, pyramid):
    pixels = scene(2 * 2 * 20, 600, 2).reshape(2, 2, 20, 600, 2).transpose(0, 4, 1, 2, 3)
    units = {"t": ("time", "second"), "c": ("channel", None)} | dict.fromkeys("zyx", ("space", "micrometer"))
    axes = [{"name": name, "type": kind} | ({"unit": unit} if unit else {}) for name, (kind, unit) in units.items()]
    steps = [{"type": "scale", "scale": [30, 1, 2, 0.5, 0.5]}, {"type": "translation", "translation": [9, 0, 4, 7, 8]}]
    window = {"min": 0, "max": 255, "start": 3, "end": 99}
    omero = {"channels": [{"label": name, "color": "00FF00", "window": window} for name in ("DAPI", "GFP")]}
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    zarr.open_group("a.zarr", zarr_format=2, attributes={"multiscales": [image], "omero": omero}).create_array(
        "0", data=pixels
    )
    save_scan(mask := disc(20, 600, 4), "m.png")
    assert command("restore", "a.zarr", "--mask", "m.png", "-o", "b.zarr", *FAST, *pyramid)[::2] == (0, "")
    group = zarr.open_group("b.zarr", mode="r")
    (written,), levels = group.attrs["ome"]["multiscales"], OmeImage.from_zarr(group).datasets[0]
    assert written["axes"] == [axis | {"name": "channel"} if axis["name"] == "c" else axis for axis in axes]
    assert written["datasets"][0]["coordinateTransformations"] == steps and group.attrs["ome"]["omero"] == omero
    result = group[levels[0].path][:]
    assert np.array_equal(result[..., ~mask], pixels[..., ~mask]) and len(levels) == 1 + len(pyramid)
    assert np.array_equal(np.moveaxis(result[1, :, 0], 0, 2), alone([np.moveaxis(pixels[1, :, 0], 0, 2)], [mask])[0])
    assert command("restore", "a.zarr", "--mask", "m.png", "-o", "b.tif", "--preview", "p.png", *FAST, *pyramid)[0] == 0
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.series[0].axes == "TZCYX" and np.array_equal(tiff.asarray().swapaxes(1, 2), result)
        assert all(fact in tiff.ome_metadata for fact in ('Name="GFP"', 'PhysicalSizeZ="2', 'TimeIncrement="30'))


def test_ome_tiff_keeps_its_description_and_becomes_ome_zarr(command):
    ome_tiff("a.ome.tif", FRAMES)
    tifffile.imwrite("m.tif", MASKS * np.uint8(255), photometric="minisblack")
    words = ["restore", "a.ome.tif", "--mask", "m.tif", *FAST, "--preview", "p.png", "--overwrite", "-o"]
    assert (
        command(*words, "b.ome.tif")[::2] == (0, "") and "only axes, steps and channel" in command(*words, "b.zarr")[2]
    )
    wanted = np.stack([alone(FRAMES[..., c], MASKS) for c in range(3)], axis=1)
    with tifffile.TiffFile("a.ome.tif") as before, tifffile.TiffFile("b.ome.tif") as after:
        assert after.ome_metadata == before.ome_metadata and np.array_equal(after.asarray(), wanted)
    result = open_stack("b.zarr")
    assert np.array_equal(result.transpose("time", "channel", ...), wanted) and list(result.channel) == COORDS["band"]
    assert (result.frame_axes["time"]["scale"], result.pixel_size) == (2.5, [0.25, 0.25, "micrometer"])
    for name in ("c.tif", "d.tif"):
        save_scan(result, name)
    assert sha256("c.tif") == sha256("d.tif") and np.array_equal(tifffile.imread("c.tif"), wanted)


def test_an_imagej_hyperstack_stays_one(command):
    pixels = np.moveaxis(FRAMES, 3, 1)
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata={"axes": "TZYX", "spacing": 3.0, "unit": "um"})
    save_scan(MASKS[0], "m.png")
    assert command("restore", "a.tif", "--mask", "m.png", "-o", "b.tif", *FAST)[::2] == (0, "")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("TZYX", 3)
        assert np.array_equal(tiff.asarray()[2], alone(pixels[2], [MASKS[0]] * 3))


def test_each_frames_own_damage_is_detected(command):
    specks = np.stack([disc(80, 80, 3, (0.25 * n, 0.5)) for n in (1, 2, 3)])
    stack = xr.DataArray(np.where(specks, 250, 90).astype(np.uint8), dims=("z", "y", "x"))
    save_scan(stack, "a.tif")
    assert command("detect", "a.tif", "-o", "m.tif")[0] == 0
    masks = tifffile.imread("m.tif") > 0
    assert masks[specks].all() and not masks[np.roll(specks, 1, axis=0)].any()
    assert np.array_equal(on_each_frame(scanmend.detect)(stack), masks)
    for name, words in (("b.tif", ["--detect"]), ("c.tif", ["--mask", "m.tif"])):
        assert command("restore", "a.tif", *words, "-o", name, *FAST)[0] == 0 and (tifffile.imread(name) == 90).all()


def test_an_archive_restores_a_stack_and_shows_its_worst_frame(archive):
    put("in/a.tif", xr.DataArray(FRAMES, dims=("page", "y", "x", "channel")))
    put("in/a.mask.tif", xr.DataArray(MASKS, dims=("page", "y", "x")))
    assert archive('pipeline = "fast"')[::2] == (0, "") and np.array_equal(
        open_stack("out/a.tif"), alone(FRAMES, MASKS)
    )
    found = record("out/a.tif")["damage"]
    assert (found["frames"], found["page"], found["pixels"]) == (3, 3, MASKS.sum())
    (overlay,) = Path("out/scanmend-report").rglob("0-mask.png")
    assert np.array_equal(Image.open(overlay), MASKS[2]) and "1 unchanged" in archive('pipeline = "fast"')[1]
