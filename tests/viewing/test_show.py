"""`show` draws scans, masks and layers, and computes only what it draws."""

import io

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pictures import damage, reduced, scene, small_tiles
from PIL import Image

from scanmend import InputError, get_pipeline, open_scan, save_scan, show, stages


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.uint16, 4095), (np.float32, 1)])
def test_a_scan_is_upright_and_as_bright_in_any_dtype(channels, dtype, white):
    image = scene(300, 310, channels)
    shown = Image.open(io.BytesIO(show((image / 255 * white).astype(dtype))._repr_png_()))
    assert (
        shown.mode == "RGB" and abs(np.asarray(shown) - image[..., : 3 if channels > 2 else 1].astype(int)).max() <= 1
    )


def test_a_large_region_is_averaged_whatever_the_chunks_and_a_small_one_enlarged():
    image = scene(100, 1900)
    shown = show(da.from_array(image, (33, 77, 3)), np.s_[3:93, 51:1851]).pixels
    assert np.array_equal(shown, reduced(image[3:93, 51:1851], 2))
    assert np.array_equal(show(image, np.s_[-64:, 10:20]).pixels[::8, ::8], image[-64:, 10:20])


def test_one_marked_pixel_of_a_large_mask_stays_visible():
    mask = np.zeros((2700, 90), bool)
    mask[1001, 31] = True
    assert np.argwhere(show(mask).pixels[..., 0] == 255).tolist() == [[333, 10]]


def test_labels_are_sampled_and_each_gets_one_colour():
    labels = np.repeat(np.arange(4), 451)[None].repeat(9, axis=0)
    shown = show(xr.DataArray(da.from_array(labels, 7), dims=("y", "x"), name="segments")).pixels
    assert len(np.unique(shown.reshape(-1, 3), axis=0)) == 4 and not shown[:, 0].any()


@pytest.mark.parametrize("grey", [False, True])
def test_each_layer_shows_something_and_the_structure_looks_like_the_scan(grey):
    image = scene(dtype=np.uint16)[..., 0] if grey else scene(dtype=np.uint16)
    layers = get_pipeline("default").apply(image, damage())
    shown = {name: show(layer).pixels for name, layer in layers.items()}
    assert all(np.ptp(each) > 100 for each in shown.values())
    assert abs(shown["structure"].astype(int) - shown["restored"]).mean() < 12
    assert abs(shown["texture"].mean() - 128) < 5
    assert np.array_equal(shown["sources"][::4, ::4].any(axis=2), damage())
    assert np.array_equal(show(layers).pixels[18 : 18 + 384, :448], shown["restored"])


def test_only_the_windows_of_the_region_run_and_only_once(monkeypatch):
    runs = []
    run = stages.LocalWiener.run
    monkeypatch.setattr(stages.LocalWiener, "run", lambda *arguments: runs.append(1) or run(*arguments))
    mask = np.zeros((64, 900), bool)
    mask[30, 30::200] = True
    show(small_tiles().apply(scene(64, 900), mask), np.s_[:, 200:260])
    assert len(runs) == 1


def test_a_picture_is_saved_but_never_over_the_scan_that_it_shows():
    save_scan(scene(), "scan.png")
    picture = show(get_pipeline("bugeau").apply(open_scan("scan.png"), damage()))
    picture.save("shown.png")
    assert np.array_equal(open_scan("shown.png"), picture.pixels)
    with pytest.raises(InputError, match="inputs are never written to"):
        picture.save("scan.png", overwrite=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("scan.png",), "not a str"),
        ((np.zeros(4),), r"shape \(4,\)"),
        ((xr.DataArray(np.zeros((2, 8, 8)), dims=("time", "y", "x")),), "stack of 2"),
        ((xr.Dataset(),), "at least one picture"),
        ((scene(), (0, 0, 5, 5)), "two slices"),
        ((scene(), np.s_[::2, :]), "step"),
        ((scene(), np.s_[200:300, :]), "no pixel .* 96 rows"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        show(*arguments)
