"""What is shown is what is saved, and only what is looked at is made."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from editing import box, brush, editing
from pictures import damage, scene
from PIL import Image
from scipy import ndimage

from scanmend import open_mask, open_scan, save_scan
from scanmend.editor.preview import tiles
from scanmend.editor.preview.colour import Display, Look
from scanmend.editor.preview.fills import Fills, PaintedDamage
from scanmend.editor.strokes.masks import MaskCaches, Masks
from scanmend.engine.rasters import InMemory, lazy
from scanmend.graphs.plan.damage_map import map_damage
from scanmend.graphs.plan.planner import Planner, plan_windows
from scanmend.io.metadata.picture import blob_attrs
from scanmend.rect import Rect

SMALL_TILES = "from scanmend import *\npipeline = Pipeline(*get_pipeline({!r}).stages, tile=64)"


def assert_saves_what_it_shows(editor, output="out.png"):
    shown, mask = editor.preview(), editor.mask()
    assert editor.run("save")["status"] == "done"
    assert np.array_equal(open_scan(output).values, shown)
    assert np.array_equal(open_mask(f"{output}.mask.png").values, mask)
    return shown


def test_the_default_pipeline_saves_what_it_shows_with_any_seed_and_replays(command):
    save_scan(master := scene(200, 600), "scan.png")
    with editing(pipeline="default") as editor:
        editor.act(brush((10, 50), (590, 70), radius=2), brush((512, 150), radius=9), box(90, 90, 140, 130, "protect"))
        first = assert_saves_what_it_shows(editor)
        editor.act({"do": "seed", "seed": 1})
        assert not np.array_equal(assert_saves_what_it_shows(editor), first)
        assert np.array_equal(first[~editor.mask()], master[~editor.mask()])
    assert command("replay", "out.png.record.json", "-o", "again.png")[0] == 0
    assert Path("again.png").read_bytes() == Path("out.png").read_bytes()


@pytest.mark.parametrize(
    "strokes",
    [
        [brush((5, 5), (1900, 240), radius=2), brush((1000, 5), (1030, 250)), brush((1536, 200), radius=20)],
        [box(900, 20, 1140, 230), brush((1100, 100), (1700, 120), radius=2), brush((100, 100))],
        [box(380, 10, 700, 250, "protect"), brush((530, 130), radius=6)],
        [box(-5, -5, 2100, 300, "protect"), brush((530, 130), radius=6)],
    ],
    ids=["windows that wait for each other", "a thick hole", "deep in a protected area", "all protected"],
)
def test_every_kind_of_window_saves_what_it_shows(strokes):
    Path("own.py").write_text(SMALL_TILES.format("fast"))
    save_scan(scene(256, 2000), "scan.png")
    with editing(pipeline="own.py:pipeline") as editor:
        editor.act(*strokes[:-1])
        editor.preview()  # so that outdated fills are at hand
        editor.act(strokes[-1])
        assert_saves_what_it_shows(editor)


@pytest.mark.parametrize("seed", range(3))
def test_planning_a_crop_gives_the_windows_of_the_whole(seed):
    rng, whole = np.random.default_rng(seed), Rect(0, 0, 3000, 3100)
    cells = ndimage.binary_dilation(rng.random((94, 97)) < 0.03, np.eye(3), 2) | (rng.random((94, 97)) < 0.1)
    mask = np.zeros(whole.shape, bool)
    mask[::32, ::32], mask[1400:1700, 1200:1500] = cells, True
    raster = InMemory(mask)
    planner = Planner(PaintedDamage(Masks(raster, mask.dtype, (raster,), "", {}, MaskCaches())), 128, 64)
    expected = {plan.key: plan for plan in plan_windows(map_damage(lazy(raster)), tile=128, context=planner.context)}
    delivered = set()
    for _, tile in whole.tiles(1024, 512):
        for plan in planner.windows(tile & whole).values():
            other = expected[plan.key]
            assert (plan.rect, plan.after, plan.coarser) == (other.rect, other.after, other.coarser)
            assert np.array_equal(plan.owned, other.owned) and np.array_equal(plan.worked, other.worked)
            delivered.add(plan.key)
    assert delivered == set(expected)


def test_a_stroke_on_a_gigapixel_scan_costs_its_own_window_alone(monkeypatch):
    zarr.create_array("scan.zarr", shape=(32768, 32768, 3), chunks=(512, 512, 3), dtype="uint8", fill_value=90)
    runs, run, crops, plan = [], Fills._run, [], Planner._plan
    monkeypatch.setattr(Fills, "_run", lambda self, window, *rest: runs.append(window.key) or run(self, window, *rest))
    monkeypatch.setattr(Planner, "_plan", lambda self, at, crop: crops.append(crop.area) or plan(self, at, crop))
    with editing("scan.zarr", "out.zarr") as editor:
        editor.act(brush((20000, 20200)), brush((20600, 20200)))
        first, fill = editor.tile("fill", 0, 39, 39)
        assert len(runs) == 1 and (fill[20200 % 512, 20000 % 512] == (90, 90, 90, 255)).all()
        editor.act(brush((20650, 20250)), brush((100, 100)))
        assert editor.tile("fill", 0, 39, 39, tag=first["tag"])[0]["status"] == "unchanged"
        editor.act(brush((20030, 20200)))
        assert editor.tile("fill", 0, 39, 39, tag=first["tag"])[0]["status"] == "whole"
        editor.act({"do": "undo"})
        assert np.array_equal(editor.tile("fill", 0, 39, 39)[1], fill)
        assert len(runs) == 2 and max(crops) < 1024**2 / 30
        assert editor.tile("mask", 6)[1][20200 // 64, 20000 // 64, 3] == 255
        editor.act(brush((0, 0), (32768, 32768)))
        while (status := editor.tile("fill", 6)[0]["status"]) == "partial":
            pass
        assert status == "withheld" and len(runs) == 2


def test_an_overview_fills_in_and_shows_means_with_the_fills(monkeypatch):
    monkeypatch.setattr(tiles, "SECONDS", 0)
    mask = damage(600, 2200)
    save_scan(np.where(mask[..., None], np.uint8(255), np.uint8([60, 90, 120])), "scan.png")
    save_scan(mask, "mask.png")
    with editing(mask="mask.png") as editor:
        facts, first = editor.tile("picture", 3)
        assert facts["status"] == "partial" and first[..., 3].sum() == 255 * 64 * 64
        means = open_scan("scan.png").values.reshape(75, 8, 275, 8, 3).mean(axis=(1, 3))
        assert abs(editor.layer("picture", 3)[..., :3] - means).max() <= 1.5
        assert abs(editor.preview(3).astype(int) - (60, 90, 120)).max() <= 2
        assert np.array_equal(editor.mask(3), mask.reshape(75, 8, 275, 8).any(axis=(1, 3)))


@pytest.mark.parametrize("name", ["scan.tif", "scan.zarr"])
def test_a_stored_pyramid_is_used(name, monkeypatch):
    monkeypatch.setattr(tiles, "SECONDS", 0)
    save_scan(pixels := scene(300, 2100), name, pyramid=True)
    with editing(name) as editor:
        facts, overview = editor.tile("picture", 3)
    means = pixels[:296, :2096].reshape(37, 8, 262, 8, 3).mean(axis=(1, 3))
    assert facts["status"] == "whole" and abs(overview[:37, :262, :3] - means).max() <= 1.5


@pytest.mark.parametrize(
    ("dtype", "white", "channels"),
    [("uint16", 65535, 3), ("uint16", 4095, 1), ("float32", 1, 3), ("uint8", 255, 1), ("bool", 1, 1)],
)
def test_any_depth_is_shown_and_saved_in_full(dtype, white, channels):
    shares = scene(channels=channels, dtype=float)
    save_scan(master := (shares > 0.4 if dtype == "bool" else shares * white).astype(dtype), "scan.tif")
    with editing("scan.tif", "out.tif") as editor:
        assert abs(editor.preview() - master / white * 255).max() <= 0.51
        editor.act(brush((40, 40), (70, 60)))
        shown, mask = editor.preview(), editor.mask()
        editor.run("save")
    result = open_scan("out.tif").values
    assert result.dtype == dtype and np.array_equal(result[~mask], master[~mask])
    assert abs(shown - result / white * 255).max() <= 0.51


def test_an_unnamed_channel_is_judged_in_the_preview_as_it_is_in_the_output():
    extra = np.zeros((96, 128), np.uint8)
    extra[:, 100:] = 255
    extra[20:70, 10:70] = 128  # so it is a band of the picture until this is marked, and then a saved selection
    tifffile.imwrite("scan.tif", np.dstack([scene(96, 128), extra]), photometric="rgb", extrasamples=[0])
    with editing("scan.tif", "out.tif", pipeline="default") as editor:
        for stroke, is_filled in ((brush((100, 50), radius=8), True), (box(10, 20, 70, 70), False)):
            editor.act(stroke)
            shown = editor.preview()
            assert editor.run("save")["status"] == "done"
            saved = open_scan("out.tif").values
            assert np.array_equal(saved[..., :3], shown) and (saved[..., 3] != extra).any() == is_filled


def test_nan_is_always_in_the_mask():
    pixels = scene(dtype=np.float32)
    pixels[30:33, 40:43] = np.nan
    save_scan(pixels, "scan.tif")
    with editing("scan.tif", "out.tif") as editor:
        editor.act(brush((41, 31), ink="erase"))
        assert editor.mask().sum() == 9 and editor.preview()[30:33, 40:43].min() > 20


def test_no_data_is_kept_out_of_the_preview_as_it_is_out_of_the_output():
    pixels = scene()
    pixels[:, :40] = 0
    zarr.create_array("scan.zarr", data=pixels, attributes={"nodata": 0})
    with editing("scan.zarr", "out.zarr") as editor:
        editor.act(brush((42, 40), radius=6))
        assert editor.protected()[0, 0] and assert_saves_what_it_shows(editor, "out.zarr")[editor.mask()].min() > 20


@pytest.mark.parametrize(("space", "channels"), [("rgb", 3), ("gray", 1)])
def test_the_profile_is_applied_at_full_depth(space, channels):
    primaries = {"primaries": [0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1]} if space == "rgb" else {}
    linear = imagecodecs.cms_profile(space, whitepoint=[0.3127, 0.329, 1], gamma=1.0, **primaries)
    pixels = np.array([[0, 400, 14146, 65535]], np.uint16)[..., None].repeat(channels, axis=2)
    shown = Display([pixels], blob_attrs(icc=linear)).shown(pixels, Look())
    assert abs(shown[0].astype(int) - [[0], [18], [128], [255]]).max() <= 2


def test_lab_and_cmyk_are_shown_in_colour():
    for model, red in (("lab", [138, 209, 198]), ("cmyk", [0, 255, 255, 0]), ("ycbcr", [76, 85, 255])):
        pixels = np.array([[red]], np.uint8)
        assert abs(Display([pixels], {"model": model}).shown(pixels, Look())[0, 0] - np.array([255, 0, 0])).max() < 8


def test_a_broken_profile_is_a_warning():
    Image.fromarray(pixels := scene()).save("scan.png", icc_profile=b"no profile" * 20)
    with pytest.warns(match="without its colour profile"), editing() as editor:
        assert np.array_equal(editor.preview(), pixels) and editor.ask("state")["warnings"]


def test_exposure_and_inversion_change_only_the_view():
    save_scan(pixels := scene(channels=1).repeat(3, axis=2), "scan.png")
    with editing() as editor:
        editor.act(brush((40, 40)))
        plain = editor.preview().astype(float)
        assert abs(editor.preview(inverted=1) - (255 - plain)).max() <= 1
        assert abs(editor.preview(exposure=-2.2) - plain / 2).max() <= 1
        editor.run("save")
    assert np.array_equal(open_scan("out.png").values, plain) and not np.array_equal(plain, pixels)


@pytest.mark.parametrize(("lamp", "white"), [(60_000, 65535), (4000, 4095)])
def test_a_highlight_between_the_samples_sets_white_and_a_guess_is_told(lamp, white):
    pixels = np.full((700, 1300), 900, np.uint16)
    pixels[2, 1290] = lamp
    save_scan(pixels, "scan.tif")
    with editing("scan.tif", "out.tif") as editor:
        assert editor.tile("picture", column=2)[1][2, 1290 - 1024, 0] == round(255 * lamp / white)
        assert ("4,095" in editor.scan["whiteNote"]) == bool(editor.scan["whiteNote"]) == (white == 4095)


def test_sprocket_holes_do_not_tint_an_inverted_negative():
    negative = np.linspace(0.2, 1, 128)[:, None, None] * np.full((128, 128, 3), (210, 130, 80))
    holes = ndimage.gaussian_filter(1.0 * ((np.indices((128, 128)) % 64 < 24).all(axis=0)), 1)[..., None]
    pixels = (negative * (1 - holes) + 250 * holes).astype(np.uint8)
    shown = Display([pixels], {}).shown(pixels, Look(inverted=True))[holes[..., 0] == 0]
    assert np.ptp(shown, axis=1).max() <= 3


def test_local_contrast_reveals_faint_dust_on_a_gradient_and_leaves_no_ghost_of_a_filled_speck():
    pixels = np.tile(np.linspace(20_000, 50_000, 700), (200, 1))
    pixels[50:56, 100:106] -= 500  # two levels of the screen
    pixels[120:128, 300:308] = 0
    save_scan(pixels.astype(np.uint16), "scan.tif")
    with editing("scan.tif", "out.tif") as editor:
        editor.act(box(298, 118, 310, 130))
        shown = editor.preview(contrast=1)[..., 0].astype(int)
    assert shown[50:56, 100:106].max() < 115 and abs(shown[80:] - 128).max() < 8
